"""A surrogate for the panel log-likelihood: a quadratic in warped linear parameters.

A rate that other paths can mimic has a likelihood that flattens as the rate goes to zero, which no
quadratic in its logarithm does. So each transition's distance from the centre is first put through
a Box-Cox transform. Its power is 1/3 for a rate whose events are all seen, which makes a Poisson
likelihood nearly quadratic, and rises to 1 as they are lost among those of other paths.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.predictor.parameters import Places
from bayes_mlfi.multistate.sampler.graph import Likelihood
from bayes_mlfi.multistate.sampler.linear import LinearSpace, without_upward_bends

_STEP = 1e-6


@dataclass(frozen=True)
class Surrogate:
    """`arrays` are those of `_warped` and `_quadratic`."""

    space: LinearSpace
    arrays: dict[str, np.ndarray]

    def value(self, points: np.ndarray) -> np.ndarray:
        """At (..., parameter)."""
        warped = _warped(self.space.tables(points), self.arrays)
        return _quadratic(warped[..., self.space.free], self.arrays)

    def likelihood(self) -> Likelihood:
        """For NUTS."""
        layout = {"unshape": self.space.unshape, "free": np.flatnonzero(self.space.free)}
        return Likelihood(_logp, self.arrays | layout)


def _logp(terms: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
    table = pt.concatenate([terms["levels"] @ data["unshape"], terms["effects"]], axis=1)
    return _quadratic(_warped(table, data).ravel()[data["free"]], data)


def _quadratic(warped: Any, arrays: Mapping[str, Any]) -> Any:
    return ((arrays["slope"] - warped @ arrays["curvature"] / 2) * warped).sum(axis=-1)


def _warped(table: Any, arrays: Mapping[str, Any]) -> Any:
    """The transform of every cell's rate, as a table again. In NumPy or in PyTensor.

    Over a transition's events, the change in log rate has a mean and a variance. Taking it as
    normal gives the transform's level and its shape in closed form. `level` is the row that adds
    one to every log rate.
    """
    change, power, level = table - arrays["centre"], arrays["power"][:, None], arrays["level"]
    mean = (change * arrays["mean"]).sum(axis=-1)[..., None]
    variance = ((arrays["covariance"] * change[..., None, :]).sum(axis=-1) * change).sum(axis=-1)
    scale = math.e ** (power * (mean + power * variance[..., None] / 2))
    return (scale - 1) / power * level + scale * (change - mean * level)


def fitted_to(
    points: np.ndarray,
    space: LinearSpace,
    exact: PanelLikelihood,
    cells: pd.DataFrame,
    places: Places,
) -> Surrogate:
    """Curved as the likelihood is at the points' mean, and sloped as it is on average over them.

    The halfway rule's `cells`, at their `places`, say roughly where each transition's events fall.
    """
    centre, free = points.mean(axis=0), space.free
    slope, curvature = space.derivatives(exact, centre)
    events, mean, covariance = _moments(space, space.tables(centre), cells, places)
    level = np.zeros(free.shape[1])
    level[: len(space.shapes)] = space.unshape.sum(axis=0)
    rises = block_diag(*[level] * len(free))[:, free.ravel()]
    seen = np.einsum("sp,pq,sq->s", rises, curvature, rises) / events
    power = 1 - 2 / 3 * np.clip(seen, 0, 1)

    # The warp's own bend, times the slope, is part of the curvature that was measured.
    bends = []
    for own, k, m, v in zip(space.tables(slope), power, mean, covariance, strict=True):
        cross = np.outer(m, own - own @ level * m)
        bends.append(k * (own @ level * (np.outer(m, m) + v) + cross + cross.T))
    curvature += block_diag(*bends)[np.ix_(free.ravel(), free.ravel())]

    arrays = {"centre": space.tables(centre), "power": power, "level": level, "mean": mean}
    arrays |= {
        "covariance": covariance,
        "slope": slope,
        "curvature": without_upward_bends(curvature),
    }
    first, nudges = Surrogate(space, arrays), _STEP * np.eye(len(centre))

    def missed(point: np.ndarray) -> np.ndarray:
        own = (first.value(point + nudges) - first.value(point)) / _STEP
        return space.gradient(exact, point)[1] - own

    return Surrogate(
        space, arrays | {"slope": slope + np.mean(list(in_threads(missed, points)), axis=0)}
    )


def _moments(
    space: LinearSpace, centre: np.ndarray, cells: pd.DataFrame, places: Places
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each transition's expected events, and the mean and covariance of the table's columns at them."""
    events, mean = np.zeros(len(centre)), np.zeros(centre.shape)
    covariance = np.zeros((*centre.shape, centre.shape[1]))
    for s, row in enumerate(centre):
        own = cells["transition"].to_numpy() == s
        columns = np.hstack([space.shapes.T[places.period[own]], places.rows[places.profile[own]]])
        expected = cells["exposure"].to_numpy()[own] * np.exp(columns @ row)
        events[s] = max(expected.sum(), 1e-12)
        mean[s] = expected @ columns / events[s]
        covariance[s] = (columns - mean[s]).T * expected @ (columns - mean[s]) / events[s]
    return events, mean, covariance
