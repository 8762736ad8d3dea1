"""The panel likelihood and its exact gradient, for `WIDTH` episodes at a time.

Each episode's vector of chances is carried through the series for ``expm(Q t)``, and no matrix is
formed, so nothing is lost when no two people share one. With L the fastest exit rate times t, and
B = Q t + L I, the series is ``exp(-L) * sum(v B^k / k!)``. No term is negative, so small chances
keep their precision. Where L is large, t is cut into equal parts.

Each class of person has the same graph, with its own `multipliers` of the moves' rates.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled import inlined, kernel
from bayes_mlfi.lanes import WIDTH, Vector, equal, exp, filled, largest, load, maximum, step, store
from bayes_mlfi.multistate.likelihoods.panel.blocks import Blocks
from bayes_mlfi.multistate.likelihoods.panel.graph import Graph

_REACH = 8.0  # the largest L that is summed directly
# Only a stray step of a sampler asks for more parts than these, and it is refused before it stalls.
_MOST_PARTS, _MEAN_PARTS = 4096, 32  # in one row, and on average
_MOST_TERMS = 42  # enough at that reach, before those for the graph's depth
_ERROR = 5e-11  # relative, in the smallest chance of a row's fastest lane
_TINY = 1e-100
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(170)])


class Terms(NamedTuple):
    """What the likelihood depends on. Its gradient has the same form, by log multiplier."""

    effects: np.ndarray  # (transition, column)
    levels: np.ndarray  # (transition, period)
    multipliers: np.ndarray  # (class, move)
    starts: np.ndarray  # (start, class x node)
    answers: np.ndarray  # (answer, node)


class _Work(NamedTuple):
    rates: np.ndarray  # (transition + 1,) of one row; the last is one
    moves: np.ndarray  # (move,): rate x length
    stays: np.ndarray  # (node,): B's diagonal
    terms: np.ndarray  # (term, node)
    adjoints: np.ndarray  # (term, node)
    parts: np.ndarray  # (part, node): the chances before each part, and after the last
    answers: np.ndarray  # (node,)
    now: np.ndarray  # (node,)
    slopes: np.ndarray  # (transition + 1,): in a row's log rates


@inlined
def run(
    terms: Terms, graph: Graph, blocks: Blocks, with_gradient: bool, of_answers: bool
) -> tuple[np.ndarray, Terms]:
    """By place in the blocks, the log-likelihood; and the gradient of its weighted sum.

    The part for the answers is left at zero unless asked.
    """
    (transitions, columns), periods = terms.effects.shape, terms.levels.shape[1]
    (classes, moves), nodes = terms.multipliers.shape, len(graph.leaving) - 1
    count, size, longest = len(blocks.first) - 1, classes * nodes, 0
    for b in range(count):
        longest = max(longest, blocks.first[b + 1] - blocks.first[b])
    series = (_MOST_TERMS + graph.depth) * nodes * WIDTH
    work = _Work(
        np.ones((transitions + 1) * WIDTH),
        np.empty(moves * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty(series),
        np.empty(series),
        np.empty((_MOST_PARTS + 1) * nodes * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty((transitions + 1) * WIDTH),
    )
    tape, scales = np.empty((longest + 1) * size * WIDTH), np.empty(longest * WIDTH)
    rates, back = np.empty(longest * transitions * WIDTH), np.empty(size * WIDTH)
    each = np.zeros(count * WIDTH)
    # By lane, and summed at the end.
    sums = np.zeros((transitions * (columns + periods) + classes * moves) * WIDTH)
    of_starts, by_answer = np.zeros(terms.starts.shape), np.zeros(terms.answers.shape)

    spare = 8 * _MOST_PARTS + _MEAN_PARTS * classes * (blocks.first[-1] - blocks.first[0])
    for b in range(count):
        logs = each[b * WIDTH : (b + 1) * WIDTH]
        spare -= _forward(terms, graph, blocks, b, work, tape, scales, rates, logs)
        if spare < 0:
            for place in range(len(each)):
                each[place] = -np.inf
            break
        end = (blocks.first[b + 1] - blocks.first[b]) * size * WIDTH
        for lane in range(WIDTH):
            chance = 0.0
            for i in range(size):
                chance += tape[end + i * WIDTH + lane]
            logs[lane] += math.log(chance)
            for i in range(size if with_gradient else 0):
                back[i * WIDTH + lane] = blocks.weight[b * WIDTH + lane] / chance if chance else 0.0
        if with_gradient:
            _backward(
                terms,
                graph,
                blocks,
                b,
                work,
                tape,
                scales,
                rates,
                back,
                sums,
                by_answer,
                of_answers,
            )
            for lane in range(WIDTH):
                for i in range(size):
                    of_starts[blocks.begin[b, lane], i] += back[i * WIDTH + lane]

    of_effects = _lane_sums(sums, 0, transitions, columns)
    of_levels = _lane_sums(sums, of_effects.size, transitions, periods)
    of_moves = _lane_sums(sums, of_effects.size + of_levels.size, classes, moves)
    return each, Terms(of_effects, of_levels, of_moves, of_starts, by_answer)


@kernel
def _lane_sums(sums: np.ndarray, first: int, rows: int, columns: int) -> np.ndarray:
    table = np.zeros((rows, columns))
    for i in range(rows):
        for j in range(columns):
            for lane in range(WIDTH):
                table[i, j] += sums[(first + i * columns + j) * WIDTH + lane]
    return table


@step
def _forward(
    terms: Terms,
    graph: Graph,
    blocks: Blocks,
    b: int,
    work: _Work,
    tape: np.ndarray,
    scales: np.ndarray,
    rates: np.ndarray,
    logs: np.ndarray,
) -> int:
    """Keep the chances before each of block b's rows, and its rates. Gives the parts that it took."""
    (transitions, columns), nodes = terms.effects.shape, len(graph.leaving) - 1
    size, taken = len(terms.multipliers) * nodes, 0
    for lane in range(WIDTH):
        for i in range(size):
            tape[i * WIDTH + lane] = terms.starts[blocks.begin[b, lane], i]
    for r in range(blocks.first[b + 1] - blocks.first[b]):
        row = blocks.first[b] + r
        at, after = row * (1 + columns), (r + 1) * size
        for t in range(transitions):
            log_rate = filled(terms.levels[t, blocks.period[row]])
            for k in range(columns):
                log_rate += terms.effects[t, k] * load(blocks.values, at + 1 + k)
            rate = exp(log_rate)
            store(work.rates, t, rate)
            store(rates, r * transitions + t, rate)
        _look_up(terms.answers, blocks, row, work.answers)
        total = filled(0.0)
        for c in range(len(terms.multipliers)):
            parts = _advance(terms, graph, blocks, row, c, work, tape, r * size + c * nodes)[0]
            if not parts:
                return 2**60
            taken += parts
            for i in range(nodes):
                chance = load(work.now, i) * load(work.answers, i)
                store(tape, after + c * nodes + i, chance)
                total += chance
        store(scales, r, 1.0)
        if largest(0.0 - total) > -_TINY:  # a long episode would underflow
            total = total + equal(total, 0.0)
            store(scales, r, 1.0 / total)
            for i in range(size):
                store(tape, after + i, load(tape, after + i) / total)
            for lane in range(WIDTH):
                logs[lane] -= math.log(scales[r * WIDTH + lane])
    return taken


