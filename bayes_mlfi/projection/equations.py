"""The forward and backward equations of a chain with meters on it."""

from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.meters import Ledger, Meter, ledger_of


def readings(chain: Chain, meters: tuple[Meter, ...]) -> np.ndarray:
    """(month + 1, meter, draw): each meter's expected reading at each month-end, unweighted."""
    ledger = ledger_of(chain.graph, meters)
    return _forward(*steps_of(chain, ledger), chain.start)[0]


def totals(chain: Chain, meters: tuple[Meter, ...]) -> np.ndarray:
    """(meter, draw): each meter's expected total over a life."""
    sums = []
    for meter in meters:  # one at a time, since together their memories multiply
        sums.append(meter.weights(len(chain.segment)) @ readings(chain, (meter,))[:, 0])
    return np.array(sums)


def prospects(
    chain: Chain, ledger: Ledger, months: np.ndarray, nodes: np.ndarray, order: int = 1
) -> list[np.ndarray]:
    """The moments of what is still to be counted, for lives at these month-ends and ledger nodes.

    That month-end's own reading is included. Gives the means as (life, meter, draw), then the mean
    products as (life, meter, meter, draw), and so on up to `order`.
    """
    places, terms = _expansion(len(ledger.meters), order)
    weights, count = ledger.weights(len(chain.segment)), places[-1].max() + 1
    steps = (chain.probability, chain.segment, ledger.pairs, ledger.readings)
    moments = _backward(*steps, weights, terms, count, months, nodes)
    return [moments[:, place] for place in places]


def cumulants(
    chain: Chain, meters: tuple[Meter, ...], starts: np.ndarray, order: int
) -> list[np.ndarray]:
    """Of one life's totals, from each of `starts` (start, node, draw), to an `order` of 2 or 3.

    Gives the mean as (start, meter, draw), and each higher cumulant with another axis of meters.
    """
    nodes = np.flatnonzero(starts.any(axis=(0, 2)))
    raw = prospects(chain, ledger_of(chain.graph, meters), np.zeros_like(nodes), nodes, order)
    mean, square, *cube = (np.einsum("snd,n...d->s...d", starts[:, nodes], one) for one in raw)
    outer = mean[:, :, None] * mean[:, None]
    found = [mean, square - outer]
    if cube:
        mixed = mean[:, :, None, None] * (square - 2 / 3 * outer)[:, None]
        found.append(cube[0] - mixed - mixed.swapaxes(1, 2) - mixed.swapaxes(1, 3))
    return found


def covariance(chain: Chain, meters: tuple[Meter, ...]) -> np.ndarray:
    """(meter, meter, draw): the covariance of one life's totals."""
    return cumulants(chain, meters, chain.start[None], 2)[1][0]


def covariance_by_span(chain: Chain, meters: tuple[Meter, ...], span: int) -> np.ndarray:
    """(span, meter, meter, draw): the covariance of what is counted in each `span` of months."""
    ledger, months = ledger_of(chain.graph, meters), len(chain.segment)
    (places, terms), weights = _expansion(len(meters), 2), ledger.weights(months)
    nodes, count = np.arange(len(ledger.readings)), places[1].max() + 1
    mass, found = chain.start, []
    for low in range(0, months, span):
        part = replace(chain, segment=chain.segment[low : low + span])
        own = weights[low : low + span + 1].copy()
        own[0] = 0.0  # that month-end belongs to the span before
        steps = (part.probability, part.segment, ledger.pairs, ledger.readings)
        moments = _backward(*steps, own, terms, count, np.zeros_like(nodes), nodes)
        moments = np.einsum("nd,nkd->kd", mass, moments[: len(mass)])
        mean = moments[places[0]]
        found.append(moments[places[1]] - mean[:, None] * mean)
        mass = _forward(*steps_of(part, ledger), mass)[1]
    return np.array(found)


@cache
def _expansion(meters: int, order: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Where each product of totals is kept, and the binomial terms of adding to one total.

    Adding a to X adds C(n, j) a^j E[X^(n - j) Y] to E[X^n Y]. A term's row has the meter, the place
    added to, the place read (-1 for the constant), j and C(n, j). High powers come first, so that
    they read the lower ones before those change.
    """
    degrees = range(1, order + 1)
    kept = [one for n in degrees for one in combinations_with_replacement(range(meters), n)]
    place = {(): -1} | {one: i for i, one in enumerate(kept)}
    places = [
        np.reshape(
            [place[tuple(sorted(i))] for i in product(range(meters), repeat=n)], [meters] * n
        )
        for n in degrees
    ]
    terms = [
        (k, place[one], place[one[: one.index(k)] + one[one.index(k) + j :]], j, comb(n, j))
        for k in range(meters)
        for one in reversed(kept)
        for n in [one.count(k)]
        for j in range(1, n + 1)
    ]
    return places, np.array(terms)


def steps_of(chain: Chain, ledger: Ledger) -> tuple[np.ndarray, ...]:
    """The arguments that a kernel which runs forward starts with."""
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
) -> tuple[np.ndarray, np.ndarray]:
    """Carry `start` (node, draw) through the months. Nodes past its last start empty.

    Gives the expected readings, (month + 1, meter, draw), and the last chances, (node, draw).
    """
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
    return expected, mass


@kernel
def _backward(
    probability: np.ndarray,
    segment: np.ndarray,
    pairs: np.ndarray,
    reading: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    moments: int,
    months: np.ndarray,
    nodes: np.ndarray,
) -> np.ndarray:
    """(life, moment, draw), with the moments and `terms` that `_expansion` describes."""
    draws = probability.shape[2]
    shape = (len(reading) + 1, moments, draws)
    value, earlier = np.zeros(shape), np.zeros(shape)
    found = np.empty((len(nodes), moments, draws))
    for month in range(len(segment), -1, -1):
        for i in range(len(reading)):
            for t in range(len(terms)):
                meter, high, low = terms[t, 0], terms[t, 1], terms[t, 2]
                amount = weights[month, meter] * reading[i, meter]
                if amount == 0:
                    continue
                amount = terms[t, 4] * amount ** terms[t, 3]
                if low < 0:
                    for d in range(draws):
                        value[i, high, d] += amount
                else:
                    for d in range(draws):
                        value[i, high, d] += amount * value[i, low, d]
        for life in range(len(nodes)):
            if months[life] == month:
                for k in range(moments):
                    for d in range(draws):
                        found[life, k, d] = value[nodes[life], k, d]
        if month > 0:
            step = probability[segment[month - 1]]
            for row in range(len(pairs)):
                i, a, p = pairs[row, 0], pairs[row, 2], pairs[row, 3]
                b, q = pairs[row, 4], pairs[row, 5]
                for k in range(moments):
                    if pairs[row, 1]:
                        for d in range(draws):
                            earlier[i, k, d] = (
                                step[p, d] * value[a, k, d] + step[q, d] * value[b, k, d]
                            )
                    else:
                        for d in range(draws):
                            earlier[i, k, d] += (
                                step[p, d] * value[a, k, d] + step[q, d] * value[b, k, d]
                            )
            value, earlier = earlier, value
    return found
