"""NUTS by nutpie, on a compiled `Density`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.nutpie_bridge import RunningChains
from bayes_mlfi.progress import Stage, shown, stage
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.threads import cores

if TYPE_CHECKING:
    import pymc as pm

type PyMCModel = pm.Model  # for the annotations of layers that must not import PyMC
type Start = Callable[[np.random.Generator], np.ndarray]


def sample(
    density: Density,
    start: Start,
    sampling: Sampling,
    adaptation: Literal["diag", "low_rank"] = "diag",
    title: str = "Sampling",
    **options: Any,
) -> tuple[np.ndarray, xr.Dataset]:
    """The points drawn, (chain, draw, coordinate), and the sampler's statistics.

    `start` gives a chain's first point. `options` go to nutpie, but a ``target_accept`` that
    the user gave overrides any there.
    """
    if sampling.target_accept is not None:
        options["target_accept"] = sampling.target_accept
    total = sampling.chains * (sampling.tune + sampling.draws)
    # The chains already fill the cores.
    with threadpool_limits(1), shown(sampling.progress), stage(title, total) as bar:
        points, stats = _started(density, start, sampling, adaptation, options, bar).finish()
    kept = slice(sampling.tune, None)
    columns = {name: (("chain", "draw"), values[:, kept]) for name, values in stats.items()}
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    return np.ascontiguousarray(points[:, kept]), xr.Dataset(columns, coords)


def thinned(stats: xr.Dataset, every: int) -> xr.Dataset:
    """The sampler's statistics for one draw in `every`.

    Each counts the leapfrog steps, divergences and full trees of the draws dropped before it.
    """
    kept = stats.isel(draw=slice(every - 1, None, every))
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = stats[name].to_numpy().reshape(*kept[name].shape, every)
        kept[name] = kept[name].copy(data=blocks.sum(axis=-1).astype(blocks.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))


def _started(
    density: Density,
    start: Start,
    sampling: Sampling,
    adaptation: Literal["diag", "low_rank"],
    options: dict[str, Any],
    bar: Stage,
) -> RunningChains:
    """The chains, running in background threads."""
    sizes = {"num_tune": sampling.tune, "num_draws": sampling.draws, "num_chains": sampling.chains}
    threads = min(sampling.chains, cores())
    return RunningChains(
        density, start, sampling.seed, adaptation, options | sizes, threads, bar.reach
    )
