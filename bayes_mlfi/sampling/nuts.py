"""Compiling a PyMC model once, and sampling it with nutpie."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_mlfi.compiled import cores
from bayes_mlfi.sampling.packing import packed
from bayes_mlfi.sampling.settings import Sampling

type PyMCModel = pm.Model  # for the annotations of layers that must not import PyMC
type Start = Callable[[np.random.Generator], np.ndarray]

_STATS = ("diverging", "energy", "depth", "maxdepth_reached", "n_steps", "step_size", "logp")
_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()


def compile_once(key: Hashable, build: Callable[[], pm.Model], data: Mapping[str, Any]) -> Any:
    """The model that `build` makes, with `data` in place of what it gave to `packing.shared`.

    `key` must tell apart any two models whose graphs or parameters' shapes differ. Refits, and fits
    of other data, then share one compilation.
    """
    with _compiling:
        if key not in _compiled:
            _compiled[key] = nutpie.compile_pymc_model(build())
    return _compiled[key].with_data(**packed(data))


def sample(
    compiled: Any, start: Start, sampling: Sampling, **options: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws and the sampler's statistics.

    `start` gives a chain's first point: the model's free variables, unconstrained, joined in their
    order. `options` go to nutpie, though the user's own ``target_accept`` comes first.
    """
    if sampling.target_accept is not None:
        options["target_accept"] = sampling.target_accept
    compiled = dataclasses.replace(
        compiled, initial_point_func=lambda seed: start(np.random.default_rng(seed))
    )
    with threadpool_limits(1):  # the chains already fill the cores
        running = nutpie.sample(
            compiled,
            draws=sampling.draws,
            tune=sampling.tune,
            chains=sampling.chains,
            cores=min(sampling.chains, cores()),
            seed=sampling.seed,
            progress_bar=sampling.progress,
            save_warmup=False,
            blocking=False,  # a blocking call would answer Ctrl-C with a partial fit
            **options,
        )
        try:
            trace = running.wait()
        except BaseException:
            running.cancel()
            raise
    stats = trace["sample_stats"].to_dataset()[list(_STATS)].drop_attrs()
    names = {"depth": "tree_depth", "maxdepth_reached": "reached_max_treedepth", "logp": "lp"}
    return trace["posterior"].to_dataset().drop_attrs(), stats.rename(names)
