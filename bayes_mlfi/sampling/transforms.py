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
    """``centre + (scale * coordinates) @ basis``, where the basis has determinant 1 or -1."""

    name = "affine"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        centre, scale, _, inverse = hints
        return (value - centre) @ inverse / scale

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        centre, scale, basis, _ = hints
        return centre + (scale * coordinates) @ basis, pt.log(scale).sum()


class Rotated(Hinted):
    """``shift + scale * coordinates``, times the rotation ``I + left @ right``, which may be large."""

    name = "rotated"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        shift, scale, left, right = hints
        return (value + left @ (right @ value) - shift) / scale

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        shift, scale, left, right = hints
        along_axes = shift + scale * coordinates
        return along_axes + (along_axes @ left) @ right, pt.log(scale).sum()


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


def normal(name: str, mean: Any, sd: Any, *coordinates: Any) -> Any:
    """Independent normals in the open model.

    Any `coordinates` are a `Hinted` transform, the coordinates near which chains begin, and the hints.
    """
    if not coordinates:
        return pm.Normal(name, mean, sd)
    return _custom(name, mean, sd, coordinates, _draw, _log_density, mean.ndim)


def normal_image(name: str, image: tuple[Any, ...], mean: Any, sd: Any, *coordinates: Any) -> Any:
    """The same as `normal`, but the model's variable is a vector that is linear in those normals.

    `image` has the `offset`, `scale` and `matrix` of ``offset + (scale * normals) @ matrix``, for the
    normals laid flat. The matrix is an array. The result is the normals, computed from the variable.
    """
    offset, scale, matrix = image
    transform, *hints = coordinates
    parts = offset, scale, given(matrix), given(np.linalg.inv(matrix))
    constant = given([np.linalg.slogdet(matrix)[1]])
    coordinates = _Image(transform), *hints, mean, *parts, constant
    variable = _custom(name, mean, sd, coordinates, _draw_image, _log_density_of_image, 1)
    return _from_image(variable, mean, *parts, constant)[0]


class _Image(Hinted):
    """A transform of some normals, as one of their linear image. The last hints describe the image."""

    def __init__(self, inner: Hinted) -> None:
        self.inner, self.name = inner, inner.name

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        return self.inner.to_coordinates(_from_image(value, *hints[-6:])[0], *hints[:-6])

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        normals, inner = self.inner.from_coordinates(coordinates, *hints[:-6])
        value, outer = _to_image(normals, *hints[-6:])
        return value, inner + outer


def _to_image(normals: Any, *image: Any) -> tuple[Any, Any]:
    """The image of some normals, and the log of the Jacobian."""
    _, offset, scale, matrix, _, constant = image
    return offset + (scale * normals.ravel()) @ matrix, pt.log(scale).sum() + constant[0]


def _from_image(value: Any, *image: Any) -> tuple[Any, Any]:
    """The normals that have this image, and the log of the Jacobian of `_to_image`."""
    like, offset, scale, _, inverse, constant = image
    normals = ((value - offset) @ inverse / scale).reshape(like.shape, ndim=like.ndim)
    return normals, pt.log(scale).sum() + constant[0]


def _custom(
    name: str, mean: Any, sd: Any, coordinates: tuple[Any, ...], draw: Any, logp: Any, ndim: int
) -> Any:
    transform, *rest = coordinates
    return pm.CustomDist(
        name,
        *(mean, sd, *rest),
        dist=draw,
        logp=logp,
        support_point=_Start(transform),
        ndims_params=[one.ndim for one in (mean, sd, *rest)],
        ndim_supp=ndim,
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


def _draw_image(mean: Any, sd: Any, *hints_and_size: Any) -> Any:
    return _to_image(pm.Normal.dist(mean, sd), *hints_and_size[-7:-1])[0]


def _log_density_of_image(value: Any, mean: Any, sd: Any, *hints: Any) -> Any:
    normals, jacobian = _from_image(value, *hints[-6:])
    return _log_density(normals, mean, sd) - jacobian


def _hints(inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """The hints among a variable's inputs: after its size, mean, sd and start, and before its rng."""
    return inputs[4:-1]
