"""Projections that leave their ground: short stays, terms past the data, and unpaired draws."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

CARE, PENSION = mlfi.LongTermCare(3000, 3), mlfi.Annuity(1000)


@pytest.fixture(scope="module")
def hospital(known_fit):
    """Admitted at 0.5 a year, home again at 55 a year, and dying at 0.3 and 5."""
    moves = ["Home -> Ward", "Home -> Dead", "Ward -> Home", "Ward -> Dead"]
    rates = {"intercept": np.log([[0.5, 0.3, 55, 5]])}
    return known_fit(rates, states=["Home", "Ward", "Dead"], transitions=moves)


def test_stays_of_days_have_the_years_of_the_fundamental_matrix(hospital):
    with pytest.warns(mlfi.ModelWarning, match="Stays in Ward last under 4 months"):
        life = hospital.project(age=0, state="Ward")
    visits = np.linalg.inv([[0.8, -0.5], [-55, 60]])
    years = life.expectancy().sel(quantity=["years_in:Home", "years_in:Ward"])
    np.testing.assert_allclose(years.mean(), visits[1])
    squares = 2 * visits[1] * np.diag(visits)
    np.testing.assert_allclose(years.variance()["individual"], squares - visits[1] ** 2)
    table = life.life_table().sel(month=0, quantity="years_in:Ward")
    assert table.mean() == pytest.approx(visits[1, 1])


def test_a_stay_between_two_month_ends_counts_as_an_entry(hospital):
    found = (
        hospital.project(age=20).expectancy().sel(quantity=["ever_in:Ward", "age_at_first:Ward"])
    )
    np.testing.assert_allclose(found.mean(), [0.5 / 0.8, 20 + 1 / 0.8])
    assert found.variance()["individual"][1] == pytest.approx(1 / 0.8**2)


def learned(formula, cells, effect, **keys):
    model = mlfi.Model(states=["A", "Dead"], transitions=["A -> Dead"], formula=formula, **keys)
    draws = {"intercept": np.log([[[0.5]]]), "effect": np.array([[effect]], float)}
    design = DesignMatrix.learn(model._spec, pd.DataFrame(cells))
    return mlfi.Fit(MultiStatePosterior.of(design, draws, periods=(1, 2)))


@pytest.mark.parametrize("formula", ["C(period)", "C(year)"])
def test_the_last_piece_of_time_is_held(formula):
    cells, time = {"age": [60, 70], "period": [1, 2]}, {"origin": 0, "step": 6}
    fit = learned(formula, cells, [np.log(0.1)], time=time, variant="static")
    with pytest.warns(mlfi.ModelWarning, match="pieces of time end at 12"):
        alive = fit.project(age=60, year=0, max_age=80).survival().mean()
    assert alive[-1] == pytest.approx(np.exp(-6 * 0.5 - 14 * 0.05))


def test_a_spline_that_is_level_past_the_data_is_named():
    cells = {"age": range(50, 85)}
    with pytest.warns(mlfi.ModelWarning, match=r"as at age 84 .* runs to 109. Fit cr\(age"):
        learned("bs(age, df=4)", cells, [0, 0, 0, 1]).project(age=80, max_age=110)
    with warnings.catch_warnings(action="error"):
        learned("bs(age, df=4)", cells, [0, 0, 0, 1]).project(age=60, max_age=85)
        learned("cr(age, df=3)", cells, [0, 0, 0]).project(age=80, max_age=110)


def test_an_age_given_in_two_ways_is_refused(five):
    with pytest.raises(mlfi.InputError, match="age is given twice, as 65 and as 80"):
        five["static"].project(65, covariates={"age": 80, "female": 0})


def test_draws_that_are_not_paired_are_named(five, known_fit):
    def alive(variant, seed):
        return five[variant].project(65, 2012, female=0, draws=4, seed=seed).survival()

    fits = [known_fit({"intercept": [[0.0], [x]]}).project(age=90).survival() for x in (1, 2)]
    paired, apart = (
        (alive("trend", 0), alive("trend", 1)),
        (alive("frailty", 0), alive("frailty", 1)),
    )
    with pytest.warns(mlfi.ModelWarning, match="different seeds, 0 and 1"):
        assert "not paired" in (2 * apart[0] - apart[1]).notes[-1]
    with pytest.warns(mlfi.ModelWarning, match="different fits"):
        fits[0] - fits[1]
    with warnings.catch_warnings(action="error"):
        paired[0] - paired[1]


def individual(result):
    return result.variance(2)["individual"].to_numpy()


def test_a_sum_for_one_life_has_the_variance_of_the_whole(five):
    life, again = (five["static"].project(80, female=[0, 1]) for _ in range(2))
    whole = life.price(CARE + mlfi.Annuity(2000))
    parts = life.price(CARE).sel(product="ltc") + 2 * again.price(PENSION).sel(product="annuity")
    np.testing.assert_allclose(
        individual(parts), individual(whole.sel(product="life_care_annuity"))
    )
    years = life.expectancy()
    both = years.sel(quantity="years_in:D") + years.sel(quantity="years_in:MD")
    np.testing.assert_allclose(
        individual(both), individual(years.sel(quantity="years_in:disabled"))
    )
    chances = life.occupancy().sel(month=60)
    either = chances.sel(state="H") + chances.sel(state="M")
    np.testing.assert_allclose(individual(either), either.mean() * (1 - either.mean()))


def test_two_peoples_variances_add_and_their_contrast_has_none(five):
    prices = five["static"].project(80, female=[0, 1]).price(PENSION)
    man, woman = prices.sel(female=0), prices.sel(female=1)
    assert individual(man + woman) == pytest.approx(individual(prices).sum())
    contrast = (woman - man).variance()
    assert contrast["individual"].isna().all()
    assert "leaves out the luck" in contrast.attrs["notes"][-1]
