"""Projections that start from a population's mix of states, and not from one person's state."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Graph, Profile, Setting
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.states import closure, tidy_transition


def with_mixes(
    dynamics_of: DynamicsOf, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]
) -> Dynamics:
    """A family's dynamics, in which a profile may start ``observed`` or ``stable``."""
    if any(profile.mix for profile in profiles):
        return Mixed(dynamics_of, posterior, setting, profiles)
    return dynamics_of(posterior, setting, profiles)


class Mixed:
    """The family's chains, each with its start replaced draw by draw.

    Where a state has several nodes, such as for the time spent in it, those who are already there
    are spread over them as in the cohort from birth.
    """

    def __init__(
        self,
        dynamics_of: DynamicsOf,
        posterior: Posterior,
        setting: Setting,
        profiles: Sequence[Profile],
    ) -> None:
        if any(profile.mix and not profile.has_age for profile in profiles):
            raise InputError(
                "A population's mix of states is at an age, so give one (--age). For a cohort, give "
                "the states' shares at its entry, or each person's first visit as histories."
            )
        youngest = posterior.youngest_age
        profiles = [with_earlier_stays(profile, posterior) for profile in profiles]
        self._family, self._profiles = dynamics_of(posterior, setting, profiles), profiles
        self.draws, self.warnings = self._family.draws, self._family.warnings
        spec = posterior.spec
        self._alive = spec.members(spec.living)
        self._observed = {}
        if seen := [i for i, profile in enumerate(profiles) if profile.mix == "observed"]:
            ages, covariates = zip(
                *((profiles[i].age, profiles[i].covariates) for i in seen), strict=True
            )
            years = [profiles[i].year for i in seen]
            mixes, cautions = posterior.observed_mix(ages, years, covariates, self.draws)
            self._observed = dict(zip(seen, mixes, strict=True))
            self.warnings = [*self.warnings, *cautions]
        self._unseen = unseen = len(self._family.chain(0, slice(1)).graph.state) > len(spec.states)
        followed = [i for i, p in enumerate(profiles) if p.mix == "stable" or (p.mix and unseen)]
        self._place = {profile: place for place, profile in enumerate(followed)}
        if followed:
            first = np.eye(len(spec.states))[spec.index(spec.living[0])]
            self._born = [_born(profiles[i], youngest, first) for i in followed]
            self._cohorts = dynamics_of(posterior, _period_setting(setting), self._born)

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        chain = self._family.chain(profile, draws)
        if not self._profiles[profile].mix:
            return chain
        state, classes = chain.graph.state, _classes(chain.graph, self._alive.tobytes())
        if profile not in self._observed:
            born, reached = self._cohort(profile, draws)
            return replace(chain, start=_rescaled(reached, born, classes))
        # The profile's own start is an even spread over the living states.
        start = chain.start * self._alive.sum() * self._observed[profile][state, draws]
        if profile in self._place:
            _, reached = self._cohort(profile, draws)
            start = _rescaled(reached, start, classes * len(self._alive) + state)
        return replace(chain, start=start)

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The yearly rates: (month, transition, draw)."""
        if profile not in self._place or not self._unseen:
            return self._family.rates(profile, draws)
        return self._family.rates(profile, draws, self.chain(profile, draws).start)

    def _cohort(self, profile: int, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """A cohort's mix at birth, and its survivors' at the profile's age. Each is (node, draw)."""
        place, age = self._place[profile], self._profiles[profile].age
        chain, months = self._cohorts.chain(place, draws), round(12 * (age - self._born[place].age))
        graph = chain.graph
        surviving = np.flatnonzero(self._alive[graph.state[graph.target]])
        edges = (graph.source[surviving], graph.target[surviving], surviving)
        so_far, no_readings = (
            replace(chain, segment=chain.segment[:months]),
            np.zeros((len(graph.state), 0)),
        )
        reached = carry_forward(so_far, no_readings, edges, conditional=True).last
        if not np.isfinite(reached).all():
            raise InputError(
                f"Under these rates nobody lives from birth to {age:g}, so there is no stable mix. "
                "The formula's curve in age goes wild below the data. Use age or a spline in it."
            )
        return chain.start, reached


def with_earlier_stays(profile: Profile, posterior: Posterior) -> Profile:
    """The profile, whose chain has nodes for the stays that began earlier if it starts from a mix."""
    if not profile.mix:
        return profile
    lived = _months_lived(profile, posterior.youngest_age)
    return replace(profile, longest_stay=max(profile.longest_stay, lived))


def _born(profile: Profile, youngest: float, start: np.ndarray) -> Profile:
    """The profile's cohort at birth, or at the `youngest` age for which the model has rates."""
    age = max(profile.age - _months_lived(profile, youngest) / 12, min(youngest, profile.age))
    return replace(profile, age=age, start=start, mix=None, longest_stay=0)


def _months_lived(profile: Profile, youngest: float) -> int:
    """How many whole months before the start the model has rates for."""
    return max(math.floor(12 * (profile.age - youngest + TOLERANCE)), 0)


def _period_setting(setting: Setting) -> Setting:
    """A setting that holds the starting year's rates and multipliers, for a cohort from birth.

    Outside tables seldom go back to birth. So a transition that has one keeps the model's rate,
    without the table's multiplier. A shock to come is one year's, and so no part of a whole life.
    """
    lived = setting.before or setting.scenario
    outside = set(map(tidy_transition, lived.tables))
    scale = {
        name: float(np.ravel(by)[0])
        for name, by in lived.scale.items()
        if tidy_transition(name) not in outside
    }
    scenario = replace(lived, scale=scale, tables={}, shocks={}, new_shocks=False)
    return replace(setting, basis="period", scenario=scenario, horizon=None, clocks_run=False)


@lru_cache(maxsize=16)
def _classes(graph: Graph, alive: bytes) -> np.ndarray:
    """A number for each set of nodes that nobody living enters or leaves: (node,).

    These are classes of person, whose shares the model states for the start of a projection.
    """
    living = np.frombuffer(alive, dtype=bool)[graph.state[graph.target]]
    joined = np.zeros((len(graph.state),) * 2, dtype=bool)
    joined[graph.source[living], graph.target[living]] = True
    return closure(joined | joined.T).argmax(axis=1)


def _rescaled(shape: np.ndarray, totals: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`shape` (node, draw), scaled within each `block` of nodes to the sum of `totals` there."""
    together = 1.0 * (block[:, None] == block)
    held = together @ shape
    return np.where(held > 0, shape / np.where(held > 0, held, 1) * (together @ totals), totals)
