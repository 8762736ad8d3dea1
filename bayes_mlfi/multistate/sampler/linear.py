"""Parameters in which the log rates are linear, and the likelihood's slope and curvature in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mlfi.multistate.likelihoods.protocol import Smooth
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Predictor
from bayes_mlfi.progress import each
from bayes_mlfi.threads import in_threads

_STEP = 1e-5


@dataclass(frozen=True)
class LinearSpace:
    """The parameters in which the log rates are linear.

    A point is the `free` entries of a (transition, shape + column) table, then the latent parameters.
    The table's first columns weigh the `shapes` (shape, period) to give the levels. The rest are effects.
    """

    shapes: np.ndarray
    free: np.ndarray
    latent: int

    @classmethod
    def of_coefficients(cls, predictor: Predictor) -> "LinearSpace":
        """The space of the model without its factor: intercepts, trends and effects."""
        return cls(
            np.vstack([np.ones_like(predictor.elapsed), predictor.elapsed]),
            predictor.free,
            predictor.latent.size,
        )

    @classmethod
    def of_model(cls, predictor: Predictor) -> "LinearSpace":
        """The smallest space that holds the model. A factor needs a free level for every period."""
        if not predictor.spec.has_factor:
            return cls.of_coefficients(predictor)
        levels = np.ones((len(predictor.free), len(predictor.shares)), dtype=bool)
        return cls(
            np.eye(len(predictor.shares)),
            np.hstack([levels, predictor.free[:, EFFECTS]]),
            predictor.latent.size,
        )

    def tables(self, points: np.ndarray) -> np.ndarray:
        """The tables (..., transition, shape + column) of points (..., parameter)."""
        tables = np.zeros((*points.shape[:-1], *self.free.shape))
        tables[..., self.free] = points[..., : self.free.sum()]
        return tables

    def terms(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects, the levels and the latent parameters at a point."""
        table = self.tables(point)
        return (
            table[:, len(self.shapes) :],
            table[:, : len(self.shapes)] @ self.shapes,
            point[self.free.sum() :],
        )

    @cached_property
    def unshape(self) -> np.ndarray:
        """The pseudo-inverse of `shapes`, (period, shape), which takes levels back to their weights."""
        return np.linalg.pinv(self.shapes)

    def points(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The points with these terms, over any leading axes. It undoes `terms`."""
        tables = np.concatenate([levels @ self.unshape, effects], axis=-1)
        return np.concatenate([tables[..., self.free], own], axis=-1)

    @property
    def jacobian(self) -> np.ndarray:
        """The derivative of `points` in its three terms laid end to end, (term, parameter)."""
        shapes = [one.shape for one in self.terms(np.zeros(self.free.sum() + self.latent))]
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        units = np.split(np.eye(ends[-1]), ends[:-1].tolist(), axis=1)
        return self.points(
            *(one.reshape(len(one), *s) for one, s in zip(units, shapes, strict=True))
        )

    def gradient(
        self, exact: Smooth, point: np.ndarray, on_every_core: bool = False
    ) -> tuple[float, np.ndarray]:
        """A log-likelihood's value and gradient at a point."""
        value, effects, levels, own = exact.gradient(
            *self.terms(point), on_every_core=on_every_core
        )
        return value, np.r_[np.hstack([levels @ self.shapes.T, effects])[self.free], own]

    def slopes(
        self, exact: Smooth, points: np.ndarray, title: str = "Fitting the surrogate"
    ) -> np.ndarray:
        """A log-likelihood's gradient at each of some points, (point, parameter)."""
        found = in_threads(lambda point: self.gradient(exact, point)[1], points)
        return np.array(list(each(title, found, len(points))))

    def derivatives(self, exact: Smooth, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the curvature (minus the Hessian), by finite differences of the gradient."""
        points = point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        slopes = self.slopes(exact, points, "Measuring the curvature")
        hessian = (slopes[1:] - slopes[0]) / _STEP
        return slopes[0], -(hessian + hessian.T) / 2


def positive_part(curvature: np.ndarray) -> np.ndarray:
    """The nearest positive semi-definite matrix: a direction that bends upward is taken as flat."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors * np.maximum(values, 0) @ vectors.T
