"""The posterior's modes, found from several starts, each with a normal approximation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.model.survival import Array
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.progress import each
from bayes_mlfi.threads import in_threads

STARTS = 8
_NEGLIGIBLE = 30.0  # a mode whose log mass is this far below the best is not worth refining
_SIGMA_STEP = 0.175  # in its logarithm, unless its prior's sd is less


@dataclass(frozen=True)
class Mode:
    """A peak, the covariance of the normal that fits there, and the log of its mass."""

    point: Array
    covariance: Array
    log_mass: float


def find_modes(problem: Problem, rng: np.random.Generator, starts: int = STARTS) -> list[Mode]:
    """The distinct modes reached from the prior's median and from draws of it, heaviest first."""
    return modes_uphill_of(problem, _starts(problem, rng, starts))


def first_peak(problem: Problem) -> Array:
    """The mode that is reached from the prior's median, with sigma held there."""
    return _climb(problem, _starts(problem, np.random.default_rng(0), STARTS)[0]).point


def _starts(problem: Problem, rng: np.random.Generator, starts: int) -> list[Array]:
    weights = len(problem.basis)
    points = np.tile(problem.prior[0], (starts, 1))
    points[1:, :weights] += problem.prior[1, :weights] * rng.normal(size=(starts - 1, weights))
    if problem.at_sigma:
        path = -np.exp(problem.prior[0, weights]) * np.arange(1, problem.layout[0])
        points = np.hstack([points, np.tile(path, (starts, 1))])
    usable = [point for point in points if np.isfinite(problem.density(point)[0])]
    if not usable:
        raise InputError(
            "Under the priors' rates nobody lives to the oldest ages. Lower the medians in "
            "[priors], or the last of the ages in [population]."
        )
    return usable


def modes_uphill_of(
    problem: Problem, points: Collection[Array], known: Sequence[Mode] = ()
) -> list[Mode]:
    """The distinct modes reached from `points`, which share a sigma, and those `known`."""
    climbs = in_threads(lambda point: _climb(problem, point), points)
    modes = _distinct(list(each("Finding the modes", climbs, len(points))))
    if problem.at_sigma:
        near = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]
        modes = [_with_sigma_free(problem, mode) for mode in each("Refining the modes", near)]
    return _distinct([*known, *modes])


def _climb(problem: Problem, point: Array) -> Mode:
    """The nearest mode uphill, with sigma held fixed, by Levenberg-Marquardt steps.

    Plain Newton steps would not do, since the density is not concave and has no Hessian in closed form.
    """
    free = np.eye(len(point))
    if problem.at_sigma:
        free = np.delete(free, problem.at_sigma, axis=0)
    (value, gradient), damping, axes = problem.density(point), 10.0, free * 1e-3
    for _ in range(300):
        # Curvatures span seven orders, so take differences along the last step's scaled axes.
        change = np.array([gradient - problem.density(point + 1e-4 * axis)[1] for axis in axes])
        to_free = np.linalg.inv(axes @ free.T)
        scaled = np.nan_to_num(change @ axes.T) / 1e-4
        curvature, vectors = np.linalg.eigh(to_free @ (scaled + scaled.T) @ to_free.T / 2)
        curvature, vectors = np.maximum(np.abs(curvature), 0.01), vectors.T @ free
        axes, slope = vectors / np.sqrt(curvature)[:, None], vectors @ gradient
        if slope @ (slope / curvature) < 1e-3:
            break
        while damping < 1e14:
            trial = point + slope / (curvature + damping) @ vectors
            found = problem.density(trial)
            if found[0] > value and np.isfinite(found[1]).all():
                point, (value, gradient), damping = trial, found, damping / 4
                break
            damping = 4 * damping + 1e-3
        else:
            break
    return Mode(point, axes.T @ axes, value - np.log(curvature).sum() / 2)


def _with_sigma_free(problem: Problem, mode: Mode) -> Mode:
    """Move sigma to where the mass is greatest.

    The joint density would not do: it grows without bound as sigma shrinks around a smooth path.
    """
    step = min(_SIGMA_STEP, problem.prior[1, problem.at_sigma])
    step = step * (np.arange(len(mode.point)) == problem.at_sigma)
    below, above = in_threads(lambda sign: _climb(problem, mode.point + sign * step), (-1, 1))
    while max(below.log_mass, above.log_mass) > mode.log_mass:
        if above.log_mass > below.log_mass:
            below, mode, above = mode, above, _climb(problem, above.point + step)
        else:
            below, mode, above = _climb(problem, below.point - step), below, mode
    curvature = max(2 * mode.log_mass - below.log_mass - above.log_mass, 0.01)
    ridge = (above.point - below.point) / 2
    covariance = mode.covariance + np.outer(ridge, ridge) / curvature
    return Mode(mode.point, covariance, mode.log_mass - np.log(curvature) / 2)


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        gaps = ((mode.point - other.point, np.diag(other.covariance)) for other in kept)
        if all((gap**2 > 4 * variance).any() for gap, variance in gaps):
            kept.append(mode)
    return kept
