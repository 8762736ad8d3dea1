"""The panel likelihood and its exact gradient, for `WIDTH` episodes at a time.

The likelihood is by the forward algorithm, whose probabilities are kept on a *tape*, and the gradient
by a reverse pass over that. Each class of person has the same graph, with its own `multipliers` of
the moves' rates.
"""

import math

import numpy as np

from bayes_mlfi.compiled.kernels import inlined, kernel
from bayes_mlfi.compiled.lanes import WIDTH, equal, exp, filled, largest, load, step, store
from bayes_mlfi.multistate.likelihoods.panel.blocks import Blocks
from bayes_mlfi.multistate.likelihoods.panel.graph import PanelGraph
from bayes_mlfi.multistate.likelihoods.panel.series import (
    MOST_HALVINGS,
    MOST_TERMS,
    SeriesTerms,
    Work,
    add_slope,
    advance,
    entering,
    pull_back,
    series,
    unsquare,
)

_TINY = 1e-100


@inlined
def run(
    terms: SeriesTerms, graph: PanelGraph, blocks: Blocks, with_gradient: bool, of_answers: bool
) -> tuple[np.ndarray, SeriesTerms]:
    """Each episode's log-likelihood, by its place in the blocks, and the gradient of their weighted sum.

    The gradient in the answers is left at zero unless `of_answers`.
    """
    (transitions, columns), periods = terms.effects.shape, terms.levels.shape[1]
    (classes, moves), nodes = terms.multipliers.shape, len(graph.leaving) - 1
    count, size, longest = len(blocks.first) - 1, classes * nodes, 0
    for b in range(count):
        longest = max(longest, blocks.first[b + 1] - blocks.first[b])
    room = (MOST_TERMS + graph.depth) * nodes * WIDTH
    work = Work(
        np.ones((transitions + 1) * WIDTH),
        np.empty(moves * WIDTH),
        np.empty(moves * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty(room),
        np.empty(room),
        np.empty(2 * nodes * WIDTH),
        np.empty((MOST_HALVINGS + 1) * nodes * nodes * WIDTH),
        np.empty(2 * nodes * nodes * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty(nodes * WIDTH),
        np.empty((transitions + 1) * WIDTH),
        np.empty(nodes, np.bool_),
    )
    tape, scales = np.empty((longest + 1) * size * WIDTH), np.empty(longest * WIDTH)
    rates, back = np.empty(longest * transitions * WIDTH), np.empty(size * WIDTH)
    each = np.zeros(count * WIDTH)
    # By lane, and summed at the end.
    sums = np.zeros((transitions * (columns + periods) + classes * moves) * WIDTH)
    of_starts, by_answer = np.zeros(terms.starts.shape), np.zeros(terms.answers.shape)

    for b in range(count):
        logs = each[b * WIDTH : (b + 1) * WIDTH]
        if not _forward(terms, graph, blocks, b, work, tape, scales, rates, logs):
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
    return each, SeriesTerms(of_effects, of_levels, of_moves, of_starts, by_answer)


@kernel
def _lane_sums(sums: np.ndarray, first: int, rows: int, columns: int) -> np.ndarray:
    """A table (rows, columns) of the vectors in `sums` from `first` on, each added up over its lanes."""
    table = np.zeros((rows, columns))
    for i in range(rows):
        for j in range(columns):
            for lane in range(WIDTH):
                table[i, j] += sums[(first + i * columns + j) * WIDTH + lane]
    return table


@step
def _forward(
    terms: SeriesTerms,
    graph: PanelGraph,
    blocks: Blocks,
    b: int,
    work: Work,
    tape: np.ndarray,
    scales: np.ndarray,
    rates: np.ndarray,
    logs: np.ndarray,
) -> bool:
    """The forward pass over block b, which keeps each row's rates and the probabilities before it.

    Gives False if a rate is too fast for the series.
    """
    (transitions, columns), nodes = terms.effects.shape, len(graph.leaving) - 1
    size = len(terms.multipliers) * nodes
    for i in range(nodes):
        work.live[i] = graph.leaving[i] == graph.leaving[i + 1]
        for m in range(graph.leaving[i], graph.leaving[i + 1]):
            work.live[i] |= (
                graph.transition[m] == transitions or blocks.needed[b, graph.transition[m]]
            )
    for lane in range(WIDTH):
        for i in range(size):
            tape[i * WIDTH + lane] = terms.starts[blocks.begin[b, lane], i]
    for r in range(blocks.first[b + 1] - blocks.first[b]):
        row = blocks.first[b] + r
        at, after = row * (1 + columns), (r + 1) * size
        for t in range(transitions):
            rate = filled(0.0)
            if blocks.needed[b, t]:
                log_rate = filled(terms.levels[t, blocks.period[row]])
                for k in range(columns):
                    log_rate += terms.effects[t, k] * load(blocks.values, at + 1 + k)
                rate = exp(log_rate)
            store(work.rates, t, rate)
            store(rates, r * transitions + t, rate)
        _look_up(terms.answers, blocks, row, work.answers)
        total = filled(0.0)
        for c in range(len(terms.multipliers)):
            if advance(terms, graph, blocks, row, c, work, tape, r * size + c * nodes)[0] < 0:
                return False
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
    return True


@step
def _backward(
    terms: SeriesTerms,
    graph: PanelGraph,
    blocks: Blocks,
    b: int,
    work: Work,
    tape: np.ndarray,
    scales: np.ndarray,
    rates: np.ndarray,
    back: np.ndarray,
    sums: np.ndarray,
    by_answer: np.ndarray,
    of_answers: bool,
) -> None:
    """The reverse pass of `_forward`, from the adjoint `back` of the last probabilities to the first's."""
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
            class_start, slot = c * nodes, transitions * (columns + periods) + c * moves
            # Doing the series again is quicker than fetching it from beyond the first cache.
            halvings, count, decay = advance(
                terms, graph, blocks, row, c, work, tape, r * classes * nodes + class_start
            )
            for i in range(nodes):
                adjoint = load(back, class_start + i) * load(scales, r)
                store(back, class_start + i, adjoint * load(work.answers, i))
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
                    store(work.now, i, load(back, class_start + i))
                for i in range(nodes):
                    adjoint = load(work.now, i) * equal(entered, -1.0)
                    for m in range(graph.leaving[i], graph.leaving[i + 1]):
                        flow = entering(terms, graph, c, m, work, entered) * load(
                            work.now, graph.landing[m]
                        )
                        adjoint += flow
                        add_slope(graph, m, flow * load(work.ends, nodes + i), work, sums, slot)
                    store(back, class_start + i, adjoint)
            unsquare(work, nodes, halvings, back, class_start)
            for p in range(nodes if halvings else 1):
                if halvings:
                    series(graph, work, p, halvings, count, decay)
                pull_back(graph, work, p, count, decay, sums, slot)
            for i in range(0 if halvings else nodes):
                store(back, class_start + i, load(work.adjoints, i))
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
    """Fill `found` with each node's probability of giving the answer at the row's end."""
    for i in range(answers.shape[1]):
        store(found, i, 1.0)
        for lane in range(WIDTH if blocks.seen[row] >= 0 else 0):
            found[i * WIDTH + lane] = answers[blocks.answer[blocks.seen[row], lane], i]
