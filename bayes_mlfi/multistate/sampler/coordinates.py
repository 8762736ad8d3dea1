"""The coordinates that NUTS moves in. They change its speed, and leave the posterior as it is.

They come from a normal approximation at the mode without the factor. Parameters with normal priors are
whitened given all the rest, so an intercept absorbs a factor's drift or the mean of a group's effects.
Penalised coefficients are scaled by their posterior sd given their learnt sd, which is centred where the
data are strong and non-centred where they are weak. The factors have coordinates of their own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_mlfi.multistate.factor.coordinates import FactorCoordinates
from bayes_mlfi.multistate.predictor.parameters import INTERCEPT, Predictor
from bayes_mlfi.sampling.transforms import Affine, given


@dataclass(frozen=True)
class Coordinates:
    """The mode and the curvature there, over the parameters and then the likelihood's own.

    `sd` is that of the normal priors under which they were found. `signal` (transition, period) is
    the events' standardised excess over the mode's.
    """

    predictor: Predictor
    mode: np.ndarray
    precision: np.ndarray
    sd: np.ndarray
    signal: np.ndarray

    @cached_property
    def factors(self) -> FactorCoordinates | None:
        """The factors' coordinates, if the model has any."""
        predictor = self.predictor
        if predictor.factor is None:
            return None
        from_data = np.diag(self.precision) - self.sd**-2
        information = np.maximum(from_data[predictor.parameter[:, INTERCEPT]], 0)
        return FactorCoordinates(predictor.factor, information, self.signal)

    def of_normal(
        self, normal: np.ndarray, known: np.ndarray, values: Any, shifts: Any
    ) -> tuple[Any, ...]:
        """The transform of the parameters at the places `normal`, its start and its hints.

        It is given the `values` of those at the places `known`, and the factors' `shifts`
        (transition, period). Any remaining parameters are left to follow.
        """
        both, size = np.r_[normal, known], len(normal)
        joint = self.precision[np.ix_(both, both)]
        if len(later := np.setdiff1d(np.arange(len(self.mode)), both)):
            cross = self.precision[np.ix_(both, later)]
            joint = joint - cross @ np.linalg.solve(self.precision[np.ix_(later, later)], cross.T)
        precision = joint[:size, :size]
        regression = np.linalg.solve(precision, joint[:size, size:])
        centre = given(self.mode[normal] + regression @ self.mode[known])
        if len(known):
            centre -= given(regression) @ values
        if self.factors is not None:
            absorbed = self._absorbed
            centre -= given(absorbed[normal] + regression @ absorbed[known]) @ pt.flatten(shifts)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        basis, zeros = root / np.diag(root)[:, None], np.zeros(len(normal))
        hints = zeros, np.diag(root), basis, np.linalg.inv(basis)
        return Affine(), given(zeros), centre, *map(given, hints)

    def of_penalised(self, sd: Any) -> tuple[Any, ...]:
        """The same for the penalised coefficients, given each one's `sd`.

        Their prior is the same in any rotation of a block, so each is turned to the axes of what the
        data say of it once the normal parameters have taken their share.
        """
        precision, normal = self.precision, self.predictor.normal
        inverse = np.linalg.inv(precision[np.ix_(normal, normal)])
        axes, information, score = [], [], []
        for block in self.predictor.blocks.penalised:
            cross = precision[np.ix_(block.parameters, normal)]
            left = precision[np.ix_(block.parameters, block.parameters)] - cross @ inverse @ cross.T
            values, vectors = np.linalg.eigh(left)
            axes.append(vectors.T)
            information.append(np.maximum(values - self.sd[block.parameters] ** -2, 0))
            score.append(values * (self.mode[block.parameters] @ vectors))
        scale = sd / pt.sqrt(1 + sd**2 * given(np.concatenate(information)))
        basis = block_diag(*axes)
        zeros, shift = np.zeros(len(basis)), scale**2 * given(np.concatenate(score))
        return Affine(), given(zeros), given(zeros), shift, scale, given(basis), given(basis.T)

    @property
    def _absorbed(self) -> np.ndarray:
        """How much of the factors' shifts each parameter absorbs: (parameter, transition x period).

        An intercept takes their mean and a trend their slope, as far as the data and not the prior
        decide it.
        """
        assert self.factors is not None
        predictor, drift = self.predictor, self.factors.drift
        decided = 1 - np.diag(np.linalg.inv(self.precision)) / self.sd**2
        absorbed = np.zeros((len(self.mode), len(predictor.free), len(drift)))
        for s, k in np.argwhere(predictor.alone[:, :2]):
            if (i := predictor.parameter[s, k]) in predictor.normal:
                absorbed[i, s] = decided[i] * drift[:, k]
        return absorbed.reshape(len(self.mode), -1)
