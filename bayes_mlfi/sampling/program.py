"""A PyMC model's priors, joined to a compiled likelihood, as one density for the samplers.

PyMC gives the log prior, and PyTensor its gradient. The likelihood is any `Density` of a vector of the
model's variables, called by its address. So one compiled model serves every likelihood and surrogate.
"""

from collections.abc import Callable, Mapping
from functools import cache
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.model import Model
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace, vectorize_graph

from bayes_mlfi.compiled.density import Density, specialised
from bayes_mlfi.compiled.graphs import graph_kernel
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.ops import DensityOp

type Shapes = Mapping[str, tuple[int, ...]]

_function: Any = None  # `specialised` fills it in


class Program:
    """A compiled model. A *point* is the coordinates of its free variables, laid end to end.

    The likelihood takes the vector `arguments`, and `outputs` are wanted at each draw. `shapes` has
    each output's shape, and `sizes` the shape of each free variable's coordinates, by name.
    """

    def __init__(
        self,
        model: Model,
        arguments: Any,
        outputs: Mapping[str, Any],
        shapes: Shapes,
        sizes: Shapes,
    ) -> None:
        self._shapes = {name: shapes[name] for name in outputs}
        point, handle = pt.dvector(), pt.lvector()
        edges = pytensor.shared(np.cumsum([0, *(prod(sizes[one.name]) for one in model.free_RVs)]))
        parts = {}
        for i, variable in enumerate(model.free_RVs):
            value, part = model.rvs_to_values[variable], point[edges[i] : edges[i + 1]]
            if value.ndim != 1:
                part = part.reshape(sizes[variable.name])
            parts[value] = value.type.filter_variable(part)
        flat = pt.concatenate([pt.flatten(one) for one in outputs.values()])
        graphs = [model.logp(), *model.replace_rvs_by_values([arguments, flat])]
        function, self._data = graph_kernel([point, handle], clone_replace(graphs, parts), _joined)
        self._kernel = _kernel_of(function)
        self.prior = self.density(_flat_likelihood())
        self._outputs = self.density(_flat_likelihood(), for_outputs=True)

    def density(self, likelihood: Density, for_outputs: bool = False) -> Density:
        """The log posterior of a point, under a likelihood of the model's `arguments`."""
        data = (for_outputs, likelihood.handle, self._data)
        return Density.of(self._kernel, data, keeping=likelihood)

    def outputs(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each of the outputs at points of (..., coordinate)."""
        ends = np.cumsum([prod(shape) for shape in self._shapes.values()])
        flat = [self._outputs(one, ends[-1])[1] for one in points.reshape(-1, points.shape[-1])]
        parts = np.split(np.array(flat), ends[:-1].tolist(), axis=1)
        return {
            name: part.reshape((*points.shape[:-1], *shape))
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }


def at_draws(outputs: list[Any], draws: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """Evaluate graphs, without compiling, where some of their variables take values (draw, ...)."""
    single = {variable: variable.type() for variable in draws}
    stacks = {one: pt.tensor(shape=(None, *one.type.shape)) for one in single.values()}
    stacked = vectorize_graph(clone_replace(outputs, single), stacks)
    options: dict[str, Any] = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    with np.errstate(all="ignore"):
        return pytensor.function(list(stacks.values()), stacked, **options)(*draws.values())


def _joined(inputs: list[Any], graphs: list[Any]) -> list[Any]:
    """The log posterior, its gradient and the outputs, from the log prior and the arguments."""
    point, handle = inputs
    log_prior, arguments, outputs = rewrite_pregrad(graphs)
    value, slopes = DensityOp()(arguments, handle)
    gradient = pt.grad(log_prior, point, known_grads={arguments: slopes})
    return [log_prior + value[0], gradient, outputs]


@cache
def _kernel_of(function: Callable) -> Callable:
    return specialised(_log_posterior, _function=function)


def _log_posterior(point: np.ndarray, data: Any) -> tuple[float, np.ndarray]:
    for_outputs, handle, arrays = data
    value, gradient, outputs = _function(point, handle, *arrays)
    return value.item(), outputs if for_outputs else gradient


@kernel
def _zero(point: np.ndarray, data: int) -> tuple[float, np.ndarray]:
    return 0.0, np.zeros(len(point))


@cache
def _flat_likelihood() -> Density:
    return Density.of(_zero, 0)
