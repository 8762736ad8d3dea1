"""Each cohort's mix of living states, followed from birth through the model's rates.

A *node* is one year of one cohort's life: a sex, an age last birthday and a calendar year. Its mix is
the one at its middle. A row of deaths expects the mix's death rate, and a row of prevalence the mix's
share, each averaged over the row's nodes. Everyone is born in the first state, and the first year's
rates held before it.

Half a year's step is (I + (I + hQ)²) / 2, squared until it spans that long. It is right to second order
in h and never negative. Nodes are the last axis of every array, and a *block* is `WIDTH` of them,
whose matrices are made together.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import inlined, kernel
from bayes_mlfi.compiled.lanes import (
    WIDTH,
    aligned_zeros,
    exp,
    filled,
    largest,
    load,
    maximum,
    step,
    store,
)
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.projecting.population import youngest_age

type Array = np.ndarray

_LONGEST = 0.4  # of a step, in mean stays in the quickest state
_MOST_SQUARINGS = 16
_NOBODY = 1e-300


class Lifelines(NamedTuple):
    """The nodes in order of age, so that each comes after its parent. Spare ones fill the last block."""

    source: tuple[int, ...]  # (transition,): among the living states
    target: tuple[int, ...]  # (transition,): the same, or -1
    states: tuple[int, ...]  # Numba compiles for a tuple's length, and so unrolls the small loops
    is_death: Array  # (transition,)
    columns: Array  # (column, profile), in whole blocks
    profile: Array  # (node,)
    period: Array  # (node,)
    parent: Array  # (node,): the same cohort a year earlier. The newborn are their own
    is_first: Array  # (node,): whether in the first year, whose start `first_mix` moves


class Readings(NamedTuple):
    """What the pooled rows read from the nodes. An *entry* is one node of one row."""

    members: Array  # (source, state): 1 for the states of a prevalence
    of_deaths: Array  # (source,): 1 for the deaths
    ends: Array  # (row + 1,): where each row's entries start
    place: Array  # (entry,): in a table of (source, node)
    weight: Array  # (entry,): summing to one over each row


class Lives(NamedTuple):
    """One pass through the nodes, kept for the gradient. A state is a living one."""

    rates: Array  # (transition, node)
    half_year: Array  # (state x state, node)
    start: Array  # (state, node): the chance of each at the node's start
    middle: Array  # (state, node)
    dying: Array  # (state, node): each one's death rate


def cohorts_of(predictor: Predictor, nation: Nation) -> tuple[Lifelines, Array]:
    """The nodes, and the node of each of the nation's cells."""
    spec, ages, count = predictor.spec, nation.ages, len(nation.years)
    born = min(int(np.ceil(youngest_age(predictor.design))), ages[0])
    age, sex, year = np.indices((ages[-1] + 1 - born, len(nation.sexes), count + 1))
    age, year = age + born, year - 1  # year -1 is the stable population before the first
    moving = spec.uses_calendar
    needed = (year < 0) | ((age + count - 1 - year >= ages[0]) & moving)
    node = needed.cumsum().reshape(needed.shape) - 1
    parent = np.where(age > born, node[age - born - 1, sex, np.maximum(year, 0)], node)
    like = (sex * len(ages) * count + np.maximum(year, 0))[needed]  # a cell of that sex and year
    rows: pd.DataFrame = nation.cells.iloc[like].assign(age=age[needed]).reset_index(drop=True)
    places = predictor.places(rows)
    living = np.cumsum(spec.members(spec.living)) * spec.members(spec.living) - 1
    source, target = spec.ends
    cohorts = Lifelines(
        tuple(living[source].tolist()),
        tuple(living[target].tolist()),
        (0,) * len(spec.living),
        1.0 * spec.members(spec.deaths)[target],
        in_blocks(places.rows.T, float),
        in_blocks(places.profile, np.uint32),
        in_blocks(places.period, np.uint32),
        in_blocks(parent[needed], np.uint32),
        in_blocks(year[needed] == 0, np.uint32),
    )
    of_cells = node[ages[0] - born :, :, 1:] if moving else node[ages[0] - born :, :, [0] * count]
    return cohorts, of_cells.transpose(1, 0, 2).ravel()


def in_blocks(values: Array, dtype: type) -> Array:
    """The values, with zeros after the last axis to make whole blocks of it."""
    spare = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % WIDTH)]
    return np.array(np.pad(values, spare), dtype, order="C")


def readings_of(predictor: Predictor, nation: Nation, node_of_cell: Array, nodes: int) -> Readings:
    """The pooled rows' entries."""
    shares, states = (nation.pooling @ nation.averaging).tocsr().tocoo(), nation.states.values()
    source = pd.factorize(nation.pooled["source"])[0]
    return Readings(
        np.array([[name in held for name in predictor.spec.living] for held in states], float),
        np.array([not held for held in states], float),
        np.searchsorted(shares.row, np.arange(len(source) + 1)).astype(np.uint32),
        (source[shares.row] * nodes + node_of_cell[shares.col]).astype(np.uint32),
        shares.data,
    )


