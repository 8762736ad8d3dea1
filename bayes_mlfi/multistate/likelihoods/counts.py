"""The log-likelihoods of events and exposure, for the sampler. Constant terms are left out.

Each is ``(effects, levels, own, data) -> (value, d_effects, d_levels, d_own)``. A rate is
exp(profile's part) x exp(period's part), so it takes profiles + periods exponentials.
"""

from collections.abc import Callable
from functools import cache
from math import exp, lgamma, log, log1p
from typing import Any, NamedTuple

import numpy as np

from bayes_mlfi.compiled.density import specialised
from bayes_mlfi.compiled.kernels import kernel

type Array = np.ndarray
type Slopes = tuple[float, Array, Array, Array]

_inner: Any = None  # `specialised` fills it in


class Sums(NamedTuple):
    """The profiles, and the sums through which the events meet the log rates."""

    columns: Array  # (column, profile)
    effect_events: Array  # (transition, column)
    level_events: Array  # (transition, period)


class Cells(NamedTuple):
    """The cells as arrays, each (cell,)."""

    transition: Array
    profile: Array
    period: Array
    events: Array
    exposure: Array


class Tally(NamedTuple):
    """How many `cells` share a transition and a number of events, and so a costly log-gamma."""

    transition: Array
    events: Array
    cells: Array


class Strata(NamedTuple):
    """The distinct pairs of a period and a row's groups and clocks. Each has some of the effects' columns."""

    plain: Array  # the other columns
    period: Array  # (stratum,)
    column: Array  # (stratum, entry)
    value: Array  # (stratum, entry)


@cache
def with_groups(likelihood: Callable[..., Slopes]) -> Callable[..., Slopes]:
    """A likelihood whose "periods" are strata, as one of all the effects. Its data gain the `Strata`.

    Group effects and clocks then cost one exponential for each stratum, and not one for each profile in it.
    """
    return specialised(_by_stratum, _inner=likelihood)


def _by_stratum(effects: Array, levels: Array, own: Array, both: tuple[Strata, Any]) -> Slopes:
    strata, data = both
    plain = np.empty((len(effects), len(strata.plain)))
    shifted = np.empty((len(effects), len(strata.period)))
    for s in range(len(effects)):
        for k in range(len(strata.plain)):
            plain[s, k] = effects[s, strata.plain[k]]
        for t in range(len(strata.period)):
            level = levels[s, strata.period[t]]
            for j in range(strata.column.shape[1]):
                level += effects[s, strata.column[t, j]] * strata.value[t, j]
            shifted[s, t] = level
    value, d_plain, d_shifted, d_own = _inner(plain, shifted, own, data)
    d_effects, d_levels = np.zeros(effects.shape), np.zeros(levels.shape)
    for s in range(len(effects)):
        for k in range(len(strata.plain)):
            d_effects[s, strata.plain[k]] = d_plain[s, k]
        for t in range(len(strata.period)):
            d_levels[s, strata.period[t]] += d_shifted[s, t]
            for j in range(strata.column.shape[1]):
                d_effects[s, strata.column[t, j]] += d_shifted[s, t] * strata.value[t, j]
    return value, d_effects, d_levels, d_own


@kernel
def poisson_on_grid(effects: Array, levels: Array, own: Array, data: tuple[Sums, Array]) -> Slopes:
    """The Poisson log-likelihood, where most profiles are seen in most periods.

    The exposure is (transition, period, profile).
    """
    sums, exposure = data
    of_profile, of_period, by_profile, by_period = _parts(effects, levels, sums)
    total = 0.0
    for s in range(exposure.shape[0]):
        for t in range(exposure.shape[1]):
            level, expected = of_period[s, t], 0.0
            for p in range(exposure.shape[2]):
                mean = exposure[s, t, p] * of_profile[s, p] * level
                by_profile[s, p] += mean
                expected += mean
            by_period[s, t] = expected
            total += expected
    value, d_effects, d_levels = _with_events(effects, levels, sums, by_profile, by_period)
    return value - total, d_effects, d_levels, np.zeros(len(own))


