import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi

COUNTS = pd.DataFrame(
    {
        "from": "H",
        "to": "D",
        "age": [70, 80],
        "year": 2010,
        "female": [0, 1],
        "events": 5,
        "exposure": 99,
    }
)


def test_the_files_go_in_any_order_and_beside_a_survey(nation_model, nation_data):
    deaths, survey = nation_data
    table = nation_model.check(survey, deaths).table
    assert table["to"].tolist() == ["Dead", "D"]
    assert table["events"].tolist() == pytest.approx(
        [deaths.query("age < 100")["deaths"].sum(), survey["cases"].sum()]
    )
    facts = nation_model.check(deaths, COUNTS, prevalence=survey).facts
    assert (facts["Layout"], facts["Nation 2"][:15]) == ("counts", "prevalence of D")


def test_a_population_of_one_sex_needs_no_covariate(nation_model, nation_data):
    deaths, survey = nation_data
    model, fatal = nation_model.replace(formula="age"), deaths.query("age < 100")
    women = model.replace(population={"sex": "female"}).check(deaths, survey)
    assert women.table["events"][0] == pytest.approx(fatal.query("sex == 'female'")["deaths"].sum())
    both = model.check(deaths, survey)
    assert both.table["events"][0] == pytest.approx(fatal["deaths"].sum())
    assert "two sexes are taken together" in " ".join(both.notes)


def test_a_state_column_makes_a_source_of_each_state(nation_data):
    deaths, survey = nation_data
    model = mlfi.model("sherris-wei-5", variant="static", data={"codes": {"ill": ["M", "MD"]}})
    parts = pd.concat(
        [survey.assign(state=name) for name in ("disabled", "ill")], ignore_index=True
    )
    assert model.check(deaths, parts).table["to"].tolist() == ["Dead", "D|MD", "M|MD"]


def test_sources_that_share_no_years_are_a_warning(nation_model, nation_data):
    deaths, survey = nation_data
    summary = nation_model.check(deaths.query("year < 2005"), survey.query("year > 2010"))
    assert "share no years" in summary.warnings[0]


def test_a_band_across_the_first_age_is_left_out_with_a_note(nation_model, nation_data):
    summary = nation_model.replace(population={"ages": [52, 100]}).check(*nation_data)
    assert "bands that cross the ends" in " ".join(summary.notes)
    assert summary.table["events"][1] == pytest.approx(
        nation_data[1].query("age != '50-54'")["cases"].sum()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "age + smoker"}, "smoker, and a nation's data give only"),
        ({"person_effect": True, "likelihood": "exact"}, "cannot go with person_effect"),
        ({"population": {"sex": "total"}}, "takes the sexes together, and the formulas use female"),
        ({"population": {"ages": [20, 40]}}, "none of that is within"),
        ({"population": {"years": [1990, 2010]}}, "before .time.'s origin"),
        ({"population": {"own_level": ["H -> D"]}}, "each in its own brackets"),
        ({"population": {"own_level": [["H -> X"]]}}, "Unknown transition 'H -> X' in own_level"),
        ({"population": {"where": {"kind": "a"}}}, "No file has the column 'kind'"),
    ],
)
def test_a_model_that_a_nation_cannot_serve_is_named(nation_model, nation_data, changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        nation_model.replace(**changes).check(*nation_data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, s: [s, s], "Prevalence alone says nothing"),
        (lambda d, s: [s], "Prevalence alone says nothing"),
        (lambda d, s: [d, d, s], "same year's deaths twice"),
        (lambda d, s: [d, s.assign(state="Dead")], "some living states and not all"),
        (lambda d, s: [d, s.assign(state="Ill")], "no state or group of the model"),
        (
            lambda d, s: [d.assign(deaths=d["exposure"], exposure=d["deaths"] + 1.0), s],
            "not swapped",
        ),
        (
            lambda d, s: [one.query("sex == 'male'").drop(columns="sex") for one in (d, s)],
            "have no sex",
        ),
    ],
)
def test_files_that_cannot_be_fitted_are_named(nation_model, nation_data, change, message):
    with pytest.raises(mlfi.InputError, match=message):
        nation_model.check(*change(*nation_data))


def test_a_life_tables_chances_become_constant_rates(nation_model, nation_data):
    table = pd.DataFrame(
        {"year": 2011, "sex": ["f", "m"], "age": "50-99", "qx": -np.expm1(-50 * 0.03)}
    )
    assert nation_model.check(table, nation_data[1]).table["rate"][0] == pytest.approx(0.03)


VISITS = pd.DataFrame(
    {
        "id": np.repeat(np.arange(4), 2),
        "time": [2010.0, 2012.0] * 4,
        "state": ["H", "D", "D", "H", "H", "Dead", "D", "Dead"],
        "age": [70.0, 72.0, 80.0, 82.0] * 2,
        "female": [0] * 4 + [1] * 4,
    }
)
SPELLS = COUNTS[["from", "to", "age", "female"]].assign(id=[1, 2], start=2010.0, stop=2012.0)


@pytest.mark.parametrize("study", [COUNTS, VISITS, SPELLS], ids=["counts", "visits", "spells"])
def test_a_study_with_a_nations_names_is_a_study(nation_model, study, tmp_path):
    model = nation_model.replace(likelihood="exact")
    wanted = model.check(study).table
    more = study.assign(qx=0.1, cases=1, percent=5.0, deaths=1)
    pd.testing.assert_frame_equal(model.check(more).table, wanted)
    columns = {name: f"my {name}" for name in study if name not in ("age", "female")}
    renamed = model.replace(columns=columns).check(more.rename(columns=columns))
    pd.testing.assert_frame_equal(renamed.table, wanted)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"age": [70], "qx": 0.1, "mx": 0.1}).to_excel(book, sheet_name="table")
        study.to_excel(book, sheet_name="study", index=False)
    pd.testing.assert_frame_equal(model.check(tmp_path / "book.xlsx").table, wanted)


def test_a_row_for_each_person_with_a_column_qx_is_a_study(nation_model):
    waves = {"state1": "H", "state2": ["D", "Dead"], "time1": 2010, "time2": 2012}
    people = pd.DataFrame(waves | {"age": [70, 80], "female": [0, 1], "qx": 0.1})
    assert nation_model.replace(likelihood="exact").check(people).table["events"].sum() == 2


def test_a_study_whose_time_is_its_year_goes_beside_a_nation(nation_model, nation_data):
    model = nation_model.replace(likelihood="exact", columns={"time": "year"})
    facts = model.check(VISITS.rename(columns={"time": "year"}), *nation_data).facts
    assert (facts["People"], facts["Nation 1"][:6]) == ("4", "deaths")
