"""Sampling the hidden-care model, straightened around its heaviest mode."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled import kernel
from bayes_mlfi.hidden.sampler.modes import Mode, find_modes, modes_uphill_of
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.hidden.sampler.transport import Transport, fit_transport, place, transported_density
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.density import Density
from bayes_mlfi.sampling.settings import Sampling

# Short steps carry the sampler into the thin arms where one weight stands in for another.
_TARGET_ACCEPT = 0.99
_THINNING = 2  # visits to those arms are rare and long, so every second draw says nearly as much


def sample(problem: Problem, sampling: Sampling) -> tuple[np.ndarray, xr.Dataset, list[Mode]]:
    """The points drawn, (chain, draw, coordinate), the sampler's statistics, and the modes."""
    rng = np.random.default_rng(sampling.seed)
    with threadpool_limits(1):  # the matrices are small, and sums must not depend on the cores
        modes = find_modes(problem, rng)
        first, transport = modes[0], fit_transport(problem, modes[0], rng)
        # A climb stops at the first peak, but chains can cross a low pass to a heavier one.
        scouting = Sampling(sampling.seed, draws=100, tune=100, target_accept=0.9, progress=False)
        ends = _run(problem, transport, scouting, maxdepth=6)[0][:, -1]
        if problem.at_sigma:
            ends[:, problem.at_sigma] = first.point[problem.at_sigma]
        modes = modes_uphill_of(problem, ends, modes)
        if modes[0].log_mass > first.log_mass + 1:
            transport = fit_transport(problem, modes[0], rng)
    longer = replace(sampling, draws=_THINNING * sampling.draws)
    points, stats = _run(problem, transport, longer, target_accept=_TARGET_ACCEPT)
    return points[:, _THINNING - 1 :: _THINNING], _thinned(stats), modes


def _run(
    problem: Problem, transport: Transport, sampling: Sampling, **options: Any
) -> tuple[np.ndarray, xr.Dataset]:
    density, size = Density.of(_density, (tuple(transport), tuple(problem))), len(transport.centre)
    draws, stats = nuts.sample(density, lambda rng: rng.normal(size=size), sampling, **options)
    return np.array([[place(z, *transport)[0] for z in chain] for chain in draws]), stats


@kernel
def _density(z: np.ndarray, both: tuple[tuple, tuple]) -> tuple[float, np.ndarray]:
    return transported_density(z, both[0], both[1])


def _thinned(stats: xr.Dataset) -> xr.Dataset:
    """The kept draws' statistics, each with the steps and any trouble of those dropped before it."""
    kept = stats.isel(draw=slice(_THINNING - 1, None, _THINNING))
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = stats[name].to_numpy().reshape(*kept[name].shape, _THINNING)
        kept[name] = kept[name].copy(data=blocks.sum(axis=-1).astype(blocks.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
