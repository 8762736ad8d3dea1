"""Each cohort's mix of living states, followed from birth through the model's rates.

A *node* is one year of one cohort's life: a sex, an age last birthday and a calendar year. Its mix is
the one at its middle. A row of deaths expects the mix's death rate, and a row of prevalence the mix's
share, each averaged over the row's nodes. Everyone is born in the first state, and the first year's
rates held before it.

Half a year's step is (I + (I + hQ)²) / 2, squared until it spans that long. It is right to second order
in h and never negative. Nodes are the last axis of every array, so that the inner loops vectorise.
"""

from math import exp
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.projecting.population import youngest_age

type Array = np.ndarray

_LONGEST = 0.4  # of a step, in mean stays in the quickest state
_MOST_SQUARINGS = 24


class Lifelines(NamedTuple):
    """The nodes in order of age, so that each age's parents are all in the one before."""

    source: Array  # (transition,): among the living states
    target: Array  # (transition,): the same, or -1
    is_death: Array  # (transition,)
    columns: Array  # (column, profile)
    profile: Array  # (node,)
    period: Array  # (node,)
    ages: Array  # (age + 1,): where each age's nodes start
    parent: Array  # (node,): the same cohort a year earlier. Those of the first age have none
    is_first: Array  # (node,): 1 in the first year, whose start `first_mix` moves


class Readings(NamedTuple):
    """What the pooled rows read from the nodes. An *entry* is one node of one row."""

    members: Array  # (source, state): 1 for the states of a prevalence
    of_deaths: Array  # (source,): 1 for the deaths
    row: Array  # (entry,)
    place: Array  # (entry,): in a table of (source, node)
    weight: Array  # (entry,): summing to one over each row
    rows: int


class Lives(NamedTuple):
    """One pass through the nodes, kept for the gradient. A state is a living one."""

    rates: Array  # (transition, node)
    powers: Array  # (step, state, state, node): I + hQ, and then steps that double
    start: Array  # (state, node): the chance of each at the node's start
    middle: Array  # (state, node)
    alive: Array  # (node,): at the middle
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
    parent = node[np.maximum(age - born - 1, 0), sex, np.maximum(year, 0)]
    like = (sex * len(ages) * count + np.maximum(year, 0))[needed]  # a cell of that sex and year
    rows: pd.DataFrame = nation.cells.iloc[like].assign(age=age[needed]).reset_index(drop=True)
    places = predictor.places(rows)
    living = np.cumsum(spec.members(spec.living)) * spec.members(spec.living) - 1
    source, target = spec.ends
    cohorts = Lifelines(
        living[source],
        living[target],
        1.0 * spec.members(spec.deaths)[target],
        np.ascontiguousarray(places.rows.T),
        np.array(places.profile, np.uint32),
        np.array(places.period, np.uint32),
        np.r_[0, needed.sum(axis=(1, 2)).cumsum()].astype(np.uint32),
        parent[needed].astype(np.uint32),
        1.0 * (year[needed] == 0),
    )
    of_cells = node[ages[0] - born :, :, 1:] if moving else node[ages[0] - born :, :, [0] * count]
    return cohorts, of_cells.transpose(1, 0, 2).ravel()


def readings_of(predictor: Predictor, nation: Nation, node_of_cell: Array, nodes: int) -> Readings:
    """The pooled rows' entries."""
    shares, states = (nation.pooling @ nation.averaging).tocoo(), nation.states.values()
    source = pd.factorize(nation.pooled["source"])[0]
    return Readings(
        np.array([[name in held for name in predictor.spec.living] for held in states], float),
        np.array([not held for held in states], float),
        shares.row.astype(np.uint32),
        (source[shares.row] * nodes + node_of_cell[shares.col]).astype(np.uint32),
        shares.data,
        len(source),
    )


