"""The backward equations' kernel: the moments of what is still to be counted, from every node."""

from functools import cache
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.rewards import RewardChain

_FEW_DRAWS = 32  # below this, the inner loops run over moments and draws together


class Backward:
    """Carries the raw moments of the rewards' totals, up to an `order`, back through the months.

    A value is (node + 1, moment, draw), and its last node counts nothing. The `weights` are
    (month + 1, reward). Rewards that have the same number in `totals` are counted as one.
    """

    def __init__(self, expanded: RewardChain, order: int, totals: tuple[int, ...] = ()) -> None:
        self._expanded = expanded
        self._places, self._terms = _expansion(totals or tuple(range(len(expanded.rewards))), order)
        self.moments = int(self._places[-1].max()) + 1

    def at_the_end(self, draws: int) -> np.ndarray:
        """The value when nothing is left to count."""
        return np.zeros((len(self._expanded.readings) + 1, self.moments, draws))

    def sweep(
        self, value: np.ndarray, chain: Chain, weights: np.ndarray, low: int, high: int
    ) -> np.ndarray:
        """From what is counted after month-end `high` to what is after `low`. `value` is used up."""
        steps = (chain.probability, chain.segment[low:high], self._expanded.rows)
        return _sweep(value, *steps, self._expanded.readings, weights[low : high + 1], self._terms)

    def picked(self, value: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The value at some `nodes`, with their own month-end counted by its `weights` (reward,)."""
        found = value[nodes]
        _count(found, self._expanded.readings[nodes], weights, self._terms)
        return found

    def unpacked(self, values: np.ndarray) -> list[np.ndarray]:
        """The means as (life, reward, draw), the mean products as (life, reward, reward, draw), ..."""
        return [values[:, place] for place in self._places]


def cumulants_of(raw: list[np.ndarray]) -> list[np.ndarray]:
    """From `Backward.unpacked` moments, to an order of at most 3."""
    mean, *higher = raw
    if not higher:
        return raw
    outer = mean[:, :, None] * mean[:, None]
    found = [mean, higher[0] - outer]
    if higher[1:]:
        mixed = mean[:, :, None, None] * (higher[0] - 2 / 3 * outer)[:, None]
        found.append(higher[1] - mixed - mixed.swapaxes(1, 2) - mixed.swapaxes(1, 3))
    return found


@cache
def _expansion(totals: tuple[int, ...], order: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Where each product of totals is kept, and the binomial terms of adding to one total.

    Adding a to X adds C(n, j) a^j E[X^(n - j) Y] to E[X^n Y]. A term's row has the reward, the place
    added to, the place read (-1 for the constant), j and C(n, j). High powers come first, so that
    they read the lower ones before those change.
    """
    rewards, degrees = max(totals) + 1, range(1, order + 1)
    kept = [one for n in degrees for one in combinations_with_replacement(range(rewards), n)]
    place = {(): -1} | {one: i for i, one in enumerate(kept)}
    places = [
        np.reshape(
            [place[tuple(sorted(i))] for i in product(range(rewards), repeat=n)], [rewards] * n
        )
        for n in degrees
    ]
    terms = [
        (reward, place[one], place[one[: one.index(k)] + one[one.index(k) + j :]], j, comb(n, j))
        for reward, k in enumerate(totals)
        for one in reversed(kept)
        for n in [one.count(k)]
        for j in range(1, n + 1)
    ]
    return places, np.array(terms)


@kernel
def _count(value: np.ndarray, reading: np.ndarray, weights: np.ndarray, terms: np.ndarray) -> None:
    """Add one month-end's readings to the totals whose moments are in `value`."""
    draws = value.shape[2]
    for t in range(len(terms)):
        reward, high, low, power = terms[t, 0], terms[t, 1], terms[t, 2], terms[t, 3]
        for i in range(len(reading) if weights[reward] != 0 else 0):
            if reading[i, reward] == 0:
                continue
            amount = float(terms[t, 4])
            for _ in range(power):
                amount *= weights[reward] * reading[i, reward]
            if low < 0:
                for d in range(draws):
                    value[i, high, d] += amount
            else:
                for d in range(draws):
                    value[i, high, d] += amount * value[i, low, d]


@kernel
def _sweep(
    value: np.ndarray,
    probability: np.ndarray,
    segment: np.ndarray,
    rows: np.ndarray,
    reading: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    nodes, moments, draws = value.shape
    together = moments if draws < _FEW_DRAWS else 1
    shape = (nodes, moments // together, together * draws)
    earlier, step, loaded = np.zeros_like(value), np.empty((probability.shape[1], shape[2])), -1
    for month in range(len(segment), 0, -1):
        _count(value, reading, weights[month], terms)
        if segment[month - 1] != loaded:
            loaded = segment[month - 1]
            for e in range(len(step)):
                for k in range(together):
                    for d in range(draws):
                        step[e, k * draws + d] = probability[loaded, e, d]
        _step(earlier.reshape(shape), value.reshape(shape), step, rows)
        value, earlier = earlier, value
    return value


@kernel
def _step(out: np.ndarray, v: np.ndarray, step: np.ndarray, rows: np.ndarray) -> None:
    """One month back, along the `RewardChain.rows`."""
    width = v.shape[2]
    for row in range(len(rows)):
        i, first, few = rows[row, 0], rows[row, 1], rows[row, 2]
        a, p, b, q = rows[row, 3], rows[row, 4], rows[row, 5], rows[row, 6]
        c, r, e, s = rows[row, 7], rows[row, 8], rows[row, 9], rows[row, 10]
        for k in range(v.shape[1]):
            if first and few:
                for d in range(width):
                    out[i, k, d] = step[p, d] * v[a, k, d] + step[q, d] * v[b, k, d]
            elif first:
                for d in range(width):
                    two = step[p, d] * v[a, k, d] + step[q, d] * v[b, k, d]
                    out[i, k, d] = two + step[r, d] * v[c, k, d] + step[s, d] * v[e, k, d]
            else:
                for d in range(width):
                    two = step[p, d] * v[a, k, d] + step[q, d] * v[b, k, d]
                    out[i, k, d] += two + step[r, d] * v[c, k, d] + step[s, d] * v[e, k, d]
