"""The hidden-care family's own questions, its ``plots``, and ``ARG``, its factor's distribution."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_mlfi._fit import Fit
from bayes_mlfi.projection.hidden.cohorts import Cohorts, hidden_spec
from bayes_mlfi.projection.hidden.synthetic import synthetic_survey

if TYPE_CHECKING:
    from bayes_mlfi.inference.hidden.arg import ARG
    from bayes_mlfi.report import hidden as plots

__all__ = ["ARG", "cohorts", "plots", "simulate_survey"]


def cohorts(fit: Fit, *, draws: int | None = None, seed: int = 0) -> Cohorts:
    """Results by year of birth: expectancies, hidden rates, predictions, and the prior's part.

    Parameters
    ----------
    draws, seed
        How many draws to use, by default at most 1,000; and the seed of the factor's future.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> born = cohorts(mlfi.published("gourieroux-lu", variant="markov"))
    >>> round(float(born.expectancy(1960).sel(quantity="life_expectancy").mean()), 1)
    32.3
    """
    return Cohorts(fit._posterior, draws, seed)


def simulate_survey(fit: Fit, people: int, years: Sequence[int], *, seed: int = 0) -> pd.DataFrame:
    """A synthetic survey of prevalence, from the same draw as `Fit.simulate` with that `seed`.

    Parameters
    ----------
    people
        How many are asked at each age at which the model has care, in each of the `years`.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> list(simulate_survey(mlfi.published("gourieroux-lu"), 500, [2008]))
    ['year', 'age', 'cases', 'people', 'synthetic']
    """
    hidden_spec(fit._posterior)
    return synthetic_survey(fit._posterior, people, years, seed)


def __getattr__(name: str) -> Any:
    # PyMC and matplotlib are slow to import, so each waits until it is needed.
    if name == "ARG":
        return import_module("bayes_mlfi.inference.hidden.arg").ARG
    if name == "plots":
        return import_module("bayes_mlfi.report.hidden")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
