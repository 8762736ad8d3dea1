"""Sampling the hidden-care model by NUTS, reparameterised around the mode with most mass."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.sampler.modes import Mode, find_modes, first_peak, modes_uphill_of
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.hidden.sampler.transport import Transport, fit_transport, place, transported_density
from bayes_mlfi.hidden.spec import HiddenCareSpec, ResidualSizes
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.settings import Sampling

# The posterior has thin arms, where one weight stands in for another, and only short steps enter
# them. A residual absorbs what a weight misses in the deaths, which removes the arms. It does not
# absorb what is missed in a survey's counts, so with a survey some come back.
_TARGET_ACCEPT, _WITH_RESIDUAL, _WITH_BOTH = 0.99, 0.85, 0.97
# Visits to those arms are rare and long. And in a normal posterior, successive draws fall on opposite
# sides at much the same distance from the centre. So keeping every second draw loses little.
_THINNING = 2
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
    with threadpool_limits(1):  # the matrices are small, and sums must not depend on the cores
        modes, transport = _modes_and_transport(problem, sampling.seed)
    target_accept = _TARGET_ACCEPT
    if spec.residual != ResidualSizes():  # shocks alone absorb nothing of the other years
        target_accept = _WITH_BOTH if problem.survey.size else _WITH_RESIDUAL
    longer = replace(sampling, draws=_THINNING * sampling.draws)
    if target_accept == _WITH_RESIDUAL:
        longer = longer.warmed_in(_WARM_UP)
    points, stats = _run(problem, transport, longer, target_accept=target_accept)
    return points[:, _THINNING - 1 :: _THINNING], nuts.thinned(stats, _THINNING), modes


def _modes_and_transport(problem: Problem, seed: int) -> tuple[list[Mode], Transport]:
    rng = np.random.default_rng(seed)
    modes = find_modes(problem, rng)
    first, transport = modes[0], fit_transport(problem, modes[0], rng)
    # An optimiser stops at the nearest mode, but short chains can cross to one with more mass.
    pilot = Sampling(seed, draws=100, tune=100, target_accept=0.9, progress=False)
    with stage("Looking for other modes"):
        ends = _run(problem, transport, pilot, maxdepth=6)[0][:, -1, : len(first.point)]
        if problem.at_sigma:
            ends[:, problem.at_sigma] = first.point[problem.at_sigma]
        modes = modes_uphill_of(problem, ends, modes)
    if modes[0].log_mass > first.log_mass + 1:
        transport = fit_transport(problem, modes[0], rng)
    return modes, transport


def _run(
    problem: Problem, transport: Transport, sampling: Sampling, **options: Any
) -> tuple[np.ndarray, xr.Dataset]:
    density, mapped = (
        Density.of(_density, (tuple(transport), tuple(problem))),
        len(transport.centre),
    )
    size = mapped + problem.residuals
    points, stats = nuts.sample(density, lambda rng: rng.normal(size=size), sampling, **options)
    points[..., :mapped] = [[place(z[:mapped], *transport)[0] for z in chain] for chain in points]
    return points, stats


@kernel
def _density(z: np.ndarray, both: tuple[tuple, tuple]) -> tuple[float, np.ndarray]:
    return transported_density(z, both[0], both[1])
