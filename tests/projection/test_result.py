"""Summaries, contrasts and the split of variance."""

import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.posterior.verdict import Finding


def test_a_summary_has_the_central_95_per_cent_of_the_draws(known_fit):
    rates = np.linspace(0.1, 1.1, 401)
    life = known_fit({"intercept": np.log(rates)[:, None]}).project(age=99)
    row = life.rates().sel(month=0).summary().iloc[0]
    expected = [0.6, rates.std(ddof=1), 0.125, 1.075]
    assert row[["mean", "sd", "lower", "upper"]].tolist() == pytest.approx(expected)


def test_a_contrast_cancels_what_the_profiles_share(five):
    rates = five["frailty"].project(age=65, year=2012, female=[0, 1], draws=50).rates()
    rates = rates.sel(transition="D -> H", month=400)
    ratio = (rates.sel(female=1) / rates.sel(female=0)).summary().iloc[0]
    assert (rates.summary()["sd"] > 0.1 * rates.summary()["mean"]).all()
    assert ratio[["mean", "sd"]].tolist() == pytest.approx([np.exp(-0.03), 0])


def test_numbers_combine_on_either_side(known_fit):
    alive = known_fit({"intercept": [[0.0]]}).project(age=99).survival().sel(month=12)
    dead, p = 100 * (1 - alive), np.exp(-1)
    assert float(dead.mean()) == pytest.approx(100 * (1 - p))
    assert dead.variance()["individual"].item() == pytest.approx(1e4 * p * (1 - p))


def test_results_that_do_not_match_are_refused(five):
    one, other = (five["frailty"].project(age=99, year=2012, female=0, draws=n) for n in (3, 4))
    with pytest.raises(mlfi.InputError, match="different numbers of draws"):
        one.survival() - other.survival()
    with pytest.raises(mlfi.InputError, match="labels differ"):
        one.occupancy() - one.prevalence()
    with pytest.raises(mlfi.InputError, match="has no"):
        one.expectancy().sel(quantity="life")


def test_the_split_of_a_lognormal_rate_has_its_closed_form(known_fit):
    level, n = np.tile([1.0, 2.0], 2000), 4000
    draws = {"intercept": np.log(level)[:, None], "loading": np.full((n, 1), 0.2)}
    draws |= {"trend": np.zeros((n, 1)), "factor": np.zeros((n, 1))}
    fit = known_fit(draws, time={"origin": 2000, "step": 1})
    split = fit.project(age=99, year=2004).rates().sel(month=0).variance().iloc[0]
    growth = np.exp(4 * 0.2**2)
    assert split["parameter"] == pytest.approx(level.var() * growth, rel=0.05)
    assert split["future_factor"] == pytest.approx(
        (level**2).mean() * growth * (growth - 1), rel=0.05
    )
    assert np.isnan(split["individual"])


def test_one_life_varies_as_an_exponential_lifetime_does(known_fit):
    life = known_fit({"intercept": np.log([[0.5], [0.25]])}).project(age=0, max_age=150)
    split = life.expectancy().sel(quantity="life_expectancy").variance().iloc[0]
    assert split["individual"] == pytest.approx((2**2 + 4**2) / 2, rel=1e-3)
    assert split["parameter"] == pytest.approx(np.var([2, 4], ddof=1), rel=1e-3)
    assert split["future_factor"] == 0


def test_published_estimates_have_no_parameter_variance(five):
    life = five["frailty"].project(age=90, year=2012, female=0, draws=30)
    split = life.expectancy().sel(quantity="life_expectancy").variance().iloc[0]
    assert split["parameter"] == 0 < split["future_factor"]


def test_a_fit_that_did_not_converge_says_so_in_every_result(known_fit):
    fit = known_fit({"intercept": [[0.0]]}, findings=(Finding("R-hat", "failed", "Run longer."),))
    with pytest.warns(mlfi.ModelWarning, match="did not converge"):
        life = fit.project(age=60)
    shown = (
        life,
        life.survival() * 2,
        life.simulate(2).attrs,
        fit.portfolio(500, mlfi.Annuity(1), age=60),
    )
    assert all("did not converge" in repr(one) for one in shown)