@kernel
def poisson_by_cell(effects: Array, levels: Array, own: Array, data: tuple[Sums, Cells]) -> Slopes:
    """The Poisson log-likelihood of any cells, taken one by one."""
    sums, cells = data
    of_profile, of_period, by_profile, by_period = _parts(effects, levels, sums)
    total = 0.0
    for i in range(len(cells.exposure)):
        s, p, t = cells.transition[i], cells.profile[i], cells.period[i]
        mean = cells.exposure[i] * of_profile[s, p] * of_period[s, t]
        by_profile[s, p] += mean
        by_period[s, t] += mean
        total += mean
    value, d_effects, d_levels = _with_events(effects, levels, sums, by_profile, by_period)
    return value - total, d_effects, d_levels, np.zeros(len(own))


@kernel
def negative_binomial(
    effects: Array, levels: Array, own: Array, data: tuple[Sums, Cells, Tally]
) -> Slopes:
    """The negative binomial log-likelihood, with variance = mean + (dispersion x mean)^2.

    `own` is the log dispersions, (transition,).
    """
    sums, cells, tally = data
    of_profile, of_period, by_profile, by_period = _parts(effects, levels, sums)
    total, sizes, d_own = 0.0, np.empty(len(own)), np.zeros(len(own))
    for s in range(len(own)):
        sizes[s] = exp(-2 * own[s])
    for i in range(len(cells.exposure)):
        s, p, t = cells.transition[i], cells.profile[i], cells.period[i]
        mean, size = cells.exposure[i] * of_profile[s, p] * of_period[s, t], sizes[s]
        both, log_ratio = cells.events[i] + size, log1p(mean / size)
        pull = both * mean / (size + mean)
        by_profile[s, p] += pull
        by_period[s, t] += pull
        total -= both * log_ratio
        d_own[s] += 2 * (size * log_ratio - pull)
    for i in range(len(tally.cells)):
        s = tally.transition[i]
        ways, d_ways = _log_rising(sizes[s], tally.events[i])
        total += tally.cells[i] * ways
        d_own[s] -= 2 * tally.cells[i] * d_ways
    value, d_effects, d_levels = _with_events(effects, levels, sums, by_profile, by_period)
    return value + total, d_effects, d_levels, d_own


@kernel
def _parts(effects: Array, levels: Array, sums: Sums) -> tuple[Array, Array, Array, Array]:
    """The rates' parts, (transition, profile) and (transition, period), and zeros like each."""
    columns = sums.columns
    of_profile, of_period = np.zeros((len(effects), columns.shape[1])), np.zeros(levels.shape)
    for s in range(len(effects)):
        for k in range(len(columns)):
            effect = effects[s, k]
            for p in range(columns.shape[1]):
                of_profile[s, p] += effect * columns[k, p]
        for p in range(columns.shape[1]):
            of_profile[s, p] = exp(of_profile[s, p])
        for t in range(levels.shape[1]):
            of_period[s, t] = exp(levels[s, t])
    return of_profile, of_period, np.zeros(of_profile.shape), np.zeros(levels.shape)


@kernel
def _with_events(
    effects: Array, levels: Array, sums: Sums, by_profile: Array, by_period: Array
) -> tuple[float, Array, Array]:
    """The sum of events x log rate, and the slopes: the events less those that were expected."""
    value, d_effects, d_levels = 0.0, np.zeros(effects.shape), np.zeros(levels.shape)
    for s in range(len(effects)):
        for k in range(effects.shape[1]):
            expected = 0.0
            for p in range(by_profile.shape[1]):
                expected += by_profile[s, p] * sums.columns[k, p]
            value += effects[s, k] * sums.effect_events[s, k]
            d_effects[s, k] = sums.effect_events[s, k] - expected
        for t in range(levels.shape[1]):
            value += levels[s, t] * sums.level_events[s, t]
            d_levels[s, t] = sums.level_events[s, t] - by_period[s, t]
    return value, d_effects, d_levels


@kernel
def _log_rising(size: float, events: float) -> tuple[float, float]:
    """``log(Gamma(size + events) / Gamma(size) / size**events)``, and its slope in log size."""
    both = size + events
    if size < 1e3:
        value = lgamma(both) - lgamma(size) - events * log(size)
        return value, size * (_digamma(both) - _digamma(size)) - events
    # At large sizes that difference is lost to rounding, so cancel Stirling's series by hand.
    log_ratio, share = log1p(events / size), events / both
    value = (both - 0.5) * log_ratio - events - share / (12 * size)
    return value, size * log_ratio - events + share / 2 + share * (1 / size + 1 / both) / 12


@kernel
def _digamma(x: float) -> float:
    value = 0.0
    while x < 10:
        value -= 1 / x
        x += 1
    r = 1 / (x * x)
    return value + log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
