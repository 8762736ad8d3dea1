"""The factors: random walks that move every log rate by its transition's loadings.

This module has their prior and their future. Their coordinates for the sampler are in
`factor/coordinates.py`, and their arbitrary rotation and signs are settled in `symmetries.py`.

The first one's terms are ``loading`` (transition,) and ``factor`` (period,), which is 0 in period 0.
The second's are ``loading_2`` and ``factor_2``, and so on. ``loading_scale`` is the sd that all the
loadings share, per square root of a year, unless their prior is stated.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.predictor.priors import log_normal
from bayes_mlfi.multistate.spec import FACTOR_TERMS, Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.projection.scenario import Scenario

SCALE = "loading_scale"
DIMENSIONS = {
    SCALE: None,
    **{loading: "transition" for loading, _ in FACTOR_TERMS},
    **{path: "period" for _, path in FACTOR_TERMS},
}
_INNER = [(f"scaled_{one}", path.replace("factor", "steps")) for one, path in FACTOR_TERMS]


@dataclass(frozen=True)
class Factor:
    """The prior of the factors and their loadings.

    A loading's sd is its `loading_sd`, times ``loading_scale / scale_sd`` if there is a shared scale.
    """

    count: int
    loading_sd: np.ndarray  # (transition,): per period
    scale_sd: float | None  # of the shared scale's half-normal prior
    shares: np.ndarray  # (period,): of the exposure
    elapsed: np.ndarray  # (period,): since the middle of the data

    @classmethod
    def of(cls, spec: Spec, shares: np.ndarray, elapsed: np.ndarray) -> "Factor":
        """A model's factors. A loading's prior is stated per square root of a year."""
        assert spec.time is not None
        periods, scale = int(np.count_nonzero(shares)), spec.priors.loading_scale
        if spec.factors > max(periods - 2, 1):
            raise InputError(
                f"factors = {spec.factors} needs data in at least {spec.factors + 2} periods, since "
                f"the intercept and the trend take two, and these data are in {periods}. Use fewer "
                "factors, or a shorter step in [time]."
            )
        sds = [(scale or spec.priors.of("loading", name)).sd for name in spec.transitions]
        loading_sd = np.array(sds) * np.sqrt(spec.time.step)
        return cls(spec.factors, loading_sd, scale.sd if scale else None, shares, elapsed)

    def draw_prior(self, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The factors' terms drawn from the prior, each as (draw, ...)."""
        loadings = rng.normal(
            0, self.loading_sd[:, None], (draws, len(self.loading_sd), self.count)
        )
        paths = rng.standard_normal((draws, len(self.shares), self.count)).cumsum(axis=1)
        if self.scale_sd is None:
            return named(loadings, paths)
        size = np.abs(rng.standard_normal(draws))
        return named(loadings * size[:, None, None], paths) | {SCALE: self.scale_sd * size}

    def log_prior(self, draws: Draws) -> np.ndarray:
        """The log density (draw,) of the stated prior, which is the scale's or else the loadings'.

        The walks, and the loadings given their scale, are the model and not a prior.
        """
        if self.scale_sd is not None:
            return log_normal(draws[SCALE][:, None], 0.0, np.array(self.scale_sd)) + np.log(2)
        return log_normal(stacked(draws)[0].swapaxes(1, 2), 0.0, self.loading_sd).sum(axis=1)

    @property
    def inner_names(self) -> list[str]:
        """The variables of `in_pymc` that a fit does not report."""
        scaled, steps = zip(*_INNER[: self.count], strict=True)
        return [*steps] if self.scale_sd is None else [*scaled, *steps]

    def in_pymc(self) -> dict[str, Any]:
        """Add the factors' terms to the open PyMC model, as one would write them by hand."""
        import pymc as pm

        terms = {} if self.scale_sd is None else {SCALE: pm.HalfNormal(SCALE, self.scale_sd)}
        for (loading, path), (scaled, steps) in zip(
            FACTOR_TERMS[: self.count], _INNER, strict=False
        ):
            if self.scale_sd is None:
                terms[loading] = pm.Normal(loading, 0, self.loading_sd, dims="transition")
            else:
                sd = terms[SCALE] * (self.loading_sd / self.scale_sd)
                scores = pm.Normal(scaled, 0, 1, dims="transition")
                terms[loading] = pm.Deterministic(loading, sd * scores, dims="transition")
            walk = pm.Normal(steps, 0, 1, dims="period").cumsum()
            terms[path] = pm.Deterministic(path, walk, dims="period")
        return terms


def names_in(terms: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The names of the loading and of the path, for each factor that the `terms` have."""
    return [(loading, path) for loading, path in FACTOR_TERMS if path in terms]


def terms_in(terms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the `terms` that are the factors': each one's loadings and path, then any scale."""
    names = [*sum(names_in(terms), ()), SCALE]
    return {name: terms[name] for name in names if name in terms}


def stacked(terms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The loadings (..., transition, factor) and the paths (..., period, factor)."""
    loadings, paths = (
        np.stack([terms[name] for name in names], axis=-1)
        for names in zip(*names_in(terms), strict=True)
    )
    return loadings, paths


def named(loadings: np.ndarray, paths: np.ndarray) -> dict[str, np.ndarray]:
    """The reverse of `stacked`."""
    return {
        name: values[..., k]
        for k in range(paths.shape[-1])
        for name, values in zip(FACTOR_TERMS[k], (loadings, paths), strict=True)
    }


def shifts(terms: Mapping[str, Any], periods: np.ndarray) -> Any:
    """What the factors add to the log rates (..., transition, period): nothing before period 1."""
    total = 0.0
    for loading, name in names_in(terms):
        path = terms[name][..., np.maximum(periods - 1, 0)] * (periods > 0)
        total = total + terms[loading][..., None] * path[..., None, :]
    return total


def continued(
    draws: Draws, periods: int, rng: np.random.Generator, scenario: Scenario | None = None
) -> dict[str, np.ndarray]:
    """The draws with any factors run on to so many `periods`, by their walks or by the scenario."""
    names, longer = [path for _, path in names_in(draws)], dict(draws)
    if not names:
        return longer
    count, fitted = draws["factor"].shape
    ahead = max(periods - fitted, 0)
    # Period by period, so that a path is the same at any horizon and whatever the others do.
    walks = rng.standard_normal((ahead, len(names), count)).cumsum(axis=0)
    for k, name in enumerate(names):
        last = draws[name][:, -1]
        future = scenario.fixed_factor(last, ahead, name, names) if scenario else None
        longer[name] = np.vstack(
            [draws[name].T, last + walks[:, k] if future is None else future]
        ).T
    return longer
