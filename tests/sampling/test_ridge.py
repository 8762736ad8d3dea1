"""A bent ridge whose distribution is known, straightened."""

import numpy as np
import pytest
from scipy import stats

from bayes_mlfi.sampling.ridge import Ridge

SHAPE, TILT = 3.0, 0.5


def banana(point):
    """exp(x) is gamma, y bends and widens with x, and z is left alone."""
    x, y, z = point
    width = np.exp(x / 4)
    score = (y - x * x) / width
    value = SHAPE * x - np.exp(x) - x / 4 - score**2 / 2 - z * z / 2
    of_x = SHAPE - np.exp(x) - 1 / 4 + score * (2 * x / width + score / 4)
    return value, np.array([of_x, -score / width, -z])


@pytest.fixture(scope="module")
def pilot():
    return np.random.default_rng(0).normal([1, 1, 0], [0.5, 1.3, 1], (4000, 3))


@pytest.fixture(scope="module")
def ridge(pilot):
    return Ridge.traced(banana, lambda point: TILT * point[0], pilot, np.array([1.0, 0.0]))


def test_the_pilots_normal_is_carried_to_the_ridges_own_quantiles(ridge, pilot):
    levels = np.array([0.005, 0.1, 0.5, 0.9, 0.995])
    straight = stats.norm(pilot[:, 0].mean(), pilot[:, 0].std()).ppf(levels)
    found = [ridge.point(np.array([x, 1.0, 0.3]))[0] for x in straight]
    # The remainder adds to the gamma's shape.
    np.testing.assert_allclose(found, stats.loggamma(SHAPE + TILT).ppf(levels), atol=0.02)
    x, y, z = np.apply_along_axis(ridge.point, 1, pilot).T
    assert abs(np.corrcoef(y - x * x, (x - x.mean()) ** 2)[0, 1]) < 0.06
    np.testing.assert_array_equal(z, pilot[:, 2])


@pytest.mark.parametrize("straight", [[1.1, 0.4, 0.2], [-0.3, 3.0, -1.0], [-4.0, -2.0, 0.0]])
def test_the_straight_density_counts_the_jacobian_and_has_a_true_gradient(ridge, pilot, straight):
    density, nudges = ridge.straightened(banana), 1e-6 * np.eye(3)
    value, gradient = density(np.array(straight))
    jacobian = [(ridge.point(straight + h) - ridge.point(straight - h)) / 2e-6 for h in nudges]
    expected = banana(ridge.point(np.array(straight)))[0] + np.log(np.linalg.det(jacobian))
    assert value - ridge.remainder(np.array(straight)) == pytest.approx(expected, abs=1e-6)
    slopes = [(density(straight + h)[0] - density(straight - h)[0]) / 2e-6 for h in nudges]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("steepness", "edge"), [(4, 2), (6, 2), (12, 1.4)])
def test_a_cliff_at_one_end_leaves_the_median_in_place(steepness, edge):
    def cliff(point):
        wall = np.exp(steepness * (point[0] - edge))
        return -point @ point / 2 - wall, -point - [steepness * wall, 0]

    pilot, grid = np.random.default_rng(0).normal(size=(4000, 2)), np.linspace(-6, 3, 2000)
    masses = np.exp([cliff(np.array([x, 0]))[0] for x in grid]).cumsum()
    ridge = Ridge.traced(cliff, lambda _: 0.0, pilot, np.array([1.0, 0.0]))
    median = np.interp(0.5, masses / masses[-1], grid)
    assert ridge.point(pilot.mean(axis=0))[0] == pytest.approx(median, abs=0.1)


def test_a_density_with_no_peak_across_has_no_ridge(pilot):
    def saddle(point):
        signs = np.array([-1, 1, -1])
        return signs @ point**2 / 2, signs * point

    assert Ridge.traced(saddle, lambda _: 0.0, pilot, np.array([1.0, 0.0])) is None
