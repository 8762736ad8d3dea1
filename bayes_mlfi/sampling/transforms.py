"""Normal variables for PyMC, in coordinates that suit the sampler.

A transform changes how quickly NUTS moves, and never the prior. Ours depend on other variables, as a
non-centred parameterisation does. PyMC gives a transform its variable's parameters alone, so what it
needs is passed as further parameters, the *hints*, which the distribution ignores.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

_open = ContextVar("open_shapes", default=False)


@contextmanager
def open_shapes() -> Iterator[None]:
    """Build a model whose compilation will serve other values and sizes of all that it is `given`."""
    token = _open.set(True)
    try:
        yield
    finally:
        _open.reset(token)


def given(values: Any) -> Any:
    """An array in a model. It is a constant, as PyMC's own tools expect, except under `open_shapes`."""
    values = np.array(values, order="C")
    return pytensor.shared(values) if _open.get() else pt.constant(values)


class Hinted(Transform):
    """A transform of a variable that `normal` made. Its methods take the hints after the value."""

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.to_coordinates(value, *_hints(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.from_coordinates(value, *_hints(inputs))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.from_coordinates(value, *_hints(inputs))[1]

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        """The coordinates of a value, as a vector."""
        raise NotImplementedError

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        """The value at some coordinates, and the log of the Jacobian there."""
        raise NotImplementedError


class Affine(Hinted):
    """``centre + (shift + scale * coordinates) @ basis``, where the basis has determinant 1 or -1."""

    name = "affine"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        centre, shift, scale, _, inverse = hints
        return ((value - centre) @ inverse - shift) / scale

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        centre, shift, scale, basis, _ = hints
        return centre + (shift + scale * coordinates) @ basis, pt.log(scale).sum()


class Softplus(Transform):
    """For a half-normal: logarithmic near zero, and linear from its sd on, where a log is too steep."""

    name = "softplus"

    def forward(self, value: Any, *inputs: Any) -> Any:
        return inverse_softplus(value / inputs[-1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-1] * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[-1]) - pt.softplus(-value)


def inverse_softplus(value: Any) -> Any:
    """The number whose softplus is `value`."""
    return value + pt.log1mexp(-value)


def normal(
    name: str, mean: Any, sd: Any, transform: Hinted | None = None, start: Any = None, *hints: Any
) -> Any:
    """Independent normals in the open model. Chains begin near the coordinates `start`."""
    if transform is None:
        return pm.Normal(name, mean, sd)
    return pm.CustomDist(
        name,
        *(mean, sd, start, *hints),
        dist=_draw,
        logp=_log_density,
        support_point=_Start(transform),
        ndims_params=[one.ndim for one in (mean, sd, start, *hints)],
        ndim_supp=mean.ndim,
        class_name="Normal",
        default_transform=transform,
    )


class _Start:
    """A variable's support point: its value at the coordinates where chains begin."""

    def __init__(self, transform: Hinted) -> None:
        self._transform = transform

    def __call__(self, variable: Any, size: Any, mean: Any, sd: Any, *rest: Any) -> Any:
        return self._transform.from_coordinates(*rest)[0]


def _draw(mean: Any, sd: Any, *hints_and_size: Any) -> Any:
    return pm.Normal.dist(mean, sd)


def _log_density(value: Any, mean: Any, sd: Any, *hints: Any) -> Any:
    return pm.logp(pm.Normal.dist(mean, sd), value).sum()


def _hints(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The hints among a variable's inputs: after its size, mean, sd and start, and before its rng."""
    return inputs[4:-1]