@kernel
def follow(effects: Array, levels: Array, first_mix: Array, cohorts: Lifelines) -> Lives:
    """Follow every cohort. `first_mix` (state,) is what the first year's start is multiplied by."""
    n, nodes = len(cohorts.states), len(cohorts.parent)
    rates, half_year, dying = (
        _rates(effects, levels, cohorts),
        np.empty((n * n, nodes)),
        np.empty((n, nodes)),
    )
    powers, blocks = aligned_zeros((_MOST_SQUARINGS + 2) * n * n), nodes // WIDTH
    for b in range(blocks):
        last = _powers(rates, b, cohorts, powers)
        for ij in range(n * n):
            store(half_year, ij * blocks + b, load(powers, last * n * n + ij))
        for i in range(n):
            store(dying, i * blocks + b, 0.0)
        for s in range(len(rates)):
            at = cohorts.source[s] * blocks + b
            store(dying, at, load(dying, at) + load(rates, s * blocks + b) * cohorts.is_death[s])

    start, middle = np.empty((n, nodes)), np.empty((n, nodes))
    for v in range(nodes):
        before = cohorts.parent[v]
        for j in range(n):
            total = 0.0
            if before == v:
                total = 1.0 if j == 0 else 0.0
            else:
                for i in range(n):
                    total += middle[i, before] * half_year[i * n + j, before]
            start[j, v] = total * first_mix[j] if cohorts.is_first[v] else total
        for j in range(n):
            total = 0.0
            for i in range(n):
                total += start[i, v] * half_year[i * n + j, v]
            middle[j, v] = total
    return Lives(rates, half_year, start, middle, dying)


@kernel
def expected_in_rows(lives: Lives, readings: Readings) -> tuple[Array, Array]:
    """Each row's death rate or prevalence, and each source's in each node: (source, node)."""
    (sources, n), nodes = readings.members.shape, lives.middle.shape[1]
    table, rows, blocks = (
        np.empty((sources, nodes)),
        np.empty(len(readings.ends) - 1),
        nodes // WIDTH,
    )
    for k in range(sources):
        for b in range(blocks):
            alive, counted = filled(0.0), filled(0.0)
            for j in range(n):
                mix, dying = load(lives.middle, j * blocks + b), load(lives.dying, j * blocks + b)
                alive += mix
                counted += mix * (dying * readings.of_deaths[k] + readings.members[k, j])
            store(table, k * blocks + b, counted / maximum(alive, _NOBODY))
    flat = table.reshape(table.size)
    for r in range(len(rows)):
        total = 0.0
        for e in range(readings.ends[r], readings.ends[r + 1]):
            total += readings.weight[e] * flat[readings.place[e]]
        rows[r] = total
    return rows, table


@kernel
def slopes_through(
    d_rows: Array,
    table: Array,
    lives: Lives,
    first_mix: Array,
    cohorts: Lifelines,
    readings: Readings,
    periods: int,
) -> tuple[Array, Array, Array]:
    """From the slopes in the rows' expected values to those in the effects, levels and log `first_mix`."""
    rates, half_year, start, middle, dying = lives
    n, nodes = len(cohorts.states), len(cohorts.parent)
    d_table, blocks = np.zeros(table.size), nodes // WIDTH
    for r in range(len(d_rows)):
        for e in range(readings.ends[r], readings.ends[r + 1]):
            d_table[readings.place[e]] += readings.weight[e] * d_rows[r]
    d_middle, d_dying = np.empty((n, nodes)), np.empty((n, nodes))
    for b in range(blocks):
        alive = filled(0.0)
        for j in range(n):
            alive += load(middle, j * blocks + b)
        each = 1.0 / maximum(alive, _NOBODY)
        for j in range(n):
            at, of_mix, of_rate = j * blocks + b, filled(0.0), filled(0.0)
            for k in range(len(table)):
                slope = load(d_table, k * blocks + b) * each
                counts = load(dying, at) * readings.of_deaths[k] + readings.members[k, j]
                of_mix += slope * (counts - load(table, k * blocks + b))
                of_rate += slope * readings.of_deaths[k]
            store(d_middle, at, of_mix)
            store(d_dying, at, of_rate * load(middle, at))

    d_end, d_first = np.zeros((n, nodes)), np.zeros(n)
    for back in range(nodes):
        v = np.uint64(nodes - 1 - back)
        for i in range(n):
            total = d_middle[i, v]
            for j in range(n):
                total += half_year[i * n + j, v] * d_end[j, v]
            d_middle[i, v] = total
        if cohorts.parent[v] != v:
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += half_year[i * n + j, v] * d_middle[j, v]
                if cohorts.is_first[v]:
                    d_first[i] += total * start[i, v]
                    total *= first_mix[i]
                d_end[i, cohorts.parent[v]] += total

    size = (_MOST_SQUARINGS + 2) * n * n
    powers, d_powers, d_logs = aligned_zeros(size), aligned_zeros(size), np.empty(rates.shape)
    for b in range(blocks):
        last = _powers(rates, b, cohorts, powers)
        for i in range(n):
            for j in range(n):
                here, there = i * blocks + b, j * blocks + b
                slope = load(start, here) * load(d_middle, there)
                store(
                    d_powers,
                    (last * n + i) * n + j,
                    slope + load(middle, here) * load(d_end, there),
                )
        _back_through_powers(powers, d_powers, last, cohorts.states)
        for s in range(len(rates)):
            i, j = cohorts.source[s], cohorts.target[s]
            moved = load(d_powers, i * n + j) if j >= 0 else filled(0.0)
            slope = (moved - load(d_powers, i * n + i)) * (1 / (1 << last))
            slope += load(d_dying, i * blocks + b) * cohorts.is_death[s]
            store(d_logs, s * blocks + b, slope * load(rates, s * blocks + b))
    d_effects, d_levels = _back_through_rates(d_logs, cohorts, periods)
    return d_effects, d_levels, d_first


