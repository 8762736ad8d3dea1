"""Pareto-smoothed importance weights."""

import warnings

import numpy as np
from scipy.special import softmax


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that add up to one, and the Pareto shape k of their tail: infinite if it has none."""
    from arviz_stats.base import array_stats  # slow to import

    log_ratios = np.maximum(log_ratios - log_ratios.max(), -700)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a poor tail, which k reports
        try:
            # ArviZ expects a log-likelihood to leave out, so it negates what it is given.
            log_weights, k = array_stats.psislw(-log_ratios)
        except ValueError:  # too few draws, or a stuck chain fills the tail with one value
            log_weights, k = log_ratios, np.inf
    return softmax(log_weights), float(k)


def largest_k(draws: int) -> float:
    """The Pareto k up to which so many smoothed weights can be trusted (Vehtari and others, 2024)."""
    return min(1 - 1 / np.log10(draws), 0.7)
