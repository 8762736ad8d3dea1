"""The panel likelihood where many steps share a matrix, as when dates are in months.

It serves models without latent states. `nodes` is a tuple as long as their number: Numba compiles
for each length, and so unrolls the small loops.

A piece's matrix is ``expm(Q t)``, by uniformization. With L the fastest exit rate and B = I + Q / L,
it is the sum over k of Poisson(k; L t) B^k. No term is negative, so small entries keep their
precision, and equal eigenvalues are nothing special. A cell's powers of B serve every length in
it. Where L t is large, t is halved first and the result squared back.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import inlined, kernel
from bayes_mlfi.multistate.data.intervals import ANY, Intervals
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.likelihoods.panel.graph import graph_of
from bayes_mlfi.multistate.predictor.parameters import Places
from bayes_mlfi.tables.rows import distinct

REACH = 2.0  # the largest L t that is summed directly
MOST_TERMS = 24  # enough for 1e-14 at that L t
_LARGEST_LOG_RATE = 30.0  # only a warm-up gone astray asks for more
_MOST_SQUARINGS = 80


class Matrices(NamedTuple):
    """The data of `evaluate`. Cell c has matrices ``cell_first[c]`` up to the next, and so on."""

    rows: np.ndarray  # (cell, column)
    period: np.ndarray  # (cell,)
    links: np.ndarray  # (transition, 4): as in `PanelGraph`
    cell_first: np.ndarray  # (cell + 1,)
    length: np.ndarray  # (matrix,): in years, rising within a cell
    entered: np.ndarray  # (matrix,): the state of a timed entry, or -1 for a piece of time
    episode_first: np.ndarray  # (episode + 1,)
    begin: np.ndarray  # (episode,): a node
    weight: np.ndarray  # (episode,)
    matrix: np.ndarray  # (step,)
    seen: np.ndarray  # (step,): the mask of nodes that the person may be in after it
    nodes: tuple


def matrices_of(latent: LatentParameters, intervals: Intervals, places: Places) -> Matrices:
    """Find the distinct matrices. A timed entry is one more step, whose code is negative."""
    graph, _, states = graph_of(latent, intervals.timed)
    at = np.flatnonzero(intervals.entered >= 0) + 1
    cell = np.insert(intervals.cell, at, intervals.cell[at - 1])
    code = np.insert(intervals.length, at, -1 - intervals.entered[at - 1])
    matrix, matrices = distinct(pd.DataFrame({"cell": cell, "code": code}, copy=False))
    code = matrices["code"].to_numpy()
    seen = sum((intervals.record >> state & 1) << node for node, state in enumerate(states))
    return Matrices(
        np.ascontiguousarray(places.rows[places.profile]),
        np.array(places.period, np.int64),
        graph.links[np.argsort(graph.transition)],
        np.searchsorted(matrices["cell"], np.arange(len(intervals.cells) + 1)),
        np.maximum(code, 0),
        np.where(code < 0, -1 - code, -1).astype(np.int64),
        intervals.first + np.searchsorted(at, intervals.first, side="right"),
        np.searchsorted(states, intervals.starts["recorded"])[intervals.begin],
        intervals.weight,
        matrix,
        np.insert(seen, at, ANY),
        (0,) * len(states),
    )


@kernel
def evaluate(
    effects: np.ndarray, levels: np.ndarray, own: np.ndarray, data: Matrices, with_gradient: bool
) -> tuple:
    """The log-likelihood, each episode's, and the gradient in each of the first three arguments."""
    log_rates = np.empty((len(data.period), len(effects)))
    for c, t in np.ndindex(log_rates.shape):
        log_rates[c, t] = levels[t, data.period[c]]
        for k in range(effects.shape[1]):
            log_rates[c, t] += data.rows[c, k] * effects[t, k]
    each, slopes = _of_log_rates(log_rates, data, with_gradient)
    value, of_effects, of_levels = 0.0, np.zeros(effects.shape), np.zeros(levels.shape)
    for e in range(len(each)):
        if data.weight[e]:
            value += data.weight[e] * each[e]
    for c, t in np.ndindex(log_rates.shape):
        of_levels[t, data.period[c]] += slopes[c, t]
        for k in range(effects.shape[1]):
            of_effects[t, k] += data.rows[c, k] * slopes[c, t]
    return value, each, of_effects, of_levels, np.zeros(len(own))


