import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.sampler.density import path_density

ARG = mlfi.hidden.ARG
M, SIGMA, DRAWS = 0.1, 0.7, 200_000
RHO = np.exp(-M)


def scale(sigma=SIGMA, years=1):
    return sigma**2 * (1 - RHO**years) / (2 * M)


def mixture(y, x, sigma):
    """Definition 1, summed term by term."""
    count = np.arange(1, 20_000)
    weights = stats.poisson.pmf(count, RHO * x / scale(sigma))
    return weights @ stats.gamma.pdf(y, count, scale=scale(sigma))


def logp(values, sigma=SIGMA):
    values = np.array(values, dtype=float)
    return pm.logp(ARG.dist(M, sigma, values.shape[-1]), values).eval(mode="FAST_COMPILE")


@pytest.fixture(scope="module")
def paths():
    return pm.draw(ARG.dist(M, SIGMA, 5, size=DRAWS), random_seed=1, mode="FAST_COMPILE")


@pytest.mark.parametrize("years", [1, 5])
@pytest.mark.parametrize("u", [0.3, 2.0, 1e9])
def test_draws_have_the_laplace_transform_of_equation_16(paths, u, years):
    values = np.exp(-u * paths[:, years - 1])
    expected = np.exp(-(RHO**years) * u / (1 + scale(years=years) * u))
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / DRAWS**0.5)


def test_draws_have_the_moments_of_the_cir_process(paths):
    years = np.arange(1, 6)
    np.testing.assert_allclose(paths.mean(axis=0), RHO**years, rtol=0.015)
    np.testing.assert_allclose(
        paths.var(axis=0), SIGMA**2 / M * RHO**years * (1 - RHO**years), rtol=0.04
    )


def test_a_path_that_reaches_zero_stays_there(paths):
    stopped = paths[:, 2] == 0
    assert stopped.mean() > 0.1
    assert not paths[stopped, 3:].any()
    assert logp([[0, 0], [0, 0.1]]).tolist() == pytest.approx([-RHO / scale(), -np.inf])


def test_the_density_and_its_atom_have_the_laplace_transform_of_equation_16():
    y = np.linspace(1e-9, 25, 20_001)
    density, atom = np.exp(logp(y[:, None])), np.exp(logp([0]))
    for u in 0, 1.5:
        total = atom + integrate.simpson(np.exp(-u * y) * density, x=y)
        assert total == pytest.approx(np.exp(-RHO * u / (1 + scale() * u)), rel=1e-7)


@pytest.mark.parametrize("sigma", [0.02, 0.33, 0.36, 2.0])
def test_both_densities_are_the_poisson_mixture_of_gammas(sigma):
    path = np.array([1, 0.92, 0.81, 0.75])
    expected = sum(np.log(mixture(path[i + 1], path[i], sigma)) for i in range(3))
    assert logp(path[1:], sigma) == pytest.approx(expected, abs=1e-8)
    assert path_density(path, M, sigma)[0] - np.log(path).sum() == pytest.approx(expected, abs=1e-8)
