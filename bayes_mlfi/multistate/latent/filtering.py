"""The chance of each latent state given a person's visits: the forward-backward algorithm.

Draws are the last axis, as in a projection. Every vector is rescaled to sum to one, so only ratios matter.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import (
    WIDTH,
    aligned_zeros,
    filled,
    largest,
    load,
    maximum,
    step,
    store,
)

type Array = np.ndarray

_MOST_JUMPS = 200.0  # expected in one stretch of the series, so that no term overflows
_FASTEST = 1e4  # a yearly rate. The series has about one term for each expected jump


class Moves(NamedTuple):
    """The moves between latent states, in order of class."""

    first: Array  # (class + 1,): where each one's moves begin. The arrays of moves are (move,)
    latent: Array  # (class, any): its latent states, with the absorbing ones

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
    record: Array  # its row among the answers, or 0 if there is no visit


@kernel
def state_chances(
    start: Array,
    rates: Array,
    multipliers: Array,
    answers: Array,
    moves: Moves,
    steps: StepsSeen,
    order: Array,
    smooth: bool,
) -> Array:
    """The chances given the whole history: (1, latent, draw) at its end.

    With `smooth` they are (step + 1, latent, draw), at the start and after each step. `rates` is
    (step, transition, draw), `multipliers` (move, draw) and `answers` (record, latent, draw).
    Draws are taken in this `order`. A vector of them costs what its fastest does, so alike is best.
    """
    (size, draws), count = start.shape, len(steps.length)
    chances = np.ones((count + 1 if smooth else 1, size, draws))
    vector, answer, work = aligned_zeros(size), aligned_zeros(size), aligned_zeros(3 * size)
    ratios, by_move = aligned_zeros(len(multipliers)), aligned_zeros(len(multipliers))
    now = aligned_zeros(rates.shape[1])
    for low in range(0, draws, WIDTH):
        some = order[low : low + WIDTH]
        _take(ratios, multipliers, some)
        for back in range(2 if smooth else 1):
            if back:
                vector[:] = 1.0
            else:
                _take(vector, start, some)
            if smooth or not count:
                _multiply(chances[count * back], vector, some)
            for n in range(count):
                k = count - 1 - n if back else n
                _take(now, rates[k], some)
                _of_moves(by_move, now, ratios, moves.transition)
                for part in range(2):
                    if part == back:
                        for kind in range(len(moves.latent)):
                            years, held = steps.length[k], steps.held[k]
                            _wait(vector, work, by_move, moves, kind, years, held, back)
                    elif steps.entered[k]:
                        _enter(vector, work, by_move, moves, steps.entered[k], back)
                    elif steps.record[k]:
                        _take(answer, answers[steps.record[k]], some)
                        for i in range(size):
                            store(vector, i, load(vector, i) * load(answer, i))
                _rescale(vector)
                if smooth or n == count - 1:
                    _multiply(chances[k + 1 - back if smooth else 0], vector, some)
    return chances


@step
def _take(out: Array, table: Array, draws: Array) -> None:
    """Copy a vector of draws from each row of a table. Any lanes left over repeat the first."""
    for i in range(len(table)):
        store(out, i, table[i, draws[0]])
        for d in range(len(draws)):
            out[i, d] = table[i, draws[d]]


@step
def _multiply(chances: Array, vector: Array, draws: Array) -> None:
    """Multiply some draws of `chances` (latent, draw) by a vector, and rescale them."""
    for d in range(len(draws)):
        total = 0.0
        for i in range(len(vector)):
            total += chances[i, draws[d]] * vector[i, d]
        for i in range(len(vector)):
            chances[i, draws[d]] *= vector[i, d] / total


@step
def _of_moves(by_move: Array, rates: Array, ratios: Array, transition: Array) -> None:
    for m in range(len(by_move)):
        rate = load(ratios, m) * (load(rates, transition[m]) if transition[m] >= 0 else filled(1.0))
        store(by_move, m, 0.0 - maximum(0.0 - rate, filled(-_FASTEST)))


@step
def _wait(
    vector: Array,
    work: Array,
    by_move: Array,
    moves: Moves,
    kind: int,
    years: float,
    held: bool,
    back: int,
) -> None:
    """Carry one class through some `years` in which nothing is seen, by uniformisation.

    Each class has a series of its own, since the outermost can be a thousand times as fast as the rest.
    """
    latent, low, high = moves.latent[kind], moves.first[kind], moves.first[kind + 1]
    term, following, fastest = len(vector), 2 * len(vector), 0.0  # `work` starts with the diagonal
    for i in latent:
        store(work, i, 0.0)
    for m in range(low, high):
        store(work, moves.source[m], load(work, moves.source[m]) + load(by_move, m))
    for i in latent:
        fastest = max(fastest, largest(load(work, i)))
    for i in latent:
        store(work, i, fastest - load(work, i))
    stretches = int(fastest * years / _MOST_JUMPS) + 1
    for _ in range(stretches):
        scale = math.exp(-fastest * years / stretches)
        for i in latent:
            store(vector, i, load(vector, i) * scale)
            store(work, term + i, load(vector, i))
        weight, total, n = 1.0, 1.0, 0
        while weight > 1e-10 * total:
            n += 1
            length = years / stretches / n
            weight *= fastest * length
            total += weight
            for i in latent:
                store(work, following + i, load(work, term + i) * load(work, i))
            for m in range(low, high):
                if moves.enters[m] == 0 or not (held or moves.timed[m]):
                    i, j = _ends(moves, m, back)
                    flow = load(work, term + i) * load(by_move, m)
                    store(work, following + j, load(work, following + j) + flow)
            for i in latent:
                added = load(work, following + i) * length
                store(work, term + i, added)
                store(vector, i, load(vector, i) + added)


@step
def _enter(vector: Array, work: Array, by_move: Array, moves: Moves, mask: int, back: int) -> None:
    """Carry a vector through a timed entry to one of the states in a `mask`."""
    for i in range(len(vector)):
        store(work, i, load(vector, i))
        store(vector, i, 0.0)
    for m in range(len(by_move)):
        if moves.enters[m] & mask:
            i, j = _ends(moves, m, back)
            store(vector, j, load(vector, j) + load(work, i) * load(by_move, m))


@step
def _ends(moves: Moves, m: int, back: int) -> tuple[int, int]:
    return (moves.target[m], moves.source[m]) if back else (moves.source[m], moves.target[m])


@step
def _rescale(vector: Array) -> None:
    total = filled(0.0)
    for i in range(len(vector)):
        total += load(vector, i)
    scale = 1.0 / total
    for i in range(len(vector)):
        store(vector, i, load(vector, i) * scale)
