import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

BANDS = ["65-74", "75-84", "85+"]
RATES, SHARES = np.array([0.02, 0.05, 0.2]), np.array([0.1, 0.2, 0.5])
ALIVE = np.exp(-np.r_[0, 0.2, 0.7])
YEARS = ALIVE * np.r_[-np.expm1(-10 * RATES[:2]), 1] / RATES  # in each band, in closed form
TABLE = pd.DataFrame({"year": 2020, "age": BANDS, "mx": RATES})
SURVEY = pd.DataFrame({"year": 2020, "age": BANDS, "cases": 400 * SHARES, "people": 400})


def row(*data, **options):
    return mlfi.sullivan(*data, **options).summary().iloc[0]


def test_the_years_and_their_standard_error_are_sullivans():
    found = row(SURVEY, TABLE)
    assert found["total"] == pytest.approx(YEARS.sum())
    assert found["unhealthy"] == pytest.approx(YEARS @ SHARES)
    error = np.sqrt(YEARS**2 @ (SHARES * (1 - SHARES) / 400))
    assert found["healthy_upper"] - found["healthy_lower"] == pytest.approx(3.92 * error, rel=0.05)


@pytest.mark.parametrize(
    "columns",
    [
        {"prevalence": SHARES, "se": np.sqrt(SHARES * (1 - SHARES) / 400)},
        {"percent": 100 * SHARES, "se": 100 * np.sqrt(SHARES * (1 - SHARES) / 400)},
        {"prevalence": SHARES, "people": 400},
    ],
)
def test_a_share_with_its_error_is_as_good_as_counts(columns):
    given = SURVEY[["year", "age"]].assign(**columns)
    pd.testing.assert_series_equal(row(TABLE, given), row(TABLE, SURVEY))


def test_an_unknown_sampling_error_leaves_the_bounds_empty():
    found = row(TABLE, SURVEY[["year", "age"]].assign(prevalence=SHARES))
    assert found[["healthy_lower", "unhealthy_upper", "healthy_share_lower"]].isna().all()
    assert found["healthy"] == pytest.approx(row(TABLE, SURVEY)["healthy"])


def test_shares_under_the_name_percent_are_pointed_out():
    for scale, doubted in (1, True), (100, False):
        table = mlfi.sullivan(TABLE, SURVEY[["year", "age"]].assign(percent=scale * SHARES))
        assert ("no 'percent' is above 1" in " ".join(table.result.notes)) == doubted


def test_a_share_of_unknown_size_gets_no_interval_and_says_so():
    deaths = TABLE[["year", "age"]].assign(deaths=1000 * RATES, exposure=1000, prevalence=SHARES)
    table = mlfi.sullivan(deaths)
    assert "(" in table.rounded()["Total years"][0]
    assert "(" not in table.rounded()["Healthy years"][0]
    assert "sampling error is unknown" in " ".join(table.result.notes)


def test_a_life_table_of_chances_is_closed_by_its_last_rate():
    table = pd.DataFrame({"year": 2020, "age": range(65, 101), "qx": -np.expm1(-0.1)})
    table.loc[table["age"] == 100, "qx"] = 1.0
    assert row(table, SURVEY)["total"] == pytest.approx(10)


def test_the_sexes_deaths_are_added_for_a_prevalence_of_both():
    sexes = [
        TABLE[["year", "age"]].assign(sex=sex, deaths=1e4 * RATES * ratio, exposure=1e4)
        for sex, ratio in (("F", 0.5), ("M", 1.5))
    ]
    assert row(pd.concat(sexes), SURVEY)["total"] == pytest.approx(YEARS.sum())


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        (SURVEY[["year", "age"]].assign(prevalence=100 * SHARES), "If these are percentages"),
        (SURVEY.assign(age=["65-75", "75-85", "85+"]), "overlap"),
        (SURVEY.assign(year=2010), "share no year"),
        (SURVEY.assign(age=["65-74", "80-84", "85+"]), "no row for age 75"),
        (SURVEY.assign(age=["20-29", "30-39", "40-49"]), "no row for age 65"),
        (
            pd.concat([SURVEY.assign(kind="a"), SURVEY.assign(kind="b")]),
            "holds a, b. .* --where kind=VALUE",
        ),
        (SURVEY.drop(columns="cases"), "neither deaths nor prevalence"),
    ],
)
def test_a_prevalence_that_cannot_be_used_is_named(survey, message):
    with pytest.raises(mlfi.InputError, match=message):
        mlfi.sullivan(TABLE, survey.reset_index(drop=True))


def test_the_command_prints_the_measure_that_is_chosen(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    pd.concat([SURVEY.assign(kind="a", cases=0), SURVEY.assign(kind="b")]).to_csv(
        "s.csv", index=False
    )
    assert main(["sullivan", "table.csv", "s.csv", "--where", "kind=b", "--csv"]) == 0
    header, figures = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert float(figures[header.index("unhealthy")]) == pytest.approx(YEARS @ SHARES)


def test_the_guides_example_is_matched(real_data):
    """The first example of EHEMU's guide to Sullivan's method."""
    found = row(real_data / "sullivan_example.csv")
    assert [found["total"], found["healthy"]] == pytest.approx([19.866, 12.295], abs=0.005)


@pytest.mark.parametrize(
    ("measure", "printed"), [("gali_incl_moderate", [11.8, 10.5]), ("gali_severe", [18.5, 15.8])]
)
def test_the_figures_of_drees_for_2024_are_matched(real_data, measure, printed):
    files = real_data / "france_insee_qx.csv", real_data / "france_gali_prevalence.csv"
    table = mlfi.sullivan(*files, year=2024, where={"measure": measure}).summary()
    assert table["sex"].tolist() == ["female", "male"]
    assert table["total"].tolist() == pytest.approx([23.6, 19.9], abs=0.15)
    assert table["healthy"].tolist() == pytest.approx(printed, abs=0.15)


def test_a_table_of_chances_that_closes_at_85_is_refused():
    table = TABLE[["year", "age"]].assign(qx=[*-np.expm1(-10 * RATES[:2]), 1.0])
    with pytest.raises(mlfi.InputError, match="past age 84, which 50% of those aged 65 outlive"):
        mlfi.sullivan(table, SURVEY)


def test_sexes_whose_rows_differ_are_not_added():
    women = TABLE[["year", "age"]].assign(sex="f", deaths=1e4 * RATES, exposure=1e4)
    men = women.assign(sex="m")
    with pytest.raises(mlfi.InputError, match="same ages for both sexes in 2021"):
        mlfi.sullivan(pd.concat([women, men, men.assign(year=2021)], ignore_index=True), SURVEY)
    with pytest.raises(mlfi.InputError, match="same ages for both sexes in 2020"):
        mlfi.sullivan(pd.concat([women, men.replace("85+", "85-99")], ignore_index=True), SURVEY)


def test_a_table_of_no_sex_beside_one_of_women_is_named():
    notes = mlfi.sullivan(TABLE.assign(sex="total"), SURVEY.assign(sex="f")).result.notes
    assert "taken to be those of females" in " ".join(notes)
