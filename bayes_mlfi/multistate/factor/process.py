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
from bayes_mlfi.multistate.names import FACTOR_TERMS
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.projection.scenario import Scenario

SCALE = "loading_scale"
DIMENSIONS = {
    SCALE: None,
    **{loading: "transition" for loading, _ in FACTOR_TERMS},
    **{path: "period" for _, path in FACTOR_TERMS},
}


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


def names_in(terms: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The names of the loading and of the path, for each factor that the `terms` have."""
    return [(loading, path) for loading, path in FACTOR_TERMS if path in terms]


def stacked(terms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The loadings (..., transition, factor) and the paths (..., period, factor)."""
    loadings, paths = (
        np.stack([terms[name] for name in names], axis=-1)
        for names in zip(*names_in(terms), strict=True)
    )
    return loadings, paths


def named(loadings: Any, paths: Any, count: int | None = None) -> dict[str, Any]:
    """The reverse of `stacked`."""
    return {
        name: values[..., k]
        for k in range(count or paths.shape[-1])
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
