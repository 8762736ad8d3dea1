"""Lifetime risk in continuous time, by following a life in which a set of states is never left.

Anyone who enters the set is then still in it at the month's end, however short the stay would have been.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Profile, Setting
from bayes_mlfi.projection.exits import Closing
from bayes_mlfi.projection.population import with_earlier_stays
from bayes_mlfi.projection.sharing import batches_of, chains_of
from bayes_mlfi.spec.states import StateSpace


class WithEntries:
    """A `Dynamics` that can also make each of some sets of states absorbing."""

    def __init__(
        self, plain: Dynamics, sets: np.ndarray, absorbing: Sequence[Dynamics | None], profiles: int
    ) -> None:
        self.draws, self.warnings, self._sets = plain.draws, plain.warnings, sets
        self.chain, self.rates, self._absorbing = plain.chain, plain.rates, absorbing
        self.batches, self.chains = partial(batches_of, plain, profiles), partial(chains_of, plain)

    def absorbing(
        self, profiles: Sequence[int], draws: slice, chains: Sequence[Chain]
    ) -> Iterator[dict[int, Chain]]:
        """For each set, those of the profiles' `chains` that may start outside it, with it never left.

        They are keyed by their place among the `chains`.
        """
        made: dict[tuple, list[Chain]] = {}
        may_start = np.array([chain.start.any(axis=1) for chain in chains])
        for states, closed in zip(self._sets, self._absorbing, strict=True):
            outside = np.flatnonzero(may_start @ ~states[chains[0].graph.state]).tolist()
            if closed is None or not outside:
                yield {i: chains[i] for i in outside}
                continue
            if (key := (closed, *outside)) not in made:
                made = {key: chains_of(closed, [profiles[i] for i in outside], draws)}
            pairs = zip(outside, made[key], strict=True)
            yield {i: replace(one, start=chains[i].start) for i, one in pairs}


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
        absorbing = [closed.get(moves) for moves in ways_out]
        return WithEntries(plain, self.sets, absorbing, len(profiles))


def moves_out(space: StateSpace, states: np.ndarray) -> tuple[str, ...]:
    """The transitions that leave a set of `states` (state,)."""
    source, target = space.ends
    return tuple(np.array(space.transitions)[states[source] & ~states[target]].tolist())
