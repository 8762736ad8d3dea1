"""The backward equations' kernel: the moments of what is still to be counted, from every node."""

from functools import cache
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import WIDTH, aligned_zeros, filled, load, step, store
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.rewards import RewardChain


class Backward:
    """Carries the raw moments of the rewards' totals, up to an `order`, back through the months.

    A `value` holds them as (node + 1, moment, draw), and its last node counts nothing. The `weights` are
    (month + 1, reward). Rewards that have the same number in `totals` are counted as one.
    """

    def __init__(self, expanded: RewardChain, order: int, totals: tuple[int, ...] = ()) -> None:
        self._expanded = expanded
        self._places, self._terms = _expansion(totals or tuple(range(len(expanded.rewards))), order)
        self.moments = int(self._places[-1].max()) + 1

    def at_the_end(self, draws: int) -> np.ndarray:
        """The moments at the last month-end, when nothing is left to count."""
        return np.zeros((len(self._expanded.readings) + 1, self.moments, draws))

    def sweep(
        self, value: np.ndarray, chain: Chain, weights: np.ndarray, low: int, high: int
    ) -> np.ndarray:
        """The moments of what is counted after month-end `low`, from their `value` after `high`."""
        if low == high:
            return value
        steps = (chain.probability, chain.segment[low:high], self._expanded.rows)
        counting = (self._expanded.readings, *self._expanded.counted, self._terms)
        return _sweep(value, *steps, weights[low : high + 1], *counting)

    def picked(self, value: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The moments at some `nodes`, with this month-end counted too, by its `weights` (reward,)."""
        found, paid = value[nodes], self._expanded.readings[nodes] * weights
        for reward, high, low, power, times in self._terms[weights[self._terms[:, 0]] != 0]:
            lower = 1.0 if low < 0 else found[:, low]
            found[:, high] += times * paid[:, reward, None] ** power * lower
        return found

    def unpacked(self, values: np.ndarray) -> list[np.ndarray]:
        """The means as (life, reward, draw), the mean products as (life, reward, reward, draw), ..."""
        return [values[:, place] for place in self._places]


def cumulants_of(raw: list[np.ndarray]) -> list[np.ndarray]:
    """The cumulants of some `Backward.unpacked` raw moments, to an order of at most 3."""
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
def _sweep(
    value: np.ndarray,
    probability: np.ndarray,
    segment: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    reading: np.ndarray,
    counted: np.ndarray,
    firsts: np.ndarray,
    terms: np.ndarray,
) -> np.ndarray:
    """Carry the moments in `value` back through the months of `segment`.

    A vector of draws at a time goes through all the months, so that a capped chain stays in cache.
    Where the draws are too few to fill a vector, several moments share one.
    """
    (nodes, moments, draws), width = value.shape, WIDTH
    while width >= 2 * draws:
        width //= 2
    vectors = -(-moments * width // WIDTH)
    shape = (nodes, vectors * WIDTH // width, width)
    later = aligned_zeros(nodes * vectors).reshape(shape)
    earlier = aligned_zeros(nodes * vectors).reshape(shape)
    found, chances = np.empty(value.shape), aligned_zeros(probability.shape[1])
    for low in range(0, draws, width):
        lanes, loaded = min(width, draws - low), -1
        for i in range(nodes):
            for k in range(moments):
                for d in range(lanes):
                    later[i, k, d] = value[i, k, low + d]
        for month in range(len(segment), 0, -1):
            if segment[month - 1] != loaded:
                loaded = segment[month - 1]
                for e in range(len(chances)):
                    for first in range(0, WIDTH, width):
                        for d in range(lanes):
                            chances[e, first + d] = probability[loaded, e, low + d]
            _count(later, weights, month, reading, counted, firsts, terms)
            _month_back(earlier, later, vectors, chances, rows)
            later, earlier = earlier, later
        for i in range(nodes):
            for k in range(moments):
                for d in range(lanes):
                    found[i, k, low + d] = later[i, k, d]
    return found


@step
def _count(
    value: np.ndarray,
    weights: np.ndarray,
    month: int,
    reading: np.ndarray,
    counted: np.ndarray,
    firsts: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Add one month-end's readings to the totals whose moments are in `value`."""
    _, moments, width = value.shape
    for t in range(len(terms)):
        reward, high, low, power = terms[t, 0], terms[t, 1], terms[t, 2], terms[t, 3]
        weight = weights[month, reward]
        if weight == 0:
            continue
        for n in range(firsts[reward], firsts[reward + 1]):
            i, amount = counted[n], float(terms[t, 4])
            for _ in range(power):
                amount *= weight * reading[i, reward]
            if width == WIDTH:
                lower = filled(1.0) if low < 0 else load(value, i * moments + low)
                store(value, i * moments + high, load(value, i * moments + high) + amount * lower)
            else:
                for d in range(width):
                    value[i, high, d] += amount * (1.0 if low < 0 else value[i, low, d])


@step
def _month_back(
    out: np.ndarray, v: np.ndarray, vectors: int, chances: np.ndarray, rows: np.ndarray
) -> None:
    """One month's step along the `RewardChain.rows`, with so many `vectors` for each node."""
    for row in range(len(rows)):
        i, twin = rows[row, 0] * vectors, rows[row, 1] * vectors
        first, few = rows[row, 2], rows[row, 3]
        a, p, b, q = rows[row, 4] * vectors, rows[row, 5], rows[row, 6] * vectors, rows[row, 7]
        c, r, e, s = rows[row, 8] * vectors, rows[row, 9], rows[row, 10] * vectors, rows[row, 11]
        for k in range(vectors):
            total = load(chances, p) * load(v, a + k) + load(chances, q) * load(v, b + k)
            if not few:
                total += load(chances, r) * load(v, c + k)
                total += load(chances, s) * load(v, e + k)
            if not first:
                total += load(out, i + k)
            store(out, i + k, total)
            if twin != i:
                store(out, twin + k, total)
