"""The years that stand out from a series of log rates, as in Chen and Liu's search for outliers.

An ordinary year's log rate is a straight line, plus a slowly wandering slope, plus a random walk,
plus noise. The sizes of the last two are unknown, and are averaged over a grid. A shock adds a jump,
which may fade. Years are taken one at a time, while the posterior odds of a shock are high enough.
A lasting change is cheaper to explain by the walk or the slope, so it is not taken for a shock.
"""

from collections.abc import Collection
from itertools import product

import numpy as np
from scipy.special import log_softmax, logsumexp

from bayes_mlfi.spec.shocks import USUAL_CHANCE, lingering

LEAST_YEARS = 5
_NOISE, _WALK = np.geomspace(0.002, 0.4, 16), np.geomspace(0.002, 0.25, 10)
_TYPICAL = 0.1  # the mean of their exponential priors, which are otherwise even in the logarithm
_SLOPE, _BEND = 0.05, 0.002  # the sd of the slope, and of its change in a year
_AGAIN = 0.25  # the chance that a bad year is followed by another
_LOOK_AHEAD = 2  # steps past the best so far: two shocks can each make the other look ordinary


def outlying_years(
    years: np.ndarray,
    logs: np.ndarray,
    variances: np.ndarray,
    known: Collection[int],
    *,
    sd: float,
    fade: float = 0.0,
    odds: float = 1.0,
    walk: float = _TYPICAL,
) -> dict[int, float]:
    """The years, besides those `known`, whose odds of a shock exceed `odds`, with each one's log size.

    `years`, `logs` and their sampling `variances` are (year,), in order of time. A shock's size has
    this `sd`, and the share `fade` of it is expected to be left a year later. `walk` is the typical
    yearly sd of the random walk.
    """
    if len(years) < LEAST_YEARS:
        return {}
    covariances, log_prior = _ordinary(years - years[0], variances, walk)
    shapes, logs = sd * lingering(np.subtract.outer(years, years), fade), logs - logs.mean()
    chosen = given = [at for at, year in enumerate(years) if year in known]
    steps: list[tuple[float, dict[int, float]]] = []  # each one's log odds against none, and shocks
    total = 0.0
    while True:
        jumps = shapes[:, chosen].reshape(len(years), -1)
        precisions = np.linalg.inv(covariances + jumps @ jumps.T)
        scores = precisions @ logs
        log_weights = log_softmax(
            log_prior + (np.linalg.slogdet(precisions)[1] - scores @ logs) / 2
        )
        sizes = jumps @ jumps.T @ (np.exp(log_weights) @ scores)  # their posterior mean
        new = sorted(set(chosen) - set(given))
        steps.append((total, {int(years[at]): float(sizes[at]) for at in new}))
        best = int(np.argmax([log_odds for log_odds, _ in steps]))
        free = [at for at in range(len(years)) if at not in chosen]
        if len(free) < LEAST_YEARS or len(steps) - best > _LOOK_AHEAD:
            return steps[best][1]
        run, log_odds = _likeliest(free, shapes[..., 0], precisions, scores, log_weights, not fade)
        chosen, total = chosen + run, total + log_odds - np.log(odds)


def _ordinary(
    elapsed: np.ndarray, variances: np.ndarray, typical_walk: float
) -> tuple[np.ndarray, np.ndarray]:
    """The covariances (grid, year, year) of a series with no shock, and their log prior (grid,)."""
    early, late = np.minimum.outer(elapsed, elapsed), np.maximum.outer(elapsed, elapsed)
    line = 4 + _SLOPE**2 * early * late + _BEND**2 * early**2 * (3 * late - early) / 6
    noise, walk = np.array(list(product(_NOISE, _WALK))).T[..., None, None]
    covariances = line + np.diag(variances) + walk**2 * early + noise**2 * np.eye(len(elapsed))
    return covariances, -(noise / _TYPICAL + walk / typical_walk).ravel()


def _likeliest(
    free: list[int],
    columns: np.ndarray,
    precisions: np.ndarray,
    scores: np.ndarray,
    log_weights: np.ndarray,
    in_pairs: bool,
) -> tuple[list[int], float]:
    """The likeliest further shock among the `free` years, and its log posterior odds.

    Where nothing lingers, two bad years in a row would each hide the other, so they are tried
    `in_pairs` too. `log_weights` is the posterior over the grid. `columns`, (year, shock), leave out
    the doubt over what lingers, or an ordinary year could be chosen for the bad one after it.
    """
    gram, pulls, found = columns.T @ precisions @ columns, scores @ columns, []
    singles = [[at] for at in free]
    pairs = [[at, at + 1] for at in free if in_pairs and at + 1 in free]
    for runs, chance in (singles, USUAL_CHANCE), (pairs, USUAL_CHANCE * _AGAIN):
        if not runs:
            continue
        at = np.array(runs)
        information = np.eye(at.shape[1]) + gram[:, at[:, :, None], at[:, None]]
        pull = pulls[:, at]
        explained = (pull * np.linalg.solve(information, pull[..., None])[..., 0]).sum(axis=-1)
        gains = (explained - np.linalg.slogdet(information)[1]) / 2
        log_odds = np.log(chance) + logsumexp(gains + log_weights[:, None], axis=0)
        found.append((runs[log_odds.argmax()], float(log_odds.max())))
    return max(found, key=lambda one: one[1])


def in_words(sizes: dict[int, float]) -> list[str]:
    """Each year with its size, such as ``2020 (+14%)``."""
    return [f"{year} ({np.expm1(size):+.0%})" for year, size in sizes.items()]
