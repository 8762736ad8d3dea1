"""The chance of each latent state given a person's visits: the forward-backward algorithm.

Draws are the last axis, as in a projection. Every vector is rescaled to sum to one, so only ratios matter.
"""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel

type Array = np.ndarray

_MOST_JUMPS = 20.0  # expected in one stretch of the series, so that no term overflows
_FASTEST = 1e4  # a yearly rate. The series has about one term for each expected jump


class Moves(NamedTuple):
    """The moves between latent states. Each array is (move,)."""

    source: Array
    target: Array
    transition: Array  # or -1, between phases
    enters: Array  # the bit of the state that it enters, or 0 within a state
    timed: Array  # whether it cannot happen unseen


class StepsSeen(NamedTuple):
    """Pieces of time with constant rates, and what was seen at the end of each. Each is (step,)."""

    length: Array
    held: Array  # whether the state is known not to have changed within it
    entered: Array  # the mask of states of a timed entry, or 0
    record: Array  # its row among the answers


@kernel
def state_chances(
    start: Array,
    rates: Array,
    multipliers: Array,
    answers: Array,
    moves: Moves,
    steps: StepsSeen,
    smooth: bool,
) -> Array:
    """The chances (step + 1, latent, draw) at the start and after each step.

    They are given all that came before, or with `smooth` the whole history. `rates` is (step,
    transition, draw), `multipliers` (move, draw) and `answers` (record, latent, draw).
    """
    count = len(steps.length)
    chances, vector = np.empty((count + 1, *start.shape)), start.copy()
    by_move = np.empty(multipliers.shape)
    _times(chances[0], vector, True)
    for k in range(count):
        _of_moves(rates[k], multipliers, moves, by_move)
        vector = _waited(vector, by_move, moves, steps.length[k], steps.held[k], False)
        vector = _seen(vector, by_move, answers[steps.record[k]], moves, steps.entered[k], False)
        _times(chances[k + 1], vector, True)
    vector = np.ones(start.shape)
    for k in range(count - 1 if smooth else -1, -1, -1):
        _of_moves(rates[k], multipliers, moves, by_move)
        vector = _seen(vector, by_move, answers[steps.record[k]], moves, steps.entered[k], True)
        vector = _waited(vector, by_move, moves, steps.length[k], steps.held[k], True)
        _times(chances[k], vector, False)
    return chances


@kernel
def _of_moves(rates: Array, multipliers: Array, moves: Moves, by_move: Array) -> None:
    for m in range(len(multipliers)):
        t = moves.transition[m]
        for d in range(multipliers.shape[1]):
            by_move[m, d] = min(multipliers[m, d] * (rates[t, d] if t >= 0 else 1.0), _FASTEST)


@kernel
def _waited(
    vector: Array, by_move: Array, moves: Moves, years: float, held: bool, back: bool
) -> Array:
    """A vector carried through some `years` in which nothing is seen, by uniformisation."""
    size, draws = vector.shape
    leaving, fastest = np.zeros((size, draws)), 0.0
    for m in range(len(by_move)):
        for d in range(draws):
            leaving[moves.source[m], d] += by_move[m, d]
            fastest = max(fastest, leaving[moves.source[m], d])
    stretches = int(fastest * years / _MOST_JUMPS) + 1
    step, following = years / stretches, np.empty((size, draws))
    for _ in range(stretches):
        term, weight, total, n = vector.copy(), 1.0, 1.0, 0
        while weight > 1e-13 * total:
            n += 1
            weight *= fastest * step / n
            total += weight
            for i in range(size):
                for d in range(draws):
                    following[i, d] = term[i, d] * (fastest - leaving[i, d])
            for m in range(len(by_move)):
                if moves.enters[m] == 0 or not (held or moves.timed[m]):
                    _add_flow(following, term, by_move, moves, m, back)
            for i in range(size):
                for d in range(draws):
                    term[i, d] = following[i, d] * (step / n)
                    vector[i, d] += term[i, d]
        _rescale(vector)
    return vector


@kernel
def _seen(
    vector: Array, by_move: Array, answer: Array, moves: Moves, entered: int, back: bool
) -> Array:
    """A vector carried through a timed entry, or else through a record."""
    if not entered:
        _times(vector, answer, False)
        return vector
    after = np.zeros(vector.shape)
    for m in range(len(by_move)):
        if moves.enters[m] & entered:
            _add_flow(after, vector, by_move, moves, m, back)
    _rescale(after)
    return after


@kernel
def _add_flow(into: Array, vector: Array, by_move: Array, moves: Moves, m: int, back: bool) -> None:
    i, j = (moves.target[m], moves.source[m]) if back else (moves.source[m], moves.target[m])
    for d in range(vector.shape[1]):
        into[j, d] += vector[i, d] * by_move[m, d]


@kernel
def _times(vector: Array, by: Array, afresh: bool) -> None:
    """Multiply a vector, or with `afresh` a vector of ones, and rescale it."""
    for i in range(len(vector)):
        for d in range(vector.shape[1]):
            vector[i, d] = by[i, d] if afresh else vector[i, d] * by[i, d]
    _rescale(vector)


@kernel
def _rescale(vector: Array) -> None:
    totals = np.zeros(vector.shape[1])
    for i in range(len(vector)):
        for d in range(vector.shape[1]):
            totals[d] += vector[i, d]
    for i in range(len(vector)):
        for d in range(vector.shape[1]):
            vector[i, d] /= totals[d]
