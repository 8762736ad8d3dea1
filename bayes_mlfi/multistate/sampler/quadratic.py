"""The first surrogate for a costly log-likelihood: a quadratic in warped linear parameters.

A rate that other paths can mimic has a likelihood that flattens as the rate goes to zero, which no
quadratic in its logarithm does. So each transition's distance from the centre is first put through
a Box-Cox transform. Its power is 1/3 for a rate whose events are all seen, which makes a Poisson
likelihood nearly quadratic, and rises to 1 as they are lost among those of other paths.

Over a transition's events, the change in log rate has a mean and a variance. Taking it as normal
gives the transform's level and its shape in closed form. The latent parameters are not warped.

Visits see only a rate's average between them. A smooth of a clock can move within that time, which
raises the average by half its variance, so the posterior lies along a curved ridge. To follow it, the
variance also shifts each parameter, by an amount that is fitted to the likelihood's gradients.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.likelihoods.protocol import Smooth
from bayes_mlfi.multistate.predictor.parameters import Places
from bayes_mlfi.multistate.sampler.linear import LinearSpace, positive_part
from bayes_mlfi.multistate.sampler.model import Likelihood

_FLOOR = 0.3  # the least curvature, as a share of that of fully observed events
_UNWARPED = 0.02  # a power that all but leaves a log rate as it is
_ROUNDS = 3  # of the Gauss-Newton steps that fit the ridge
_SHRINK = 0.03  # the squared error that is worth a shift of one posterior sd


class Quadratic(NamedTuple):
    """The surrogate's arrays. A *table* is (transition, shape + column), as in `LinearSpace`."""

    unshape: np.ndarray  # (period, shape)
    free: np.ndarray  # the table's entries that are parameters, flat
    centre: np.ndarray  # a table
    own_centre: np.ndarray
    level: np.ndarray  # the table's row that adds one to every log rate
    power: np.ndarray  # (transition,)
    mean: np.ndarray  # (transition, column): of the table's columns, over its events
    covariance: np.ndarray  # (transition, column, column)
    slope: np.ndarray  # (parameter,)
    curvature: np.ndarray  # (parameter, parameter)
    ridge: np.ndarray  # a table: the shift for each unit of half the variance

    def gradient(self, *terms: np.ndarray, on_every_core: bool = False) -> tuple[Any, ...]:
        """The value, and its gradient in the effects, the levels and the latent parameters."""
        return log_likelihood(*(np.array(one, order="C") for one in terms), self)

    @property
    def compiled(self) -> Likelihood:
        """The kernel and its data, as the sampler takes them."""
        return Likelihood(log_likelihood, self)

    def value(self, *terms: np.ndarray) -> float:
        """The log-likelihood, up to a constant."""
        return self.gradient(*terms)[0]


@kernel
def log_likelihood(
    effects: np.ndarray, levels: np.ndarray, own: np.ndarray, data: Quadratic
) -> tuple:
    """The surrogate's value, and its gradient in the effects, the levels and `own`."""
    (transitions, width), (periods, shapes) = data.centre.shape, data.unshape.shape
    change, spread = np.zeros((transitions, width)), np.zeros((transitions, width))
    warped, scale, mean = np.empty(change.size), np.empty(transitions), np.zeros(transitions)
    for s in range(transitions):
        for k in range(width):
            change[s, k] = (effects[s, k - shapes] if k >= shapes else 0.0) - data.centre[s, k]
            if k < shapes:
                for t in range(periods):
                    change[s, k] += levels[s, t] * data.unshape[t, k]
        power, variance = data.power[s], 0.0
        for k in range(width):
            for j in range(width):
                spread[s, k] += data.covariance[s, k, j] * change[s, j]
            mean[s] += data.mean[s, k] * change[s, k]
            variance += spread[s, k] * change[s, k]
        scale[s] = math.exp(power * (mean[s] + power * variance / 2))
        for k in range(width):
            shape = change[s, k] - mean[s] * data.level[k]
            warped[s * width + k] = (scale[s] - 1) / power * data.level[k] + scale[s] * shape
            warped[s * width + k] += data.ridge[s, k] * variance / 2

    point, first = np.empty(len(data.slope)), len(data.free)
    for i in range(len(point)):
        point[i] = (
            warped[data.free[i]] if i < first else own[i - first] - data.own_centre[i - first]
        )
    value, of_warped, of_own = 0.0, np.zeros(change.size), np.empty(len(own))
    for i in range(len(point)):
        bend = 0.0
        for j in range(len(point)):
            bend += data.curvature[i, j] * point[j]
        value += (data.slope[i] - bend / 2) * point[i]
        if i < first:
            of_warped[data.free[i]] = data.slope[i] - bend
        else:
            of_own[i - first] = data.slope[i] - bend

    of_effects, of_levels = np.empty(effects.shape), np.zeros(levels.shape)
    for s in range(transitions):
        power, along, of_shape, of_variance = data.power[s], 0.0, 0.0, 0.0
        for k in range(width):
            of_variance += of_warped[s * width + k] * data.ridge[s, k]
            along += of_warped[s * width + k] * data.level[k]
            of_shape += of_warped[s * width + k] * (change[s, k] - mean[s] * data.level[k])
        for k in range(width):
            slope = (along + power * of_shape) * (data.mean[s, k] + power * spread[s, k])
            slope = scale[s] * (slope + of_warped[s * width + k] - along * data.mean[s, k])
            slope += of_variance * spread[s, k]
            if k >= shapes:
                of_effects[s, k - shapes] = slope
            else:
                for t in range(periods):
                    of_levels[s, t] += slope * data.unshape[t, k]
    return value, of_effects, of_levels, of_own


