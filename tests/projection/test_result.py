"""Summaries, contrasts and the split of variance."""

from dataclasses import replace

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


def test_a_summary_gives_any_central_interval(known_fit):
    life = known_fit({"intercept": np.log(np.linspace(0.1, 1.1, 401))[:, None]}).project(age=99)
    row = life.rates().sel(month=0).summary(interval=0.9).iloc[0]
    assert row[["lower", "upper"]].tolist() == pytest.approx([0.15, 1.05])
    with pytest.raises(mlfi.InputError, match="interval must lie between 0 and 1"):
        life.rates().summary(interval=90)


def test_numpys_functions_work_draw_by_draw_and_keep_the_notes(known_fit):
    rates, failed = np.linspace(0.1, 1.1, 11), (Finding("ESS", "failed", ""),)
    life = known_fit({"intercept": np.log(rates)[:, None]}, failed).project(age=99)
    rate, alive = life.rates().sel(month=0, transition="Alive -> Dead"), life.survival()
    alive = alive.sel(month=12)
    for result, expected in [
        (np.log(alive), -rates),
        (np.maximum(rate, alive), np.maximum(rates, np.exp(-rates))),
        (np.divide(1, rate), 1 / rates),
        (np.float64(2) - rate, 2 - rates),
        (np.greater(rate, 0.55), rates > 0.55),
    ]:
        np.testing.assert_allclose(result.draws, expected)
        assert "did not converge" in result.notes[0]
    assert (np.mean(rate), np.quantile(rate, 0.9)) == pytest.approx((0.6, 1.0))
    split = np.log(alive).variance().iloc[0]
    assert split["parameter"] == pytest.approx(rates.var(ddof=1))
    assert np.isnan(split["individual"])
    doubled = np.multiply(2, alive).variance()["individual"].item()
    assert doubled == pytest.approx(4 * np.mean(np.exp(-rates) * (1 - np.exp(-rates))))
    with pytest.raises(mlfi.InputError, match="a number or another result"):
        np.maximum(rate, rates)


def test_a_result_goes_into_arviz_with_the_fits_chains(small_fit):
    import arviz as az

    rates = small_fit.project(age=99, year=2012, female=[0, 1]).rates()
    rates = np.log(rates.sel(month=0, transition="H -> D"))
    effect = (rates.sel(female=1) - rates.sel(female=0)).to_arviz("effect")
    ours = small_fit.summary().query("term == 'female' and transition == 'H -> D'").iloc[0]
    assert float(az.ess(effect)["effect"]) == pytest.approx(ours["ess_bulk"], rel=1e-6)
    table = az.summary(rates.to_arviz(), kind="stats", round_to="none")
    np.testing.assert_allclose(table["mean"], rates.mean())


def test_results_in_a_list_or_beside_an_array_stay_whole(known_fit):
    rates = np.array([0.2, 0.5])
    life = known_fit({"intercept": np.log(rates)[:, None]}).project(age=99)
    a = life.rates().sel(month=0, transition="Alive -> Dead")
    b = 2 * a
    for result, times in [
        (np.sum([a, b]), 3),
        (np.mean([a, b]), 1.5),
        (np.dot([0.4, 0.6], [a, b]), 1.6),
        (np.average([a, b], weights=[1, 3]), 1.75),
        ((np.array([1.0, 2.0]) * a)[1], 2),
    ]:
        np.testing.assert_allclose(result.draws, times * rates)
    assert (np.float64(1) == a, np.float64(1) != a) == (False, True)
    with np.errstate(invalid="ignore"):
        partly = np.sqrt(a - 0.3)
    np.testing.assert_array_equal(np.greater(partly, 0).draws, [np.nan, 1])
    np.testing.assert_array_equal(np.less(b, partly).draws, [np.nan, 0])
    labelled = replace(a, _values=a.draws.expand_dims(chain=["x", "y"]))
    assert labelled.to_arviz()["posterior"]["result"].dims == ("chain", "draw", "chain_")
