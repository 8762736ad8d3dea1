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
    """A point is the `free` entries of a (transition, shape + column) table, then the latent parameters.

    Its first columns weigh the `shapes` (shape, period) to give the levels. The rest are effects.
    """

    shapes: np.ndarray
    free: np.ndarray
    latent: int

    @classmethod
    def of_coefficients(cls, predictor: Predictor) -> "LinearSpace":
        """The model without its factor."""
        return cls(
            np.vstack([np.ones_like(predictor.elapsed), predictor.elapsed]),
            predictor.free,
            predictor.latent.size,
        )

    @classmethod
    def of_model(cls, predictor: Predictor) -> "LinearSpace":
        """The smallest that holds the model. A factor needs a free level for every period."""
        if not predictor.spec.has_factor:
            return cls.of_coefficients(predictor)
        levels = np.ones((len(predictor.free), len(predictor.shares)), dtype=bool)
        return cls(
            np.eye(len(predictor.shares)),
            np.hstack([levels, predictor.free[:, EFFECTS]]),
            predictor.latent.size,
        )

    def tables(self, points: np.ndarray) -> np.ndarray:
        """From (..., parameter) to (..., transition, shape + column)."""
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
        """(period, shape): from levels back to their weights."""
        return np.linalg.pinv(self.shapes)

    def points(self, effects: np.ndarray, levels: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The reverse of `terms`, over any leading axes."""
        tables = np.concatenate([levels @ self.unshape, effects], axis=-1)
        return np.concatenate([tables[..., self.free], own], axis=-1)

    def gradient(
        self, exact: Smooth, point: np.ndarray, on_every_core: bool = False
    ) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        value, effects, levels, own = exact.gradient(
            *self.terms(point), on_every_core=on_every_core
        )
        return value, np.r_[np.hstack([levels @ self.shapes.T, effects])[self.free], own]

    def slopes(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the gradient at `points` to that in the effects, the levels and the latent parameters."""
        of_shapes, of_effects = np.split(self.tables(gradient), [len(self.shapes)], axis=1)
        return (
            np.ascontiguousarray(of_effects),
            of_shapes @ self.unshape.T,
            gradient[self.free.sum() :],
        )

    def slope_missed(self, exact: Smooth, other: Smooth, points: np.ndarray) -> np.ndarray:
        """The exact gradient less another's, on average over some points."""
        misses = in_threads(
            lambda point: self.gradient(exact, point)[1] - self.gradient(other, point)[1], points
        )
        return np.mean(list(each("Fitting the surrogate", misses, len(points))), axis=0)

    def derivatives(self, exact: Smooth, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and from its differences the curvature: minus the Hessian."""
        points = point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        slopes = np.array(
            list(
                each(
                    "Measuring the curvature",
                    in_threads(lambda at: self.gradient(exact, at)[1], points),
                    len(points),
                )
            )
        )
        hessian = (slopes[1:] - slopes[0]) / _STEP
        return slopes[0], -(hessian + hessian.T) / 2


def without_upward_bends(curvature: np.ndarray) -> np.ndarray:
    """Take any direction in which the log-likelihood bends upward as flat."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors * np.maximum(values, 0) @ vectors.T