@step
def _powers(rates: Array, b: int, cohorts: Lifelines, powers: Array) -> int:
    """Fill `powers` (power, state, state) for block `b`: I + hQ, then steps of h, 2h and so on.

    Gives the place of the last, which is half a year's. So h is 2 to the minus that.
    """
    n, blocks = len(cohorts.states), rates.shape[1] // WIDTH
    for ij in range(n * n):
        store(powers, ij, 0.0)
    for s in range(len(rates)):
        i, j, rate = cohorts.source[s], cohorts.target[s], load(rates, s * blocks + b)
        store(powers, i * n + i, load(powers, i * n + i) + rate)
        if j >= 0:
            store(powers, i * n + j, rate)
    leaving = load(powers, 0)
    for i in range(1, n):
        leaving = maximum(leaving, load(powers, i * n + i))
    last, h, quickest = 2, 0.25, largest(leaving)
    while quickest * h > _LONGEST and last <= _MOST_SQUARINGS:
        last, h = last + 1, h / 2
    for i in range(n):
        for j in range(n):
            rate = load(powers, i * n + j)
            store(powers, i * n + j, 1.0 - rate * h if i == j else rate * h)
    for p in range(last):
        at = p * n * n
        for i in range(n):
            for j in range(n):
                total = filled(0.0)
                for k in range(n):
                    total += load(powers, at + i * n + k) * load(powers, at + k * n + j)
                if p == 0:
                    total = total * 0.5 + (0.5 if i == j else 0.0)
                store(powers, at + (n + i) * n + j, total)
    return last


@step
def _back_through_powers(powers: Array, d_powers: Array, last: int, states: tuple) -> None:
    """From the slopes in the last of `powers` to those in the first."""
    n = len(states)
    for p in range(last - 1, -1, -1):
        at, after = p * n * n, (p + 1) * n * n
        for i in range(n):
            for j in range(n):
                total = filled(0.0)
                for k in range(n):
                    total += load(d_powers, after + i * n + k) * load(powers, at + j * n + k)
                    total += load(d_powers, after + k * n + j) * load(powers, at + k * n + i)
                store(d_powers, at + i * n + j, total * 0.5 if p == 0 else total)


@inlined
def _rates(effects: Array, levels: Array, cohorts: Lifelines) -> Array:
    """The yearly rates (transition, node), each its profile's part times its period's."""
    (width, profiles), nodes = cohorts.columns.shape, len(cohorts.parent)
    rates, blocks = np.empty((len(effects), nodes)), profiles // WIDTH
    of_profile, of_period = np.empty(profiles), np.empty(levels.shape[1])
    for s in range(len(effects)):
        for b in range(blocks):
            total = filled(0.0)
            for k in range(width):
                total += load(cohorts.columns, k * blocks + b) * effects[s, k]
            store(of_profile, b, exp(total))
        for t in range(len(of_period)):
            of_period[t] = math.exp(levels[s, t])
        for v in range(nodes):
            rates[s, v] = of_profile[cohorts.profile[v]] * of_period[cohorts.period[v]]
    return rates


@inlined
def _back_through_rates(d_logs: Array, cohorts: Lifelines, periods: int) -> tuple[Array, Array]:
    """From the slopes in the log rates (transition, node) to those in the effects and levels."""
    (width, profiles), (transitions, nodes) = cohorts.columns.shape, d_logs.shape
    d_effects, d_levels = np.empty((transitions, width)), np.zeros((transitions, periods))
    by_profile = np.zeros((transitions, profiles))
    for v in range(nodes):
        profile, period = cohorts.profile[v], cohorts.period[v]
        for s in range(len(cohorts.source)):
            slope = d_logs[s, v]
            by_profile[s, profile] += slope
            d_levels[s, period] += slope
    for s in range(transitions):
        for k in range(width):
            total = 0.0
            for p in range(profiles):
                total += by_profile[s, p] * cohorts.columns[k, p]
            d_effects[s, k] = total
    return d_effects, d_levels
