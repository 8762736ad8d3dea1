"""The tail of a total over many lives: from a sample of it, or from three moments for each draw."""

import numpy as np

FEW_LIVES = 200  # up to this, three moments do not describe the total, so lives are simulated
MOST_LIVES = 10**10
SCENARIOS = 20_000  # simulated totals, over all the draws


def repeats_for(lives: int, draws: int) -> int:
    """How many totals to simulate for each draw: none, where three moments will do."""
    return -(-SCENARIOS // draws) if lives <= FEW_LIVES else 0


def sample_tail(values: np.ndarray, level: float) -> tuple[float, float]:
    """The quantile at `level`, and the mean beyond it."""
    quantile = np.quantile(values, level, method="inverted_cdf")
    return quantile, quantile + np.maximum(values - quantile, 0).mean() / (1 - level)


def mixture_tail(
    means: np.ndarray, sds: np.ndarray, skewness: float, level: float
) -> tuple[float, float]:
    """The quantile at `level`, and the mean beyond it, of a mixture of translated gammas.

    Each draw has one gamma, which matches its three moments.
    """
    from scipy.optimize import brentq
    from scipy.stats import pearson3

    if not sds.all():
        return sample_tail(means, level)
    shape = pearson3(skewness)
    each = means + sds * shape.ppf(level)
    low, high = (each - sds).min(), (each + sds).max()
    quantile = brentq(lambda x: shape.cdf((x - means) / sds).mean() - level, low, high)
    z = (quantile - means) / sds
    excess = sds * ((1 + skewness * z / 2) * shape.pdf(z) - z * shape.sf(z))
    return quantile, quantile + excess.mean() / (1 - level)


def chance_above_zero(mean: np.ndarray, variance: np.ndarray, third: np.ndarray) -> np.ndarray:
    """The chance of a value above zero, under each translated gamma with these cumulants."""
    from scipy.stats import pearson3

    varies = variance > 0
    sd = np.sqrt(np.where(varies, variance, 1.0))
    return np.where(varies, pearson3.sf(-mean / sd, third / sd**3), mean > 0)
