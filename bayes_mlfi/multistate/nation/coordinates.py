"""The sampler's coordinates for a factor, in a fit to a nation's data alone.

A survey counts each transition's events, so it sees what the factor adds to each rate. Totals see only
some sums of those, faintly, behind each year's own noise: more moves into care and more recoveries
nearly cancel. So the steps are sampled as they are, and the loadings along the axes of what the totals
say of them. The other parameters make up for the factor as a regression on it would have them do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mlfi.multistate.factor.coordinates import FactorCoordinates
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.sampling.transforms import Hinted, given


@dataclass(frozen=True)
class NationCoordinates(Coordinates):
    """With the curvature in the levels, laid flat: `cross` (parameter, level), and `of_levels`."""

    cross: np.ndarray
    of_levels: np.ndarray

    @cached_property
    def factors(self) -> FactorCoordinates | None:
        assert self.predictor.factor is not None
        left = self.of_levels - self.cross.T @ self.absorbed
        return _FaintFactors(self.predictor.factor, left, self.signal)

    @cached_property
    def absorbed(self) -> np.ndarray:
        return np.linalg.solve(self.precision, self.cross)


class _FaintFactors(FactorCoordinates):
    """Here `information` is a matrix over the levels, once the parameters have taken their share."""

    @property
    def sizes(self) -> tuple[int, int]:
        return self.factor.count * self.signal.shape[1], self.factor.count * len(self.signal)

    def of_steps(self) -> tuple[Any, ...]:
        shape = self.factor.count, self.signal.shape[1]
        return _Along(), *map(given, (np.eye(*shape).ravel(), np.eye(shape[0]), np.ones(shape)))

    def of_scores(self, steps: Any, sd: Any) -> tuple[Any, ...]:
        (transitions, periods), usual = self.signal.shape, self.factor.loading_sd
        to_levels = np.kron(np.diag(usual), np.tri(periods))
        of_steps = (to_levels.T @ self.information @ to_levels).reshape((transitions, periods) * 2)
        axes = np.linalg.eigh(np.einsum("stut->su", of_steps))[1]
        along = np.einsum("sa,stuv,ua->tav", axes, of_steps, axes).reshape(periods, -1)
        products = (steps @ given(along)).reshape((steps.shape[0], -1, steps.shape[1]))
        precision = (products * steps[:, None]).sum(axis=2).T * ((sd / given(usual)) ** 2)[:, None]
        return _Along(), given(np.zeros(self.sizes[1])), given(axes), 1 / pt.sqrt(1 + precision)


class _Along(Hinted):
    """``axes @ (scale * coordinates)``, for a table of coordinates and orthonormal axes."""

    name = "along"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        axes, scale = hints
        return (axes.T @ value / scale).ravel()

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        axes, scale = hints
        return axes @ (scale * coordinates.reshape(scale.shape)), pt.log(scale).sum()
