"""The coordinates that NUTS moves in. They change its speed, and leave the posterior as it is.

*Whitening.* The coefficients are ``mode + white @ root``, where `root` comes from the curvature.

*Shear.* The factor's mean trades off against each intercept, and its slope against each trend. So
the likelihood sees only the factor's *wiggle*, what is left without them, and the sampled intercept
and trend absorb its *drift*. Their priors are shifted to match. A coefficient that its prior pins
down cannot absorb anything, so each does so only as far as the data decide it.

*Stretch.* Doubling the loadings and halving the factor changes no rate, which makes a curved ridge.
Sampling the loadings times the size of the factor's steps straightens it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.inference.design import Design

_SLACK = 2.0  # keeps the size of the steps away from zero when there are few periods


@dataclass(frozen=True)
class Coordinates:
    """`mode` is (transition, coefficient), and `precision` is over its free entries."""

    design: Design
    mode: np.ndarray
    precision: np.ndarray

    def arrays(self) -> dict[str, np.ndarray]:
        """Everything that `unpack` and the priors need."""
        design, free = self.design, self.design.free
        root = np.zeros((free.sum(), free.size))
        root[:, free.ravel()] = np.linalg.inv(np.linalg.cholesky(self.precision))
        mean, sd = design.prior()
        arrays = {
            "mode": self.mode,
            "root": root,
            "prior_mean": mean,
            "prior_weight": free / sd,
            "elapsed": design.elapsed,
        }
        if design.spec.variant == "frailty":
            shear = free * (1 - (root**2).sum(axis=0).reshape(free.shape) / sd**2)
            arrays |= _factor_arrays(design) | {"loading_sd": design.loading_sd, "shear": shear}
        return arrays


def _factor_arrays(design: Design) -> dict[str, np.ndarray]:
    """Maps from independent standard normal `steps` to the walk, its drift and its wiggle."""
    shares, elapsed = design.shares, design.elapsed
    walk = np.tril(np.ones((len(shares),) * 2))
    slope = shares * elapsed / max(shares @ elapsed**2, 1e-9)
    drift = np.vstack([shares, slope]) @ walk
    wiggle = walk - drift[0] - np.outer(elapsed, drift[1])
    # In this rotation of the steps, the prior and the likelihood are both close to diagonal.
    _, sizes, rotation = np.linalg.svd(np.sqrt(shares)[:, None] * wiggle)
    rotation *= np.where(rotation[:, :1] < 0, -1, 1)
    padded = np.zeros((design.free.shape[1], len(shares)))
    padded[:2] = drift
    seen = sizes > 1e-6
    return {
        "walk": rotation @ walk.T,
        "drift": rotation @ padded.T,
        "wiggle": rotation @ wiggle.T,
        "size_weights": seen / (seen.sum() + _SLACK),
    }


def unpack(point: Mapping[str, Any], arrays: Mapping[str, Any], shape: Any) -> dict[str, Any]:
    """The model's terms at a point, in PyTensor; or at many, as NumPy's leading axes.

    `shape` is the coefficients'. ``effects`` and ``levels`` (transition, period) are all that a
    likelihood needs.
    """
    own = total = arrays["mode"] + (point["white"] @ arrays["root"]).reshape(shape)
    terms, wiggle = {}, 0.0
    if "steps" in point:
        steps = point["steps"]
        size = (1 + ((steps**2 - 1) * arrays["size_weights"]).sum(axis=-1)) ** 0.5
        loading = point["stretched"] * arrays["loading_sd"] / size[..., None]
        drift = loading[..., None] * (steps @ arrays["drift"])[..., None, :]
        wiggle = loading[..., None] * (steps @ arrays["wiggle"])[..., None, :]
        own = own - arrays["shear"] * drift
        total = own + drift
        terms = {"size": size, "loading": loading, "factor": steps @ arrays["walk"]}
    levels = total[..., 0, None] + total[..., 1, None] * arrays["elapsed"] + wiggle
    return terms | {"coefficients": own, "effects": total[..., 2:], "levels": levels}


def align_signs(loading: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(loading, factor) and its negative fit alike. Turn each draw, (..., term), the same way.

    That way is the loadings' leading direction, with its largest entry positive.
    """
    flat = loading.reshape(-1, loading.shape[-1])
    leading = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    leading *= np.sign(leading[np.abs(leading).argmax()])
    sign = np.where(loading @ leading < 0, -1.0, 1.0)[..., None]
    return loading * sign, factor * sign
