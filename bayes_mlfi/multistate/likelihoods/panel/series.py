"""Carrying state probabilities through one row of a block by uniformization, and the gradient of that.

Each episode's vector v of probabilities is carried through the series for ``expm(Q t)``, and no
matrix is formed, so no time is lost when no two people share one. With L the fastest exit rate times
t, and B = Q t + L I, the series is ``exp(-L) * sum(v B^k / k!)``. No term is negative, so small
probabilities keep their precision. Where L is large, t is halved until it is not, and there a matrix
is formed after all, a row at a time, and squared back. So the cost grows only as the log of the rates.

Two nodes have a shorter way. With L from their mean exit rate, B squared is a multiple z of I, so the
sum is ``even(z) v + odd(z) v B``: cosh, and sinh over its argument, of the root of z.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.lanes import (
    Vector,
    equal,
    exp,
    filled,
    largest,
    load,
    maximum,
    step,
    store,
)
from bayes_mlfi.multistate.likelihoods.panel.blocks import Blocks
from bayes_mlfi.multistate.likelihoods.panel.graph import PanelGraph

_LARGEST_DIRECT = 8.0  # the largest L that is summed directly
MOST_HALVINGS = 40  # only a stray step of a sampler asks for more, and it is refused
MOST_TERMS = 42  # enough at that L, before those for the graph's depth
_ERROR = 5e-11  # relative, in the smallest chance of a row's fastest lane
_INVERSE_FACTORIALS = np.array([1 / math.factorial(k) for k in range(170)])


class SeriesTerms(NamedTuple):
    """What the likelihood depends on. Its gradient has the same form, but is in the log multipliers."""

    effects: np.ndarray  # (transition, column)
    levels: np.ndarray  # (transition, period)
    multipliers: np.ndarray  # (class, move)
    starts: np.ndarray  # (start, class x node)
    answers: np.ndarray  # (answer, node)


class Work(NamedTuple):
    """The kernel's scratch arrays. All but `live` are flat, and hold a vector of lanes for each entry."""

    rates: np.ndarray  # (transition + 1,) of one row; the last is one
    moves: np.ndarray  # (move,): rate x length
    flows: np.ndarray  # (move,): B off its diagonal, which is `moves` unless the state is held
    stays: np.ndarray  # (node,): B's diagonal
    terms: np.ndarray  # (term, node)
    adjoints: np.ndarray  # (term, node)
    ends: np.ndarray  # (2, node): the chances before a row's time, and after it
    squares: np.ndarray  # (halving + 1, node, node)
    seeds: np.ndarray  # (2, node, node): their adjoints
    answers: np.ndarray  # (node,)
    now: np.ndarray  # (node,)
    slopes: np.ndarray  # (transition + 1,): in a row's log rates
    live: np.ndarray  # (node,) of one block: whether some lane's paths pass through it


