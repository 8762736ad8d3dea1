"""A change of variables under which the posterior is close to a standard normal.

Deaths fix sums of the weights to a part in a thousand, and leave single weights loose by a factor
of two. In logarithms that is a thin, curved ridge, which no mass matrix can follow. So coordinates
are taken from the loosest to the tightest, and each is placed where those before it put it:

    t_i = (a regression on the earlier coordinates and their products) + scale_i * z_i

A weight is a softplus of its t: linear where the data bind it, and exponential near zero, where
only the prior does. The map is triangular, so its Jacobian is exact and the posterior is unchanged.
A poor map costs speed, and nothing else.
"""

from itertools import chain
from math import exp, expm1, log, log1p, tanh
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.hidden.model.survival import Array
from bayes_mlfi.hidden.sampler.density import log_posterior
from bayes_mlfi.hidden.sampler.modes import Mode
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.progress import each
from bayes_mlfi.threads import cores, in_threads

_KNEE = 2.0  # where a weight turns from exponential to linear, in sds of its likelihood
_ROUNDS, _DRAWS = 12, 1200
_LOOSE = 0.08  # the sd of its logarithm from which a term can have a long tail


class Transport(NamedTuple):
    """The map from z to a point. All but `centre` are in the order of placing."""

    centre: Array  # (coordinate,)
    order: Array  # (coordinate,)
    knee: Array  # (coordinate,): relative to the weight at the centre; 0 if it is not a weight
    shift: Array  # (coordinate, feature)
    log_scale: Array  # (coordinate, 1 + term)


@kernel
def place(
    z: Array, centre: Array, order: Array, knee: Array, shift: Array, log_scale: Array
) -> tuple[Array, float, Array, Array, Array]:
    """The point for `z`, and the log Jacobian.

    Also what the reverse pass needs: the features of the shift; those of the scale, which are the
    terms' bounded distances from the centre; and (4, coordinate), the scale and then the slopes in
    t of the coordinate, of its linear feature and of the log Jacobian.
    """
    terms = log_scale.shape[1] - 1
    point, log_jacobian, slopes = centre.copy(), 0.0, np.zeros((4, len(z)))
    features, bounded, known = np.ones(shift.shape[1]), np.ones(1 + terms), 1
    for i in range(len(z)):
        log_sd = t = 0.0
        for j in range(1 + min(i, terms)):
            log_sd += log_scale[i, j] * bounded[j]
        for j in range(known):
            t += shift[i, j] * features[j]
        slopes[0, i] = exp(log_sd)
        t += slopes[0, i] * z[i]
        log_jacobian += log_sd
        if knee[i] == 0:
            distance = features[known] = t
            slopes[1, i] = slopes[2, i] = 1
        else:  # scaled so that the weight is 1 + t near the centre
            rise = -expm1(-1 / knee[i])
            u = 1 / knee[i] + log(rise) + t / (knee[i] * rise)
            softplus = max(u, 0.0) + log1p(exp(-abs(u)))
            weight, sigmoid = knee[i] * softplus, -expm1(-softplus)
            distance, features[known] = log(weight), weight - 1
            slopes[1, i], slopes[2, i] = sigmoid / rise / weight, sigmoid / rise
            slopes[3, i] = (1 - sigmoid) / (knee[i] * rise) - slopes[1, i]
            log_jacobian += log(slopes[1, i])
        point[order[i]] += distance
        known += 1
        if i < terms:  # bounded, so that a product cannot throw a far draw off the ridge
            bounded[1 + i] = 3 * tanh(features[known - 1] / 3)
            for j in range(i + 2):
                features[known + j] = bounded[1 + i] * bounded[j]
            known += i + 2
    return point, log_jacobian, features, bounded, slopes


