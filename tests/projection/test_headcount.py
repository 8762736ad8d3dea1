import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

FIT = mlfi.published("sherris-wei-3", variant="static")
COHORT = pd.DataFrame({"year": [2020], "sex": "female", "age": 70, "people": 1000})


def chances(age, years, female=1):
    """From H in the middle of a year of age, under Sherris and Wei's Table 15."""
    found = np.eye(3)[0]
    for half in range(2 * years):
        logs = np.array([-8.7226, -10.3676, 0.2433, -6.5344])
        logs += np.array([0.0693, 0.0953, -0.0320, 0.0605]) * (age + (half + 1) // 2)
        rates = np.zeros((3, 3))
        rates[[0, 0, 1, 1], [1, 2, 0, 2]] = np.exp(
            logs + np.array([0.2589, -0.4461, 0.0088, -0.3649]) * female
        )
        found = found @ expm((rates - np.diag(rates.sum(axis=1))) / 2)
    return found


def means(result, year):
    return result.sel(year=year, state=["H", "D"]).mean().to_numpy()


def test_a_closed_population_is_its_cohorts_chances_added_up():
    people = pd.concat([COHORT, COHORT.assign(sex="male", age=80, people=500)], ignore_index=True)
    counts = FIT.headcount(people, 2030, state="H")
    assert means(counts, 2030) == pytest.approx(
        (1000 * chances(70, 10) + 500 * chances(80, 10, 0))[:2]
    )
    assert "Nobody joins after 2020" in " ".join(counts.notes)


def test_a_note_says_when_a_trend_runs_on():
    fit = mlfi.published("sherris-wei-3", variant="trend")
    stopped = fit.headcount(COHORT, 2022, state="H", scenario=mlfi.Scenario(trend_until=2020))
    assert "runs on" in " ".join(fit.headcount(COHORT, 2022, state="H").notes)
    assert "runs on" not in " ".join(stopped.notes)


def test_a_growth_that_looks_like_a_percentage_is_a_warning():
    with pytest.warns(mlfi.ModelWarning, match="200% a year"):
        FIT.headcount(COHORT, 2022, state="H", cost=100, growth=2)


def test_a_cost_grows_and_its_luck_is_binomial():
    cost = FIT.headcount(COHORT, 2030, state="H", cost=100, growth=0.02).sel(
        year=2030, state="cost"
    )
    each, share = 100 * 1.02**10, chances(70, 10)[1]
    assert float(cost.mean()) == pytest.approx(1000 * share * each)
    assert cost.variance()["individual"][0] == pytest.approx(1000 * share * (1 - share) * each**2)


def test_later_rows_set_the_totals_and_bring_in_entrants():
    later = pd.DataFrame({"year": 2025, "sex": "female", "age": [70, 75], "people": [300, 950]})
    people, mix = pd.concat([COHORT, later], ignore_index=True), chances(70, 5)
    entrants = 300 * chances(70, 5)[:2]
    followed, free = (FIT.headcount(people, 2030, state="H", follow=one) for one in (True, False))
    assert means(followed, 2025).sum() == pytest.approx(1250)
    assert means(followed, 2030) == pytest.approx(
        entrants + 950 * chances(70, 10)[:2] / mix[:2].sum()
    )
    assert means(free, 2030) == pytest.approx(entrants + 1000 * chances(70, 10)[:2])


def test_an_unlabelled_last_age_holds_everyone_older():
    people = pd.DataFrame({"year": 2020, "sex": "f", "age": [97, 98, 99], "people": [30, 20, 40]})
    people = pd.concat([people, people.assign(year=2021)], ignore_index=True)
    counts = FIT.headcount(people, 2021)
    assert means(counts, 2021).sum() == pytest.approx(90)
    assert "99 and over" in " ".join(counts.notes)


def test_the_factors_future_is_a_risk_of_its_own():
    counts = mlfi.published("sherris-wei-3").headcount(COHORT, 2035, draws=100)
    split = counts.sel(year=2035, state="D").variance().iloc[0]
    assert split["parameter"] == 0
    assert split["future_factor"] == pytest.approx(
        counts.draws.sel(year=2035, state="D").var(), rel=0.5
    )


def test_hidden_care_counts_its_own_sex():
    fit = mlfi.published("gourieroux-lu", variant="markov")
    people = pd.concat([COHORT, COHORT.assign(sex="male", people=200)]).assign(year=2000)
    counts = fit.headcount(people.reset_index(drop=True), 2010)
    alone = fit.project(70.5, 2000, "stable", max_age=110).occupancy().sel(month=120, state="LTC")
    assert float(counts.sel(year=2010, state="LTC").mean()) == pytest.approx(
        200 * float(alone.mean())
    )


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (COHORT.drop(columns="sex"), {}, "no column 'sex'"),
        (COHORT, {"year": 2021}, "no rows for 2021"),
        (COHORT.assign(year=2040), {}, "until is 2030"),
        (COHORT, {"youngest": 75}, "nobody aged 75"),
        (COHORT, {"cost": {"D": 1, "disabled": 2}}, "one cost at most"),
    ],
)
def test_a_population_that_cannot_be_counted_is_named(people, options, message):
    with pytest.raises(mlfi.InputError, match=message):
        FIT.headcount(people, 2030, **options)


def test_the_command_prints_a_row_for_each_year_and_state(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    COHORT.to_csv("people.csv", index=False)
    arguments = "sherris-wei-3 --variant static --people people.csv --until 2022 --cost 5 --csv"
    assert main(["headcount", *arguments.split(), "--plot", "fan.png"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert (header, len(rows)) == ("year,state,mean,sd,lower,upper", 3 * 5)
    assert (tmp_path / "fan.png").exists()


def test_an_open_band_thins_out_as_old_people_do():
    counts = FIT.headcount(COHORT.assign(age="65+"), 2025, state="H")
    # The mean age of a nation's women over 65 is 75 or more.
    left = [chances(age, 5)[:2].sum() for age in (85, 74)]
    assert left[0] < means(counts, 2025).sum() / 1000 < left[1]
    assert "65 and over are spread" in " ".join(counts.notes)


def test_years_with_no_entrants_and_a_sex_left_out_are_named():
    people = pd.concat([COHORT, COHORT.assign(sex="male"), COHORT.assign(year=2023)])
    counts = FIT.headcount(people.reset_index(drop=True), 2023, covariates={"female": 1})
    assert "no rows for 2021, 2022" in " ".join(counts.notes)
    assert "Only females are counted." in counts.notes