def fitted_to(
    points: np.ndarray,
    space: LinearSpace,
    exact: Smooth,
    cells: pd.DataFrame,
    places: Places,
    phased: np.ndarray | bool = False,
) -> Quadratic:
    """The quadratic with the likelihood's curvature at the points' mean, and its mean gradient at them.

    The halfway rule's `cells`, at their `places`, say roughly where each transition's events fall.
    A `phased` transition is not warped: its level trades off against its phases' effects along a
    straight ridge, which a warp would bend, and then flatten where the rate goes to zero.
    """
    centre, free, first = points.mean(axis=0), space.free, space.free.sum()
    slope, curvature = space.derivatives(exact, centre)
    events, mean, covariance = _moments(space, space.tables(centre), cells, places)
    level = np.zeros(free.shape[1])
    level[: len(space.shapes)] = space.unshape.sum(axis=0)
    rises = block_diag(*[level] * len(free))[:, free.ravel()]
    seen = np.einsum("sp,pq,sq->s", rises, curvature[:first, :first], rises) / events
    power = np.where(phased, _UNWARPED, 1 - 2 / 3 * np.clip(seen, 0, 1))

    # The warp's own bend, times the slope, is part of the curvature that was measured.
    bends = []
    for row, k, m, v in zip(space.tables(slope), power, mean, covariance, strict=True):
        cross = np.outer(m, row - row @ level * m)
        bends.append(k * (row @ level * (np.outer(m, m) + v) + cross + cross.T))
    curvature[:first, :first] += block_diag(*bends)[np.ix_(free.ravel(), free.ravel())]
    # Few events make the measured curvature noisy, and a draw would run away along any flat
    # direction. So it is held above a share of what the events would give if all were seen.
    width = free.shape[1]
    least = [
        n * _FLOOR * width / (n + width) * (np.outer(m, m) + v)
        for n, m, v in zip(events, mean, covariance, strict=True)
    ]
    floor = block_diag(
        block_diag(*least)[np.ix_(free.ravel(), free.ravel())], np.zeros((space.latent,) * 2)
    )
    arrays = (
        space.unshape,
        np.flatnonzero(free),
        space.tables(centre),
        centre[first:],
        level,
        power,
        mean,
        covariance,
        slope,
        floor + positive_part(curvature - floor),
        np.zeros(free.shape),
    )
    rough = Quadratic._make(np.array(one, order="C") for one in arrays)
    return _along_ridge(rough, space, points, space.slopes(exact, points))


def _along_ridge(
    rough: Quadratic, space: LinearSpace, points: np.ndarray, slopes: np.ndarray
) -> Quadratic:
    """The quadratic whose ridge best gives the `slopes` at the `points`, and whose mean slope is theirs.

    An error in a slope counts by how far it would move the value from one point to another.
    """
    free, first, away = space.free, space.free.sum(), points - points.mean(axis=0)
    owner, changes = np.nonzero(free)[0], space.tables(away)
    spreads = np.einsum("skj,nsj->nsk", rough.covariance, changes)
    halves = ((spreads * changes).sum(axis=2) / 2)[:, owner]
    halves -= halves.mean(axis=0)
    shifts = halves.var(axis=0) / away[:, :first].var(axis=0).clip(1e-12)
    penalty = _SHRINK * len(points) ** 2 * shifts

    def levelled(one: Quadratic) -> tuple[Quadratic, np.ndarray, float]:
        one = one._replace(slope=one.slope + (slopes - space.slopes(one, points)).mean(axis=0))
        errors = (slopes - space.slopes(one, points)) @ away.T
        return one, errors, np.square(errors).sum() + penalty @ one.ridge[free] ** 2

    best, errors, loss = levelled(rough)
    bent = away @ rough.curvature[:, :first]
    for _ in range(_ROUNDS if len(points) > 1 else 0):
        gram, score = np.diag(penalty + 1e-12), -penalty * best.ridge[free]
        # A ridge moves the slopes through the curvature, and through the variance's own slope.
        for spread, half, slope, error in zip(spreads, halves, slopes, errors, strict=True):
            effect = np.einsum("nsk,sk->ns", changes, spread)[:, owner] * slope[:first]
            effect -= bent * half
            gram, score = gram + effect.T @ effect, score + error @ effect
        ridge = best.ridge.copy()
        ridge[free] += np.linalg.solve(gram, score)
        if not (trial := levelled(best._replace(ridge=ridge)))[2] < loss:
            break
        best, errors, loss = trial
    return best


def _moments(
    space: LinearSpace, centre: np.ndarray, cells: pd.DataFrame, places: Places
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each transition's expected events, and the mean and covariance of the table's columns at them."""
    events, mean = np.zeros(len(centre)), np.zeros(centre.shape)
    covariance = np.zeros((*centre.shape, centre.shape[1]))
    for s, row in enumerate(centre):
        its = cells["transition"].to_numpy() == s
        columns = np.hstack([space.shapes.T[places.period[its]], places.rows[places.profile[its]]])
        expected = cells["exposure"].to_numpy()[its] * np.exp(columns @ row)
        events[s] = max(expected.sum(), 1e-12)
        mean[s] = expected @ columns / events[s]
        covariance[s] = (columns - mean[s]).T * expected @ (columns - mean[s]) / events[s]
    return events, mean, covariance
