import shlex

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.cli import main

MAN = "sherris-wei-5 --variant static --age 65 --year 2012 --state H --set female=0"
BOTH = "sherris-wei-5 --variant static --age 65 --set female=0,1"


def test_expectancy_leads_with_its_fixed_columns_whatever_the_profiles(table):
    found = table(f"expectancy {BOTH}")
    assert list(found) == ["quantity", "mean", "sd", "lower", "upper", "female"]
    assert found.query("quantity == 'life_expectancy'")["mean"].round(3).tolist() == [17.14, 19.83]


def test_a_contrast_lists_each_profile_but_the_first(table):
    found = table(f"expectancy {BOTH} --contrast")
    assert set(found["female"]) == {1}
    assert found["mean"][0] == pytest.approx(19.830 - 17.140, abs=1e-3)


def test_a_mix_of_states_weighs_their_expectancies(table):
    found = table(f"expectancy {MAN} --state H=0.75,M=0.25")
    assert found["mean"][0] == pytest.approx(0.75 * 17.140 + 0.25 * 14.521, abs=1e-3)


def test_a_file_of_profiles_ends_each_at_max_age(table, tmp_path):
    (tmp_path / "people.csv").write_text("id,age,female\nann,98,1\nbob,99,0\n")
    found = table(
        f"project sherris-wei-5 --variant static --profiles {tmp_path}/people.csv --table survival"
    )
    assert found.groupby("id")["month"].max().to_dict() == {"ann": 24, "bob": 12}


def test_a_wide_life_table_has_a_row_for_each_age(table):
    found = table(f"project {MAN} --table life-table --wide")
    assert found["age"].tolist() == list(range(65, 100))
    assert found.loc[0, ["alive", "life_expectancy"]].tolist() == pytest.approx(
        [1e5, 17.140], abs=1e-3
    )


def test_probabilities_span_the_months_asked_for(table):
    step = table(f"project {MAN} --table probabilities --months 60").query(
        "month == 0 and `from` == 'H'"
    )
    occupancy = table(f"project {MAN} --every 60").query("month == 60")
    np.testing.assert_allclose(step["mean"], occupancy["mean"])


def test_scenario_options_reach_the_rates(table):
    options = "--trend-until 2012 --factor 1 --scale 'H -> D=2' --draws 2 --table rates"
    found = table(f"project sherris-wei-5 --age 65 --year 2012 --set female=0 {options}")
    rate = found.query("month == 120 and transition == 'H -> D'")["mean"].item()
    assert rate == pytest.approx(2 * np.exp(-9.8858 + 0.0792 * 75 - 0.0427 * 8 - 0.0235))


def test_the_variance_of_a_static_estimate_is_all_individual(table):
    found = table(f"project {MAN} --table survival --every 240 --variance").set_index("month")
    alive = table(f"project {MAN} --table survival").set_index("month")["mean"][240]
    parts = found.loc[240, ["parameter", "future_factor", "individual"]].tolist()
    assert parts == pytest.approx([0, 0, alive * (1 - alive)])


def test_a_plot_is_written(table, tmp_path):
    table(f"project {BOTH} --table survival --plot {tmp_path}/alive.svg")
    assert "<svg" in (tmp_path / "alive.svg").read_text()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"expectancy {MAN} --state Dead", "absorbing"),
        (f"expectancy {MAN} --state X", "Unknown starting state"),
        (f"expectancy {MAN} --age 100", "at or past max_age"),
        ("expectancy sherris-wei-5 --age 65 --year 2012", "needs the covariate female"),
        (f"expectancy {MAN} --contrast", "needs several profiles"),
        (f"project {MAN} --months 6", "--table probabilities"),
        (f"project {MAN} --table probabilities --months 500", "past max_age"),
        (f"project {MAN} --table rates --plot a.png", "--plot draws"),
        (f"project {MAN} --plot a.txt", "image format"),
        ("reproduce sherris", "Did you mean 'sherris-wei'"),
    ],
)
def test_bad_input_exits_2_with_its_cause(capsys, command, cause):
    assert main(shlex.split(command)) == 2
    out, error = capsys.readouterr()
    assert not out
    assert cause in error


def test_reproduce_prints_long_notes_under_their_table(capsys, monkeypatch):
    long = "A reason that is a good deal too long to be put in a column beside its cell."
    cells = pd.DataFrame({"table": "6", "row": list("abc"), "note": [long, "Short.", long]})
    monkeypatch.setattr("bayes_mlfi.reproduce.papers.reproduce_paper", lambda *_, **__: cells)
    assert main(["reproduce", "sherris-wei"]) == 0
    out = capsys.readouterr().out
    assert (out.count("[1]"), out.count(long), out.count("Short."), out.count("Table 6")) == (
        3,
        1,
        1,
        1,
    )
