"""The factor's future, and departures from the fitted model."""

import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Scenario

TIME = {"origin": 2000, "step": 1}


@pytest.fixture(scope="module")
def fit(known_fit):
    """The log rate is -3 + period / 10 + factor, and the factor is fitted for 2000 and 2001."""
    draws = {"intercept": [[-3]] * 2, "trend": [[0.1]] * 2, "loading": [[1]] * 2}
    return known_fit(draws | {"factor": [[0.5, 1], [-0.5, -2]]}, time=TIME)


def log_rates(fit, **options):
    """(year from 2000, draw)."""
    return np.log(fit.project(age=94, year=2000, **options).rates().draws.to_numpy()[::12, 0])


def factor(fit, **options):
    return log_rates(fit, **options) + 3 - 0.1 * np.arange(1, 7)[:, None]


def test_a_fitted_period_uses_its_own_draw_of_the_factor(fit):
    np.testing.assert_allclose(factor(fit)[:2], [[0.5, -0.5], [1, -2]])


def test_each_later_period_adds_a_standard_normal_step_to_that_draw(fit):
    paths = factor(fit, draws=10_000)
    steps = np.diff(paths[1:], axis=0)
    np.testing.assert_allclose(np.cov(steps), np.eye(4), atol=0.06)
    np.testing.assert_allclose(paths[-1].reshape(2, -1).mean(axis=1), [1, -2], atol=0.12)


def test_the_seed_fixes_the_future(fit):
    assert (factor(fit, seed=3) == factor(fit, seed=3.0)).all()
    assert (factor(fit, seed=3)[2:] != factor(fit, seed=4)[2:]).all()


def test_profiles_and_horizons_share_the_paths(fit):
    both = fit.project(age=[60, 94], year=2000).rates().draws
    np.testing.assert_allclose(np.log(both[0, :72:12, 0]), log_rates(fit))


@pytest.mark.parametrize(
    ("path", "expected"),
    [("last", [[1, -2]] * 4), (0.3, [[0.3] * 2] * 4), ([1, 2], [[1, 1], [2, 2], [2, 2], [2, 2]])],
)
def test_a_fixed_factor_takes_over_after_the_fitted_periods(fit, path, expected):
    np.testing.assert_allclose(factor(fit, scenario=Scenario(factor=path))[2:], expected)


@pytest.mark.parametrize(
    ("scenario", "change"),
    [
        (Scenario(trend_until=2003), [0, 0, 0, 0, -0.1, -0.2]),
        (Scenario(trend_shift=-2), [-0.2] * 6),
        (Scenario(scale={"Alive->Dead": 2}), [np.log(2)] * 6),
    ],
)
def test_a_scenario_changes_only_what_it_names(fit, scenario, change):
    gap = log_rates(fit, scenario=scenario) - log_rates(fit)
    np.testing.assert_allclose(gap, np.transpose([change] * 2), atol=1e-12)


def test_a_scale_of_zero_closes_a_transition(five):
    closed = Scenario(scale={"M -> MD": 0})
    life = five["static"].project(age=65, state="M", female=0, scenario=closed)
    assert life.expectancy().sel(quantity="ever_in:disabled").mean() == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"factor": 0}, "static model has none"),
        ({"trend_until": 2030}, "static model has none"),
        ({"scale": {"H -> X": 2}}, "Unknown transition"),
        ({"scale": {"H -> D": -1}}, "cannot be negative"),
        ({"scale": 1.1}, "map transitions"),
        ({"factor": "first"}, "unless it is 'last'"),
    ],
)
def test_a_scenario_that_cannot_apply_is_refused(five, keys, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        five["static"].project(age=65, female=0, scenario=Scenario(**keys))
