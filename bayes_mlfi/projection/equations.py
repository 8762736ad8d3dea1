"""The forward and backward equations of a chain with meters on it."""

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.meters import Ledger, Meter, ledger_of


def readings(chain: Chain, meters: tuple[Meter, ...]) -> np.ndarray:
    """(month + 1, meter, draw): each meter's expected reading at each month-end, unweighted."""
    ledger = ledger_of(chain.graph, meters)
    return _forward(*steps_of(chain, ledger), chain.start)


def totals(chain: Chain, meters: tuple[Meter, ...]) -> np.ndarray:
    """(meter, draw): each meter's expected total over a life."""
    sums = []
    for meter in meters:  # one at a time, since together their memories multiply
        sums.append(meter.weights(len(chain.segment)) @ readings(chain, (meter,))[:, 0])
    return np.array(sums)


def prospects(
    chain: Chain, ledger: Ledger, months: np.ndarray, nodes: np.ndarray, *, squares: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of what is still to be counted, for lives at these month-ends and ledger nodes.

    That month-end's own reading is included. Gives the means as (life, meter, draw), and if
    `squares` the mean products as (life, meter, meter, draw).
    """
    k = len(ledger.meters)
    left, right = (i.copy() for i in np.triu_indices(k if squares else 0))
    weights = ledger.weights(len(chain.segment))
    moments = _backward(*steps_of(chain, ledger), weights, left, right, months, nodes)
    products = np.zeros((len(nodes), k * squares, k * squares, moments.shape[-1]))
    products[:, left, right] = products[:, right, left] = moments[:, k:]
    return moments[:, :k], products


def spread(chain: Chain, meters: tuple[Meter, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The mean (meter, draw) and covariance (meter, meter, draw) of one life's totals."""
    nodes = np.arange(len(chain.start))
    ledger = ledger_of(chain.graph, meters)
    means, products = prospects(chain, ledger, np.zeros_like(nodes), nodes, squares=True)
    mean = np.einsum("nd,nkd->kd", chain.start, means)
    return mean, np.einsum("nd,nkld->kld", chain.start, products) - mean[:, None] * mean


def steps_of(chain: Chain, ledger: Ledger) -> tuple[np.ndarray, ...]:
    """The arguments that every kernel starts with."""
    edges = (ledger.source, ledger.target, ledger.edge)
    return (chain.probability, chain.segment, *edges, ledger.readings)


@kernel
def _forward(
    probability: np.ndarray,
    segment: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    edge: np.ndarray,
    reading: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Carry `start` (graph node, draw) through the months; gives (month + 1, meter, draw)."""
    (nodes, meters), draws = reading.shape, start.shape[1]
    expected = np.zeros((len(segment) + 1, meters, draws))
    mass, moved = np.zeros((nodes, draws)), np.zeros((nodes, draws))
    for i in range(len(start)):
        for d in range(draws):
            mass[i, d] = start[i, d]
    for month in range(len(segment) + 1):
        for i in range(nodes):
            for k in range(meters):
                value = reading[i, k]
                if value != 0:
                    for d in range(draws):
                        expected[month, k, d] += value * mass[i, d]
        if month < len(segment):
            moved[:] = 0.0
            step = probability[segment[month]]
            for e in range(len(edge)):
                i, j, p = source[e], target[e], edge[e]
                for d in range(draws):
                    moved[j, d] += mass[i, d] * step[p, d]
            mass, moved = moved, mass
    return expected


@kernel
def _backward(
    probability: np.ndarray,
    segment: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    edge: np.ndarray,
    reading: np.ndarray,
    weights: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    months: np.ndarray,
    nodes: np.ndarray,
) -> np.ndarray:
    """(life, moment, draw): each meter's mean, then the products of meters `left` and `right`."""
    meters, draws = reading.shape[1], probability.shape[2]
    shape = (len(reading), meters + len(left), draws)
    value, earlier = np.zeros(shape), np.zeros(shape)
    found = np.empty((len(nodes), shape[1], draws))
    for month in range(len(segment), -1, -1):
        for i in range(len(reading)):
            for pair in range(len(left)):  # (a + X)(b + Y), while the means are still X's and Y's
                x, y, xy = left[pair], right[pair], meters + pair
                a, b = weights[month, x] * reading[i, x], weights[month, y] * reading[i, y]
                if a != 0 or b != 0:
                    for d in range(draws):
                        earlier[i, xy, d] = a * b + a * value[i, y, d] + b * value[i, x, d]
                    for d in range(draws):
                        value[i, xy, d] += earlier[i, xy, d]
            for k in range(meters):
                a = weights[month, k] * reading[i, k]
                if a != 0:
                    for d in range(draws):
                        value[i, k, d] += a
        for life in range(len(nodes)):
            if months[life] == month:
                for k in range(shape[1]):
                    for d in range(draws):
                        found[life, k, d] = value[nodes[life], k, d]
        if month > 0:
            earlier[:] = 0.0
            step = probability[segment[month - 1]]
            for e in range(len(edge)):
                i, j, p = source[e], target[e], edge[e]
                for k in range(shape[1]):
                    for d in range(draws):
                        earlier[i, k, d] += step[p, d] * value[j, k, d]
            value, earlier = earlier, value
    return found
