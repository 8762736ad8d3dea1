import numpy as np
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import read_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.hrs.reader import read_hrs

H, M, D, MD = "000000 0000", "000000 1000", "110000 0000", "110000 1000"


def read(data, model="sherris-wei-5", **changes):
    return read_dataset(read_spec(model, changes), [data])


def seen(dataset):
    table = dataset.summary.table.query("events > 0")
    return {(a, b): (n, round(years, 6)) for a, b, n, years in table.iloc[:, :4].to_numpy()}


@pytest.fixture
def people(survey, person):
    return survey(
        person([H, "1..... 0000", D, 5], radyear=2003, radmonth=None),
        person(["000000 .000", M, MD, 7], ragender=1),
    )


@pytest.fixture(params=["the file", "read first", "read and saved"])
def route(request, people, tmp_path):
    people.to_stata(tmp_path / "survey.dta")
    if request.param == "the file":
        return tmp_path / "survey.dta"
    if request.param == "read first":
        return read_hrs(tmp_path / "survey.dta")
    read_hrs(tmp_path / "survey.dta").to_csv(tmp_path / "visits.csv")
    return tmp_path / "visits.csv"


def test_midpoint_sets_open_states_aside_and_says_so(route, capsys):
    assert seen(read(route)) == {("H", "D"): (1, 2), ("M", "MD"): (1, 1), ("D", "Dead"): (1, 3)}
    assert "2  missing answers leave the state open" in capsys.readouterr().err


def test_panel_uses_open_states_after_the_first_visit(route):
    pairs = [("H", "H|D"), ("H|D", "D"), ("D", "Dead"), ("M", "MD")]
    assert set(seen(read(route, likelihood="panel"))) == set(pairs)


def test_a_three_state_model_does_not_need_the_illness_to_be_known(route):
    assert seen(read(route, "sherris-wei-3")) == {("H", "D"): (2, 5), ("D", "Dead"): (1, 4)}


def test_a_five_state_model_refuses_a_table_read_with_three(people):
    with pytest.raises(InputError, match="read with three states"):
        read(read_hrs(people, states=3))


def test_the_model_file_sets_the_options_and_its_formula_the_covariates(people):
    dataset = read(people.assign(raeduc=[2, 5]), formula="age + raeduc", hrs={"waves": [5, 6]})
    assert seen(dataset) == {("M", "MD"): (1, 1)}
    assert set(dataset.cells["raeduc"]) == {5}


def test_equation_6_is_the_papers_likelihood_term_by_term(survey, person):
    # Interviewed in 1998.5, in 2002 although the wave is that of 2000, and in 2004.5.
    people = survey(person([H, D, 4, D, 5], r5iwendy=2002, r5iwendm=1, radyear=2005, radmonth=7))
    cells = read(people, "sherris-wei-3", hrs={"equation_6": True}).cells
    moves = list(read_spec("sherris-wei-3").transitions)

    def rate(move, age, wave):
        return np.exp(-8 + 0.3 * move + 0.09 * age - 0.2 * wave)

    def leaving(state, age, wave):
        return sum(rate(at, age, wave) for at, move in enumerate(moves) if move[0] == state)

    expected = (
        np.log(rate(moves.index("H -> D"), 70, 1))  # at 2000.25
        - 1.75 * leaving("H", 68, 1)
        - 1.75 * leaving("D", 70, 1)
        - 2.5 * leaving("D", 72, 2)
        + np.log(rate(moves.index("D -> Dead"), 75, 4))
        - (1 + 1 / 24) * leaving("D", 74, 4)
    )
    rates = rate(cells["transition"], cells["age"], cells["period"])
    found = (cells["events"] * np.log(rates) - cells["exposure"] * rates).sum()
    assert found == pytest.approx(expected, abs=1e-8)


def test_equation_6_needs_waves_and_the_midpoint_rule(people):
    with pytest.raises(InputError, match="form of the midpoint likelihood"):
        read(people, likelihood="panel", hrs={"equation_6": True})
    with pytest.raises(InputError, match="has no waves"):
        read(read_hrs(people).iloc[:, :5], hrs={"equation_6": True})
