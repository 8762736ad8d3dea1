"""Projections in which nobody takes an exit, such as a lapse, that the model has beside death.

Someone who lapses goes on living, out of the data's sight. They are taken to have the rates of those
who stay, so a life is followed with the exits' rates set to zero.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_mlfi.errors import listing
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Profile, Setting
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.states import StateSpace, tidy_transition

_NOT_A_DEATH = re.compile(r"lapse|surrender|cancel|withdr|transplant|emigrat|drop.?out", re.I)
_A_DEATH = re.compile(r"dead|death|died|relapse|collapse", re.I)


def exit_moves(space: StateSpace) -> tuple[str, ...]:
    """The transitions that lead to an exit."""
    leaves = space.members(space.exits)[space.ends[1]]
    return tuple(name for name, chosen in zip(space.transitions, leaves, strict=True) if chosen)


def likely_exits(space: StateSpace) -> list[str]:
    """Those of several deaths that have the name of something else."""
    named = [one for one in space.deaths if _NOT_A_DEATH.search(one) and not _A_DEATH.search(one)]
    return named if len(space.deaths) > 1 else []


def undeclared_exits(space: StateSpace) -> list[str]:
    """A warning of any `likely_exits`."""
    if not (named := likely_exits(space)):
        return []
    exits = ", ".join(f'"{state}"' for state in (*space.exits, *named))
    return [
        f"{listing(named)} is absorbing, so it counts as a death: it shortens life, and a death "
        f"benefit is paid on it. If it is not one, add exits = [{exits}] to the model."
    ]


@dataclass(frozen=True)
class Closing:
    """A family's dynamics, with some transitions closed: at the start, or after so many months."""

    dynamics_of: DynamicsOf
    at_once: Collection[str]
    later: Collection[str] = ()
    months: float = np.inf

    def __call__(
        self, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]
    ) -> Dynamics:
        """The dynamics of these profiles."""
        first = self.dynamics_of(posterior, with_closed(setting, self.at_once), profiles)
        if not self.later or self.months >= max(map(setting.months, profiles)):
            return first
        after = with_closed(setting, [*self.at_once, *self.later])
        return _Spliced(first, self.dynamics_of(posterior, after, profiles), int(self.months))


class _Spliced:
    """One dynamics for so many `months`, and then another on the same graph."""

    def __init__(self, first: Dynamics, second: Dynamics, months: int) -> None:
        self._first, self._second, self._months = first, second, months
        self.draws, self.warnings = first.draws, first.warnings

    def chain(self, profile: int, draws: slice) -> Chain:
        first, second = self._first.chain(profile, draws), self._second.chain(profile, draws)
        early, late = first.segment[: self._months], second.segment[self._months :]
        return replace(
            first,
            segment=np.r_[early, late + len(first.probability)],
            probability=np.concatenate([first.probability, second.probability]),
        )

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        first, second = (one.rates(profile, draws, start) for one in (self._first, self._second))
        return np.concatenate([first[: self._months], second[self._months :]])


def with_closed(setting: Setting, transitions: Collection[str]) -> Setting:
    """The setting with these transitions' rates at zero."""

    def closed(scenario: Scenario) -> Scenario:
        scale = {tidy_transition(name): by for name, by in scenario.scale.items()}
        # A list keeps its length, so that the months fall into the same segments.
        scale |= {name: [0.0] * np.size(scale.get(name, 1.0)) for name in transitions}
        return replace(scenario, scale=scale)

    before = setting.before and closed(setting.before)
    return replace(setting, scenario=closed(setting.scenario), before=before)
