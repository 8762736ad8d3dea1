"""The factors at a point of their coordinates, and the gradient back. `factor_space` explains them."""

from math import exp, log, log1p, sqrt
from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel

type Array = np.ndarray

_FLOOR = 0.05


class FactorArrays(NamedTuple):
    """A point is each factor's steps, then the stretched loadings, then any scale."""

    shapes: Array  # (step, 2 + period): what each adds to the mean, the slope and the wiggle
    spread: Array  # (step,): the mean square of its wiggle. The first `seen` are not zero
    seen: int
    squeeze: float
    information: Array  # (transition,): about a log rate, which is roughly its events
    loading_sd: Array  # (transition,)
    place: Array  # (transition, factor): of a stretched loading in the point; -1 if it is zero
    anchor: Array  # (transition, factor): the power of a loading in the rotation's Jacobian
    has_scale: bool


class Factors(NamedTuple):
    """The factors at a point, and what `pull_back` needs."""

    shifts: Array  # (transition, 2 + period): of the intercept, the trend, and then the wiggle
    log_prior: float
    scale: float  # over its prior's sd
    scores: Array  # (transition, factor): the loadings over their sds
    steps: Array  # (factor, step)
    paths: Array  # (factor, 2 + period): as `shifts`
    gram: Array  # (factor, factor): the mean products of the wiggles
    roots: Array  # (transition, factor, factor): upper Cholesky roots of the scores' precisions


@kernel
def factors_at(point: Array, arrays: FactorArrays) -> Factors:
    """The log prior is the point's, without its constant."""
    (transitions, count), (size, width) = arrays.place.shape, arrays.shapes.shape
    total, scale = 0.0, 1.0
    if arrays.has_scale:
        scale, slope = _softplus(point[len(point) - 1])
        total += log(slope) - scale * scale / 2

    steps, paths, gram = np.zeros((count, size)), np.zeros((count, width)), np.zeros((count, count))
    for k in range(count):
        gain, square = _gain(point, k * size, arrays)
        total += arrays.seen * log(gain) + log1p(2 * arrays.squeeze * square / (_FLOOR + square))
        for i in range(size):
            step = steps[k, i] = point[k * size + i] * (gain if i < arrays.seen else 1.0)
            total -= step * step / 2
            for t in range(width):
                paths[k, t] += step * arrays.shapes[i, t]
            for j in range(k + 1):
                gram[j, k] += arrays.spread[i] * steps[j, i] * step

    shifts, scores = np.zeros((transitions, width)), np.zeros((transitions, count))
    roots = np.zeros((transitions, count, count))
    for s in range(transitions):
        sd = scale * arrays.loading_sd[s]
        for j in range(count):  # the root of I + sd^2 x information x gram
            for k in range(j, count):
                entry = sd * sd * arrays.information[s] * gram[j, k]
                for i in range(j):
                    entry -= roots[s, i, j] * roots[s, i, k]
                roots[s, j, k] = sqrt(1 + entry) if j == k else entry / roots[s, j, j]
        for k in range(count - 1, -1, -1):  # scores = root^-1 @ stretched
            if arrays.place[s, k] < 0:
                continue
            entry, power = point[arrays.place[s, k]], arrays.anchor[s, k]
            if power:
                entry, slope = _softplus(entry)
                total += power * log(entry) + log(slope)
            for j in range(k + 1, count):
                entry -= roots[s, k, j] * scores[s, j]
            score = scores[s, k] = entry / roots[s, k, k]
            total -= score * score / 2 + (1 + power) * log(roots[s, k, k])
            for t in range(width):
                shifts[s, t] += sd * score * paths[k, t]
    return Factors(shifts, total, scale, scores, steps, paths, gram, roots)


