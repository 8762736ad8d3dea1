"""Sampling the hidden-care model by NUTS, reparameterised around the mode with most mass."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.sampler.modes import Mode, find_modes, first_peak, modes_uphill_of
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.hidden.sampler.transport import Transport, fit_transport, packed_density, place
from bayes_mlfi.hidden.spec import HiddenCareSpec, ResidualSizes
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.settings import Sampling

# The posterior has thin arms, where one weight stands in for another, and only short steps enter
# them. A residual absorbs what a weight misses in the deaths, which removes the arms. It does not
# absorb what is missed in a survey's counts, so with a survey some come back.
_TARGET_ACCEPT, _WITH_RESIDUAL, _WITH_BOTH = 0.99, 0.85, 0.97
_THINNING = 2  # where there are arms: visits to them are rare and long, so the chains run longer
_WARM_UP = 300  # steps, where there are no arms: the chains start from nearly the posterior itself


def prepared(spec: HiddenCareSpec, data: Deaths) -> Problem:
    """The problem, with any residual whitened at a mode's rates, and not at the crude ones."""
    problem = Problem.of(spec, data)
    if not problem.residuals:
        return problem
    with threadpool_limits(1), stage("Fitting the residual"):
        return problem.whitened_at(spec, data, first_peak(problem))


def sample(
    spec: HiddenCareSpec, problem: Problem, sampling: Sampling
) -> tuple[np.ndarray, xr.Dataset, list[Mode]]:
    """The whole points drawn, (chain, draw, coordinate), the sampler's statistics, and the modes."""
    absorbs = spec.residual != ResidualSizes()  # shocks alone absorb nothing of the other years
    has_arms = not absorbs or problem.survey.size > 0
    rng = np.random.default_rng(sampling.seed)
    with threadpool_limits(1):  # the matrices are small, and sums must not depend on the cores
        modes = find_modes(problem, rng)
        first = modes[0]  # without arms, its normal approximation is enough for the short chains
        transport = fit_transport(problem, first, rng, straighten=has_arms)
        modes = with_modes_of_chains(problem, modes, transport, sampling.seed, has_arms)
        if not has_arms or modes[0].log_mass > first.log_mass + 1:
            transport = fit_transport(problem, modes[0], rng)
    every = _THINNING if has_arms else 1
    longer, target_accept = replace(sampling, draws=every * sampling.draws), _WITH_RESIDUAL
    if has_arms:
        target_accept = _WITH_BOTH if absorbs else _TARGET_ACCEPT
    else:
        longer = longer.warmed_in(_WARM_UP)
    points, stats = _run(problem, transport, longer, problem.residuals, target_accept=target_accept)
    return points[:, every - 1 :: every], nuts.thinned(stats, every), modes


def with_modes_of_chains(
    problem: Problem, modes: list[Mode], transport: Transport, seed: int, has_arms: bool
) -> list[Mode]:
    """The `modes`, and those uphill of where short chains end, heaviest first.

    An optimiser stops at the nearest mode, but a chain can cross to one with more mass.
    """
    draws, target_accept, depth = (100, 0.9, 6) if has_arms else (50, 0.8, 5)
    pilot = Sampling(seed, draws=draws, tune=100, target_accept=target_accept, progress=False)
    with stage("Looking for other modes"):
        points = _run(problem, transport, pilot, 0, maxdepth=depth)[0]
        ends = points[:, -1]
        if problem.at_sigma:  # the chains' own: at the first mode's sigma, another mode may vanish
            ends[:, problem.at_sigma] = points[..., problem.at_sigma].mean()
        return modes_uphill_of(problem, ends, modes)


def _run(
    problem: Problem, transport: Transport, sampling: Sampling, residuals: int, **options: Any
) -> tuple[np.ndarray, xr.Dataset]:
    """NUTS on the transport's coordinates and on the `residuals`: all of the problem's, or none."""
    density = Density.of(packed_density, (tuple(transport), tuple(problem)))
    mapped = len(transport.centre)
    size = mapped + residuals
    points, stats = nuts.sample(density, lambda rng: rng.normal(size=size), sampling, **options)
    points[..., :mapped] = [[place(z[:mapped], *transport)[0] for z in chain] for chain in points]
    return points, stats
