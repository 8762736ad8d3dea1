"""The forward equations' kernel, which carries each node's probability through a chain's months.

Occupancy, expected rewards, the flows between states and the mix among survivors all come from it.
"""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.projection.chain import Chain

type Edges = tuple[np.ndarray, np.ndarray, np.ndarray]

_NO_FLOWS = np.zeros(0, dtype=np.int64)


class Forward(NamedTuple):
    """What one pass forward through a chain finds."""

    expected: np.ndarray  # (month + 1, reading, draw): each reading's mean at each month-end
    flows: np.ndarray  # (month, flow, draw): the chance of taking one of a flow's edges
    last: np.ndarray  # (node, draw): the probabilities at the last month-end


def carry_forward(
    chain: Chain,
    readings: np.ndarray,
    edges: Edges | None = None,
    *,
    flow_of_edge: np.ndarray = _NO_FLOWS,
    flows: int = 0,
    floor: float = 0.0,
    conditional: bool = False,
) -> Forward:
    """Carry the chain's start through its months.

    Parameters
    ----------
    readings
        (node, reading): the values to average at each month-end. Nodes past the start's begin empty.
    edges
        Each one's source, its target, and the edge of the chain's graph whose probability it has.
        By default they are the graph's.
    flow_of_edge, flows
        (edge,): which of so many `flows` each edge counts towards, or -1 for none.
    floor
        The least probability that any node is given at a month-end.
    conditional
        Whether to condition on having kept to the `edges`, by scaling the probabilities to sum to one
        after each month. They then never underflow, however few people are left.
    """
    if edges is None:
        edges = (chain.graph.source, chain.graph.target, np.arange(len(chain.graph.source)))
    steps = (chain.probability, chain.segment, *edges, chain.start)
    return Forward(*_forward(*steps, readings, flow_of_edge, flows, floor, conditional))


@kernel
def _forward(
    probability: np.ndarray,
    segment: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    edge: np.ndarray,
    start: np.ndarray,
    readings: np.ndarray,
    flow_of_edge: np.ndarray,
    flows: int,
    floor: float,
    conditional: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Forward`. Every innermost loop is over the draws, so that it vectorises."""
    nodes, months, draws = len(readings), len(segment), start.shape[1]
    expected = np.zeros((months + 1, readings.shape[1], draws))
    flowed = np.zeros((months, flows, draws))
    mass, moved, total = np.zeros((nodes, draws)), np.zeros((nodes, draws)), np.zeros(draws)
    nonzero = _nonzero(readings)
    for i in range(len(start)):
        for d in range(draws):
            mass[i, d] = start[i, d]
    for month in range(months + 1):
        if floor > 0:
            for i in range(nodes):
                for d in range(draws):
                    mass[i, d] = max(mass[i, d], floor)
        for n in range(len(nonzero)):
            i, k = nonzero[n, 0], nonzero[n, 1]
            value = readings[i, k]
            for d in range(draws):
                expected[month, k, d] += value * mass[i, d]
        if month == months:
            break
        moved[:] = 0.0
        step = probability[segment[month]]
        for e in range(len(edge)):
            i, j, p = source[e], target[e], edge[e]
            for d in range(draws):
                moved[j, d] += mass[i, d] * step[p, d]
        for e in range(len(flow_of_edge)):
            i, k, p = source[e], flow_of_edge[e], edge[e]
            if k >= 0:
                for d in range(draws):
                    flowed[month, k, d] += mass[i, d] * step[p, d]
        if conditional:
            total[:] = 0.0
            for i in range(nodes):
                for d in range(draws):
                    total[d] += moved[i, d]
            for i in range(nodes):
                for d in range(draws):
                    moved[i, d] /= total[d]
        mass, moved = moved, mass
    return expected, flowed, mass


@kernel
def _nonzero(table: np.ndarray) -> np.ndarray:
    """The row and column of each entry that is not zero, as (entry, 2)."""
    places, count = np.empty((table.size, 2), np.int64), 0
    for i in range(table.shape[0]):
        for k in range(table.shape[1]):
            if table[i, k] != 0:
                places[count, 0], places[count, 1] = i, k
                count += 1
    return places[:count]
