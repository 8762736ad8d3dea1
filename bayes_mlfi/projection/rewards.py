"""Rewards, which are whatever is counted along a life: months in a state, a first entry, a benefit paid.

A `Reward` looks at the state at each month-end, the start included, and keeps a little memory, such as
the months waited so far. Pairing a chain's nodes with those memories gives a larger chain, a
`RewardChain`, in which each node has a fixed reading. So one set of kernels serves every quantity and
every product, without simulation noise.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import batched
from typing import Any

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.projection.chain import Chain, Graph

_MOST_NODES = 100_000
_FEW_NODES = 32  # of a graph on which it saves nothing to know where lives start

type Past = tuple[int, tuple[Hashable, ...]]  # a state, and each reward's memory on being there


@dataclass(frozen=True, eq=False)
class Reward:
    """Something counted along a life.

    A life's total is the sum over month-ends m of ``weights(months)[m] * reading``.
    """

    reading: Callable[[Any, int], float]  # from the updated memory, and the state
    weights: Callable[[int], np.ndarray]  # (month + 1,)
    update: Callable[[Any, int], Hashable] = lambda memory, state: memory
    blank: Hashable = 0  # the memory before the start
    # The memory of a policy in force, from its state, its months there and its months of care paid.
    resume: Callable[[int, int, int], Hashable] | None = None

    def after(self, state: int, months: int) -> Any:
        """The memory of someone who started in `state`, and has stayed there for `months`."""
        memory = self.blank
        for _ in range(months + 1):
            memory = self.update(memory, state)
        return memory

    def resumed(self, state: int, months: int, paid: int) -> Any:
        """The memory of a policy that has been `months` in a state, and has been `paid` so many."""
        return self.resume(state, months, paid) if self.resume else self.after(state, months)


def trapezoid(months: int) -> np.ndarray:
    """Weights that turn month-ends into years."""
    weights = np.full(months + 1, 1 / 12)
    weights[[0, -1]] /= 2
    return weights


def time_in(states: np.ndarray) -> Reward:
    """A reward that counts the years in the flagged states."""
    return Reward(lambda _, state: states[state], trapezoid)


def first_entry(
    states: np.ndarray, weights: Callable[[int], np.ndarray] = lambda months: np.ones(months + 1)
) -> Reward:
    """A reward of one, at the first month-end in any of the flagged states."""
    never, now, earlier = range(3)
    return Reward(
        lambda memory, _: memory == now,
        weights,
        lambda memory, state: (now if states[state] else never) if memory == never else earlier,
        never,
    )


@dataclass(frozen=True)
class RewardChain:
    """A graph's nodes paired with some rewards' memories.

    The first nodes are the graph's, as they are at the start. Edges are in order of their source.
    """

    rewards: tuple[Reward, ...]
    source: np.ndarray  # (edge,)
    target: np.ndarray  # (edge,)
    edge: np.ndarray  # (edge,): the graph's edge whose probability it has
    readings: np.ndarray  # (node, reward)
    resumed: np.ndarray  # (past, graph's node): the node of someone with that past, in its state

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's source, target and edge in the graph, as the kernels take them."""
        return self.source, self.target, self.edge

    def weights(self, months: int) -> np.ndarray:
        """Each reward's weight at each month-end: (month + 1, reward)."""
        return np.column_stack([reward.weights(months) for reward in self.rewards]).astype(float)

    @cached_property
    def pruned(self) -> "RewardChain":
        """This chain without the edges after which nothing can be counted, such as most deaths."""
        kept = self._leads_to_reading[self.target]
        return replace(
            self, source=self.source[kept], target=self.target[kept], edge=self.edge[kept]
        )

    @cached_property
    def _leads_to_reading(self) -> np.ndarray:
        counts = self.readings.any(axis=1)
        while not counts[sources := self.source[counts[self.target]]].all():
            counts[sources] = True
        return counts

    @cached_property
    def rows(self) -> np.ndarray:
        """The edges that can lead to a reading, four at a time, which saves passes over memory.

        A row has a source, and a twin with the same edges or else itself; whether it is that
        source's first; whether it has at most two targets; and four targets, each with its graph's
        edge. A node past the last fills any gap.
        """
        counts = self._leads_to_reading
        first, alike = np.searchsorted(self.source, np.arange(len(counts) + 1)), defaultdict(list)
        for node in np.flatnonzero(counts):
            leaving = range(first[node], first[node + 1])
            ends = tuple((self.target[e], self.edge[e]) for e in leaving if counts[self.target[e]])
            alike[ends].append(node)
        rows = [
            (twins[0], twins[-1], e == 0, len(ends) <= 2, *filled[2 * e : 2 * e + 8])
            for ends, nodes in alike.items()
            for filled in [np.ravel([*ends, *[(len(counts), 0)] * 4]).tolist()]
            for twins in batched(nodes, 2)
            for e in range(0, len(ends) or 1, 4)
        ]
        return np.array(rows, dtype=np.uint32).reshape(-1, 12)

    @cached_property
    def counted(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes with a reading, reward by reward, and where each reward's start among them."""
        reward, node = np.nonzero(self.readings.T)
        return node.copy(), np.searchsorted(reward, np.arange(len(self.rewards) + 1))


@lru_cache(maxsize=128)
def reward_chain(
    graph: Graph,
    rewards: Sequence[Reward],
    pasts: Sequence[Past] = (),
    starts: tuple[int, ...] | None = None,
) -> RewardChain:
    """Find every pair of a node and memories that a life can reach, from its start or these `pasts`.

    Lives start on any of the graph's nodes, or only on the `starts`. That matters where both the
    node and a memory count the months of a stay, since few of their pairs can then be reached.
    """
    states = graph.state.tolist()
    leaving = [np.flatnonzero(graph.source == node).tolist() for node in range(len(states))]

    def arrive(node: int, memories: Sequence[Hashable]) -> tuple[int, tuple[Hashable, ...]]:
        pairs = zip(rewards, memories, strict=True)
        return node, tuple(reward.update(memory, states[node]) for reward, memory in pairs)

    nodes = [arrive(node, [reward.blank for reward in rewards]) for node in range(len(states))]
    place = {key: i for i, key in enumerate(nodes)}
    seeds = range(len(states)) if starts is None else starts
    resumed = np.zeros((len(pasts), len(states)), dtype=np.int64)
    for row, (state, memories) in zip(resumed, pasts, strict=True):
        for node in (node for node in seeds if states[node] == state):
            row[node] = place.setdefault((node, memories), len(place))
    nodes, edges = list(place), []
    queue = list(dict.fromkeys([*seeds, *resumed[resumed > 0].tolist()]))
    queued = set(queue)
    for source in queue:  # which grows as it is read
        node, memories = nodes[source]
        for edge in leaving[node]:
            key = arrive(int(graph.target[edge]), memories)
            if key not in place:
                place[key] = len(nodes)
                nodes.append(key)
            if place[key] not in queued:
                queued.add(place[key])
                queue.append(place[key])
            edges.append((source, place[key], edge))
        if len(nodes) > _MOST_NODES:
            raise InputError(
                "These waiting periods, caps and pools have too many combinations to follow "
                "together. Shorten them, round the amounts, or value the products one at a time."
            )
    readings = [
        [
            reward.reading(memory, states[node])
            for reward, memory in zip(rewards, memories, strict=True)
        ]
        for node, memories in nodes
    ]
    source, target, edge = np.array(sorted(edges), dtype=np.int64).T.copy()
    return RewardChain(
        tuple(rewards), source, target, edge, np.array(readings, dtype=float), resumed
    )


def occupied(starts: np.ndarray) -> tuple[int, ...] | None:
    """The `starts` of `reward_chain`, from some chances (..., node, draw) of starting on each node."""
    if starts.shape[-2] <= _FEW_NODES:
        return None
    return tuple(np.unique(np.nonzero(starts.any(axis=-1))[-1]).tolist())


def from_start(chain: Chain, rewards: tuple[Reward, ...]) -> RewardChain:
    """The rewards on a chain's graph, for lives that begin at the chain's own start."""
    return reward_chain(chain.graph, rewards, (), occupied(chain.start))