@step
def advance(
    terms: SeriesTerms,
    graph: PanelGraph,
    blocks: Blocks,
    row: int,
    c: int,
    work: Work,
    tape: np.ndarray,
    at: int,
) -> tuple:
    """Carry class c's probabilities, which start `at` a place on the tape, through a row.

    The result goes in ``work.now``. Gives the number of halvings, or -1 if there would be too many;
    the number of terms; and exp(-L).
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
        store(work.ends, i, load(tape, at + i))
        fastest = maximum(leaving, fastest)
    most = largest(fastest)
    halvings, share = 0, 1.0
    while not most * share <= _LARGEST_DIRECT:
        if halvings == MOST_HALVINGS:
            return -1, 0, fastest
        halvings, share = halvings + 1, share / 2
    shift = (load(work.stays, 0) + load(work.stays, 1)) * 0.5 if nodes == 2 else fastest
    for i in range(nodes):
        store(work.stays, i, (shift - load(work.stays, i)) * share)
    free = load(blocks.free, blocks.hold[row]) if blocks.hold[row] >= 0 else filled(1.0)
    for m in range(len(graph.source)):
        move = load(work.moves, m) * share
        store(work.moves, m, move)
        store(work.flows, m, move * free if graph.entered[m] >= 0 else move)
    # A chance that needs `depth` moves starts that many terms late.
    count, power, bound = 0, 1.0, _ERROR
    while power > bound:
        count += 1
        power, bound = power * most * share, bound * count
    count, decay = count + graph.depth, exp(shift * -share)
    for p in range(nodes if halvings else 1):
        series(graph, work, p, halvings, count, decay)
    _square(work, nodes, halvings)

    entered = load(blocks.entered, blocks.entry[row]) if blocks.entry[row] >= 0 else filled(-1.0)
    for i in range(nodes):
        store(work.now, i, load(work.ends, nodes + i) * equal(entered, -1.0))
    for m in range(len(graph.source) if blocks.entry[row] >= 0 else 0):
        flow = entering(terms, graph, c, m, work, entered) * load(
            work.ends, nodes + graph.source[m]
        )
        store(work.now, graph.landing[m], load(work.now, graph.landing[m]) + flow)
    return halvings, count, decay


@step
def series(graph: PanelGraph, work: Work, p: int, halvings: int, count: int, decay: Vector) -> None:
    """Sum the series into ``work.squares``.

    With halvings, the sum is row p of the matrix. Without, it is the probabilities after the row's
    time. Terms are kept without 1 / k!.
    """
    nodes, terms = len(graph.leaving) - 1, work.terms
    for i in range(nodes):
        store(terms, i, filled(1.0 if i == p else 0.0) if halvings else load(work.ends, i))
    if nodes == 2:
        _series_of_two(graph, work, p, count, decay)
        return
    for at in range(0, (count - 1) * nodes, nodes):
        for j in range(nodes):
            total = filled(0.0)
            if work.live[j]:
                total = load(terms, at + j) * load(work.stays, j)
                for e in range(graph.arriving[j], graph.arriving[j + 1]):
                    m = graph.by_target[e]
                    total += load(terms, at + graph.source[m]) * load(work.flows, m)
            store(terms, at + nodes + j, total)
    for j in range(nodes):
        total = load(terms, j)  # even if not live: a timed death lands in node 0, and waits there
        for k in range(1, count if work.live[j] else 0):
            total += load(terms, k * nodes + j) * _INVERSE_FACTORIALS[k]
        store(work.squares, p * nodes + j, total * decay)


@step
def _series_of_two(graph: PanelGraph, work: Work, p: int, count: int, decay: Vector) -> None:
    """Sum the series for two nodes, by its even and odd parts.

    After v, ``work.terms`` keeps v B, B's entry into each node from the other, z, even and odd.
    """
    terms, even, odd = work.terms, filled(0.0), filled(0.0)
    for j in range(2):
        inward = filled(0.0)
        for e in range(graph.arriving[j], graph.arriving[j + work.live[j]]):
            inward += load(work.flows, graph.by_target[e])
        store(terms, 2 + j, load(terms, j) * load(work.stays, j) + load(terms, 1 - j) * inward)
        store(terms, 4 + j, inward)
    z = load(work.stays, 0) * load(work.stays, 0) + load(terms, 4) * load(terms, 5)
    store(terms, 6, z)
    for k in range((count - 1) // 2, -1, -1):
        even = even * z + _INVERSE_FACTORIALS[2 * k]
    store(terms, 7, even)
    for k in range((count - 1) // 2, -1, -1):
        odd = odd * z + _INVERSE_FACTORIALS[2 * k + 1]
    store(terms, 8, odd)
    for j in range(2):
        total = load(terms, 7) * load(terms, j) + odd * load(terms, 2 + j)
        store(work.squares, p * 2 + j, total * decay)


@step
def _square(work: Work, nodes: int, halvings: int) -> None:
    """Square back any halvings, and put the probabilities after the row's time in ``work.ends``."""
    squares, size = work.squares, nodes * nodes
    for at in range(0, halvings * size, size):
        for i in range(nodes):
            for j in range(nodes):
                total = filled(0.0)
                for k in range(nodes):
                    total += load(squares, at + i * nodes + k) * load(squares, at + k * nodes + j)
                store(squares, at + size + i * nodes + j, total)
    for j in range(nodes):
        total = filled(0.0) if halvings else load(squares, j)
        for i in range(nodes if halvings else 0):
            total += load(work.ends, i) * load(squares, halvings * size + i * nodes + j)
        store(work.ends, nodes + j, total)


@step
def unsquare(work: Work, nodes: int, halvings: int, back: np.ndarray, class_start: int) -> None:
    """The reverse pass of `_square`, into ``work.seeds``.

    With halvings, it also takes the adjoints in `back` through the row.
    """
    squares, seeds, size = work.squares, work.seeds, nodes * nodes
    for j in range(nodes):
        store(work.now, j, load(back, class_start + j))
        store(seeds, j, load(back, class_start + j))
    for i in range(nodes if halvings else 0):
        total = filled(0.0)
        for j in range(nodes):
            total += load(squares, halvings * size + i * nodes + j) * load(work.now, j)
            store(seeds, i * nodes + j, load(work.ends, i) * load(work.now, j))
        store(back, class_start + i, total)
    for at in range((halvings - 1) * size, -1, -size):
        for a in range(size):
            store(seeds, size + a, load(seeds, a))
        for i in range(nodes):
            for j in range(nodes):
                total = filled(0.0)
                for k in range(nodes):
                    total += load(seeds, size + i * nodes + k) * load(squares, at + j * nodes + k)
                    total += load(squares, at + k * nodes + i) * load(seeds, size + k * nodes + j)
                store(seeds, i * nodes + j, total)


