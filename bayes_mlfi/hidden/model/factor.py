"""The factor's path: the CIR process of equation 14, seen yearly as an autoregressive gamma."""

from collections.abc import Mapping

import numpy as np
from scipy.special import exprel

_LARGEST_POISSON = 1e15  # NumPy's limit on the mean. The spread is then a part in 30 million


def arg_step(
    rng: np.random.Generator, now: np.ndarray, m: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """An exact draw of next year's factor (Lemma 4). It can be zero, and then stays zero."""
    mean = np.exp(-m) * now
    scale = np.maximum(sigma**2 * exprel(-m) / 2, mean / _LARGEST_POISSON)
    return scale * rng.standard_gamma(rng.poisson(mean / scale))


def factor_paths(
    draws: Mapping[str, np.ndarray], years: int, rng: np.random.Generator, decays: float = np.inf
) -> np.ndarray:
    """The factor from the first year, (draw, year): each draw's fitted path, then a simulated one.

    Where it is not fitted, the factor stops decaying after year number `decays`.
    """
    m, path = draws["m"], [np.ones(len(draws["m"])), *draws.get("factor", np.empty((0, 0))).T]
    while len(path) < years:
        decay = m if len(path) <= decays else np.zeros_like(m)
        if "sigma" in draws:
            path.append(arg_step(rng, path[-1], decay, draws["sigma"]))
        else:
            path.append(path[-1] * np.exp(-decay))
    return np.column_stack(path[:years])
