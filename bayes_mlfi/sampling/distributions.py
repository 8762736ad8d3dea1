"""Counts for PyMC that may be fractional, as weighted events and the HMD's deaths are.

PyMC's own distributions would round them.
"""

from typing import Any

import pytensor.tensor as pt


def poisson_logp(events: Any, mean: Any) -> Any:
    """The log density, with the gamma function in place of factorials."""
    return events * pt.log(mean) - mean - pt.gammaln(events + 1)


def negative_binomial_logp(events: Any, mean: Any, size: Any) -> Any:
    """The same, where the variance is ``mean + mean**2 / size``."""
    ways = pt.gammaln(events + size) - pt.gammaln(size) - pt.gammaln(events + 1)
    return ways - events * pt.log1p(size / mean) - size * pt.log1p(mean / size)
