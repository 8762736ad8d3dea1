"""The sampler's model as a PyTensor graph, for the panel likelihoods."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from bayes_mlfi.multistate.sampler.coordinates import Coordinates, unpack
from bayes_mlfi.multistate.sampler.model import Run
from bayes_mlfi.sampling import nuts, packing
from bayes_mlfi.sampling.settings import Sampling

_ROUND = 32
_compiled: dict[Hashable, Any] = {}


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood, as a PyTensor function of the model's terms and of its `arrays`."""

    logp: Callable[[Mapping[str, Any], Mapping[str, Any]], Any]
    arrays: dict[str, np.ndarray]
    start: dict[str, np.ndarray] = field(default_factory=dict)  # for any variables of its own


def sizes_of(coordinates: Coordinates, likelihood: Likelihood) -> dict[str, int]:
    """The length of each free variable."""
    sizes = {name: len(one) for name, one in (coordinates.starts | likelihood.start).items()}
    return sizes | {"spare": -sum(sizes.values()) % _ROUND}


def build(coordinates: Coordinates, likelihood: Likelihood) -> pm.Model:
    """The model. Its priors are potentials, since the shear makes them depend on each other.

    The free variables are slices of one vector, which spare standard normals round up to a multiple
    of 32. No other size is fixed in the graph, so most models find it already compiled.
    """
    sizes = sizes_of(coordinates, likelihood)
    with pm.Model() as model:
        data = packing.shared(_arrays_of(coordinates, likelihood))
        vector, cuts = pm.Flat("point", shape=sum(sizes.values())), data["cuts"]
        point = {name: vector[cuts[i] : cuts[i + 1]] for i, name in enumerate(sizes)}
        terms = unpack(point, data, data["mode"].shape)
        pm.Potential("prior", terms["log_prior"] - (point["spare"] ** 2).sum() / 2)
        pm.Potential("likelihood", likelihood.logp(terms | point, data))
    return model


def run_nuts(coordinates: Coordinates, likelihood: Likelihood, sampling: Sampling) -> Run:
    """Sample."""
    sizes, arrays = sizes_of(coordinates, likelihood), _arrays_of(coordinates, likelihood)
    key = (likelihood.logp, *sizes, sum(sizes.values()))
    if key not in _compiled:
        _compiled[key] = nutpie.compile_pymc_model(build(coordinates, likelihood))
    compiled = _compiled[key].with_data(**packing.packed(arrays))

    def start(rng: np.random.Generator) -> np.ndarray:
        spreads = coordinates.starts
        parts = (
            rng.normal(likelihood.start.get(k, 0), spreads.get(k, 0.1), n) for k, n in sizes.items()
        )
        return np.concatenate(list(parts))

    # Large data fix the factor's shape far better than its size, and that is along no one axis.
    adaptation = "low_rank" if coordinates.predictor.factor else "diag"
    density = nuts.Density(compiled.compiled_logp_func.address, compiled.user_data, compiled)
    points, stats = nuts.sample(density, start, sampling, target_accept=0.9, adaptation=adaptation)
    parts = np.split(points, arrays["cuts"][1:-1], axis=-1)
    point = dict(zip(sizes, parts, strict=True))
    terms = unpack(point, arrays, (sampling.chains, sampling.draws, *arrays["mode"].shape))
    return Run(terms | {name: point[name] for name in likelihood.start}, stats, points)


def _arrays_of(coordinates: Coordinates, likelihood: Likelihood) -> dict[str, np.ndarray]:
    cuts = np.cumsum([0, *sizes_of(coordinates, likelihood).values()])
    return dict(
        **coordinates.arrays(), **likelihood.arrays, cuts=cuts
    )  # a clash of names is an error
