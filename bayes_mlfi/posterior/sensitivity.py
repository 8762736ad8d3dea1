"""What other priors would have given, by ArviZ's power-scaling (Kallioinen et al., 2024).

A normal prior raised to the power ``1 / width**2`` is the same prior with `width` times the sd.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.sampling.importance import smoothed

WIDTHS = {"wider": 1.25, "narrower": 0.8}
NOTABLE = 0.1  # a move of the mean in sds, or a relative change of the sd
SENSITIVE = 0.05  # the sensitivity at which ArviZ reports that a prior matters
RELIABLE = 0.7  # the largest Pareto k at which weighted draws can be trusted
FEWEST_DRAWS = 100


def sensitivity(values: dict[str, np.ndarray], log_prior: np.ndarray) -> pd.DataFrame:
    """A row for each quantity that varies, under ``wider`` and under ``narrower`` priors.

    `values` and `log_prior` are each (draw,). The columns are ``name`` and ``priors``; the ``mean``
    under those priors; its ``shift`` in posterior sds; the sd's relative change, ``stretch``;
    the weights' ``pareto_k``; and ArviZ's ``sensitivity``, which is for both together.
    """
    from arviz_stats.base import array_stats

    names = [name for name, draws in values.items() if np.ptp(draws) > 1e-9 * np.abs(draws).max()]
    draws = np.array([values[name] for name in names]).reshape(len(names), len(log_prior))
    scores = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    powers = [width**-2 for width in WIDTHS.values()]
    reweighed = [smoothed((power - 1) * log_prior) for power in powers]
    both = [weights[None] for weights, _ in reweighed]
    index = [float(array_stats.power_scale_sense(one[None], *both, *powers)) for one in scores]
    tables = []
    for priors, (weights, k) in zip(WIDTHS, reweighed, strict=True):
        shift = scores @ weights
        stretch = np.sqrt(np.maximum(scores**2 @ weights - shift**2, 0)) - 1
        columns = {
            "name": names,
            "priors": priors,
            "mean": draws @ weights,
            "shift": shift,
            "stretch": stretch,
            "pareto_k": k,
            "sensitivity": index,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
