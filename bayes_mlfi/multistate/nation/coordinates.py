"""The sampler's coordinates for a factor, in a fit to a nation's data alone.

A survey counts each transition's events, so it sees what the factor adds to each rate. Totals see only
some sums of those, faintly, behind each year's own noise: more moves into care and more recoveries
nearly cancel. So the factor has the coordinates of `FaintFactors`, and the other parameters make up
for it as a regression on it would have them do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mlfi.multistate.factor.coordinates import FactorCoordinates, FaintFactors
from bayes_mlfi.multistate.sampler.coordinates import Coordinates


@dataclass(frozen=True)
class NationCoordinates(Coordinates):
    """With the curvature in the levels, laid flat: `cross` (parameter, level), and `of_levels`."""

    cross: np.ndarray
    of_levels: np.ndarray

    @cached_property
    def factors(self) -> FactorCoordinates | None:
        assert self.predictor.factor is not None
        left = self.of_levels - self.cross.T @ self.absorbed
        return FaintFactors(self.predictor.factor, left, self.signal)

    @cached_property
    def absorbed(self) -> np.ndarray:
        return np.linalg.solve(self.precision, self.cross)
