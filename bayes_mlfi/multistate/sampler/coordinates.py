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
from bayes_mlfi.sampling.newton import inverse_diagonal
from bayes_mlfi.sampling.transforms import Affine, Rotated, given

_LARGE = 64  # coefficients in a block, beyond which a full rotation costs too much at each step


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
        joint = self.precision[np.ix_(normal, both)]
        if len(later := np.setdiff1d(np.arange(len(self.mode)), both)):
            cross = self.precision[np.ix_(both, later)]
            joint -= cross[:size] @ np.linalg.solve(self.precision[np.ix_(later, later)], cross.T)
        precision = joint[:, :size]
        regression = np.linalg.solve(precision, joint[:, size:])
        centre = given(self.mode[normal] + regression @ self.mode[known])
        if len(known):
            centre -= given(regression) @ values
        if self.factors is not None:
            absorbed = self.absorbed
            centre -= given(absorbed[normal] + regression @ absorbed[known]) @ pt.flatten(shifts)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        basis, zeros = root / np.diag(root)[:, None], np.zeros(len(normal))
        hints = np.diag(root), basis, np.linalg.inv(basis)
        return Affine(), given(zeros), centre, *map(given, hints)

    def of_penalised(self, sd: Any) -> tuple[Any, ...]:
        """The same for the penalised coefficients, given each one's `sd`.

        Their prior is the same in any rotation of a block, so each is turned to the axes of what the
        data say of it once the normal parameters have taken their share.
        """
        precision, normal = self.precision, self.predictor.normal
        root = np.linalg.inv(np.linalg.cholesky(precision[np.ix_(normal, normal)]))
        spans, turns, information, score = [], [], [], []
        for block in self.predictor.blocks.penalised:
            at = block.parameters
            whole, taken = precision[np.ix_(at, at)], precision[np.ix_(at, normal)] @ root.T
            axes, span = _axes(whole, taken)
            left = axes @ (whole - taken @ taken.T)
            spans.append(span)
            turns.append(span.T @ axes - span.T)
            information.append(np.maximum((left * axes).sum(axis=1) - self.sd[at] ** -2, 0))
            score.append(left @ self.mode[at])
        scale = sd / pt.sqrt(1 + sd**2 * given(np.concatenate(information)))
        shift, rotation = (
            scale**2 * given(np.concatenate(score)),
            (block_diag(*spans), block_diag(*turns)),
        )
        return Rotated(), given(np.zeros(len(rotation[0]))), shift, scale, *map(given, rotation)

    @cached_property
    def absorbed(self) -> np.ndarray:
        """How much of the factors' shifts each parameter absorbs: (parameter, transition x period).

        An intercept takes their mean and a trend their slope, as far as the data and not the prior
        decide it.
        """
        assert self.factors is not None
        predictor, drift = self.predictor, self.factors.drift
        decided = 1 - inverse_diagonal(self.precision) / self.sd**2
        absorbed = np.zeros((len(self.mode), len(predictor.free), len(drift)))
        for s, k in np.argwhere(predictor.alone[:, :2]):
            if (i := predictor.parameter[s, k]) in predictor.normal:
                absorbed[i, s] = decided[i] * drift[:, k]
        return absorbed.reshape(len(self.mode), -1)


def _axes(precision: np.ndarray, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A block's axes (axis, coefficient), and an orthonormal basis of the space that they turn in.

    Its precision is ``precision - taken @ taken.T``. A large block is as a rule a group effect, whose
    groups are nearly independent. Only the few directions that other terms share, such as its mean,
    then need an axis of their own.
    """
    size = len(precision)
    if size <= _LARGE:
        return np.linalg.eigh(precision - taken @ taken.T)[1].T, np.eye(size)
    unit = np.diag(precision)[:, None] ** -0.5
    vectors, shares, _ = np.linalg.svd(unit * taken, full_matrices=False)
    shared = unit * vectors[:, : max((shares > 0.5).sum(), 1)]
    span = np.linalg.qr(np.c_[shared, np.eye(size, shared.shape[1])])[0]
    return np.linalg.qr(shared, "complete")[0].T, span
