"""The parameters that a nation's data add to a model. They follow the survey's likelihood's own.

- ``own_level``: the log of the factor by which a group of the survey's rates differs from the nation's.
- ``first_mix``: the log of the factor by which a state's odds in the first year differ from the stable
  ones. Rates that were moving before the data began leave them apart.
- ``source_noise``: the sds of each source's errors beyond chance, which `noise` describes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logit

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws

OWN_LEVEL, FIRST_MIX, NOISE = "own_level", "first_mix", "source_noise"
DIMENSIONS = {name: f"{name}_of" for name in (OWN_LEVEL, FIRST_MIX, NOISE)}
SURVEY = "survey"  # that source's name
NOISES = ("row", "band", "year", "drift")
CEILING = 0.25  # of a noise's sd, or a fit could give up one source to follow another's details
_FIRST_MIX_SD = 0.1
_NOISE_MEDIAN, _NOISE_SD = 0.02, 1.0


@dataclass(frozen=True)
class NationTerms:
    """Those parameters' labels, priors and places. A model with no nation's data has none."""

    spec: Spec
    every_source: Sequence[str] = ()  # the nation's, and any `SURVEY`

    @property
    def sources(self) -> list[str]:
        """The nation's sources."""
        return [name for name in self.every_source if name != SURVEY]

    @property
    def has_survey(self) -> bool:
        """Whether there are any counts, histories or visits."""
        return not self.every_source or SURVEY in self.every_source

    @property
    def groups(self) -> tuple[tuple[str, ...], ...]:
        """The groups of transitions that have a level of their own in the survey."""
        options = self.spec.population
        return options.own_level if options and self.sources and self.has_survey else ()

    @property
    def labels(self) -> dict[str, list[str]]:
        """Each term's entries."""
        moving = self.sources and self.spec.uses_calendar
        return {
            OWN_LEVEL: [", ".join(group) for group in self.groups],
            FIRST_MIX: list(self.spec.living[1:]) if moving else [],
            NOISE: [f"{source}: noise({kind})" for source in self.sources for kind in NOISES],
        }

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels along the dimensions of the terms that there are."""
        return {DIMENSIONS[name]: labels for name, labels in self.labels.items() if labels}

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(map(len, self.labels.values()))

    @property
    def members(self) -> np.ndarray:
        """Whether each group holds each transition: (group, transition)."""
        held = [[name in group for name in self.spec.transitions] for group in self.groups]
        return np.reshape(held, (len(held), len(self.spec.transitions))).astype(float)

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Their normal priors' means and sds. The noise's is of its logit, as a share of `CEILING`."""
        counts, options = [len(one) for one in self.labels.values()], self.spec.population
        sds = [options.own_level_sd if options else 1.0, _FIRST_MIX_SD, _NOISE_SD]
        return np.repeat([0.0, 0.0, logit(_NOISE_MEDIAN / CEILING)], counts), np.repeat(sds, counts)

    def natural(self, values: Any) -> dict[str, Any]:
        """The reported terms, from (..., parameter), in NumPy or in PyTensor."""
        found, low = {}, 0
        for name, labels in self.labels.items():
            if labels:
                part, low = values[..., low : low + len(labels)], low + len(labels)
                found[name] = CEILING / (1 + np.exp(-part)) if name == NOISE else part
        return found

    def inner(self, draws: Draws) -> np.ndarray:
        """The reverse of `natural`, for arrays of (draw, ...)."""
        parts = [
            logit(draws[name] / CEILING) if name == NOISE else draws[name]
            for name, labels in self.labels.items()
            if labels
        ]
        return np.hstack([np.empty((len(draws["intercept"]), 0)), *parts])

    def for_survey(self, levels: Any, own: Any, count: int) -> tuple[Any, Any]:
        """The survey's levels (..., transition, period), and the first `count` of `own`, which are its."""
        if self.groups:
            levels = levels + (own[..., count : count + len(self.groups)] @ self.members)[..., None]
        return levels, own[..., :count]

    def as_surveyed(self, draws: Draws) -> dict[str, np.ndarray]:
        """The draws with the survey's intercepts in place of the nation's, and without these terms."""
        shift = draws[OWN_LEVEL] @ self.members if self.groups else 0.0
        rest = {name: one for name, one in draws.items() if not self.labels.get(name)}
        return rest | {"intercept": draws["intercept"] + shift}