@kernel
def _pull_back(
    d_point: Array, z: Array, bounded: Array, slopes: Array, shift: Array, log_scale: Array
) -> Array:
    """The gradient in z of density plus log Jacobian, from the density's in the placing order."""
    terms, known = len(bounded) - 1, shift.shape[1]
    d_z, d_features, d_bounded = np.empty(len(z)), np.zeros(known), np.zeros(1 + terms)
    for i in range(len(z) - 1, -1, -1):
        if i < terms:
            known -= i + 2
            for j in range(i + 2):
                d_bounded[1 + i] += d_features[known + j] * bounded[j]
                d_bounded[j] += d_features[known + j] * bounded[1 + i]
            d_features[known - 1] += d_bounded[1 + i] * (1 - bounded[1 + i] ** 2 / 9)
        known -= 1
        d_t = d_point[i] * slopes[1, i] + d_features[known] * slopes[2, i] + slopes[3, i]
        d_z[i] = d_t * slopes[0, i]
        for j in range(known):
            d_features[j] += shift[i, j] * d_t
        for j in range(1 + min(i, terms)):
            d_bounded[j] += log_scale[i, j] * (d_z[i] * z[i] + 1)
    return d_z


@kernel
def transported_density(
    z: Array, transport: tuple[Array, ...], problem: tuple[Array, ...]
) -> tuple[float, Array]:
    """The log posterior density of z, (coordinate,), and its gradient.

    Any coordinates after the transport's are the residual's, which are already near standard normal.
    """
    _, order, _, shift, log_scale = transport
    mapped, whole = z[: len(order)], z.copy()
    point, log_jacobian, _, bounded, slopes = place(mapped, *transport)
    for i in range(len(order)):
        whole[i] = point[i]
    value, gradient = log_posterior(whole, *problem)
    d_mapped = _pull_back(gradient[order], mapped, bounded, slopes, shift, log_scale)
    for i in range(len(order)):
        gradient[i] = d_mapped[i]
    return value + log_jacobian, gradient


@kernel
def packed_density(z: Array, both: tuple[tuple, tuple]) -> tuple[float, Array]:
    """`transported_density` with the transport and the problem in one argument, as NUTS calls it."""
    return transported_density(z, both[0], both[1])


