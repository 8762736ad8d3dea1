"""Prior sensitivity: how far the data moved each quantity, and how far another prior would."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_mlfi.hidden.model.rates import draw_prior
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.results.lifetimes import QUANTITIES, lifetimes, years_to_outlast
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws

_PRIOR_DRAWS = 2000


def movement(spec: HiddenCareSpec, draws: Draws, cohort: int, seed: int = 0) -> pd.DataFrame:
    """Each quantity's mean and 95% interval before and after the data.

    ``moved`` is the change of mean in prior sds, and ``width`` the share of the prior's interval
    that is left.
    """
    rng = np.random.default_rng(seed)
    before = _quantities(spec, draw_prior(spec, _PRIOR_DRAWS, rng), cohort, rng)
    after = _quantities(spec, draws, cohort, rng)
    table = pd.DataFrame({"cohort": cohort, "quantity": QUANTITIES})
    for prefix, values in ("prior_", before), ("", after):
        table[f"{prefix}mean"] = values.mean(axis=1)
        table[f"{prefix}lower"], table[f"{prefix}upper"] = np.quantile(
            values, [0.025, 0.975], axis=1
        )
    table["moved"] = (table["mean"] - table["prior_mean"]) / before.std(axis=1)
    table["width"] = (table["upper"] - table["lower"]) / (
        table["prior_upper"] - table["prior_lower"]
    )
    return table


def sensitivity(spec: HiddenCareSpec, draws: Draws, cohort: int, seed: int = 0) -> pd.DataFrame:
    """Each quantity's posterior mean under other priors, by reweighting the draws.

    ``shift`` is the change in posterior sds. ``ess`` is the number of draws that the weights leave:
    under 100, fit again with that prior instead.
    """
    values = _quantities(spec, draws, cohort, np.random.default_rng(seed))
    tables = []
    for prior, log_weights in _other_priors(spec, draws):
        weights = softmax(log_weights)
        mean = values @ weights
        columns = {"mean": mean, "change": mean - values.mean(axis=1)}
        columns |= {"shift": columns["change"] / values.std(axis=1), "ess": 1 / (weights**2).sum()}
        tables.append(
            pd.DataFrame({"cohort": cohort, "quantity": QUANTITIES, "prior": prior} | columns)
        )
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _quantities(
    spec: HiddenCareSpec, draws: Draws, cohort: int, rng: np.random.Generator
) -> np.ndarray:
    future = Future.of(spec, draws, years_to_outlast(spec, cohort), rng)
    return np.column_stack([life.totals() for life in lifetimes(future, cohort)])


def _other_priors(spec: HiddenCareSpec, draws: Draws) -> Iterator[tuple[str, np.ndarray]]:
    """Each alternative, and the log of its density over the fitted prior's, up to a constant."""
    priors = [spec.terms[weight.name] for weight in spec.weights]
    logs = np.log([draws[weight.name] for weight in spec.weights]).T
    sd = np.array([prior.sd for prior in priors])
    scores = (logs - np.log([prior.median for prior in priors])) / sd
    for rate, words in ("onset", "onset"), ("in_care", "death in care"):
        of_rate = np.array([weight.rate == rate for weight in spec.weights])
        for change, factor in ("halved", 0.5), ("doubled", 2.0):
            yield f"{words} {change}", scores @ (of_rate * np.log(factor) / sd)
    for change, factor in ("narrower", 0.9), ("wider", 1.1):
        yield f"every weight 10% {change}", (1 - factor**-2) * (scores**2).sum(axis=1) / 2
