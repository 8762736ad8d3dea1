"""The latent states' graph. Each is a state of the model, a phase of it, and a class of person."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.states import closure

CLASSES = 7  # Gauss-Hermite points that stand for a standard normal person effect
ONWARD = -1  # in place of a transition: the move from one phase to the next


@dataclass(frozen=True, eq=False)
class LatentStates:
    """The latent states of a model, and the moves between them.

    A *class* is one value of the person effect. Nobody leaves their class, though an absorbing state
    has one latent state for all classes.

    A *move* joins two latent states. Its log rate is its transition's, plus an offset from
    `LatentParameters`; a move `ONWARD` has the offset alone. Without any latent structure, the
    latent states are the model's states, and the moves its transitions, in their order.
    """

    state: np.ndarray  # (latent,): the model's state
    phase: np.ndarray  # (latent,): from zero
    kind: np.ndarray  # (latent,): the class
    source: np.ndarray  # (move,)
    target: np.ndarray  # (move,)
    transition: np.ndarray  # (move,)
    entry: np.ndarray  # (state, class): where a stay starts
    effect: np.ndarray  # (class,): the person effect
    # (class,): its probability at a person's first row, and at a projection's start
    share: np.ndarray

    @classmethod
    def of(cls, spec: Spec) -> "LatentStates":
        """A model's latent states."""
        effect, share = hermegauss(CLASSES if spec.person_effect else 1)
        living, phases = spec.members(spec.living), np.ones(len(spec.states), dtype=int)
        if spec.duration is not None and spec.duration.phases:
            phases[spec.members(spec.duration.states)] = spec.duration.phases
        latent = [
            (s, phase, kind)
            for kind, s in product(range(len(share)), range(len(living)))
            if living[s] or kind == 0
            for phase in range(phases[s])
        ]
        place = {key: i for i, key in enumerate(latent)}
        entry = np.array(
            [
                [place[s, 0, k if living[s] else 0] for k in range(len(share))]
                for s in range(len(living))
            ]
        )
        moves = [
            (i, entry[target, kind], t)
            for t, (source, target) in enumerate(zip(*spec.ends, strict=True))
            for (s, _, kind), i in place.items()
            if s == source
        ]
        moves += [(i, i + 1, ONWARD) for (s, phase, _), i in place.items() if phase + 1 < phases[s]]
        state, phase, kind = np.array(latent).T.copy()
        source, target, transition = np.array(moves).T.copy()
        return cls(
            state, phase, kind, source, target, transition, entry, effect, share / share.sum()
        )

    @property
    def reach(self) -> np.ndarray:
        """Whether some path, perhaps of no moves, leads from one to another: (latent, latent)."""
        joined = np.zeros((len(self.state),) * 2, dtype=bool)
        joined[self.source, self.target] = True
        return closure(joined)

    def shown(self, spec: Spec) -> np.ndarray:
        """Whether a record of each state leaves no doubt of the latent state: (state,)."""
        certain = np.bincount(self.state) == 1
        certain[[recorded for _, recorded in spec.errors.values()]] = False
        return certain
