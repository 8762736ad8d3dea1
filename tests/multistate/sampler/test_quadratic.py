"""The quadratic surrogate, on a likelihood that sees only the average of a rate over some steps."""

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.parameters import Places
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.quadratic import fitted_to
from bayes_mlfi.multistate.sampler.shortcut import _CLOSE

EVENTS, STEPS = 5000, 8
ROWS = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(STEPS) + 0.5, [1, 2, 3]) / STEPS)
SPACE = LinearSpace(np.ones((1, 1)), np.ones((1, 4), dtype=bool), 0)


class TotalSeen:
    """The Poisson likelihood of the events of all the steps together."""

    def gradient(self, effects, levels, own, on_every_core=False):
        expected = EVENTS / STEPS * np.exp(levels[0, 0] + ROWS @ effects[0])
        slopes = expected * (EVENTS / expected.sum() - 1)
        value = EVENTS * np.log(expected.sum()) - expected.sum()
        return value, (slopes @ ROWS)[None], np.full((1, 1), slopes.sum()), own


def posterior(draws, rng):
    """Exact draws, under a flat prior on the level and normal ones on the curve."""
    curve = rng.normal(0, 0.15, (draws, 3))
    level = np.log(rng.gamma(EVENTS, 1 / EVENTS, draws) / np.exp(curve @ ROWS.T).mean(axis=1))
    return np.c_[level, curve]


def error(surrogate, points):
    return np.std(
        [SPACE.gradient(TotalSeen(), x)[0] - SPACE.gradient(surrogate, x)[0] for x in points]
    )


@pytest.fixture(scope="module")
def surrogate():
    cells = pd.DataFrame({"transition": 0, "exposure": np.full(STEPS, EVENTS / STEPS)})
    places = Places(Columns.of(ROWS), np.arange(STEPS), np.zeros(STEPS, dtype=int))
    return fitted_to(posterior(100, np.random.default_rng(0)), SPACE, TotalSeen(), cells, places)


def test_it_follows_the_ridge_of_a_rate_that_is_seen_only_on_average(surrogate):
    points = posterior(400, np.random.default_rng(1))
    straight = surrogate._replace(ridge=0 * surrogate.ridge)
    assert error(surrogate, points) < _CLOSE < error(straight, points) / 2


def test_its_gradient_is_the_slope_of_its_value(surrogate):
    point, steps = np.array([0.01, 0.3, -0.2, 0.1]), 1e-6 * np.eye(4)
    above, below = ([SPACE.gradient(surrogate, x)[0] for x in point + s * steps] for s in (1, -1))
    slopes = (np.array(above) - below) / 2e-6
    np.testing.assert_allclose(SPACE.gradient(surrogate, point)[1], slopes, rtol=1e-5)