@step
def _backward(
    terms: Terms,
    graph: Graph,
    blocks: Blocks,
    b: int,
    work: _Work,
    tape: np.ndarray,
    scales: np.ndarray,
    rates: np.ndarray,
    back: np.ndarray,
    sums: np.ndarray,
    by_answer: np.ndarray,
    of_answers: bool,
) -> None:
    """`_forward` in reverse, from the adjoint `back` of the last chances to that of the first."""
    (transitions, columns), periods = terms.effects.shape, terms.levels.shape[1]
    (classes, moves), nodes = terms.multipliers.shape, len(graph.leaving) - 1
    for r in range(blocks.first[b + 1] - blocks.first[b] - 1, -1, -1):
        row = blocks.first[b] + r
        for t in range(transitions):
            store(work.rates, t, load(rates, r * transitions + t))
        for t in range(transitions + 1):
            store(work.slopes, t, 0.0)
        _look_up(terms.answers, blocks, row, work.answers)
        for c in range(classes):
            own, slot = c * nodes, transitions * (columns + periods) + c * moves
            # Doing the series again is quicker than fetching it from beyond the first cache.
            parts, count, decay = _advance(
                terms, graph, blocks, row, c, work, tape, r * classes * nodes + own
            )
            for i in range(nodes):
                adjoint = load(back, own + i) * load(scales, r)
                store(back, own + i, adjoint * load(work.answers, i))
                store(work.now, i, adjoint * load(work.now, i))
            if of_answers and blocks.seen[row] >= 0:
                for lane in range(WIDTH):
                    for i in range(nodes):
                        by_answer[blocks.answer[blocks.seen[row], lane], i] += work.now[
                            i * WIDTH + lane
                        ]
            if blocks.entry[row] >= 0:
                entered = load(blocks.entered, blocks.entry[row])
                for i in range(nodes):
                    store(work.now, i, load(back, own + i))
                for i in range(nodes):
                    adjoint = load(work.now, i) * equal(entered, -1.0)
                    for m in range(graph.leaving[i], graph.leaving[i + 1]):
                        flow = _entering(terms, graph, c, m, work, entered) * load(
                            work.now, graph.landing[m]
                        )
                        adjoint += flow
                        _add_slope(
                            graph, m, flow * load(work.parts, parts * nodes + i), work, sums, slot
                        )
                    store(back, own + i, adjoint)
            for part in range(parts - 1, -1, -1):
                if parts > 1:
                    _series(graph, work, part, count, decay)
                _pull_back(graph, work, count, decay, back, own, sums, slot)
        for t in range(transitions):
            slope, at = (
                load(work.slopes, t),
                transitions * columns + t * periods + blocks.period[row],
            )
            store(sums, at, load(sums, at) + slope)
            for k in range(columns):
                column, at = load(blocks.values, row * (1 + columns) + 1 + k), t * columns + k
                store(sums, at, load(sums, at) + slope * column)


