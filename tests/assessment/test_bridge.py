import numpy as np
import pytest
from scipy.special import gammaln

from bayes_mlfi.assessment.bridge import bridge

SHAPES = np.array([0.8, 2.0, 5.0])


def log_gammas(seed):
    """Skewed: the integral of exp(a x - exp(x)) is Gamma(a)."""
    rng = np.random.default_rng(seed)
    points = np.log(rng.gamma(SHAPES, size=(4, 250, 3)))
    return bridge(points, lambda x: (SHAPES * x - np.exp(x)).sum(axis=1), rng)


def test_the_estimate_is_unbiased_and_its_error_is_its_spread_over_reruns():
    found = [log_gammas(seed) for seed in range(100)]
    misses = np.array([one.log for one in found]) - gammaln(SHAPES).sum()
    assert abs(misses.mean()) < 4 * misses.std() / 10
    assert np.mean([one.error for one in found]) == pytest.approx(misses.std(), rel=0.25)


@pytest.mark.parametrize("distance", [0.0, 1.0, 30.0])
def test_draws_of_one_mirror_image_give_the_mass_of_both(distance):
    rng = np.random.default_rng(0)
    points = rng.normal([0, distance], size=(4, 1000, 2))
    points[..., 1] = abs(points[..., 1])

    def density(x):
        modes = (-((x[:, 1] - centre) ** 2) / 2 for centre in (distance, -distance))
        return -(x[:, 0] ** 2) / 2 + np.logaddexp(*modes)

    found = bridge(points, density, rng, mirrors=[np.array([1, -1])])
    assert found.error < 0.01
    assert found.log == pytest.approx(np.log(2 * 2 * np.pi), abs=4 * found.error)


def test_two_mirrors_give_the_mass_of_all_four_images():
    rng = np.random.default_rng(0)
    points = rng.normal(30, size=(4, 1000, 2))
    mirrors = np.array([[1, -1], [-1, 1]])
    found = bridge(points, lambda x: -((abs(x) - 30) ** 2).sum(axis=1) / 2, rng, mirrors)
    assert found.error < 0.01
    assert found.log == pytest.approx(np.log(4 * 2 * np.pi), abs=4 * found.error)
