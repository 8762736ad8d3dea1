"""The log-likelihood of exact histories, and its gradient.

A rate is a person's part, which holds for a whole stay, times the clocks' part, which follows age,
period and band. So a stay's expected events are its person's part times the difference of two
running sums of the clocks' part. `life_lines` lays those sums out.

An *episode* is a person's stays while their weight holds. Under a person effect its likelihood is
given their earlier episodes, and needs only each transition's events and summed rate.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled import lanes
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.compiled.lanes import WIDTH, load, store

type Array = np.ndarray


class Lines(NamedTuple):
    """The *nodes* along life lines, in order of state, line and time."""

    bounds: Array  # (state + 1,)
    place: Array  # (node,)
    starts: Array  # (node,): whether it is its line's first
    length: Array  # (node, 2): the years spent there by the line's first born, and more by its last


class Spans(NamedTuple):
    """The stays in order of state. Each state's are padded to whole vectors, with stays of no length."""

    bounds: Array  # (state + 1,)
    columns: Array  # (person's column, stay)
    nodes: Array  # (stay, 2): at its start and at its stop
    years: Array  # (stay, 3): into each of those nodes; and its birth, from 0 to 1 within its line
    episode: Array  # (stay,)


class Episodes(NamedTuple):
    """The episodes in order of person and time, padded to whole vectors."""

    weight: Array  # (episode,)
    goes_on: Array  # (episode,): whether the next is the same person's
    events: Array  # (transition, episode): the person's so far
    effect: Array  # (class,): the person effect, at each Gauss-Hermite point
    log_share: Array  # (class,): the log of that point's weight


class StayArrays(NamedTuple):
    """The data of `evaluate`, as arrays that a kernel can read."""

    source: Array  # (transition,)
    of_person: Array  # which columns are the person's part
    of_clocks: Array  # and which the clocks'
    rows: Array  # (place, clocks' column)
    period: Array  # (place,)
    lines: Lines
    spans: Spans
    episodes: Episodes
    effect_events: Array  # (transition, column): the events enter the rest through these sums
    level_events: Array  # (transition, period)


@kernel
def evaluate(
    effects: Array, levels: Array, own: Array, data: StayArrays, with_gradient: bool
) -> tuple[float, tuple[Array, Array], Array, Array, Array]:
    """The log-likelihood, a pair of its parts, and its three gradients. `own` is any person loadings.

    The pair is each episode's value, unweighted and without its events' log rates; and,
    `with_gradient`, the expected events (transition, place).
    """
    spans, episodes, count = data.spans, data.episodes, len(effects)
    first = np.zeros(count + 1, np.int64)
    for s in range(count):
        first[s + 1] = first[s] + spans.bounds[data.source[s] + 1] - spans.bounds[data.source[s]]
    part, summed = np.empty(first[-1]), np.empty(first[-1])
    rates, table = np.empty((count, len(data.period))), np.empty((len(data.lines.place), 3))
    hazard = np.zeros((count, len(episodes.weight)))
    for s in range(count):
        for place in range(len(data.period)):
            log_rate = levels[s, data.period[place]]
            for k in range(len(data.of_clocks)):
                log_rate += effects[s, data.of_clocks[k]] * data.rows[place, k]
            rates[s, place] = math.exp(log_rate)
        at_risk = slice(first[s], first[s + 1])
        _sum_along(data.lines, data.source[s], rates[s], table)
        _forward(data, s, effects[s], table, part[at_risk], summed[at_risk], hazard[s])

    each, d_own = np.zeros(len(episodes.weight)), np.zeros(len(own))
    if len(own):
        _integrate_person_effect(own, episodes, hazard, each, d_own)
    else:
        for s in range(count):
            for e in range(len(each)):
                each[e] -= hazard[s, e]
    value, expected = 0.0, np.zeros(rates.shape)
    for e in range(len(each)):
        value += episodes.weight[e] * each[e]
    d_effects, d_levels = np.zeros(effects.shape), np.zeros(levels.shape)
    for s in range(count):
        for k in range(effects.shape[1]):
            value += effects[s, k] * data.effect_events[s, k]
            d_effects[s, k] = data.effect_events[s, k]
        for t in range(data.level_events.shape[1]):
            value += levels[s, t] * data.level_events[s, t]
            d_levels[s, t] = data.level_events[s, t]
        if not with_gradient:
            continue
        at_risk, hazard_weight = (
            slice(first[s], first[s + 1]),
            hazard[s] if len(own) else episodes.weight,
        )
        _backward(data, s, hazard_weight, part[at_risk], summed[at_risk], table, d_effects[s])
        _spread_along(data.lines, data.source[s], rates[s], table, expected[s])
        for place in range(len(data.period)):
            d_levels[s, data.period[place]] -= expected[s, place]
            for k in range(len(data.of_clocks)):
                d_effects[s, data.of_clocks[k]] -= expected[s, place] * data.rows[place, k]
    return -math.inf if math.isnan(value) else value, (each, expected), d_effects, d_levels, d_own


