"""The coordinates that NUTS moves in. They change its speed, and leave the posterior as it is.

The parameters are ``mode + white @ root``, where `root` comes from the curvature. The factors have
coordinates of their own, whose drift the coefficients absorb. A coefficient that its prior pins down
cannot absorb anything, so each does so only as far as the data decide it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_mlfi.multistate.factor.coordinates import FactorSpace
from bayes_mlfi.multistate.predictor.parameters import INTERCEPT, Predictor


@dataclass(frozen=True)
class Coordinates:
    """`mode` is (parameter,), and `precision` the curvature there.

    `residuals` (transition, period) are the events' standardised excess over the mode's. They only
    help to choose anchors for several factors.
    """

    predictor: Predictor
    mode: np.ndarray
    precision: np.ndarray
    residuals: np.ndarray | None = None

    @cached_property
    def factors(self) -> FactorSpace | None:
        """Their coordinates, if the model has any."""
        predictor, factor = self.predictor, self.predictor.factor
        if factor is None:
            return None
        from_data = np.diag(self.precision) - predictor.prior()[1] ** -2
        information = np.maximum(from_data[predictor.parameter[:, INTERCEPT]], 0)
        signal = np.diag(np.sqrt(information)) if self.residuals is None else self.residuals
        return FactorSpace(factor, information, signal)

    @cached_property
    def shear(self) -> np.ndarray:
        """(transition, 2): how much of the factors' drift the intercept and the trend absorb."""
        predictor = self.predictor
        decided = 1 - np.diag(np.linalg.inv(self.precision)) / predictor.prior()[1] ** 2
        return (predictor.alone * predictor.coefficients(decided))[:, :2]