def fit_transport(
    problem: Problem, mode: Mode, rng: np.random.Generator, straighten: bool = True
) -> Transport:
    """The normal approximation at `mode` as a map. To `straighten` it is variational inference."""
    order = _loosest_first(mode.covariance, problem)
    covariance = mode.covariance[np.ix_(order, order)]
    size, terms = len(order), problem.terms
    spread = np.sqrt(np.diag(covariance))[:terms]
    # For each feature: the last coordinate in it, and its usual size if it is to be shrunk.
    sizes = [[0, spread[i] ** 2, *spread[i] * spread[: i + 1]] for i in range(terms)]
    sizes = [[0], *sizes, *[[0]] * (size - terms)]
    source = np.repeat(np.arange(-1, size), [len(one) for one in sizes])
    shift_ridge, scale_ridge = (
        1e-4 * np.concatenate(sizes) ** 2 + 1e-12,
        0.1 * np.r_[0, spread] ** 2,
    )

    transport = _from_normal(problem, mode.point, order, covariance, source)
    if not straighten:
        return transport
    loose = np.flatnonzero(np.exp(transport.log_scale[:terms, 0]) > _LOOSE)
    held_out = rng.normal(size=(_DRAWS // 4, size))
    score = _score(problem, transport, held_out)
    for turn in each("Straightening the posterior", range(_ROUNDS)):
        z = rng.normal(size=(_DRAWS // 2, size)) * min(0.6 + 0.15 * turn, 1)
        if turn >= 4:  # the sampler will go further into the tails than a normal does
            z[:, loose] *= rng.choice([1.2, 1.2, 2.0], size=(len(z), 1))
        z = np.vstack([z, -z])
        # Under a perfect map the gradient at z is -z. Regressing what is left over on the
        # features is a natural-gradient step of variational inference.
        error = z + _evaluate(problem, transport, z)[1]
        usable = (np.abs(error) < 1e9).all(axis=1)
        z, error = z[usable], error[usable]
        _, _, features, bounded, slopes = map(
            np.array, zip(*(place(one, *transport) for one in z), strict=True)
        )
        misfit = (error**2).sum(axis=1)
        # Outliers are weighted down, so that a few draws cannot decide the step.
        draw_weight = np.minimum(1, 10 * np.median(misfit) / misfit)
        move = _regress(features, source, error * slopes[:, 0], draw_weight, shift_ridge)
        draw_weight *= (z[:, :terms] ** 2).sum(axis=1) < 2 * terms
        stretch = np.clip(error * z, -4, 4)
        stretch = _regress(bounded, np.arange(-1, terms), stretch, draw_weight, scale_ridge)
        for step in 0.6 * 0.5 ** np.arange(6):
            trial = transport._replace(
                shift=transport.shift + step * move,
                log_scale=transport.log_scale + 0.4 * step * stretch,
            )
            if (found := _score(problem, trial, held_out)) > score - 0.1:
                transport, score = trial, found
                break
    return transport


def _from_normal(
    problem: Problem, centre: Array, order: Array, covariance: Array, source: Array
) -> Transport:
    """The map that agrees with a normal distribution close to its `centre`."""
    size, terms = len(order), problem.terms
    root = np.linalg.cholesky(covariance)
    sd = np.diag(root)
    shift = np.zeros((size, len(source)))
    regression = -sd[:, None] * solve_triangular(root, np.eye(size), lower=True)
    shift[:, np.searchsorted(source, np.arange(size))] = np.tril(regression, -1)
    from_data = np.maximum(sd[:terms] ** -2 - problem.prior[1, order[:terms]] ** -2, 0.1)
    knee = np.zeros(size)
    knee[:terms] = _KNEE / np.sqrt(from_data) * (order[:terms] < len(problem.basis))
    log_scale = np.column_stack([np.log(sd), np.zeros((size, terms))])
    return Transport(centre, order, knee, shift, log_scale)


def _evaluate(problem: Problem, transport: Transport, z: Array) -> tuple[Array, Array]:
    def at(points: Array) -> list[tuple[float, Array]]:
        return [transported_density(one, (*transport,), (*problem,)) for one in points]

    values, gradients = zip(*chain(*in_threads(at, np.array_split(z, cores()))), strict=True)
    return np.array(values), np.array(gradients)


def _score(problem: Problem, transport: Transport, z: Array) -> float:
    """The evidence lower bound, less a constant, with a floor under its worst tenth of draws."""
    log_weights = _evaluate(problem, transport, z)[0] + (z**2).sum(axis=1) / 2
    log_weights = np.sort(np.where(np.isfinite(log_weights), log_weights, -np.inf))
    return np.maximum(log_weights, log_weights[len(z) // 10]).mean()


def _loosest_first(covariance: Array, problem: Problem) -> Array:
    """The order of placing: sigma, the other terms by falling conditional variance, then the path."""
    order: list[int] = []
    for _ in range(problem.terms):
        variance = np.diag(covariance)[: problem.terms]
        chosen = problem.at_sigma if problem.at_sigma and not order else int(variance.argmax())
        covariance = (
            covariance - np.outer(covariance[chosen], covariance[chosen]) / variance[chosen]
        )
        order.append(chosen)
    return np.array([*order, *range(problem.terms, len(covariance))])


def _regress(
    features: Array, source: Array, targets: Array, draw_weight: Array, shrink: Array
) -> Array:
    """Each target's ridge regression on the features that precede it, (coordinate, feature).

    Those sets are nested, so one Cholesky factor serves them all.
    """
    weighted = features.T * draw_weight
    root = np.linalg.cholesky(weighted @ features + len(features) * np.diag(shrink))
    precedes = source[:, None] < np.arange(targets.shape[1])
    half = solve_triangular(root, weighted @ targets, lower=True)
    return solve_triangular(root.T, half * precedes).T