@lanes.step
def _sum_along(lines: Lines, state: int, rates: Array, table: Array) -> None:
    """Fill `table` (node, 3) with each node's rate, and the sums of rate x `length` before it."""
    early = more = 0.0
    for j in range(lines.bounds[state], lines.bounds[state + 1]):
        if lines.starts[j]:
            early = more = 0.0
        rate = rates[lines.place[j]]
        table[j, 0], table[j, 1], table[j, 2] = rate, early, more
        early += rate * lines.length[j, 0]
        more += rate * lines.length[j, 1]


@lanes.step
def _spread_along(lines: Lines, state: int, rates: Array, table: Array, expected: Array) -> None:
    """The reverse pass of `_sum_along`, from the `table`'s adjoints to each place's expected events."""
    early = more = 0.0
    for j in range(lines.bounds[state + 1] - 1, lines.bounds[state] - 1, -1):
        years = table[j, 0] + early * lines.length[j, 0] + more * lines.length[j, 1]
        expected[lines.place[j]] += rates[lines.place[j]] * years
        early, more = (0.0, 0.0) if lines.starts[j] else (early + table[j, 1], more + table[j, 2])


@lanes.step
def _forward(
    data: StayArrays,
    s: int,
    effects: Array,
    table: Array,
    part: Array,
    summed: Array,
    hazard: Array,
) -> None:
    """Fill in each stay's cumulative hazard of transition s, and add it to its episode's `hazard`.

    It goes in `summed`, and the person's part of the rate in `part`.
    """
    spans = data.spans
    low, stride = spans.bounds[data.source[s]], spans.columns.shape[1] // WIDTH
    for block in range(len(part) // WIDTH):
        log_part = lanes.filled(0.0)
        for k in range(len(data.of_person)):
            column = load(spans.columns, k * stride + low // WIDTH + block)
            log_part += effects[data.of_person[k]] * column
        store(part, block, lanes.exp(log_part))
    nodes, years, episode = spans.nodes[low:], spans.years[low:], spans.episode[low:]
    for i in range(len(part)):
        a, b = nodes[i, 0], nodes[i, 1]
        between = table[b, 1] - table[a, 1] + years[i, 2] * (table[b, 2] - table[a, 2])
        clocks = between + (table[b, 0] * years[i, 1] - table[a, 0] * years[i, 0])
        summed[i] = part[i] * abs(clocks)  # at extreme rates, rounding must not make it negative
        hazard[episode[i]] += summed[i]


@kernel
def _backward(
    data: StayArrays,
    s: int,
    hazard_weight: Array,
    part: Array,
    summed: Array,
    table: Array,
    d_effects: Array,
) -> None:
    """The reverse pass of `_forward`, into the `table` and the effects of the person's part.

    `hazard_weight` is minus the derivative of the log-likelihood in each episode's hazard.
    """
    spans, state = data.spans, data.source[s]
    low = spans.bounds[state]
    for j in range(data.lines.bounds[state], data.lines.bounds[state + 1]):
        table[j, 0] = table[j, 1] = table[j, 2] = 0.0
    nodes, years, episode = spans.nodes[low:], spans.years[low:], spans.episode[low:]
    for i in range(len(part)):
        a, b, scale = nodes[i, 0], nodes[i, 1], hazard_weight[episode[i]] * part[i]
        summed[i] *= hazard_weight[episode[i]]
        table[a, 0] -= scale * years[i, 0]
        table[b, 0] += scale * years[i, 1]
        table[a, 1] -= scale
        table[b, 1] += scale
        table[a, 2] -= scale * years[i, 2]
        table[b, 2] += scale * years[i, 2]
    for k in range(len(data.of_person)):
        total, column = 0.0, spans.columns[k, low:]
        for i in range(len(summed)):
            total += summed[i] * column[i]
        d_effects[data.of_person[k]] -= total


@kernel
def _integrate_person_effect(
    loadings: Array, episodes: Episodes, hazard: Array, each: Array, d_loadings: Array
) -> None:
    """Integrate the person effect out by quadrature, leaving each episode's log-likelihood in `each`.

    `hazard` is overwritten with minus the derivative in itself.
    """
    (count, size), classes = hazard.shape, len(episodes.effect)
    # An episode's term is the log-likelihood of the history to its end, less that to its start. So the
    # weighted sum of episodes is a sum over those histories, with these weights.
    weight, multipliers = np.empty(size), np.empty((count, classes))
    for e in range(size):
        weight[e] = episodes.weight[e] - (episodes.weight[e + 1] if episodes.goes_on[e] else 0.0)
        for s in range(count if episodes.goes_on[e] else 0):
            hazard[s, e + 1] += hazard[s, e]
    for s in range(count):
        for c in range(classes):
            multipliers[s, c] = math.exp(loadings[s] * episodes.effect[c])
    odds, slopes, totals = np.empty(classes * WIDTH), np.zeros(count * WIDTH), np.empty(size)
    for block in range(size // WIDTH):
        _integrate_block(
            block, loadings, multipliers, episodes, weight, hazard, odds, slopes, each, totals
        )
    for e in range(size):
        each[e] += math.log(totals[e])
    for e in range(size - 2, -1, -1):
        if episodes.goes_on[e]:
            each[e + 1] -= each[e]
            for s in range(count):
                hazard[s, e] += hazard[s, e + 1]
    for i in range(len(slopes)):
        d_loadings[i // WIDTH] += slopes[i]


@lanes.step
def _integrate_block(
    block: int,
    loadings: Array,
    multipliers: Array,
    episodes: Episodes,
    weight: Array,
    hazard: Array,
    odds: Array,
    slopes: Array,
    largest: Array,
    totals: Array,
) -> None:
    """The quadrature for one vector of histories. Each one's likelihood is ``exp(largest) * totals``."""
    (count, classes), stride = multipliers.shape, hazard.shape[1] // WIDTH
    loaded_events, top, total = lanes.filled(0.0), lanes.filled(-math.inf), lanes.filled(0.0)
    for s in range(count):
        loaded_events += loadings[s] * load(episodes.events, s * stride + block)
    for c in range(classes):
        log_odds = episodes.log_share[c] + episodes.effect[c] * loaded_events
        for s in range(count):
            log_odds -= multipliers[s, c] * load(hazard, s * stride + block)
        store(odds, c, log_odds)
        top = lanes.maximum(top, log_odds)
    mean = lanes.filled(0.0)
    for c in range(classes):
        chance = lanes.exp(load(odds, c) - top)
        store(odds, c, chance)
        total += chance
        mean += episodes.effect[c] * chance
    store(largest, block, top)
    store(totals, block, total)
    scale = load(weight, block) / total
    for s in range(count):
        multiplier, d_multiplier, at = lanes.filled(0.0), lanes.filled(0.0), s * stride + block
        for c in range(classes):
            multiplier += multipliers[s, c] * load(odds, c)
            d_multiplier += multipliers[s, c] * episodes.effect[c] * load(odds, c)
        slope = mean * load(episodes.events, at) - d_multiplier * load(hazard, at)
        store(slopes, s, load(slopes, s) + scale * slope)
        store(hazard, at, scale * multiplier)