@kernel
def pull_back(
    point: Array, arrays: FactorArrays, at: Factors, d_shifts: Array, gradient: Array
) -> None:
    """Fill the `gradient` of the log prior plus something whose slopes in the shifts are given."""
    (transitions, count), (size, width) = arrays.place.shape, arrays.shapes.shape
    roots, scores, d_log_scale = at.roots, at.scores, 0.0
    d_paths, d_gram = np.zeros((count, width)), np.zeros((count, count))
    d_stretched, d_root = np.zeros(count), np.zeros((count, count))
    for s in range(transitions):
        sd = at.scale * arrays.loading_sd[s]
        for k in range(count):
            d_loading = 0.0
            for t in range(width):
                d_loading += d_shifts[s, t] * at.paths[k, t]
                d_paths[k, t] += d_shifts[s, t] * sd * scores[s, k]
            d_log_scale += d_loading * sd * scores[s, k]
            entry, i, power = d_loading * sd - scores[s, k], arrays.place[s, k], arrays.anchor[s, k]
            for j in range(k):
                entry -= roots[s, j, k] * d_stretched[j]
            d_stretched[k] = entry / roots[s, k, k]
            for j in range(k, count):
                d_root[k, j] = -d_stretched[k] * scores[s, j]
            if i >= 0:
                d_root[k, k] -= (1 + power) / roots[s, k, k]
                gradient[i] = d_stretched[k]
                if power:
                    value, slope = _softplus(point[i])
                    gradient[i] = (d_stretched[k] + power / value) * slope + 1 - slope
        weight = sd * sd * arrays.information[s]
        for j in range(count - 1, -1, -1):  # Cholesky's steps in reverse
            for k in range(count - 1, j - 1, -1):
                entry = d_root[j, k] / roots[s, j, j] / (2 if j == k else 1)
                if j < k:
                    d_root[j, j] -= entry * roots[s, j, k]
                for i in range(j):
                    d_root[i, j] -= entry * roots[s, i, k]
                    d_root[i, k] -= entry * roots[s, i, j]
                d_gram[j, k] += entry * weight
                d_log_scale += 2 * entry * weight * at.gram[j, k]

    for k in range(count):
        (gain, square), d_log_gain = _gain(point, k * size, arrays), float(arrays.seen)
        for i in range(size):
            slope = -at.steps[k, i]
            for t in range(width):
                slope += d_paths[k, t] * arrays.shapes[i, t]
            for j in range(count):
                slope += (d_gram[j, k] + d_gram[k, j]) * arrays.spread[i] * at.steps[j, i]
            gradient[k * size + i] = slope
            if i < arrays.seen:
                d_log_gain += slope * at.steps[k, i]
        bend = 2 * _FLOOR / (_FLOOR + square + 2 * arrays.squeeze * square)
        d_square = arrays.squeeze * (d_log_gain + bend) / (_FLOOR + square)
        for i in range(k * size, k * size + arrays.seen):
            gradient[i] = gradient[i] * gain + d_square * 2 * point[i] / arrays.seen
    if arrays.has_scale:
        scale, slope = _softplus(point[len(point) - 1])
        gradient[len(point) - 1] = (d_log_scale / scale - scale) * slope + 1 - slope


@kernel
def fill_each(
    points: Array,
    arrays: FactorArrays,
    scores: Array,
    steps: Array,
    scale: Array,
    log_prior: Array,
) -> None:
    """`factors_at` for (point, coordinate), into arrays with a row for each point."""
    for p in range(len(points)):
        at = factors_at(points[p], arrays)
        scale[p], log_prior[p] = at.scale, at.log_prior
        for k in range(len(at.steps)):
            for s in range(len(at.scores)):
                scores[p, s, k] = at.scores[s, k]
            for i in range(at.steps.shape[1]):
                steps[p, i, k] = at.steps[k, i]


@kernel
def _gain(point: Array, first: int, arrays: FactorArrays) -> tuple[float, float]:
    """What multiplies one factor's seen coordinates to give its steps, and their mean square."""
    square = 0.0
    for i in range(first, first + arrays.seen):
        square += point[i] * point[i] / arrays.seen
    return exp(arrays.squeeze * log(_FLOOR + square)), square


@kernel
def _softplus(x: float) -> tuple[float, float]:
    """``log(1 + exp(x))``, and its slope."""
    return max(x, 0.0) + log1p(exp(-abs(x))), 1 / (1 + exp(-x))
