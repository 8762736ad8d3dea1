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
from bayes_mlfi.inference.settings import Sampling

type PyMCModel = pm.Model  # for the annotations of layers that must not import PyMC
type Start = Callable[[np.random.Generator], np.ndarray]

_STATS = ("diverging", "energy", "depth", "maxdepth_reached", "n_steps", "step_size", "logp")
_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()


def shared(data: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Inside a model: a tensor for each array, which `compile_once` can refill at any shape.

    Large constants would turn Numba's cache off, so the data are shared variables. But nutpie's
    compile time grows with the square of their number, so all the arrays are views into two.
    """
    stores = {name: pm.Data(name, values) for name, values in _packed(data).items()}
    tensors, at = {}, 0
    for name, values in data.items():
        low, high, *shape = (stores["integers"][at + i] for i in range(2 + values.ndim))
        flat = stores[_store_of(values)][low:high]
        tensors[name] = flat if values.ndim == 1 else flat.reshape(shape)
        at += 2 + values.ndim
    return tensors


def _packed(data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The integers start with each array's bounds in its store, and its shape."""
    header: list[int] = []
    parts: dict[str, list] = {"floats": [np.empty(0)], "integers": [header]}
    ends = {"floats": 0, "integers": sum(2 + values.ndim for values in data.values())}
    for values in data.values():
        store = _store_of(values)
        header += [ends[store], ends[store] + values.size, *values.shape]
        parts[store].append(values.ravel())
        ends[store] += values.size
    return {store: np.concatenate(arrays) for store, arrays in parts.items()}


def _store_of(values: np.ndarray) -> str:
    return "floats" if values.dtype.kind == "f" else "integers"


def compile_once(key: Hashable, build: Callable[[], pm.Model], data: Mapping[str, Any]) -> Any:
    """The model that `build` makes, with `data` in place of what it gave to `shared`.

    `key` must tell apart any two models whose graphs or parameters' shapes differ. Refits, and fits
    of other data, then share one compilation.
    """
    with _compiling:
        if key not in _compiled:
            _compiled[key] = nutpie.compile_pymc_model(build())
    return _compiled[key].with_data(**_packed(data))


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