@kernel
def follow(effects: Array, levels: Array, first_mix: Array, cohorts: Lifelines) -> Lives:
    """Follow every cohort. `first_mix` (state,) is what the first year's start is multiplied by."""
    states, nodes = len(first_mix), len(cohorts.parent)
    rates = _rates(effects, levels, cohorts)
    leaving, dying = np.zeros((states, nodes)), np.zeros((states, nodes))
    for s in range(len(rates)):
        i, is_death = cohorts.source[s], cohorts.is_death[s]
        for v in range(nodes):
            leaving[i, v] += rates[s, v]
            dying[i, v] += rates[s, v] * is_death
    squarings, step, quick = 1, 0.25, 1
    while quick and squarings < _MOST_SQUARINGS:
        quick = 0
        for i in range(states):
            for v in range(nodes):
                quick += leaving[i, v] * step > _LONGEST
        if quick:
            squarings, step = squarings + 1, step / 2

    powers = np.zeros((squarings + 2, states, states, nodes))
    for i in range(states):
        for v in range(nodes):
            powers[0, i, i, v] = 1 - step * leaving[i, v]
            powers[1, i, i, v] = 0.5
    for s in range(len(rates)):
        i, j = cohorts.source[s], cohorts.target[s]
        if j >= 0:
            for v in range(nodes):
                powers[0, i, j, v] = step * rates[s, v]
    for p in range(squarings + 1):
        half = 0.5 if p == 0 else 1.0
        for i in range(states):
            for j in range(states):
                for k in range(states):
                    _add_product(powers[p + 1, i, j], powers[p, i, k], powers[p, k, j], half)

    half_year = powers[squarings + 1]
    start, middle, alive = np.zeros((states, nodes)), np.zeros((states, nodes)), np.zeros(nodes)
    for v in range(cohorts.ages[1]):
        start[0, v] = 1.0
    for age in range(len(cohorts.ages) - 1):
        low, high = cohorts.ages[age], cohorts.ages[age + 1]
        for i in range(states if age else 0):
            for j in range(states):
                moved = first_mix[j] - 1
                for v in range(low, high):
                    before = cohorts.parent[v]
                    scale = 1 + moved * cohorts.is_first[v]
                    start[j, v] += middle[i, before] * half_year[i, j, before] * scale
        for i in range(states):
            for j in range(states):
                for v in range(low, high):
                    middle[j, v] += start[i, v] * half_year[i, j, v]
    for j in range(states):
        for v in range(nodes):
            alive[v] += middle[j, v]
    return Lives(rates, powers, start, middle, alive, dying)