@inlined
def _of_log_rates(
    log_rates: np.ndarray,
    data: Matrices,
    with_gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's log-likelihood, and the gradient (cell, transition) of their weighted sum."""
    links, cell_first, length, entered, episode_first, begin, weight, matrix, seen, nodes = data[2:]
    n = len(nodes)
    each, gradient = np.zeros(len(begin)), np.zeros(log_rates.shape)
    rates = np.empty(log_rates.shape)
    for c in range(rates.shape[0]):
        for t in range(rates.shape[1]):
            if not log_rates[c, t] < _LARGEST_LOG_RATE:
                each[:] = -np.inf
                return each, gradient
            rates[c, t] = math.exp(log_rates[c, t])
    matrices = step_matrices(rates, links, cell_first, length, entered, nodes)
    adjoints = np.zeros((len(matrices) if with_gradient else 0, n * n))

    longest = 0
    for e in range(len(begin)):
        longest = max(longest, episode_first[e + 1] - episode_first[e])
    forward, back, earlier = np.empty((longest + 1, n)), np.empty(n), np.empty(n)
    scales = np.empty(longest)
    for e in range(len(begin)):
        low, steps = episode_first[e], episode_first[e + 1] - episode_first[e]
        for i in range(n):
            forward[0, i] = i == begin[e]
        chance = 1.0
        for k in range(steps):
            m, mask, chance = matrix[low + k], seen[low + k], 0.0
            for j in range(n):
                total = 0.0
                for i in range(n):
                    total += forward[k, i] * matrices[m, i * n + j]
                forward[k + 1, j] = total * (mask >> j & 1)
                chance += forward[k + 1, j]
            scales[k] = 1.0
            if 0 < chance < 1e-100:  # a long episode would underflow
                each[e], scales[k] = each[e] + math.log(chance), 1 / chance
                for j in range(n):
                    forward[k + 1, j] /= chance
                chance = 1.0
        each[e] += math.log(chance)
        if with_gradient and chance > 0:
            for j in range(n):
                back[j] = weight[e] / chance
            for k in range(steps - 1, -1, -1):
                m, mask = matrix[low + k], seen[low + k]
                for j in range(n):
                    earlier[j] = back[j] * scales[k] * (mask >> j & 1)
                for i in range(n):
                    total, mass = 0.0, forward[k, i]
                    for j in range(n):
                        adjoints[m, i * n + j] += mass * earlier[j]
                        total += matrices[m, i * n + j] * earlier[j]
                    back[i] = total
    if with_gradient:
        _pull_back(rates, links, cell_first, length, entered, adjoints, gradient, nodes)
    return each, gradient


@kernel
def step_matrices(
    rates: np.ndarray,
    links: np.ndarray,
    cell_first: np.ndarray,
    length: np.ndarray,
    entered: np.ndarray,
    nodes: tuple,
) -> np.ndarray:
    """Each distinct step's matrix, flat as (matrix, node x node), from `rates` (cell, transition)."""
    n = len(nodes)
    matrices = np.zeros((len(length), n * n))
    powers, poisson = np.empty((MOST_TERMS + n, n * n)), np.empty(MOST_TERMS + n)
    squares = np.empty((_MOST_SQUARINGS + 1, n * n))
    for c in range(len(rates)):
        fastest, _ = _powers(rates, c, links, length[cell_first[c + 1] - 1], powers, poisson, nodes)
        for m in range(cell_first[c], cell_first[c + 1]):
            if entered[m] >= 0:
                for t in range(len(links)):
                    if links[t, 2] == entered[m]:
                        matrices[m, links[t, 0] * n + links[t, 3]] = rates[c, t]
            else:
                terms, halvings = poisson_terms(fastest * length[m], poisson, n)
                _exponential(powers, poisson, terms, halvings, squares, nodes)
                for a in range(n * n):
                    matrices[m, a] = squares[halvings, a]
    return matrices


@kernel
def _pull_back(
    rates: np.ndarray,
    links: np.ndarray,
    cell_first: np.ndarray,
    length: np.ndarray,
    entered: np.ndarray,
    adjoints: np.ndarray,
    gradient: np.ndarray,
    nodes: tuple,
) -> None:
    """The reverse pass of `step_matrices`. The sum does not depend on L, so L counts as a constant."""
    n = len(nodes)
    powers, poisson = np.empty((MOST_TERMS + n, n * n)), np.empty(MOST_TERMS + n)
    squares, of_powers = np.empty((_MOST_SQUARINGS + 1, n * n)), np.empty(powers.shape)
    work = np.empty((2, n * n))
    for c in range(len(rates)):
        fastest, most = _powers(
            rates, c, links, length[cell_first[c + 1] - 1], powers, poisson, nodes
        )
        of_powers[:most] = 0.0
        for m in range(cell_first[c], cell_first[c + 1]):
            if entered[m] >= 0:
                for t in range(len(links)):
                    if links[t, 2] == entered[m]:
                        gradient[c, t] += rates[c, t] * adjoints[m, links[t, 0] * n + links[t, 3]]
                continue
            terms, halvings = poisson_terms(fastest * length[m], poisson, n)
            if halvings:
                _exponential(powers, poisson, terms, halvings, squares, nodes)
                for s in range(halvings - 1, -1, -1):
                    work[0] = 0.0
                    _unmultiply(adjoints, m, squares, s, s, work, 0, work, 0, nodes)
                    for a in range(n * n):
                        adjoints[m, a] = work[0, a]
            for k in range(terms):
                for a in range(n * n):
                    of_powers[k, a] += poisson[k] * adjoints[m, a]

        work[1] = 0.0  # the adjoint of B
        for k in range(most - 1, 0, -1):
            _unmultiply(of_powers, k, powers, k - 1, 1, of_powers, k - 1, work, 1, nodes)
        for t in range(len(links)):
            i, j = links[t, 0], links[t, 1]
            arriving = work[1, i * n + j] if j >= 0 else 0.0
            gradient[c, t] += rates[c, t] / fastest * (arriving - work[1, i * n + i])


@kernel
def _powers(
    rates: np.ndarray,
    c: int,
    links: np.ndarray,
    longest: float,
    powers: np.ndarray,
    poisson: np.ndarray,
    nodes: tuple,
) -> tuple[float, int]:
    """Fill in as many powers of cell c's B as its `longest` piece needs. Gives L, and that count."""
    n = len(nodes)
    powers[:2] = 0.0
    fastest = 1e-300
    for t in range(len(links)):
        i, j = links[t, 0], links[t, 1]
        powers[1, i * n + i] -= rates[c, t]
        fastest = max(fastest, -powers[1, i * n + i])
        if j >= 0:
            powers[1, i * n + j] = rates[c, t]
    for a in range(n * n):
        powers[1, a] /= fastest
    for i in range(n):
        powers[0, i * n + i] = 1.0
        powers[1, i * n + i] = max(powers[1, i * n + i] + 1.0, 0.0)
    most, _ = poisson_terms(min(fastest * longest, REACH), poisson, n)
    for k in range(2, most):
        _multiply(powers, k - 1, 1, k, nodes)
    return fastest, most


@kernel
def poisson_terms(mean: float, poisson: np.ndarray, n: int) -> tuple[int, int]:
    """Fill in the Poisson weights of `mean`, halved to within `REACH`. Gives the terms and halvings.

    An entry that needs n - 1 jumps starts that many terms late, so it gets that many more.
    """
    halvings = 0
    while mean > REACH and halvings < _MOST_SQUARINGS:
        mean, halvings = mean / 2, halvings + 1
    poisson[0], terms = math.exp(-mean), 1
    while terms < MOST_TERMS + n and (terms <= n or poisson[terms - n] > 1e-13 * poisson[0]):
        poisson[terms] = poisson[terms - 1] * (mean / terms)
        terms += 1
    return terms, halvings


@kernel
def _exponential(
    powers: np.ndarray,
    poisson: np.ndarray,
    terms: int,
    halvings: int,
    squares: np.ndarray,
    nodes: tuple,
) -> None:
    """The matrix exponential: sum the series into ``squares[0]``, and each square into the row after."""
    n = len(nodes)
    for a in range(n * n):
        squares[0, a] = 0.0
    for k in range(terms):
        for a in range(n * n):
            squares[0, a] += poisson[k] * powers[k, a]
    for s in range(halvings):
        _multiply(squares, s, s, s + 1, nodes)


@kernel
def _multiply(stack: np.ndarray, left: int, right: int, out: int, nodes: tuple) -> None:
    """Multiply two of the flat matrices that are the rows of `stack`: out = left @ right."""
    n = len(nodes)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += stack[left, i * n + k] * stack[right, k * n + j]
            stack[out, i * n + j] = total


@kernel
def _unmultiply(
    adjoints: np.ndarray,
    product: int,
    stack: np.ndarray,
    left: int,
    right: int,
    of_left: np.ndarray,
    a: int,
    of_right: np.ndarray,
    b: int,
    nodes: tuple,
) -> None:
    """The reverse pass of `_multiply`: add its factors' adjoints to ``of_left[a]`` and ``of_right[b]``."""
    n = len(nodes)
    for i in range(n):
        for j in range(n):
            first, second = 0.0, 0.0
            for k in range(n):
                first += adjoints[product, i * n + k] * stack[right, j * n + k]
                second += stack[left, k * n + i] * adjoints[product, k * n + j]
            of_left[a, i * n + j] += first
            of_right[b, i * n + j] += second
