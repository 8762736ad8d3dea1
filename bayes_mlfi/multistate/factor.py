"""The factor: a random walk that moves every log rate by its transition's loading.

This is its one home: its prior, its coordinates for the sampler, its sign, and its future.

*Shear.* The factor's mean trades off against each intercept, and its slope against each trend. So
the likelihood sees only the factor's *wiggle*, what is left without them, and the sampled intercept
and trend absorb its *drift*. Their priors are shifted to match.

*Stretch.* Doubling the loadings and halving the factor changes no rate, which makes a curved ridge.
Sampling the loadings times the size of the factor's steps straightens it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.multistate.predictor.priors import log_normal
from bayes_mlfi.multistate.signs import leading_signs
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.projection.scenario import Scenario

_SLACK = 2.0  # keeps the size of the steps away from zero when there are few periods
PYMC_NAMES = ("steps",)  # those of `Factor.in_pymc` that a fit does not report


@dataclass(frozen=True)
class Factor:
    """Its terms are ``loading`` (transition,) and ``factor`` (period,), which is 0 in period 0."""

    loading_sd: np.ndarray  # (transition,)
    shares: np.ndarray  # (period,): of the exposure
    elapsed: np.ndarray  # (period,): since the middle of the data

    @classmethod
    def of(cls, spec: Spec, shares: np.ndarray, elapsed: np.ndarray) -> "Factor":
        """A loading's prior is stated per square root of a year."""
        assert spec.time is not None
        sds = [spec.priors.of("loading", name).sd for name in spec.transitions]
        return cls(np.array(sds) * np.sqrt(spec.time.step), shares, elapsed)

    def draw_prior(self, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Its terms, each as (draw, ...)."""
        loading = rng.normal(0, self.loading_sd, (draws, len(self.loading_sd)))
        steps = rng.standard_normal((draws, len(self.shares)))
        return {"loading": loading, "factor": steps.cumsum(axis=1)}

    def log_prior(self, draws: Draws) -> np.ndarray:
        """(draw,): the log density of the loadings. The walk is the model, and not a prior."""
        return log_normal(draws["loading"], 0.0, self.loading_sd)

    def in_pymc(self) -> dict[str, Any]:
        """Inside a model: its terms, as one would write them by hand."""
        import pymc as pm

        loading = pm.Normal("loading", 0, self.loading_sd, dims="transition")
        steps = pm.Normal("steps", 0, 1, dims="period")
        return {
            "loading": loading,
            "factor": pm.Deterministic("factor", steps.cumsum(), dims="period"),
        }

    @property
    def starts(self) -> dict[str, np.ndarray]:
        """The sd of each of its coordinates at a chain's start. Small loadings keep rates near."""
        return {"steps": np.ones(len(self.shares)), "stretched": np.full(len(self.loading_sd), 0.1)}

    def arrays(self, coefficients: int) -> dict[str, np.ndarray]:
        """For `unpack`: maps from standard normal ``steps`` to the walk, its drift and its wiggle."""
        shares, elapsed = self.shares, self.elapsed
        walk = np.tril(np.ones((len(shares),) * 2))
        slope = shares * elapsed / max(shares @ elapsed**2, 1e-9)
        drift = np.zeros((coefficients, len(shares)))
        drift[:2] = np.vstack([shares, slope]) @ walk
        wiggle = walk - drift[0] - np.outer(elapsed, drift[1])
        # In this rotation of the steps, the prior and the likelihood are both close to diagonal.
        _, sizes, rotation = np.linalg.svd(np.sqrt(shares)[:, None] * wiggle)
        rotation *= np.where(rotation[:, :1] < 0, -1, 1)
        seen = sizes > 1e-6
        return {
            "walk": rotation @ walk.T,
            "drift": rotation @ drift.T,
            "wiggle": rotation @ wiggle.T,
            "size_weights": seen / (seen.sum() + _SLACK),
            "loading_sd": self.loading_sd,
        }

    def pack(self, draws: Draws, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The reverse of `unpack`: from its terms to its coordinates."""
        steps = np.linalg.solve(arrays["walk"].T, draws["factor"].T).T
        stretched = draws["loading"] / self.loading_sd * _size(steps, arrays)[..., None]
        return {"steps": steps, "stretched": stretched}


def unpack(point: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Its terms at a point, in PyTensor; or at many, as NumPy's leading axes.

    Also the ``drift`` (transition, coefficient) and ``wiggle`` (transition, period) of the log
    rates, and the coordinates' ``log_prior``, less that of standard normals' constant.
    """
    steps, stretched = point["steps"], point["stretched"]
    size = _size(steps, arrays)
    loading = stretched * arrays["loading_sd"] / size[..., None]
    squares = (steps**2).sum(axis=-1) + (stretched**2).sum(axis=-1) / size**2
    return {
        "loading": loading,
        "factor": steps @ arrays["walk"],
        "drift": loading[..., None] * (steps @ arrays["drift"])[..., None, :],
        "wiggle": loading[..., None] * (steps @ arrays["wiggle"])[..., None, :],
        "log_prior": -squares / 2 - arrays["loading_sd"].shape[0] * np.log(size),
    }


def _size(steps: Any, arrays: Mapping[str, Any]) -> Any:
    return (1 + ((steps**2 - 1) * arrays["size_weights"]).sum(axis=-1)) ** 0.5


def shifts(terms: Mapping[str, Any], periods: np.ndarray) -> Any:
    """(..., transition, period): what it adds to the log rates. Before period 1 that is nothing."""
    path = terms["factor"][..., np.maximum(periods - 1, 0)] * (periods > 0)
    return terms["loading"][..., None] * path[..., None, :]


def continued(
    draws: Draws, periods: int, rng: np.random.Generator, scenario: Scenario | None = None
) -> dict[str, np.ndarray]:
    """The draws with any factor run on to so many `periods`, by its walk or as the scenario says."""
    if "factor" not in draws:
        return dict(draws)
    fitted = draws["factor"].T
    ahead = max(periods - len(fitted), 0)
    future = scenario.fixed_factor(fitted[-1], ahead) if scenario else None
    if future is None:
        future = fitted[-1] + rng.standard_normal((ahead, fitted.shape[1])).cumsum(axis=0)
    return {**draws, "factor": np.vstack([fitted, future]).T}


def aligned(terms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """(loading, factor) and its negative fit alike. Turn each draw, (..., term), the same way."""
    if "factor" not in terms:
        return {}
    sign = leading_signs(terms["loading"])
    return {name: terms[name] * sign for name in ("loading", "factor")}


def sign_free(draws: Draws) -> dict[str, np.ndarray]:
    """The draws with the factor's terms replaced by some that do not depend on their sign.

    The factor is taken in its last period, from which every projection starts.
    """
    rest = dict(draws)
    if "person_loading" in rest:
        rest["|person_loading|"] = abs(rest.pop("person_loading"))
    if "factor" not in rest:
        return rest
    loading, last = rest.pop("loading"), rest.pop("factor")[:, -1]
    free = {
        "|loading|": abs(loading),
        "|factor|": abs(last),
        "loading*factor": loading * last[:, None],
    }
    return rest | free
