"""Each table against a closed form, or against a plain loop over `expm`."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi.spec.files import published_tables

STATES = ["H", "M", "D", "MD", "Dead"]


def plain_steps(age, year, female, frozen=False, max_age=100, absorbing=()):
    """Each month's matrix under the published trend model, straight from the paper's equation 3."""
    printed = {
        k: np.array(v) for k, v in published_tables("sherris-wei-5")["trend"]["estimates"].items()
    }
    ends = [
        [STATES.index(s) for s in t.split(" -> ")] for t in mlfi.model("sherris-wei-5").transitions
    ]
    steps = []
    for month in range(math.ceil((max_age - age) * 12)):
        period = 1 + math.floor((year + (0 if frozen else month / 12) - 1998) / 2)
        own = printed["age"] * math.floor(age + month / 12) + printed["female"] * female
        generator = np.zeros((5, 5))
        generator[*np.transpose(ends)] = np.exp(
            printed["intercept"] + own + printed["trend"] * period
        )
        generator[list(absorbing)] = 0.0
        steps.append(expm((generator - np.diag(generator.sum(axis=1))) / 12))
    return steps


def plain_occupancy(start, steps):
    chances = [np.array(start, float)]
    for step in steps:
        chances.append(chances[-1] @ step)
    return np.array(chances)


@pytest.fixture(scope="module")
def life(five):
    return five["trend"].project(age=71.3, year=2013.6, state={"H": 0.7, "MD": 0.3}, female=1)


@pytest.fixture(scope="module")
def steps():
    return plain_steps(71.3, 2013.6, 1)


@pytest.fixture(scope="module")
def chances(steps):
    return plain_occupancy([0.7, 0, 0, 0.3, 0], steps)


def test_occupancy_follows_birthdays_and_periods_from_any_start(life, chances):
    np.testing.assert_allclose(life.occupancy().mean(), chances, atol=1e-12)


def test_survival_is_everyone_not_dead(life, chances):
    np.testing.assert_allclose(life.survival().mean(), 1 - chances[:, 4], atol=1e-12)


def test_prevalence_is_among_the_living(life, chances):
    expected = chances[:, 2:4].sum(axis=1) / chances[:, :4].sum(axis=1)
    np.testing.assert_allclose(life.prevalence().sel(state="disabled").mean(), expected, atol=1e-12)


def test_probabilities_are_products_of_months(life, steps):
    expected = np.linalg.multi_dot(steps[24:42])[:4]
    np.testing.assert_allclose(life.probabilities(18).sel(month=24).mean(), expected, atol=1e-12)


def test_rates_are_those_of_the_age_last_birthday_and_the_period(life):
    rate = life.rates().sel(transition="H -> D", month=[4, 5, 9]).mean()
    ages, periods = np.array([71, 71, 72]), np.array([8, 9, 9])
    np.testing.assert_allclose(np.log(rate), -9.8825 + 0.0793 * ages + 0.2683 - 0.0475 * periods)


@pytest.mark.parametrize(("name", "members"), [("H", [0]), ("D", [2]), ("ill", [1, 3])])
def test_every_quantity_has_its_definition(life, chances, name, members):
    found = life.expectancy().mean().to_series()
    years = np.trapezoid(chances[:, members].sum(axis=1), dx=1 / 12)
    whole = np.trapezoid(1 - chances[:, 4], dx=1 / 12)
    ever = plain_occupancy(chances[0], plain_steps(71.3, 2013.6, 1, absorbing=members))
    first = np.diff(ever[:, members].sum(axis=1), prepend=0)
    assert found["life_expectancy"] == pytest.approx(whole)
    assert found[f"years_in:{name}"] == pytest.approx(years)
    assert found[f"share_in:{name}"] == pytest.approx(years / whole)
    assert found[f"ever_in:{name}"] == pytest.approx(first.sum())
    assert found[f"age_at_first:{name}"] == pytest.approx(
        np.average(71.3 + (np.arange(len(first)) - 0.5).clip(0) / 12, weights=first)
    )


def test_a_life_table_row_counts_a_year_of_the_cohort(life, chances):
    row = life.life_table().sel(month=60).mean().to_series()
    alive, disabled = 1e5 * (1 - chances[:, 4]), 1e5 * chances[:, 2:4].sum(axis=1)
    assert row["alive"] == pytest.approx(alive[60])
    assert row["deaths"] == pytest.approx(alive[60] - alive[72])
    assert row["death_probability"] == pytest.approx(1 - alive[72] / alive[60])
    assert row["life_expectancy"] == pytest.approx(np.trapezoid(alive[60:]) / 12 / alive[60])
    assert row["in:disabled"] == pytest.approx(disabled[60])
    assert row["years_lived:disabled"] == pytest.approx(np.trapezoid(disabled[60:73]) / 12)
    assert row["years_in:disabled"] == pytest.approx(np.trapezoid(disabled[60:]) / 12 / alive[60])


def test_the_period_basis_freezes_the_calendar_and_not_the_age(five):
    life = five["trend"].project(age=80, year=2021, female=0, basis="period")
    expected = plain_occupancy(np.eye(5)[0], plain_steps(80, 2021, 0, frozen=True))
    np.testing.assert_allclose(life.occupancy().mean(), expected, atol=1e-12)


def test_a_state_that_is_never_reached_has_no_age_of_entry(five):
    found = five["static"].project(age=65, state="M", female=0).expectancy().mean().to_series()
    assert found["ever_in:H"] == 0
    assert np.isnan(found["age_at_first:H"])


def test_a_constant_hazard_needs_no_year_and_gives_an_exponential(known_fit):
    survival = known_fit({"intercept": [[np.log(0.2)]]}).project(age=60).survival().mean()
    np.testing.assert_allclose(survival, np.exp(-0.2 * np.arange(481) / 12))


def test_a_group_that_holds_a_death_counts_no_years_after_it(known_fit):
    fit = known_fit({"intercept": [[0.0]]}, groups={"gone": ["Dead"]})
    found = fit.project(age=60).expectancy().mean().to_series()
    assert (found["years_in:gone"], found["ever_in:gone"]) == (0, pytest.approx(1))


def test_absurd_rates_at_120_still_give_probabilities(known_fit):
    fit = known_fit(
        {"intercept": [[-20, -30, -25]], "effect": [[9, 0.5, 0.3]]},
        states=["H", "D", "Dead"],
        transitions=["H -> D", "D -> H", "D -> Dead"],
        formula="age",
    )
    chances = fit.project(age=100, max_age=125).occupancy().mean()
    assert 0 <= chances.min() <= chances.max() <= 1
    np.testing.assert_allclose(chances.sum("state"), 1)


def test_a_projection_says_how_many_it_leaves_alive(known_fit):
    with pytest.warns(mlfi.ModelWarning, match="36.8% are still alive at max_age, 100"):
        life = known_fit({"intercept": [[np.log(0.1)]]}).project(age=90)
    assert "36.8%" in life.expectancy().notes[-1]
