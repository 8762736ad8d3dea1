"""The coordinates that NUTS moves in. They change its speed, and leave the posterior as it is.

The parameters are ``mode + white @ root``, where `root` comes from the curvature. The factor has
coordinates of its own, whose drift the coefficients absorb. A coefficient that its prior pins down
cannot absorb anything, so each does so only as far as the data decide it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.multistate import factor
from bayes_mlfi.multistate.predictor.parameters import Predictor


@dataclass(frozen=True)
class Coordinates:
    """`mode` is (parameter,), and `precision` the curvature there."""

    predictor: Predictor
    mode: np.ndarray
    precision: np.ndarray

    @property
    def starts(self) -> dict[str, np.ndarray]:
        """The sd of each coordinate at a chain's start."""
        own = self.predictor.factor
        return {"white": np.full(len(self.mode), 2.0)} | (own.starts if own else {})

    def arrays(self) -> dict[str, np.ndarray]:
        """Everything that `unpack` needs."""
        predictor = self.predictor
        root, (mean, sd) = np.linalg.inv(np.linalg.cholesky(self.precision)), predictor.prior()
        arrays = {
            "mode": predictor.coefficients(self.mode),
            "root": root @ predictor.spread,
            "prior_mean": predictor.coefficients(mean),
            # However often a parameter is used, its prior counts once.
            "prior_weight": predictor.coefficients(predictor.spread.sum(axis=1) ** -0.5 / sd),
            "elapsed": predictor.elapsed,
        }
        if predictor.factor is not None:
            shear = predictor.alone * predictor.coefficients(1 - (root**2).sum(axis=0) / sd**2)
            arrays |= predictor.factor.arrays(shear.shape[1]) | {"shear": shear}
        return arrays


def unpack(point: Mapping[str, Any], arrays: Mapping[str, Any], shape: Any) -> dict[str, Any]:
    """The model's terms at a point, in PyTensor; or at many, as NumPy's leading axes.

    `shape` is the coefficients'. ``effects`` and ``levels`` (transition, period) are all that a
    likelihood needs, and ``log_prior`` is the point's, up to a constant.
    """
    own = total = arrays["mode"] + (point["white"] @ arrays["root"]).reshape(shape)
    terms: dict[str, Any] = {"wiggle": 0.0, "log_prior": 0.0}
    if "shear" in arrays:
        terms = factor.unpack(point, arrays)
        drift = terms.pop("drift")
        own = own - arrays["shear"] * drift
        total = own + drift
    levels = total[..., 0, None] + total[..., 1, None] * arrays["elapsed"] + terms.pop("wiggle")
    scores = (own - arrays["prior_mean"]) * arrays["prior_weight"]
    terms["log_prior"] = terms["log_prior"] - (scores**2).sum(axis=(-2, -1)) / 2
    return terms | {"coefficients": own, "effects": total[..., 2:], "levels": levels}
