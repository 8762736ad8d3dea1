import numpy as np
import pytest
import xarray as xr

from bayes_mlfi.posterior.convergence import check_convergence
from bayes_mlfi.posterior.mixing import ess_and_r_hat


def levels(values, divergences=0):
    diverging = np.arange(values.size).reshape(values.shape) < divergences
    dims = ("chain", "draw")
    draws = xr.Dataset({"m": (dims, values), "fixed": (dims, np.ones_like(values))})
    findings = check_convergence(draws, xr.Dataset({"diverging": (dims, diverging)}))
    return {finding.check: finding.level for finding in findings}


def noise(chains, draws):
    return np.random.default_rng(0).normal(size=(chains, draws))


def test_independent_draws_pass():
    assert levels(noise(4, 1000)) == {"R-hat": "ok", "ESS": "ok", "divergences": "ok"}


@pytest.mark.parametrize(("shift", "level"), [(0.5, "warning"), (2.0, "failed")])
def test_a_stray_chain_is_caught(shift, level):
    assert levels(noise(4, 1000) + np.array([[shift], [0], [0], [0]]))["R-hat"] == level


@pytest.mark.parametrize(("repeats", "level"), [(20, "warning"), (100, "failed")])
def test_repeated_draws_count_once(repeats, level):
    assert levels(noise(4, 1000 // repeats).repeat(repeats, axis=1))["ESS"] == level


@pytest.mark.parametrize(("count", "level"), [(1, "warning"), (40, "warning"), (41, "failed")])
def test_more_than_one_divergence_in_a_hundred_fails(count, level):
    assert levels(noise(4, 1000), count)["divergences"] == level


def test_a_single_chain_that_drifts_is_caught():
    assert levels(noise(1, 1000) + np.linspace(0, 3, 1000))["R-hat"] == "failed"


def test_chains_that_stick_in_a_tail_are_caught_although_their_bulk_mixes():
    values = noise(4, 1000)
    values[:, 100:120] = values[:, 700:720] = 2.5
    assert ess_and_r_hat(values[None])[0] > 400
    assert levels(values)["ESS"] == "warning"
