"""The forward and backward equations of a chain with rewards on it."""

from dataclasses import replace
from functools import cache
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.rewards import Reward, RewardChain, reward_chain


def readings(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """(month + 1, reward, draw): each reward's expected reading at each month-end, unweighted."""
    expanded = reward_chain(chain.graph, rewards)
    return _forward(*steps_of(chain, expanded), chain.start)[0]


def totals(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """(reward, draw): each reward's expected total over a life."""
    sums = []
    for reward in rewards:  # one at a time, since together their memories multiply
        sums.append(reward.weights(len(chain.segment)) @ readings(chain, (reward,))[:, 0])
    return np.array(sums)


def prospects(
    chain: Chain, expanded: RewardChain, months: np.ndarray, nodes: np.ndarray, order: int = 1
) -> list[np.ndarray]:
    """The moments of what is still to be counted, for lives at these month-ends and expanded nodes.

    That month-end's own reading is included. Gives the means as (life, reward, draw), then the mean
    products as (life, reward, reward, draw), and so on up to `order`.
    """
    places, terms = _expansion(len(expanded.rewards), order)
    weights, count = expanded.weights(len(chain.segment)), places[-1].max() + 1
    steps = (chain.probability, chain.segment, expanded.pairs, expanded.readings)
    moments = _backward(*steps, weights, terms, count, months, nodes)
    return [moments[:, place] for place in places]


def cumulants(
    chain: Chain, rewards: tuple[Reward, ...], starts: np.ndarray, order: int
) -> list[np.ndarray]:
    """Of one life's totals, from each of `starts` (start, node, draw), to an `order` of 2 or 3.

    Gives the mean as (start, reward, draw), and each higher cumulant with another axis of rewards.
    """
    nodes = np.flatnonzero(starts.any(axis=(0, 2)))
    raw = prospects(chain, reward_chain(chain.graph, rewards), np.zeros_like(nodes), nodes, order)
    mean, square, *cube = (np.einsum("snd,n...d->s...d", starts[:, nodes], one) for one in raw)
    outer = mean[:, :, None] * mean[:, None]
    found = [mean, square - outer]
    if cube:
        mixed = mean[:, :, None, None] * (square - 2 / 3 * outer)[:, None]
        found.append(cube[0] - mixed - mixed.swapaxes(1, 2) - mixed.swapaxes(1, 3))
    return found


def covariance(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """(reward, reward, draw): the covariance of one life's totals."""
    return cumulants(chain, rewards, chain.start[None], 2)[1][0]


def covariance_by_span(chain: Chain, rewards: tuple[Reward, ...], span: int) -> np.ndarray:
    """(span, reward, reward, draw): the covariance of what is counted in each `span` of months."""
    expanded, months = reward_chain(chain.graph, rewards), len(chain.segment)
    (places, terms), weights = _expansion(len(rewards), 2), expanded.weights(months)
    nodes, count = np.arange(len(expanded.readings)), places[1].max() + 1
    mass, found = chain.start, []
    for low in range(0, months, span):
        part = replace(chain, segment=chain.segment[low : low + span])
        own = weights[low : low + span + 1].copy()
        own[0] = 0.0  # that month-end belongs to the span before
        steps = (part.probability, part.segment, expanded.pairs, expanded.readings)
        moments = _backward(*steps, own, terms, count, np.zeros_like(nodes), nodes)
        moments = np.einsum("nd,nkd->kd", mass, moments[: len(mass)])
        mean = moments[places[0]]
        found.append(moments[places[1]] - mean[:, None] * mean)
        mass = _forward(*steps_of(part, expanded), mass)[1]
    return np.array(found)


@cache
def _expansion(rewards: int, order: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Where each product of totals is kept, and the binomial terms of adding to one total.

    Adding a to X adds C(n, j) a^j E[X^(n - j) Y] to E[X^n Y]. A term's row has the reward, the place
    added to, the place read (-1 for the constant), j and C(n, j). High powers come first, so that
    they read the lower ones before those change.
    """
    degrees = range(1, order + 1)
    kept = [one for n in degrees for one in combinations_with_replacement(range(rewards), n)]
    place = {(): -1} | {one: i for i, one in enumerate(kept)}
    places = [
        np.reshape(
            [place[tuple(sorted(i))] for i in product(range(rewards), repeat=n)], [rewards] * n
        )
        for n in degrees
    ]
    terms = [
        (k, place[one], place[one[: one.index(k)] + one[one.index(k) + j :]], j, comb(n, j))
        for k in range(rewards)
        for one in reversed(kept)
        for n in [one.count(k)]
        for j in range(1, n + 1)
    ]
    return places, np.array(terms)


def steps_of(chain: Chain, expanded: RewardChain) -> tuple[np.ndarray, ...]:
    """The arguments that a kernel which runs forward starts with."""
    edges = (expanded.source, expanded.target, expanded.edge)
    return (chain.probability, chain.segment, *edges, expanded.readings)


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

    Gives the expected readings, (month + 1, reward, draw), and the last chances, (node, draw).
    """
    (nodes, rewards), draws = reading.shape, start.shape[1]
    expected = np.zeros((len(segment) + 1, rewards, draws))
    mass, moved = np.zeros((nodes, draws)), np.zeros((nodes, draws))
    for i in range(len(start)):
        for d in range(draws):
            mass[i, d] = start[i, d]
    for month in range(len(segment) + 1):
        for i in range(nodes):
            for k in range(rewards):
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
                reward, high, low = terms[t, 0], terms[t, 1], terms[t, 2]
                amount = weights[month, reward] * reading[i, reward]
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