@step
def pull_back(
    graph: PanelGraph, work: Work, p: int, count: int, decay: Vector, sums: np.ndarray, slot: int
) -> None:
    """The reverse pass of `series`. Its sum does not depend on L, so L counts as a constant."""
    nodes, adjoints = len(graph.leaving) - 1, work.adjoints
    for i in range(nodes):
        store(work.now, i, load(work.seeds, p * nodes + i) * decay)
    if nodes == 2:
        _pull_back_two(graph, work, count, sums, slot)
        return
    for i in range(nodes):
        store(adjoints, (count - 1) * nodes + i, load(work.now, i) * _INVERSE_FACTORIALS[count - 1])
    for k in range(count - 2, -1, -1):
        later = (k + 1) * nodes
        for i in range(nodes):
            total = load(work.now, i) * _INVERSE_FACTORIALS[k]
            total += load(work.stays, i) * load(adjoints, later + i)
            for m in range(graph.leaving[i], graph.leaving[i + 1]):
                if graph.target[m] >= 0:
                    total += load(work.flows, m) * load(adjoints, later + graph.target[m])
            store(adjoints, k * nodes + i, total)
    for i in range(nodes):
        if not work.live[i]:
            continue
        staying = _entry_adjoint(work, count, nodes, i, i)
        for m in range(graph.leaving[i], graph.leaving[i + 1]):
            j = graph.target[m]
            arriving = _entry_adjoint(work, count, nodes, i, j) if j >= 0 else filled(0.0)
            slope = load(work.flows, m) * arriving - load(work.moves, m) * staying
            add_slope(graph, m, slope, work, sums, slot)


@step
def _pull_back_two(graph: PanelGraph, work: Work, count: int, sums: np.ndarray, slot: int) -> None:
    """The reverse pass of `_series_of_two`, from the adjoints in ``work.now``."""
    terms, now, of_odd = work.terms, work.now, filled(0.0)
    for k in range(count // 2, 0, -1):
        of_odd = of_odd * load(terms, 6) + k * _INVERSE_FACTORIALS[2 * k + 1]
    plain = load(terms, 0) * load(now, 0) + load(terms, 1) * load(now, 1)
    moved = load(terms, 2) * load(now, 0) + load(terms, 3) * load(now, 1)
    even, odd = load(terms, 7), load(terms, 8)
    of_z, common = odd * plain * 0.5 + of_odd * moved, ((even - odd) * plain + odd * moved) * 0.5
    for i in range(2):
        onward = load(work.stays, i) * load(now, i) + load(terms, 5 - i) * load(now, 1 - i)
        store(work.adjoints, i, even * load(now, i) + odd * onward)
        staying = common + odd * load(terms, i) * load(now, i) + of_z * load(work.stays, i)
        arriving = odd * load(terms, i) * load(now, 1 - i) + of_z * load(terms, 4 + i)
        for m in range(graph.leaving[i], graph.leaving[i + 1]):
            gain = load(work.flows, m) * arriving if graph.target[m] >= 0 else filled(0.0)
            add_slope(graph, m, gain - load(work.moves, m) * staying, work, sums, slot)


@step
def _entry_adjoint(work: Work, count: int, nodes: int, i: int, j: int) -> Vector:
    """The adjoint of B's entry (i, j)."""
    total = filled(0.0)
    for at in range(0, (count - 1) * nodes, nodes):
        total += load(work.terms, at + i) * load(work.adjoints, at + nodes + j)
    return total


@step
def entering(
    terms: SeriesTerms, graph: PanelGraph, c: int, m: int, work: Work, entered: Vector
) -> Vector:
    """Move m's rate, in the lanes whose timed entry it could be."""
    rate = load(work.rates, graph.transition[m]) * terms.multipliers[c, m]
    matches = equal(entered, graph.entered[m])
    for k in range(graph.among.shape[1]):
        matches += equal(entered, graph.among[m, k])
    return rate * matches


@step
def add_slope(
    graph: PanelGraph, m: int, slope: Vector, work: Work, sums: np.ndarray, slot: int
) -> None:
    """Add the derivative in move m's log rate to its transition's total, and to its multiplier's."""
    store(work.slopes, graph.transition[m], load(work.slopes, graph.transition[m]) + slope)
    store(sums, slot + m, load(sums, slot + m) + slope)
