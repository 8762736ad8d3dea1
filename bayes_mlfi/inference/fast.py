"""The PyMC model that `fit` samples. `ordinary.py` has the same posterior, written plainly."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_mlfi.inference import nuts
from bayes_mlfi.inference.coordinates import Coordinates, unpack
from bayes_mlfi.inference.settings import Sampling


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, as a PyTensor function of the model's terms and of its `arrays`."""

    logp: Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
    arrays: dict[str, np.ndarray]
    start: dict[str, np.ndarray] = field(default_factory=dict)  # for any variables of its own
    key: Hashable = None  # whatever else shapes its graph


@dataclass(frozen=True)
class Run:
    """What a run of the sampler gives: `unpack`'s terms as (chain, draw, ...), and its statistics."""

    terms: dict[str, np.ndarray]
    stats: xr.Dataset


def sizes_of(coordinates: Coordinates, likelihood: Likelihood) -> dict[str, int]:
    """The length of each free variable."""
    design = coordinates.design
    sizes = {"white": int(design.free.sum())}
    if design.spec.variant == "frailty":
        sizes |= {"steps": len(design.shares), "stretched": len(design.free)}
    return sizes | {name: len(values) for name, values in likelihood.start.items()}


def build(coordinates: Coordinates, likelihood: Likelihood) -> pm.Model:
    """Every array is ``pm.Data``: large constants would turn Numba's cache off."""
    with pm.Model() as model:
        arrays = coordinates.arrays() | likelihood.arrays
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        point = {
            name: pm.Flat(name, shape=n) for name, n in sizes_of(coordinates, likelihood).items()
        }
        terms = unpack(point, data, coordinates.mode.shape)
        squares = (((terms["coefficients"] - data["prior_mean"]) * data["prior_weight"]) ** 2).sum()
        if "steps" in point:
            squares += (point["steps"] ** 2).sum() + (point["stretched"] ** 2).sum() / terms[
                "size"
            ] ** 2
            pm.Potential("stretch", -len(coordinates.mode) * pm.math.log(terms["size"]))
        pm.Potential("prior", -squares / 2)
        pm.Potential("likelihood", likelihood.logp(terms | point, data))
    return model


def run(coordinates: Coordinates, likelihood: Likelihood, sampling: Sampling) -> Run:
    """Sample."""
    sizes, shape, arrays = (
        sizes_of(coordinates, likelihood),
        coordinates.mode.shape,
        coordinates.arrays(),
    )
    compiled = nuts.compile_once(
        (likelihood.logp, likelihood.key, shape, *sizes.items()),
        lambda: build(coordinates, likelihood),
        arrays | likelihood.arrays,
    )

    def start(rng: np.random.Generator) -> np.ndarray:
        # The chains start apart, but with small loadings, so that no rate is far out.
        spreads = {"white": 2.0, "steps": 1.0}
        return np.concatenate(
            [
                rng.normal(likelihood.start.get(name, 0), spreads.get(name, 0.1), n)
                for name, n in sizes.items()
            ]
        )

    draws, stats = nuts.sample(compiled, start, sampling, target_accept=0.9)
    point = {name: draws[name].to_numpy() for name in sizes}
    terms = unpack(point, arrays, (sampling.chains, sampling.draws, *shape))
    return Run(terms | {name: point[name] for name in likelihood.start}, stats)
