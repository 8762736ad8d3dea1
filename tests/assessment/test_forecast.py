import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax, logsumexp
from scipy.stats import norm, poisson

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.likelihoods.of_panels import PanelModel
from bayes_mlfi.multistate.predictor.parameters import Predictor

LEVEL = np.linspace(-6, 0, 601)


def forecast(past, future):
    """From an intercept's log-likelihood of the past (level,) and of the future (level, unit)."""
    posterior = log_softmax(norm.logpdf(LEVEL, -3, 2.5) + past)
    return logsumexp(posterior[:, None] + future, axis=0).sum()


def of_lifetimes(lives, cutoff):
    def between(low, high):
        years = lives["stop"].clip(low, high) - lives["start"].clip(low, high)
        died = lives["died"] & lives["stop"].between(low, high)
        return np.outer(LEVEL, died) - np.outer(np.exp(LEVEL), years)

    return forecast(between(0, cutoff).sum(axis=1), between(cutoff, 3000))


def scored(fit, periods, **options):
    return mlfi.compare({"a": fit, "b": fit}, forecast=periods, progress=False, **options)


def test_held_out_counts_are_scored_under_a_fit_that_never_saw_them(mortality, deaths):
    risen = deaths.assign(events=deaths["events"] + 8 * (deaths["year"] == 2003))
    each = poisson.logpmf(risen["events"], np.outer(np.exp(LEVEL), risen["exposure"]))
    table = scored(mortality.fit(risen, progress=False), 1)
    assert table["elpd"][0] == pytest.approx(forecast(each[:, :9].sum(1), each[:, 9:]), abs=0.1)
    assert "before 2003, and scored on 3 cells" in table.attrs["notes"][0]


def test_the_factor_walks_on_into_the_held_out_period(mortality, deaths):
    priors = {"intercept": {"sd": 0.5}, "loading": {"sd": 0.3}}
    three = deaths[deaths["year"] < 2003].assign(events=[20, 45, 30, 12, 28, 20, 20, 44, 31])
    fit = mortality.replace(variant="frailty", priors=priors).fit(three, progress=False)

    # Draws of the prior, weighed by the first two years. The refit is centred between those.
    rng, size = np.random.default_rng(0), (300_000, 1)
    levels = rng.normal(-3, 0.5, size) + rng.normal(0, 0.05, size) * [-0.5, 0.5, 1.5]
    levels += rng.normal(0, 0.3, size) * rng.normal(size=(size[0], 3)).cumsum(axis=1)
    each = poisson.logpmf(three["events"], np.exp(levels).repeat(3, 1) * three["exposure"].values)
    expected = logsumexp(log_softmax(each[:, :6].sum(axis=1))[:, None] + each[:, 6:], axis=0)
    table = scored(fit, 1)
    assert table["converged"].all()
    assert table["elpd"][0] == pytest.approx(expected.sum(), abs=0.2)


def test_histories_are_cut_at_the_cutoff_and_scored_by_person(history_fits, visits, lives):
    table = scored(history_fits["1"], 2, data=visits)
    assert table["elpd"][0] == pytest.approx(of_lifetimes(lives, 2002), abs=0.15)


def test_those_between_visits_at_the_cutoff_count_as_survivors(mortality):
    spec = mortality.replace(
        states=["Well", "Ill", "Dead"],
        transitions=["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
        likelihood="panel",
    )._spec
    visits = pd.DataFrame(
        {
            "id": [1, 1, 2, 2],
            "time": [2000.5, 2003.0, 2000.0, 2001.0],
            "state": ["Well", "Ill", "Ill", "Dead"],
        }
    )
    past, _ = PanelModel().split(spec, read_data(spec, [visits]), 2002)
    draws = {"intercept": np.log([[0.3, 0.1, 0.1]])}
    # Death has one rate from either state: 2.5 years are survived, and one death is seen.
    found = PanelModel().total(Predictor.of(spec, past), past, draws)
    assert found == pytest.approx(-0.1 * 2.5 + np.log(0.1))


@pytest.mark.slow
def test_a_panel_forecast_is_of_later_visits_given_earlier_ones(mortality, visits, lives):
    fit = mortality.replace(likelihood="panel").fit(visits, progress=False)
    table = scored(fit, 2, data=visits)
    assert table["elpd"][0] == pytest.approx(of_lifetimes(lives, 2002), abs=0.15)


def test_a_forecast_must_leave_two_periods_to_fit(static_fit):
    with pytest.raises(mlfi.InputError, match="have 4 periods"):
        scored(static_fit, 3)


def test_a_forecast_needs_the_same_periods_in_every_fit(mortality, deaths, static_fit):
    other = mortality.replace(time={"step": 2}).fit(deaths, draws=50, progress=False)
    with pytest.raises(mlfi.InputError, match="same periods"):
        mlfi.compare({"a": static_fit, "b": other}, forecast=1)
