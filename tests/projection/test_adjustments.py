"""Multipliers by year, outside tables, and a trend that stops too soon."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Scenario

AGES = np.arange(60, 100)
TABLE = pd.DataFrame(
    {"Age": np.tile(AGES, 2), "Sex": np.repeat(["M", "F"], 40), "qx": np.r_[AGES, AGES / 2] / 1000}
)
FAMILIES = [
    ("sherris-wei-3", "static", "H -> D", ["H -> Dead", "D -> Dead"], {"female": 0}),
    (
        "gourieroux-lu",
        "semi-markov",
        "Autonomous -> LTC",
        ["Autonomous -> Dead", "LTC -> Dead"],
        {},
    ),
]
each_family = pytest.mark.parametrize(("name", "variant", "onset", "deaths", "who"), FAMILIES)


@each_family
def test_a_scale_by_year_changes_at_anniversaries_and_holds_its_last(
    name, variant, onset, deaths, who
):
    fit, scenario = mlfi.published(name, variant), Scenario(scale={onset: [1.35, 1.1, 1.25]})
    plain, scaled = (
        fit.project(80.4, 2009.7, scenario=one, **who).rates().sel(transition=onset).mean()
        for one in (None, scenario)
    )
    np.testing.assert_allclose(scaled / plain, [1.35] * 12 + [1.1] * 12 + [1.25] * 212)


@each_family
def test_survival_follows_a_multiple_of_an_outside_table(name, variant, onset, deaths, who):
    scenario = Scenario(tables=dict.fromkeys(deaths, TABLE), scale=dict.fromkeys(deaths, 0.8))
    life = mlfi.published(name, variant).project(70, 2009, scenario=scenario, **who)
    expected = np.cumprod(1 - AGES[10:] / 1000) ** 0.8
    np.testing.assert_allclose(life.survival().mean()[12::12], expected)


def test_a_table_by_sex_and_year_turns_at_new_year_and_holds_its_last(five, tmp_path):
    years = [TABLE.assign(year=y, rate=TABLE["qx"] * n) for y, n in ((2020, 1), (2021, 3))]
    pd.concat(years).drop(columns="qx").to_csv(tmp_path / "q.csv", index=False)
    scenario = Scenario(tables={"H -> Dead": tmp_path / "q.csv"})
    with pytest.warns(mlfi.ModelWarning, match="ends in 2021"):
        life = five["static"].project(70, 2020.5, female=1, scenario=scenario)
    rates = life.rates().sel(transition="H -> Dead", month=[5, 6, 12, 120]).mean()
    np.testing.assert_allclose(rates, [0.035, 3 * 0.035, 3 * 0.0355, 3 * 0.04])


def test_a_certain_death_closes_a_table(known_fit):
    scenario = Scenario(tables={"Alive -> Dead": pd.DataFrame({"age": [98, 99], "qx": [0.5, 1]})})
    alive = known_fit({"intercept": [[0.0]]}).project(98, scenario=scenario).survival().mean()
    assert alive[[12, 13]].to_numpy() == pytest.approx([0.5, 0])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.query("Age < 96 and Age != 80"), "for sex = male at ages 80, 96 to 99"),
        (TABLE.query("Sex == 'F'"), "no rows with sex = male"),
        (TABLE.drop(columns="Sex"), "an earlier row has the rate for the same age"),
        (TABLE.assign(qx=1.2), "cannot be above 1"),
        (TABLE.rename(columns={"qx": "mu"}), "either 'rate'"),
        (TABLE.assign(year=2015), "at ages 70 to 72 in 2012 to 2014"),
    ],
)
def test_a_table_that_cannot_serve_is_refused_with_its_cause(five, table, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        five["static"].project(70, 2012, female=0, scenario=Scenario(tables={"H -> Dead": table}))


def test_a_trend_that_stops_before_the_start_is_named(five):
    def project(until):
        return five["trend"].project(65, 2012, female=0, max_age=130, scenario=Scenario(until))

    with pytest.raises(mlfi.InputError, match="30 is before the model's first, 1998"):
        project(30)
    with pytest.warns(mlfi.ModelWarning, match="go back to the level of 2004"):
        project(2004)
    with warnings.catch_warnings(action="error"):
        project(2012)
    with pytest.warns(mlfi.ModelWarning, match="trend_until has no effect"):
        five["trend"].project(65, 2012, female=0, basis="period", scenario=Scenario(2030))


def test_a_covariate_named_month_still_divides_a_table():
    rates = pd.DataFrame({"age": 99, "month": [0, 6], "rate": [0.1, 0.2]})
    moves = {"states": ["A", "D"], "transitions": ["A -> D"], "formula": "month"}
    basis = mlfi.Model(**moves, standard={"A -> D": rates}).from_standard()
    scenario = Scenario(tables={"A -> D": rates.assign(rate=[0.3, 0.4])})
    for one, rate in ((None, 0.2), (scenario, 0.4)):
        np.testing.assert_allclose(basis.project(99, month=6, scenario=one).rates().mean(), rate)
