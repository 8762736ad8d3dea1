import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayes_mlfi.posterior.mixing import ess_and_r_hat, tail_ess


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (3, 10), (2, 13), (2, 4)])
def test_ess_and_r_hat_are_those_of_arviz(chains, draws):
    noise = np.random.default_rng(0).standard_t(3, (7, chains, draws))
    memories = (-0.8, -0.3, 0, 0.5, 0.9, 0.99, 1)
    values = np.array([lfilter([1], [1, -m], one) for m, one in zip(memories, noise, strict=True)])
    stuck = np.where(np.arange(chains)[:, None] == 0, 0.5, values)
    values = np.concatenate([values, values.round(), stuck, values + np.arange(chains)[:, None]])
    ess, r_hat = ess_and_r_hat(values)
    np.testing.assert_allclose(ess, array_stats.ess(values), rtol=1e-9)
    np.testing.assert_allclose(r_hat, array_stats.rhat(values), rtol=1e-9)


def test_a_fixed_term_has_neither():
    assert np.isnan(ess_and_r_hat(np.ones((1, 4, 100)))).all()


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 101), (1, 200)])
def test_tail_ess_is_that_of_arviz(chains, draws):
    noise = np.random.default_rng(0).standard_t(3, (3, chains, draws))
    values = np.array(
        [lfilter([1], [1, -m], x) for m, x in zip((-0.5, 0, 0.9), noise, strict=True)]
    )
    expected = array_stats.ess(values, method="tail", prob=0.05)
    np.testing.assert_allclose(tail_ess(values), expected, rtol=1e-9)
