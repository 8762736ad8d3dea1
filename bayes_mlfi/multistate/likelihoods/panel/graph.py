"""The graph that the panel kernels run on. A *node* is a latent state that is followed between visits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.latent.states import ONWARD

_MOST_DEPTH = 120  # moves. The series has a term for each, and 170! is the last that a float holds


class PanelGraph(NamedTuple):
    """The nodes of one class of person, and the moves out of them, in order of their source."""

    source: np.ndarray  # (move,)
    target: np.ndarray  # (move,): -1 where entry is timed, and so cannot pass unseen
    transition: np.ndarray  # (move,): or one past the last, if its rate is its multiplier alone
    entered: np.ndarray  # (move,): the model's state that it enters, or -2 within a state
    landing: np.ndarray  # (move,): the node that it leads to when its moment is seen
    among: np.ndarray  # (move, set): the code of each set that has the state it enters, or -2
    leaving: np.ndarray  # (node + 1,): node i's moves start at `leaving[i]`
    arriving: np.ndarray  # (node + 1,): those into node i start at `arriving[i]` in `by_target`
    by_target: np.ndarray  # the moves that have a target, in order of it
    depth: int  # the most moves that any node needs to reach another

    @classmethod
    def of(cls, nodes: int, *moves: np.ndarray) -> "PanelGraph":
        """The graph on this many nodes. `moves` are its first six fields, from `source` to `among`."""
        source, target = moves[:2]
        by_target = np.flatnonzero(target >= 0)[np.argsort(target[target >= 0], kind="stable")]
        step, depth = np.eye(nodes, dtype=bool), 1
        step[source[by_target], target[by_target]] = True
        reached = step
        while ((further := reached @ step) != reached).any():
            reached, depth = further, depth + 1
        if depth > _MOST_DEPTH:
            raise InputError(
                f"A path through this model takes over {_MOST_DEPTH} moves. Use fewer states or phases."
            )
        ranges = (
            np.searchsorted(ends, np.arange(nodes + 1)) for ends in (source, target[by_target])
        )
        # Unsigned, since Numba would test each signed index for counting from the end.
        fields = [np.array(one, np.int64, order="C") for one in moves]
        fields += [one.astype(np.uint32) for one in (*ranges, by_target)]
        return cls._make([*fields, depth])

    @property
    def links(self) -> np.ndarray:
        """The moves as `by_matrix` takes them, (move, 4): `source`, `target`, `entered` and `landing`."""
        return np.column_stack([self.source, self.target, self.entered, self.landing])


def graph_of(
    latent: LatentParameters,
    timed: np.ndarray,
    sets: Sequence[int] = (),
    through_entries: bool = False,
) -> tuple[PanelGraph, np.ndarray, np.ndarray]:
    """The graph, the parameters' offsets (class, move, parameter), and each class's nodes' latent states.

    An entry to a `timed` (state,) state cannot pass unseen, so the likelihood follows no chance into
    one. For predictions, `through_entries` leads each into a second copy of its state, which is never
    left. `sets` are the masks of entries to one of several states, whose codes follow the states'.
    """
    spec, states = latent.spec, latent.states
    timed, dead = timed[states.state], spec.members(spec.absorbing)[states.state]
    followed = np.flatnonzero((states.kind == 0) & (through_entries | ~(timed & dead)))
    node = np.zeros(len(states.state), dtype=int)
    node[followed] = np.arange(len(followed))
    # (class, move): every class has the same moves, in the same order.
    moves = np.array(
        [np.flatnonzero(states.kind[states.source] == k) for k in range(len(states.share))]
    )
    moves = moves[:, np.argsort(states.source[moves[0]], kind="stable")]
    source, target, transition = (
        one[moves[0]] for one in (states.source, states.target, states.transition)
    )
    seen = timed[target] & (transition != ONWARD)
    unseen = np.where(seen, -1, node[target])
    if through_entries:
        copied = np.unique(target[seen & ~dead[target]])
        unseen = np.where(
            seen & ~dead[target], len(followed) + np.searchsorted(copied, target), node[target]
        )
        followed = np.r_[followed, copied]
    entered = np.where(transition == ONWARD, -2, states.state[target])
    among = np.array(sets, dtype=np.int64) >> states.state[target, None] & (entered >= 0)[:, None]
    graph = PanelGraph.of(
        len(followed),
        node[source],
        unseen,
        np.where(transition == ONWARD, len(spec.transitions), transition),
        entered,
        node[target],
        np.where(among, len(spec.states) + np.arange(len(sets)), -2),
    )
    by_class = (states.entry[states.state[followed]] + states.phase[followed, None]).T.ravel()
    return graph, np.ascontiguousarray(np.moveaxis(latent.offsets[:, moves], 0, -1)), by_class
