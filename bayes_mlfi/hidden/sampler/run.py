"""Sampling the hidden-care model, straightened around its heaviest mode."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.hidden.ops import TransportedDensity
from bayes_mlfi.hidden.sampler.modes import Mode, find_modes, modes_uphill_of
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.hidden.sampler.transport import Transport, fit_transport, place
from bayes_mlfi.sampling import nuts, packing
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
    problem: Problem, transport: Transport, sampling: Sampling, **options: float
) -> tuple[np.ndarray, xr.Dataset]:
    arrays, size = transport._asdict() | problem._asdict(), len(transport.centre)

    def build() -> pm.Model:
        with pm.Model() as model:
            z, data = pm.Flat("z", shape=size), packing.shared(arrays)
            pm.Potential("posterior", TransportedDensity()(z, *map(data.get, arrays))[0])
        return model

    compiled = nuts.compile_once((TransportedDensity, size), build, arrays)
    draws, stats = nuts.sample(compiled, lambda rng: rng.normal(size=size), sampling, **options)
    points = [[place(z, *transport)[0] for z in chain] for chain in draws["z"].to_numpy()]
    return np.array(points), stats


def _thinned(stats: xr.Dataset) -> xr.Dataset:
    """The kept draws' statistics, each with the steps and any trouble of those dropped before it."""
    kept = stats.isel(draw=slice(_THINNING - 1, None, _THINNING))
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = stats[name].to_numpy().reshape(*kept[name].shape, _THINNING)
        kept[name] = kept[name].copy(data=blocks.sum(axis=-1).astype(blocks.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
