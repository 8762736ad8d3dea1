"""Parameters in which the log rates are linear, and the likelihood's slope and curvature in them."""

from dataclasses import dataclass

import numpy as np

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, Predictor

_STEP = 1e-5


@dataclass(frozen=True)
class LinearSpace:
    """A point is the `free` entries of a (transition, shape + column) table.

    Its first columns weigh the `shapes` (shape, period) to give the levels. The rest are effects.
    """

    shapes: np.ndarray
    free: np.ndarray

    @classmethod
    def of_coefficients(cls, predictor: Predictor) -> "LinearSpace":
        """The model without its factor."""
        return cls(np.vstack([np.ones_like(predictor.elapsed), predictor.elapsed]), predictor.free)

    @classmethod
    def of_model(cls, predictor: Predictor) -> "LinearSpace":
        """The smallest that holds the model. A factor needs a free level for every period."""
        if not predictor.spec.has_factor:
            return cls.of_coefficients(predictor)
        levels = np.ones((len(predictor.free), len(predictor.shares)), dtype=bool)
        return cls(np.eye(len(predictor.shares)), np.hstack([levels, predictor.free[:, EFFECTS]]))

    def tables(self, points: np.ndarray) -> np.ndarray:
        """From (..., parameter) to (..., transition, shape + column)."""
        tables = np.zeros((*points.shape[:-1], *self.free.shape))
        tables[..., self.free] = points
        return tables

    def terms(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects and the levels at a point."""
        table = self.tables(point)
        return table[:, len(self.shapes) :], table[:, : len(self.shapes)] @ self.shapes

    @property
    def unshape(self) -> np.ndarray:
        """(period, shape): from levels back to their weights."""
        return np.linalg.pinv(self.shapes)

    def points(self, effects: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The reverse of `terms`, over any leading axes."""
        return np.concatenate([levels @ self.unshape, effects], axis=-1)[..., self.free]

    def gradient(self, exact: PanelLikelihood, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        value, effects, levels = exact.gradient(*self.terms(point))
        return value, np.hstack([levels @ self.shapes.T, effects])[self.free]

    def derivatives(
        self, exact: PanelLikelihood, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and from its differences the curvature: minus the Hessian."""
        points = point + _STEP * np.vstack([np.zeros(len(point)), np.eye(len(point))])
        slopes = np.array(list(in_threads(lambda at: self.gradient(exact, at)[1], points)))
        hessian = (slopes[1:] - slopes[0]) / _STEP
        return slopes[0], -(hessian + hessian.T) / 2


def without_upward_bends(curvature: np.ndarray) -> np.ndarray:
    """Take any direction in which the log-likelihood bends upward as flat."""
    values, vectors = np.linalg.eigh(curvature)
    return vectors * np.maximum(values, 0) @ vectors.T
