"""Lifetime risk in continuous time, by following a life in which a set of states is never left.

Anyone who enters the set is then still in it at the month's end, however short the stay would have been.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Profile, Setting
from bayes_mlfi.projection.exits import Closing
from bayes_mlfi.projection.population import with_earlier_stays
from bayes_mlfi.spec.states import StateSpace


class WithEntries:
    """A `Dynamics` that can also make each of some sets of states absorbing."""

    def __init__(
        self, plain: Dynamics, sets: np.ndarray, absorbing: Sequence[Dynamics | None]
    ) -> None:
        self.draws, self.warnings, self._sets = plain.draws, plain.warnings, sets
        self.chain, self.rates, self._absorbing = plain.chain, plain.rates, absorbing

    def absorbing(self, profile: int, draws: slice, chain: Chain) -> list[Chain]:
        """For each set, a profile's `chain` with that set never left."""
        starts_outside = ~self._sets[:, chain.graph.state] @ chain.start.any(axis=1)
        needed = [
            one if out else None for one, out in zip(self._absorbing, starts_outside, strict=True)
        ]
        made = {
            one: replace(one.chain(profile, draws), start=chain.start)
            for one in dict.fromkeys(needed)
            if one is not None
        }
        return [chain if one is None else made[one] for one in needed]


@dataclass(frozen=True, eq=False)
class Entering:
    """A family's dynamics `WithEntries` into these `sets` (set, state)."""

    dynamics_of: DynamicsOf
    sets: np.ndarray

    def __call__(
        self, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]
    ) -> WithEntries:
        """The dynamics of these profiles."""
        spec = posterior.spec
        may_start = np.any([one.start > 0 for one in profiles], axis=0)
        if any(one.past is not None for one in profiles):
            may_start = spec.members(spec.living)
        # The plain chain gives the start, so only its nodes are needed here.
        starts_aside = [
            replace(with_earlier_stays(one, posterior), mix=None, past=None) for one in profiles
        ]
        ways_out = [moves_out(spec, one) if (may_start & ~one).any() else () for one in self.sets]
        closed = {
            moves: Closing(self.dynamics_of, moves)(posterior, setting, starts_aside)
            for moves in dict.fromkeys(ways_out)
            if moves
        }
        plain = self.dynamics_of(posterior, setting, profiles)
        return WithEntries(plain, self.sets, [closed.get(moves) for moves in ways_out])


def moves_out(space: StateSpace, states: np.ndarray) -> tuple[str, ...]:
    """The transitions that leave a set of `states` (state,)."""
    source, target = space.ends
    return tuple(np.array(space.transitions)[states[source] & ~states[target]].tolist())
