"""The short way through a large panel: NUTS on a stand-in, corrected by the exact likelihood.

The log-likelihood is close to quadratic in the linear parameters. NUTS samples the whole model with
that quadratic in its place, at almost no cost a step. Each draw is then weighed by the exact
likelihood over the stand-in, and the draws are resampled by those weights, Pareto-smoothed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.inference import fast
from bayes_mlfi.inference.coordinates import Coordinates
from bayes_mlfi.inference.panel.exact import PanelLikelihood
from bayes_mlfi.inference.panel.linear import LinearSpace
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.inference.weights import smoothed

_PILOT_DRAWS = 200
_LARGEST_K, _LEAST_EFFICIENCY = 0.7, 0.2


@dataclass(frozen=True)
class StandIn:
    """``slope @ d - d @ curvature @ d / 2``, where d is the distance from `centre`."""

    space: LinearSpace
    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def value(self, points: np.ndarray) -> np.ndarray:
        """At (..., parameter)."""
        distance = points - self.centre
        return ((self.slope - distance @ self.curvature / 2) * distance).sum(axis=-1)

    def likelihood(self) -> fast.Likelihood:
        """For NUTS."""
        arrays = {name: getattr(self, name) for name in ("centre", "slope", "curvature")}
        arrays |= {"unshape": self.space.unshape, "free": np.flatnonzero(self.space.free)}
        return fast.Likelihood(_logp, arrays)


def _logp(terms: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
    table = pt.concatenate([terms["levels"] @ data["unshape"], terms["effects"]], axis=1)
    distance = table.ravel()[data["free"]] - data["centre"]
    return ((data["slope"] - distance @ data["curvature"] / 2) * distance).sum()


def attempt(
    coordinates: Coordinates, exact: PanelLikelihood, sampling: Sampling
) -> tuple[fast.Run | None, str]:
    """Corrected draws, or None if the correction cannot be trusted; and a word on either."""
    space = LinearSpace.of_model(coordinates.design)
    own = LinearSpace.of_coefficients(coordinates.design)
    points = space.points(*own.terms(coordinates.mode[own.free]))[None]
    pilot = replace(sampling, chains=2, tune=400, draws=_PILOT_DRAWS // 2, progress=False)
    # A stand-in at the mode finds where the posterior lies, and a better one is then made there.
    run = fast.run(coordinates, _fitted_to(points, space, exact).likelihood(), pilot)
    points = space.points(run.terms["effects"], run.terms["levels"]).reshape(_PILOT_DRAWS, -1)
    stand_in = _fitted_to(points, space, exact)
    run = fast.run(coordinates, stand_in.likelihood(), sampling)

    points = space.points(run.terms["effects"], run.terms["levels"])
    flat = points.reshape(-1, points.shape[-1])
    values = np.array(list(in_threads(lambda point: exact.value(*space.terms(point)), flat)))
    weights, k = smoothed(values - stand_in.value(flat))
    efficiency = 1 / (len(weights) * (weights**2).sum())
    figures = f"Pareto k is {k:.2f}, and the weights are {efficiency:.0%} efficient"
    if not (k <= _LARGEST_K and efficiency >= _LEAST_EFFICIENCY):
        said = f"It was not accurate enough here ({figures}), so plain NUTS was run instead."
        return None, said
    said = f"NUTS ran on a stand-in, and the exact likelihood corrected its draws. {figures}."
    rng = np.random.default_rng([sampling.seed, 1])
    return _resampled(run, weights.reshape(points.shape[:2]), rng), said


def _fitted_to(points: np.ndarray, space: LinearSpace, exact: PanelLikelihood) -> StandIn:
    """Curved as the likelihood is at the points' mean, and sloped as it is on average over them."""
    centre = points.mean(axis=0)
    slopes = list(in_threads(lambda point: space.gradient(exact, point)[1], points))
    return StandIn(space, centre, np.mean(slopes, axis=0), space.curvature(exact, centre))


def _resampled(run: fast.Run, weights: np.ndarray, rng: np.random.Generator) -> fast.Run:
    """Systematic resampling of each chain in its own order.

    Repeats then sit side by side, where the usual ESS and R-hat count their cost.
    """
    chains, draws = weights.shape
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = np.array(
        [np.searchsorted(row, (np.arange(draws) + rng.random()) / draws) for row in edges]
    )
    picks = np.minimum(picks, draws - 1)
    terms = {name: values[np.arange(chains)[:, None], picks] for name, values in run.terms.items()}
    return fast.Run(terms, run.stats)