@step
def _look_up(answers: np.ndarray, blocks: Blocks, row: int, found: np.ndarray) -> None:
    """Each node's chance of giving the answer at the row's end."""
    for i in range(answers.shape[1]):
        store(found, i, 1.0)
        for lane in range(WIDTH if blocks.seen[row] >= 0 else 0):
            found[i * WIDTH + lane] = answers[blocks.answer[blocks.seen[row], lane], i]


@step
def _advance(
    terms: Terms,
    graph: Graph,
    blocks: Blocks,
    row: int,
    c: int,
    work: _Work,
    tape: np.ndarray,
    at: int,
) -> tuple:
    """Take class c's chances, `at` a place on the tape, through a row and into ``work.now``.

    Gives the number of parts, which is zero if there would be too many; of terms; and exp(-L).
    """
    nodes, fastest = len(graph.leaving) - 1, filled(0.0)
    length = load(blocks.values, row * (1 + terms.effects.shape[1]))
    for i in range(nodes):
        leaving = filled(0.0)
        for m in range(graph.leaving[i], graph.leaving[i + 1]):
            move = load(work.rates, graph.transition[m]) * length * terms.multipliers[c, m]
            store(work.moves, m, move)
            leaving += move
        store(work.stays, i, leaving)
        store(work.parts, i, load(tape, at + i))
        fastest = maximum(leaving, fastest)
    most = largest(fastest)
    if not most < _REACH * _MOST_PARTS:
        return 0, 0, fastest
    parts = int(most / _REACH) + 1
    share = 1.0 / parts
    for i in range(nodes):
        store(work.stays, i, (fastest - load(work.stays, i)) * share)
    for m in range(len(graph.source) if parts > 1 else 0):
        store(work.moves, m, load(work.moves, m) * share)
    # A chance that needs `depth` moves starts that many terms late.
    count, power, bound = 0, 1.0, _ERROR
    while power > bound:
        count += 1
        power, bound = power * most * share, bound * count
    count, decay = count + graph.depth, exp(fastest * -share)
    for part in range(parts):
        _series(graph, work, part, count, decay)

    entered = load(blocks.entered, blocks.entry[row]) if blocks.entry[row] >= 0 else filled(-1.0)
    for i in range(nodes):
        store(work.now, i, load(work.parts, parts * nodes + i) * equal(entered, -1.0))
    for m in range(len(graph.source) if blocks.entry[row] >= 0 else 0):
        flow = _entering(terms, graph, c, m, work, entered) * load(
            work.parts, parts * nodes + graph.source[m]
        )
        store(work.now, graph.landing[m], load(work.now, graph.landing[m]) + flow)
    return parts, count, decay


