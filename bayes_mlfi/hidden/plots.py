"""The hidden-care family's figures. Each takes a fit."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi.hidden import figures
from bayes_mlfi.hidden.posterior import hidden_care

__all__ = [
    "cohort_expectancy",
    "cohort_mortality",
    "hidden_rates",
    "mortality_factor",
    "prior_movement",
]


def cohort_mortality(fit: Fit, born: Sequence[int] | None = None) -> Figure:
    """Each cohort's death rates by age: those observed, and the model's, fitted and to come."""
    return figures.cohort_mortality(hidden_care(posterior_of(fit)), born)


def hidden_rates(fit: Fit, born: Sequence[int] | None = None) -> Figure:
    """The three unseen rates by age, and the prevalence of care that they give."""
    return figures.hidden_rates(hidden_care(posterior_of(fit)), born)


def cohort_expectancy(fit: Fit, born: Sequence[int] | None = None) -> Figure:
    """By year of birth: life expectancy with and without care, and the chance of ever needing it."""
    return figures.cohort_expectancy(hidden_care(posterior_of(fit)), born)


def mortality_factor(fit: Fit, until: int | None = None) -> Figure:
    """The factor's path and its forecast, beside the decay that it would follow without noise."""
    return figures.mortality_factor(hidden_care(posterior_of(fit)), until)


def prior_movement(fit: Fit, born: Sequence[int] | None = None) -> Figure:
    """Each quantity's mean and 95% interval, under the prior and after the data."""
    return figures.prior_movement(hidden_care(posterior_of(fit)), born)
