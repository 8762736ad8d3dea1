"""Kernels between the sampler's point and a likelihood: the terms there, and the gradient back."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled import kernel

type Array = np.ndarray


class Normals(NamedTuple):
    """Parameters at ``centre + white @ root``, with independent normal priors."""

    centre: Array
    root: Array
    mean: Array
    sd: Array


class FactorArrays(NamedTuple):
    """Those of `Factor.arrays`. A model without a factor has no steps and no loadings."""

    drift: Array  # (step, 2)
    wiggle: Array  # (step, period)
    size_weights: Array  # (step,)
    loading_sd: Array  # (transition,)


class Arrays(NamedTuple):
    """All of a model but its likelihood. `Space.arrays` makes them."""

    parameters: Normals
    own: Normals
    parameter: Array  # (transition, coefficient): which one each is, or -1
    elapsed: Array  # (period,)
    shear: Array  # (transition, 2): how much of the factor's drift the intercept and trend absorb
    factor: FactorArrays


@kernel
def terms_at(point: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
    """The effects (transition, column), the levels (transition, period), and `own`."""
    first, second = len(arrays.parameters.centre), len(arrays.own.centre)
    parameters, place = _placed(point[:first], arrays.parameters), arrays.parameter
    loading, drift, wiggle, _ = _factor_at(point[first + second :], arrays.factor, len(place))
    effects = np.zeros((len(place), place.shape[1] - 2))
    levels = np.zeros((len(place), len(wiggle)))
    for s in range(len(place)):
        for k in range(effects.shape[1]):
            if place[s, k + 2] >= 0:
                effects[s, k] = parameters[place[s, k + 2]]
        level = parameters[place[s, 0]] + (1 - arrays.shear[s, 0]) * loading[s] * drift[0]
        trend = (1 - arrays.shear[s, 1]) * loading[s] * drift[1]
        if place[s, 1] >= 0:
            trend += parameters[place[s, 1]]
        for t in range(len(wiggle)):
            levels[s, t] = level + trend * arrays.elapsed[t] + loading[s] * wiggle[t]
    return effects, levels, _placed(point[first : first + second], arrays.own)


@kernel
def log_prior(
    point: Array, arrays: Arrays, d_effects: Array, d_levels: Array, d_own: Array
) -> tuple[float, Array]:
    """A point's log prior, up to a constant, and the gradient there of prior plus likelihood.

    The likelihood's slopes are those at `terms_at`.
    """
    first, second = len(arrays.parameters.centre), len(arrays.own.centre)
    parameters, place = _placed(point[:first], arrays.parameters), arrays.parameter
    rest, factor, shear = point[first + second :], arrays.factor, arrays.shear
    loading, drift, wiggle, size = _factor_at(rest, factor, len(place))
    gradient, slopes = np.zeros(len(point)), np.zeros(first)
    d_loading, d_drift, d_wiggle = np.zeros(len(place)), np.zeros(2), np.zeros(len(wiggle))
    for s in range(len(place)):
        for k in range(d_effects.shape[1]):
            if place[s, k + 2] >= 0:
                slopes[place[s, k + 2]] += d_effects[s, k]
        d_level = d_trend = 0.0
        for t in range(len(wiggle)):
            d_level += d_levels[s, t]
            d_trend += d_levels[s, t] * arrays.elapsed[t]
            d_loading[s] += d_levels[s, t] * wiggle[t]
            d_wiggle[t] += d_levels[s, t] * loading[s]
        for k in range(2):
            i, slope = place[s, k], d_trend if k else d_level
            if i >= 0:
                slopes[i] += slope
                parameters[i] -= shear[s, k] * loading[s] * drift[k]
                pull = (arrays.parameters.mean[i] - parameters[i]) / arrays.parameters.sd[i] ** 2
                slope -= shear[s, k] * (slope + pull)
            d_loading[s] += slope * drift[k]
            d_drift[k] += slope * loading[s]
    value = _with_prior(parameters, slopes, arrays.parameters, gradient[:first])
    own = _placed(point[first : first + second], arrays.own)
    value += _with_prior(own, d_own, arrays.own, gradient[first : first + second])

    steps, d_rest, d_size = len(factor.drift), gradient[first + second :], 0.0
    for s in range(len(factor.loading_sd)):
        score = rest[steps + s] / size
        value -= score * score / 2 + log(size)
        d_rest[steps + s] = (d_loading[s] * factor.loading_sd[s] - score) / size
        d_size -= d_rest[steps + s] * score + 1 / size
    for i in range(steps):
        value -= rest[i] * rest[i] / 2
        slope = rest[i] * (d_size * factor.size_weights[i] / size - 1)
        for t in range(len(wiggle)):
            slope += factor.wiggle[i, t] * d_wiggle[t]
        d_rest[i] = slope + factor.drift[i, 0] * d_drift[0] + factor.drift[i, 1] * d_drift[1]
    return value, gradient


@kernel
def _placed(white: Array, normals: Normals) -> Array:
    values = np.zeros(len(white))
    for i in range(len(white)):
        values[i], step = normals.centre[i], white[i]
        for j in range(i + 1):  # the root is lower triangular
            values[j] += step * normals.root[i, j]
    return values


@kernel
def _with_prior(values: Array, slopes: Array, normals: Normals, gradient: Array) -> float:
    """The log prior of the `values`. Fills the `gradient` in the white coordinates."""
    total, both = 0.0, np.zeros(len(values))
    for i in range(len(values)):
        score = (values[i] - normals.mean[i]) / normals.sd[i]
        total -= score * score / 2
        both[i], slope = slopes[i] - score / normals.sd[i], 0.0
        for j in range(i + 1):
            slope += normals.root[i, j] * both[j]
        gradient[i] = slope
    return total


@kernel
def _factor_at(
    point: Array, factor: FactorArrays, transitions: int
) -> tuple[Array, Array, Array, float]:
    steps, square = len(factor.drift), 1.0
    loading, drift, wiggle = np.zeros(transitions), np.zeros(2), np.zeros(factor.wiggle.shape[1])
    for i in range(steps):
        square += (point[i] * point[i] - 1) * factor.size_weights[i]
        for k in range(2):
            drift[k] += point[i] * factor.drift[i, k]
        for t in range(len(wiggle)):
            wiggle[t] += point[i] * factor.wiggle[i, t]
    for s in range(len(factor.loading_sd)):
        loading[s] = point[steps + s] * factor.loading_sd[s] / sqrt(square)
    return loading, drift, wiggle, sqrt(square)