@kernel
def expected_in_rows(lives: Lives, readings: Readings) -> tuple[Array, Array]:
    """Each row's death rate or prevalence, and each source's in each node: (source, node)."""
    (sources, states), nodes = readings.members.shape, len(lives.alive)
    table, rows = np.zeros((sources, nodes)), np.zeros(readings.rows)
    for k in range(sources):
        for j in range(states):
            member, of_deaths = readings.members[k, j], readings.of_deaths[k]
            for v in range(nodes):
                table[k, v] += lives.middle[j, v] * (member + of_deaths * lives.dying[j, v])
        for v in range(nodes):
            table[k, v] /= lives.alive[v]
    flat = table.reshape(table.size)
    for e in range(len(readings.row)):
        rows[readings.row[e]] += readings.weight[e] * flat[readings.place[e]]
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
    """From the slopes in the rows' expected values to those in the effects, levels and `first_mix`."""
    rates, powers, start, middle, alive, dying = lives
    (sources, states), nodes = readings.members.shape, len(alive)
    d_flat = np.zeros(table.size)
    for e in range(len(readings.row)):
        d_flat[readings.place[e]] += readings.weight[e] * d_rows[readings.row[e]]
    d_table = d_flat.reshape(sources, nodes)
    d_middle, d_dying = np.zeros((states, nodes)), np.zeros((states, nodes))
    for k in range(sources):
        for v in range(nodes):
            d_table[k, v] /= alive[v]
        for j in range(states):
            member, of_deaths = readings.members[k, j], readings.of_deaths[k]
            for v in range(nodes):
                d_middle[j, v] += d_table[k, v] * (member + of_deaths * dying[j, v] - table[k, v])
            _add_product(d_dying[j], d_table[k], middle[j], of_deaths)

    half_year, d_end = powers[len(powers) - 1], np.zeros((states, nodes))
    d_start, d_first = np.zeros((states, nodes)), np.zeros(states)
    for age in range(len(cohorts.ages) - 2, -1, -1):
        low, high = cohorts.ages[age], cohorts.ages[age + 1]
        for i in range(states):
            for j in range(states):
                for v in range(low, high):
                    d_middle[i, v] += half_year[i, j, v] * d_end[j, v]
        for i in range(states):
            for j in range(states):
                for v in range(low, high):
                    d_start[i, v] += half_year[i, j, v] * d_middle[j, v]
            moved = first_mix[i] - 1
            for v in range(low, high if age else low):
                d_end[i, cohorts.parent[v]] += d_start[i, v] * (1 + moved * cohorts.is_first[v])
    d_power = np.zeros((states, states, nodes))
    for i in range(states):
        total = 0.0
        for v in range(nodes):
            total += d_start[i, v] * start[i, v] * cohorts.is_first[v]
        d_first[i] = total
        for j in range(states):
            _add_product(d_power[i, j], start[i], d_middle[j], 1.0)
            _add_product(d_power[i, j], middle[i], d_end[j], 1.0)
    for p in range(len(powers) - 2, -1, -1):
        half, d_root = 0.5 if p == 0 else 1.0, np.zeros((states, states, nodes))
        for i in range(states):
            for j in range(states):
                for k in range(states):
                    _add_product(d_root[i, k], d_power[i, j], powers[p, k, j], half)
                    _add_product(d_root[k, j], d_power[i, j], powers[p, i, k], half)
        d_power = d_root

    step, (width, profiles) = 0.5 ** (len(powers) - 1), cohorts.columns.shape
    d_effects, d_levels = np.zeros((len(rates), width)), np.zeros((len(rates), periods))
    for s in range(len(rates)):
        i, j, is_death = cohorts.source[s], cohorts.target[s], cohorts.is_death[s]
        j, arrives = max(j, 0), 1.0 * (j >= 0)
        by_profile = np.zeros(profiles)
        for v in range(nodes):
            slope = (
                step * (arrives * d_power[i, j, v] - d_power[i, i, v]) + is_death * d_dying[i, v]
            )
            by_profile[cohorts.profile[v]] += slope * rates[s, v]
            d_levels[s, cohorts.period[v]] += slope * rates[s, v]
        for k in range(width):
            total = 0.0
            for p in range(profiles):
                total += by_profile[p] * cohorts.columns[k, p]
            d_effects[s, k] = total
    return d_effects, d_levels, d_first


@kernel
def _rates(effects: Array, levels: Array, cohorts: Lifelines) -> Array:
    """The yearly rates (transition, node), each its profile's part times its period's."""
    (width, profiles), nodes = cohorts.columns.shape, len(cohorts.parent)
    rates, of_period = np.empty((len(effects), nodes)), np.empty(levels.shape[1])
    for s in range(len(effects)):
        of_profile = np.zeros(profiles)
        for k in range(width):
            effect = effects[s, k]
            for p in range(profiles if effect != 0 else 0):
                of_profile[p] += effect * cohorts.columns[k, p]
        for p in range(profiles):
            of_profile[p] = exp(of_profile[p])
        for t in range(len(of_period)):
            of_period[t] = exp(levels[s, t])
        for v in range(nodes):
            rates[s, v] = of_profile[cohorts.profile[v]] * of_period[cohorts.period[v]]
    return rates


@kernel
def _add_product(total: Array, first: Array, second: Array, scale: float) -> None:
    for v in range(len(total)):
        total[v] += scale * first[v] * second[v]
