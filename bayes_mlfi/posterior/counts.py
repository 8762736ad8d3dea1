"""Counts of events around their expected number: Poisson, or negative binomial.

A `dispersion` is the extra coefficient of variation, so that the variance is
``expected + (dispersion * expected)**2``. None means Poisson. Arrays broadcast.
"""

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy


def log_density(
    events: np.ndarray, expected: np.ndarray, dispersion: np.ndarray | None
) -> np.ndarray:
    """The log density of the events. They may be fractional, so gamma functions replace factorials."""
    shared = xlogy(events, expected) - gammaln(events + 1)
    if dispersion is None:
        return shared - expected
    size = dispersion**-2
    ways = gammaln(events + size) - gammaln(size) - events * np.log(size)
    return shared + ways - (events + size) * np.log1p(expected / size)


def noisy(
    expected: np.ndarray, dispersion: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Each cell's own mean, around which its events are Poisson."""
    return expected if dispersion is None else rng.gamma(dispersion**-2, expected / dispersion**-2)


def chi_square(
    cells: pd.DataFrame, parameters: int, dispersion: np.ndarray | None, inflation: float = 1.0
) -> tuple[float, bool] | None:
    """Pearson's statistic per degree of freedom, and whether it is more than chance explains.

    It is over the `cells` that expect at least one event, and None if those are too few.
    `dispersion` is (draw,), and `inflation` the variance over the mean that weights alone cause.
    """
    events, expected = cells.loc[cells["expected"] >= 1, ["events", "expected"]].to_numpy().T
    if (freedom := len(events) - parameters) < 5:
        return None
    extra = 0.0 if dispersion is None else (dispersion**2).mean()
    ratio = (
        (events - expected) ** 2 / (inflation * expected + extra * expected**2)
    ).sum() / freedom
    chance = np.sqrt((2 + 6 * extra + inflation / expected).sum()) / freedom
    return ratio, ratio > max(1.2, 1 + 4 * chance)
