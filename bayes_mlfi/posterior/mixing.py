"""Bulk and tail effective sample sizes and rank R-hat (Vehtari et al., 2021), for many terms at once.

They are ArviZ's figures, and tested against it. Importing it would be a sixth of a quick fit's time.
"""

import numpy as np
from scipy.special import ndtri


def ess_and_r_hat(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bulk ESS and R-hat, each (term,), of `values` (term, chain, draw). NaN for a fixed term."""
    ess, r_hat = np.full((2, len(values)), np.nan)
    if values.shape[1] == 1:  # R-hat needs two chains, so compare the halves of this one
        values = values[..., : values.shape[2] // 2 * 2].reshape(len(values), 2, -1)
    half = values.shape[2] // 2
    if half < 2:
        return ess, r_hat
    # The normal score of each rank, and of each tie's mean rank.
    count = 2 * half * values.shape[1]
    scores = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    with np.errstate(all="ignore"):
        for term in np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0):
            halves = np.vstack([values[term, :, :half], values[term, :, -half:]])
            bulk, tail = (_ranked(one, scores) for one in (halves, abs(halves - np.median(halves))))
            ess[term], r_hat[term] = _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tail))
    return ess, r_hat


def tail_ess(values: np.ndarray) -> np.ndarray:
    """The lesser ESS (term,) of the 5% and 95% quantiles of `values` (term, chain, draw)."""
    ess, half = np.full(len(values), np.nan), values.shape[2] // 2
    with np.errstate(all="ignore"):
        for term in np.flatnonzero(np.ptp(values, axis=(1, 2)) > 0) if half >= 2 else ():
            halves = np.vstack([values[term, :, :half], values[term, :, -half:]])
            below = (halves <= end for end in np.quantile(values[term], [0.05, 0.95]))
            ess[term] = min(
                _ess(1.0 * one) if one.any() != one.all() else one.size for one in below
            )
    return ess


def _ranked(chains: np.ndarray, scores: np.ndarray) -> np.ndarray:
    _, which, ties = np.unique(chains, return_inverse=True, return_counts=True)
    return scores[2 * ties.cumsum() - ties - 1][which].reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> float:
    between, within = chains.mean(axis=1).var(ddof=1), chains.var(axis=1, ddof=1).mean()
    return np.sqrt(between / within + 1 - 1 / chains.shape[1])


def _ess(chains: np.ndarray) -> float:
    """The effective sample size, by Geyer's initial monotone sequence of autocorrelations."""
    draws, means = chains.shape[1], chains.mean(axis=1, keepdims=True)
    power = abs(np.fft.rfft(chains - means, 2 * draws)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:draws] / draws
    within, total = covariance[0] * draws / (draws - 1), covariance[0] + means.var(ddof=1)
    correlation = np.r_[1, 1 - (within - covariance[1:]) / total]
    pairs = correlation[: max((draws - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.r_[pairs[:-1] > 0, False].argmin())
    spare = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + spare
    return chains.size / max(time, 1 / np.log10(chains.size))
