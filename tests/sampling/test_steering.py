import numpy as np
import pytest
from scipy.special import digamma, polygamma

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.steering import steered_hmc

SHAPES = np.array([1.5, 3.0, 10.0])


@kernel
def standard_normal(point, data):
    return -(point * point).sum() / 2, -point


def log_gamma(point):
    return SHAPES @ point - np.exp(point).sum(), SHAPES - np.exp(point)


def drawn(draws):
    pilot = np.random.default_rng(0).standard_normal((2, 300, 3))
    return steered_hmc(
        log_gamma, Density.of(standard_normal, 0), pilot, Sampling(draws=draws, chains=2)
    )


def test_a_wrong_surrogate_still_gives_the_exact_skewed_distribution():
    points = drawn(4000)[0].reshape(-1, 3)
    sd = np.sqrt(polygamma(1, SHAPES))
    assert (points.mean(axis=0) - digamma(SHAPES)) / sd == pytest.approx(0, abs=0.06)
    assert points.std(axis=0) == pytest.approx(sd, rel=0.06)


def test_a_second_test_by_the_remainder_turns_one_gamma_into_another():
    pilot, sampling = np.random.default_rng(0).standard_normal((2, 300, 3)), Sampling(0, 5000)
    points, _ = steered_hmc(
        log_gamma, Density.of(standard_normal, 0), pilot, sampling, remainder=lambda x: x[1]
    )
    points, shapes = points.reshape(-1, 3), SHAPES + np.eye(3)[1]
    sd = np.sqrt(polygamma(1, shapes))
    assert (points.mean(axis=0) - digamma(shapes)) / sd == pytest.approx(0, abs=0.06)
    assert points.std(axis=0) == pytest.approx(sd, rel=0.06)


def test_the_same_seed_gives_the_same_draws():
    np.testing.assert_array_equal(drawn(20)[0], drawn(20)[0])
