"""NUTS by nutpie, on a compiled `Density`."""

import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyarrow as pa
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled.density import Density, copier
from bayes_mlfi.progress import Stage, shown, stage
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.threads import cores

if TYPE_CHECKING:
    import pymc as pm

type PyMCModel = pm.Model  # for the annotations of layers that must not import PyMC
type Start = Callable[[np.random.Generator], np.ndarray]

_STATS = {  # ArviZ's names, and nutpie's
    "diverging": "diverging",
    "energy": "energy",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "lp": "logp",
}


def sample(
    density: Density,
    start: Start,
    sampling: Sampling,
    adaptation: Literal["diag", "low_rank"] = "diag",
    title: str = "Sampling",
    **options: Any,
) -> tuple[np.ndarray, xr.Dataset]:
    """The points drawn, (chain, draw, coordinate), and the sampler's statistics.

    `start` gives a chain's first point. `options` go to nutpie, though the user's own
    ``target_accept`` comes first.
    """
    if sampling.target_accept is not None:
        options["target_accept"] = sampling.target_accept
    total = sampling.chains * (sampling.tune + sampling.draws)
    # The chains already fill the cores.
    with threadpool_limits(1), shown(sampling.progress), stage(title, total) as bar:
        running = _started(density, start, sampling, adaptation, options, bar)
        try:
            running.wait(None)
        except BaseException:  # Ctrl-C too
            running.abort()
            raise
    draws, stats = running.take_results().get_arrow_trace()
    kept = slice(sampling.tune, None)
    points = np.array([pa.array(chain["point"]).flatten().to_numpy() for chain in draws])
    columns = {
        ours: (
            ("chain", "draw"),
            [pa.array(chain[theirs])[kept].to_numpy(False) for chain in stats],
        )
        for ours, theirs in _STATS.items()
    }
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    points = points.reshape(sampling.chains, sampling.tune + sampling.draws, -1)
    return np.ascontiguousarray(points[:, kept]), xr.Dataset(columns, coords)


def thinned(stats: xr.Dataset, every: int) -> xr.Dataset:
    """The kept draws' statistics, each with the steps and any trouble of those dropped before it."""
    kept = stats.isel(draw=slice(every - 1, None, every))
    for name in ("diverging", "reached_max_treedepth", "n_steps"):
        blocks = stats[name].to_numpy().reshape(*kept[name].shape, every)
        kept[name] = kept[name].copy(data=blocks.sum(axis=-1).astype(blocks.dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))


def _started(
    density: Density,
    start: Start,
    sampling: Sampling,
    adaptation: str,
    options: dict[str, Any],
    bar: Stage,
) -> Any:
    """The sampler, running in threads of its own."""
    nutpie, words = _nutpie(), density.words.ctypes.data
    kinds = {"diag": nutpie.PyNutsSettings.Diag, "low_rank": nutpie.PyNutsSettings.LowRank}
    settings = kinds[adaptation](sampling.seed)
    sizes = {"num_tune": sampling.tune, "num_draws": sampling.draws, "num_chains": sampling.chains}
    settings.update(options | sizes)
    size = len(start(np.random.default_rng(0)))
    dimensions: dict[str, int] = {}  # nutpie fills it in
    model = nutpie.PyMcModel(
        nutpie.LogpFunc(density.address, words, density),
        nutpie.ExpandFunc(size, size, copier(), words, density),
        nutpie.PyVariable.new_variables(["point"], ["float64"], [(size,)], dimensions, {}),
        size,
        dimensions,
        {},
        lambda seed: start(np.random.default_rng(seed)),
        None,
    )

    def count(chains: list) -> None:
        bar.reach(sum(chain.finished_draws for chain in chains))

    threads = min(sampling.chains, cores())
    return nutpie.PySampler.from_pymc(
        settings, threads, model, nutpie.ProgressType.none(), count, 200, nutpie.PyStorage.arrow()
    )


@cache
def _nutpie() -> Any:
    """Its compiled core alone. The package around it takes seconds to import all of ArviZ."""
    name = "nutpie._lib"
    if name not in sys.modules:
        package: Any = find_spec("nutpie")
        core: Any = PathFinder.find_spec(name, package.submodule_search_locations)
        sys.modules[name] = module_from_spec(core)
        core.loader.exec_module(sys.modules[name])
    return sys.modules[name]
