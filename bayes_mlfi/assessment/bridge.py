"""Bridge sampling: the integral of a density, from draws of it (Meng and Wong's optimal bridge)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import expit


@dataclass(frozen=True)
class Integral:
    """A logarithm, and its Monte Carlo standard error."""

    log: float
    error: float


def bridge(
    points: np.ndarray,
    log_density: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    mirrors: Iterable[np.ndarray] = (),
) -> Integral:
    """Integrate `log_density`, a function of (point, coordinate), over all of its space.

    `points` (chain, draw, coordinate) are drawn from it. Each chain's first half shapes a normal
    proposal, and the second half is weighed against that.

    A density may be unchanged when a point is multiplied by any of the `mirrors`, each (coordinate,)
    of 1 and -1. The proposal is then given the same symmetries, so every ratio below has them too, and
    it does not matter which of its images each of the `points` is.
    """
    from arviz_stats.base import array_stats

    chains, draws, size = points.shape
    early, late = (half.reshape(-1, size) for half in np.split(points, [draws // 2], axis=1))
    centre, root = early.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))
    constant = np.log(np.diag(root)).sum() + size * np.log(2 * np.pi) / 2
    images = [np.ones(size)]
    for mirror in mirrors:
        images += [signs * mirror for signs in images]

    def log_normal(at: np.ndarray) -> np.ndarray:
        return (
            -(solve_triangular(root, (at - centre).T, lower=True) ** 2).sum(axis=0) / 2 - constant
        )

    def log_ratio(at: np.ndarray) -> np.ndarray:
        proposal = np.logaddexp.reduce([log_normal(at * signs) for signs in images])
        proposal -= np.log(len(images))
        with np.errstate(all="ignore"):  # a proposal may overflow, where the density is nothing
            ratio = log_density(at) - proposal
        return np.where(np.isnan(ratio), -np.inf, ratio)

    drawn = log_ratio(late).reshape(chains, -1)
    proposed = log_ratio(centre + rng.standard_normal((2 * len(late), size)) @ root.T)
    effective = float(np.fmin(array_stats.ess(drawn), drawn.size))
    odds = np.log(effective / len(proposed))

    def sides(log: float) -> tuple[np.ndarray, np.ndarray]:
        """Each point's chance of having come from the other distribution."""
        return expit(log - drawn - odds), expit(proposed - log + odds)

    def imbalance(log: float) -> float:
        ours, theirs = sides(log)
        return effective * ours.mean() - theirs.sum()

    ratios = np.r_[drawn.ravel(), proposed[np.isfinite(proposed)]]
    log = brentq(imbalance, ratios.min() - 50, ratios.max() + 50, maxiter=5000)
    ours, theirs = sides(log)
    # Frühwirth-Schnatter's relative error, which is the error of the logarithm.
    variance = ours.var() / ours.mean() ** 2 / effective
    variance += theirs.var() / theirs.mean() ** 2 / len(theirs)
    return Integral(float(log), float(np.sqrt(variance)))
