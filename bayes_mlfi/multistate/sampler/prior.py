"""Kernels between the sampler's point and a likelihood: the terms there, and the gradient back."""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.factor.kernels import FactorArrays, factors_at, pull_back

type Array = np.ndarray


class Normals(NamedTuple):
    """Parameters at ``centre + white @ root``, with independent normal priors."""

    centre: Array
    root: Array
    mean: Array
    sd: Array


class Arrays(NamedTuple):
    """All of a model but its likelihood. `Space.arrays` makes them."""

    parameters: Normals
    own: Normals
    parameter: Array  # (transition, coefficient): which one each is, or -1
    elapsed: Array  # (period,)
    shear: Array  # (transition, 2): how much of the factors' drift the intercept and trend absorb
    factor: FactorArrays


@kernel
def terms_at(point: Array, arrays: Arrays) -> tuple[Array, Array, Array]:
    """The effects (transition, column), the levels (transition, period), and `own`."""
    first, second = len(arrays.parameters.centre), len(arrays.own.centre)
    parameters, place = _placed(point[:first], arrays.parameters), arrays.parameter
    shifts = factors_at(point[first + second :], arrays.factor).shifts
    effects = np.zeros((len(place), place.shape[1] - 2))
    levels = np.zeros((len(place), len(arrays.elapsed)))
    for s in range(len(place)):
        for k in range(effects.shape[1]):
            if place[s, k + 2] >= 0:
                effects[s, k] = parameters[place[s, k + 2]]
        level = parameters[place[s, 0]] + (1 - arrays.shear[s, 0]) * shifts[s, 0]
        trend = (1 - arrays.shear[s, 1]) * shifts[s, 1]
        if place[s, 1] >= 0:
            trend += parameters[place[s, 1]]
        for t in range(levels.shape[1]):
            levels[s, t] = level + trend * arrays.elapsed[t] + shifts[s, 2 + t]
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
    factors = factors_at(point[first + second :], arrays.factor)
    gradient, slopes = np.zeros(len(point)), np.zeros(first)
    d_shifts = np.zeros(factors.shifts.shape)
    for s in range(len(place)):
        for k in range(d_effects.shape[1]):
            if place[s, k + 2] >= 0:
                slopes[place[s, k + 2]] += d_effects[s, k]
        for t in range(len(arrays.elapsed)):
            d_shifts[s, 0] += d_levels[s, t]
            d_shifts[s, 1] += d_levels[s, t] * arrays.elapsed[t]
            d_shifts[s, 2 + t] = d_levels[s, t]
        for k in range(2):
            i = place[s, k]
            if i >= 0:
                slopes[i] += d_shifts[s, k]
                parameters[i] -= arrays.shear[s, k] * factors.shifts[s, k]
                pull = (arrays.parameters.mean[i] - parameters[i]) / arrays.parameters.sd[i] ** 2
                d_shifts[s, k] -= arrays.shear[s, k] * (d_shifts[s, k] + pull)
    value = _with_prior(parameters, slopes, arrays.parameters, gradient[:first])
    own = _placed(point[first : first + second], arrays.own)
    value += _with_prior(own, d_own, arrays.own, gradient[first : first + second])
    pull_back(point[first + second :], arrays.factor, factors, d_shifts, gradient[first + second :])
    return value + factors.log_prior, gradient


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
