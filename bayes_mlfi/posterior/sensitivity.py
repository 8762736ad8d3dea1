"""What other priors would have given, by reweighting the draws (Kallioinen et al., 2024).

A normal prior raised to the power ``1 / width**2`` is the same prior with `width` times the sd.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.inference.weights import smoothed

WIDTHS = {"wider": 1.25, "narrower": 0.8}
NOTABLE = 0.1  # a move of the mean in sds, or a relative change of the sd
RELIABLE = 0.7  # the largest Pareto k at which weighted draws can be trusted
FEWEST_DRAWS = 100


def reweigh(log_prior: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """Pareto-smoothed weights (draw,) for priors `width` times as wide, and their Pareto k."""
    return smoothed((width**-2 - 1) * (log_prior - log_prior.mean()))


def sensitivity(values: dict[str, np.ndarray], log_prior: np.ndarray) -> pd.DataFrame:
    """A row for each quantity that varies, under ``wider`` and under ``narrower`` priors.

    `values` and `log_prior` are each (draw,). The columns are ``name`` and ``priors``; the ``mean``
    under those priors; its ``shift`` in posterior sds; the sd's relative change, ``stretch``;
    and the weights' ``pareto_k``.
    """
    names = [name for name, draws in values.items() if np.ptp(draws) > 1e-9 * np.abs(draws).max()]
    draws = np.array([values[name] for name in names]).reshape(len(names), len(log_prior))
    scores = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    tables = []
    for priors, width in WIDTHS.items():
        weights, k = reweigh(log_prior, width)
        shift = scores @ weights
        stretch = np.sqrt(np.maximum(scores**2 @ weights - shift**2, 0)) - 1
        columns = {
            "name": names,
            "priors": priors,
            "mean": draws @ weights,
            "shift": shift,
            "stretch": stretch,
            "pareto_k": k,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
