"""Score tests of whether one outcome is commoner, against a fit, after some pasts than after others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayes_mlfi.sampling.newton import maximise

type Array = np.ndarray

_FEWEST = 2.0  # expected events on each side of a contrast
_WORTH_SHOWING = 2.0  # a score, past which its ratio is found in full
_MOST_TIMES = 40  # stretches of the calendar that get a level of their own


@dataclass(frozen=True)
class Outcomes:
    """Rows of Poisson counts; or, with `log_odds`, of single trials.

    `sizes` (3, row) has the sums of the weights, their squares and their cubes: over the trials, or
    over the expected events.
    """

    observed: Array  # weighted
    sizes: Array
    log_odds: Array | None = None

    def cumulants(self, shift: Array) -> tuple[Array, Array, Array]:
        """The first three cumulants of one unit of size, with the fit moved by `shift` on its log scale."""
        if self.log_odds is None:
            return (np.exp(shift),) * 3
        chance = expit(self.log_odds + shift)
        return chance, chance * (1 - chance), chance * (1 - chance) * (1 - 2 * chance)


@dataclass(frozen=True)
class Contrast:
    """Two sets of rows, and words that follow "is twice as common"."""

    words: str
    these: Array
    those: Array
    years: tuple[float, float] = (np.inf, np.inf)  # for which a person stays in each set


@dataclass(frozen=True)
class ScoreTest:
    """One contrast for going from a `state` to a `target`."""

    state: int
    target: int
    contrast: Contrast
    score: float  # standard normal if the model is right
    ratio: float  # of the rates, or of the odds, in one set of rows over the other
    error: float  # the standard error of its logarithm
    multipliers: tuple[float, float]  # each set's rate, over the one that the model gives to both


def score_tests(
    state: int, target: int, outcomes: Outcomes, nuisance: Array, contrasts: Sequence[Contrast]
) -> Iterator[ScoreTest]:
    """A score test of each contrast that has enough events, made independent of those before it.

    The `nuisance` columns (row, column) are first fitted again, and then projected out. That allows
    for the model's estimates, and keeps a poor curve in age or time from passing for memory.
    """
    # Within a standard error is close enough, since the projection does the rest.
    shift = nuisance @ _refitted(outcomes, nuisance, tolerance=1)
    mean, spread, skew = outcomes.cumulants(shift)
    expected, curvature = outcomes.sizes[0] * mean, outcomes.sizes[0] * spread
    variance, third = outcomes.sizes[1] * spread, outcomes.sizes[2] * skew
    weighted, earlier = nuisance * curvature[:, None], list[Array]()
    inverse = np.linalg.pinv(nuisance.T @ weighted, rcond=1e-10, hermitian=True)
    for contrast in contrasts:
        sides = contrast.these, contrast.those
        if any(curvature[side].sum() ** 2 <= _FEWEST * variance[side].sum() for side in sides):
            continue
        column = contrast.these - nuisance @ (inverse @ (contrast.these @ weighted))
        for other in earlier:
            column -= other * (curvature @ (other * column)) / (curvature @ other**2)
        information, noise = curvature @ column**2, variance @ column**2
        if information**2 <= _FEWEST / 2 * noise or information < 1e-6:  # the nuisance has it all
            continue
        earlier.append(column)
        score = column @ (outcomes.observed - expected) / np.sqrt(noise)
        error = np.sqrt(noise) / information
        ratio = np.exp(score * error)
        if abs(score) > _WORTH_SHOWING:  # a prior sd of 2 keeps it finite if a side has no events
            ratio = np.exp(2 * _refitted(outcomes, np.c_[nuisance, 2 * column], tolerance=0.01)[-1])
        score = _unskewed(score, third @ column**3 / noise**1.5)
        multipliers = _multipliers(outcomes, sides, ratio)
        yield ScoreTest(state, target, contrast, score, ratio, error, multipliers)


def _multipliers(outcomes: Outcomes, sides: Sequence[Array], ratio: float) -> tuple[float, float]:
    """How far each side is from the fit as it stands, or 1 if that belies the adjusted `ratio`.

    The adjusted ratio can be large where the model's own rates suit both sides on average.
    """
    fitted = outcomes.sizes[0] * outcomes.cumulants(np.zeros(len(outcomes.observed)))[0]
    seen, due = (
        np.array([one[side].sum() for side in sides]) + 0.5 for one in (outcomes.observed, fitted)
    )
    these, those = seen / due / (seen.sum() / due.sum())
    return (these, those) if (these > those) == (ratio > 1) else (1.0, 1.0)


def nuisance_columns(rows: Array, age: Array | None, period: Array) -> Array:
    """The columns to adjust for: the model's own `rows`, a cubic in age, and steps in time."""
    stretch = np.unique(period // -(-(period.max() + 1) // _MOST_TIMES), return_inverse=True)[1]
    columns = [
        np.ones(len(rows)),
        rows[:, np.ptp(rows, axis=0) > 0],
        np.eye(stretch.max() + 1)[stretch],
    ]
    if age is not None:
        columns.append(((age - age.mean()) / (2 * age.std() + 1))[:, None] ** [1, 2, 3])
    return np.column_stack(columns)


def _refitted(outcomes: Outcomes, nuisance: Array, tolerance: float) -> Array:
    """The mode (column,) of a regression on the `nuisance`, under standard normal priors."""

    def derivatives(point: Array) -> tuple[Array, Array]:
        mean, spread, _ = outcomes.cumulants(nuisance @ point)
        slope = (outcomes.observed - outcomes.sizes[0] * mean) @ nuisance - point
        scaled = nuisance * np.sqrt(outcomes.sizes[0] * spread)[:, None]
        return slope, scaled.T @ scaled + np.eye(len(point))

    def shorten(point: Array, step: Array) -> Array:
        return step / max(np.abs(nuisance @ step).max() / 2, 1)

    start = np.zeros(nuisance.shape[1])
    return maximise(derivatives, start, tolerance=tolerance, most_steps=20, shorten=shorten)[0]


def _unskewed(score: float, skewness: float) -> float:
    """Wilson and Hilferty's cube root, which makes the tails of a small count nearly normal."""
    if abs(skewness) < 1e-6:
        return score
    return 6 / skewness * (np.cbrt(max(1 + skewness * score / 2, 0.0)) - 1) + skewness / 6