@step
def _series(graph: Graph, work: _Work, part: int, count: int, decay: Vector) -> None:
    """From the chances before one part to those after it. Term k is kept without its 1 / k!."""
    nodes, terms = len(graph.leaving) - 1, work.terms
    for i in range(nodes):
        store(terms, i, load(work.parts, part * nodes + i))
    for at in range(0, (count - 1) * nodes, nodes):
        for j in range(nodes):
            total = load(terms, at + j) * load(work.stays, j)
            for e in range(graph.arriving[j], graph.arriving[j + 1]):
                m = graph.by_target[e]
                total += load(terms, at + graph.source[m]) * load(work.moves, m)
            store(terms, at + nodes + j, total)
    for j in range(nodes):
        total = load(terms, j)
        for k in range(1, count):
            total += load(terms, k * nodes + j) * _INVERSE_FACTORIALS[k]
        store(work.parts, (part + 1) * nodes + j, total * decay)


@step
def _pull_back(
    graph: Graph,
    work: _Work,
    count: int,
    decay: Vector,
    back: np.ndarray,
    own: int,
    sums: np.ndarray,
    slot: int,
) -> None:
    """`_series` in reverse. Its sum does not depend on L, so L counts as a constant."""
    nodes, adjoints = len(graph.leaving) - 1, work.adjoints
    for i in range(nodes):
        store(work.now, i, load(back, own + i) * decay)
        store(adjoints, (count - 1) * nodes + i, load(work.now, i) * _INVERSE_FACTORIALS[count - 1])
    for k in range(count - 2, -1, -1):
        later = (k + 1) * nodes
        for i in range(nodes):
            total = load(work.now, i) * _INVERSE_FACTORIALS[k]
            total += load(work.stays, i) * load(adjoints, later + i)
            for m in range(graph.leaving[i], graph.leaving[i + 1]):
                if graph.target[m] >= 0:
                    total += load(work.moves, m) * load(adjoints, later + graph.target[m])
            store(adjoints, k * nodes + i, total)
    for i in range(nodes):
        store(back, own + i, load(adjoints, i))
        staying = _paired(work, count, nodes, i, i)
        for m in range(graph.leaving[i], graph.leaving[i + 1]):
            j = graph.target[m]
            arriving = _paired(work, count, nodes, i, j) if j >= 0 else filled(0.0)
            _add_slope(graph, m, load(work.moves, m) * (arriving - staying), work, sums, slot)


@step
def _paired(work: _Work, count: int, nodes: int, i: int, j: int) -> Vector:
    """The adjoint of B's entry (i, j)."""
    total = filled(0.0)
    for at in range(0, (count - 1) * nodes, nodes):
        total += load(work.terms, at + i) * load(work.adjoints, at + nodes + j)
    return total


@step
def _entering(terms: Terms, graph: Graph, c: int, m: int, work: _Work, entered: Vector) -> Vector:
    """Move m's rate, in the lanes whose timed entry it could be."""
    rate = load(work.rates, graph.transition[m]) * terms.multipliers[c, m]
    return rate * equal(entered, graph.entered[m])


@step
def _add_slope(
    graph: Graph, m: int, slope: Vector, work: _Work, sums: np.ndarray, slot: int
) -> None:
    store(work.slopes, graph.transition[m], load(work.slopes, graph.transition[m]) + slope)
    store(sums, slot + m, load(sums, slot + m) + slope)
