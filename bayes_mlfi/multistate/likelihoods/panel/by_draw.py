"""The likelihood of `by_matrix` under many draws at once, one in each lane, with no gradient.

Weighting and scoring need thousands of values. Every draw takes the same steps, so they go through
them together, and their series share the L of the fastest.
"""

from collections.abc import Sequence

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import WIDTH, filled, largest, load, step, store
from bayes_mlfi.multistate.likelihoods.panel.by_matrix import (
    MOST_TERMS,
    REACH,
    Matrices,
    poisson_terms,
)

_MOST_BYTES = 2e8  # for each core
_LARGEST_LOG_RATE = 10.0  # a larger L would cost the other lanes their digits
_SMALLEST_CHANCE = 1e-250  # above this, underflow has surely cost no digits


def has_room(data: Matrices) -> bool:
    """Whether the matrices and episodes of a vector of draws take little enough memory."""
    return 8 * WIDTH * (len(data.length) * len(data.nodes) ** 2 + len(data.begin)) <= _MOST_BYTES


def episodes(data: Matrices, terms: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """The episodes' log-likelihoods under up to `WIDTH` draws: (episode, draw).

    Those that need the care of `by_matrix`, at extreme rates or in very long episodes, are NaN.
    """
    logs = np.zeros((len(data.period), len(data.links), WIDTH))
    for lane, (effects, levels, _) in enumerate(terms):
        logs[..., lane] = data.rows @ effects.T + levels[:, data.period].T
    extreme = ~(logs < _LARGEST_LOG_RATE).all(axis=(0, 1))
    logs[..., extreme] = 0
    nodes = len(data.nodes)
    matrices = np.empty(len(data.length) * nodes**2 * WIDTH)
    chances = np.empty((len(data.begin), WIDTH))
    _step_matrices(np.exp(logs).ravel(), *data[2:6], nodes, matrices)
    _forward(
        matrices, data.episode_first, data.begin, data.matrix, data.seen, nodes, chances.ravel()
    )
    chances[chances < _SMALLEST_CHANCE] = np.nan
    chances[:, extreme] = np.nan
    return np.log(chances, out=chances)[:, : len(terms)]


@kernel
def _step_matrices(
    rates: np.ndarray,
    links: np.ndarray,
    cell_first: np.ndarray,
    length: np.ndarray,
    entered: np.ndarray,
    n: int,
    matrices: np.ndarray,
) -> None:
    """Fill `matrices` (matrix, node x node) from `rates` (cell, transition), both in vectors of lanes."""
    size, most = n * n, MOST_TERMS + n
    powers, poisson = np.empty((most + 2) * size * WIDTH), np.empty(most)
    for c in range(len(cell_first) - 1):
        fastest = _first_powers(rates, c * len(links), links, n, powers)
        longest = min(fastest * length[cell_first[c + 1] - 1], REACH)
        for k in range(2, poisson_terms(longest, poisson, n)[0]):
            _multiply(powers, (k - 1) * size, size, k * size, n)
        for m in range(cell_first[c], cell_first[c + 1]):
            terms, halvings = poisson_terms(fastest * length[m], poisson, n)
            here, there = most * size, (most + 1) * size
            for a in range(size):
                total = filled(0.0)
                for k in range(terms if entered[m] < 0 else 0):
                    total += load(powers, k * size + a) * poisson[k]
                store(powers, here + a, total)
            for _ in range(halvings):
                _multiply(powers, here, here, there, n)
                here, there = there, here
            for t in range(len(links) if entered[m] >= 0 else 0):
                if links[t, 2] == entered[m]:
                    rate = load(rates, c * len(links) + t)
                    store(powers, here + links[t, 0] * n + links[t, 3], rate)
            for a in range(size):
                store(matrices, m * size + a, load(powers, here + a))


@step
def _first_powers(
    rates: np.ndarray, at: int, links: np.ndarray, n: int, powers: np.ndarray
) -> float:
    """Fill in the identity and B, from the cell whose rates start `at` a place. Gives L."""
    size, fastest = n * n, 1e-300
    for a in range(2 * size):
        store(powers, a, 0.0)
    for t in range(len(links)):
        diagonal = size + links[t, 0] * (n + 1)
        store(powers, diagonal, load(powers, diagonal) + load(rates, at + t))
        fastest = max(fastest, largest(load(powers, diagonal)))
        if links[t, 1] >= 0:
            store(powers, size + links[t, 0] * n + links[t, 1], load(rates, at + t))
    for a in range(size):
        share = load(powers, size + a) / fastest
        store(powers, size + a, share if a % (n + 1) else filled(1.0) - share)
        store(powers, a, 0.0 if a % (n + 1) else 1.0)
    return fastest


@step
def _multiply(stack: np.ndarray, left: int, right: int, out: int, n: int) -> None:
    """Multiply the matrices that start at `left` and `right` in `stack`, into the one at `out`."""
    for i in range(n):
        for j in range(n):
            total = filled(0.0)
            for k in range(n):
                total += load(stack, left + i * n + k) * load(stack, right + k * n + j)
            store(stack, out + i * n + j, total)


@kernel
def _forward(
    matrices: np.ndarray,
    episode_first: np.ndarray,
    begin: np.ndarray,
    matrix: np.ndarray,
    seen: np.ndarray,
    n: int,
    chances: np.ndarray,
) -> None:
    """Fill `chances` with each episode's likelihood, by the forward algorithm.

    A step reads only the rows and columns that the records leave open.
    """
    forward = np.empty(2 * n * WIDTH)
    for e in range(len(begin)):
        here, there, before, chance = 0, n, 1 << begin[e], filled(1.0)
        store(forward, begin[e], chance)
        for s in range(episode_first[e], episode_first[e + 1]):
            chance = filled(0.0)
            for j in range(n):
                total = filled(0.0)
                for i in range(n if seen[s] >> j & 1 else 0):
                    if before >> i & 1:
                        entry = load(matrices, (matrix[s] * n + i) * n + j)
                        total += load(forward, here + i) * entry
                store(forward, there + j, total)
                chance += total
            here, there, before = there, here, seen[s]
        store(chances, e, chance)
