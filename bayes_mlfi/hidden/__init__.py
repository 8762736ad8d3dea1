"""Results that only hidden-care fits give, their ``plots``, and the factor's distribution, ``ARG``."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit
    from bayes_mlfi.hidden import plots
    from bayes_mlfi.hidden.model.arg import ARG
    from bayes_mlfi.hidden.posterior import HiddenCarePosterior
    from bayes_mlfi.hidden.results.by_cohort import Cohorts

__all__ = ["ARG", "Cohorts", "cohorts", "plots", "simulate_survey"]


def cohorts(fit: "Fit", *, draws: int | None = None, seed: int = 0) -> "Cohorts":
    """Results by year of birth: expectancies, hidden rates, predictions, and the prior's influence.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    draws, seed
        How many draws to use, by default at most 1,000; and the seed of the factor's future, by
        default 0.

    Returns
    -------
    Cohorts
        Each of its methods answers one question.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> born = cohorts(mlfi.published("gourieroux-lu", variant="markov"))
    >>> round(float(born.expectancy(1960).sel(quantity="life_expectancy").mean()), 1)
    32.3
    """
    from bayes_mlfi.hidden.results.by_cohort import Cohorts

    return Cohorts(_posterior(fit), draws, seed)


def simulate_survey(
    fit: "Fit", people: int, years: Sequence[int], *, seed: int = 0
) -> pd.DataFrame:
    """A synthetic survey of prevalence, from the same draw as `Fit.simulate` with that `seed`.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    people
        How many are asked at each age at which the model has care, in each year.
    years
        The calendar years of the survey.
    seed
        The same seed, by default 0, gives the same survey.

    Returns
    -------
    pandas.DataFrame
        ``year, age, cases, people``, to give `Model.fit` as its ``prevalence``.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> list(simulate_survey(mlfi.published("gourieroux-lu"), 500, [2008]))
    ['year', 'age', 'cases', 'people', 'synthetic']
    """
    from bayes_mlfi.hidden.results.simulation import synthetic_survey

    return synthetic_survey(_posterior(fit), people, years, seed)


def _posterior(fit: "Fit") -> "HiddenCarePosterior":
    # Imported late, since `Fit` itself imports this package.
    from bayes_mlfi._fit import posterior_of
    from bayes_mlfi.hidden.posterior import hidden_care

    return hidden_care(posterior_of(fit))


def __getattr__(name: str) -> Any:
    # PyMC and matplotlib are slow to import, so each waits until it is needed.
    if name == "ARG":
        return import_module("bayes_mlfi.hidden.model.arg").ARG
    if name == "Cohorts":
        return import_module("bayes_mlfi.hidden.results.by_cohort").Cohorts
    if name == "plots":
        return import_module("bayes_mlfi.hidden.plots")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
