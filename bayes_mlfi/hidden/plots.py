"""The hidden-care family's figures. Each takes a fit."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi.charts.style import Where, onto_axes
from bayes_mlfi.hidden.posterior import hidden_care
from bayes_mlfi.hidden.reporting import figures
from bayes_mlfi.tables.sheet import Source

__all__ = [
    "cohort_expectancy",
    "cohort_mortality",
    "hidden_rates",
    "mortality_factor",
    "mortality_forecast",
    "prior_movement",
    "survey_fit",
]


@onto_axes
def cohort_mortality(fit: Fit, born: Sequence[int] | None = None, *, ax: Where = None) -> Figure:
    """Each cohort's death rates by age: those observed, and the model's, fitted and to come.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    born
        Years of birth; by default six of the model's cohorts.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each cohort.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.cohort_mortality(mlfi.published("gourieroux-lu", "markov"), [1920])
    """
    return figures.cohort_mortality(hidden_care(posterior_of(fit)), born)


@onto_axes
def mortality_forecast(
    fit: Fit, until: int | None = None, ages: Sequence[int] | None = None, *, ax: Where = None
) -> Figure:
    """A fan chart of the death rates that will be observed, after those that were.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    until
        The last calendar year; by default 30 years past the last that was fitted.
    ages
        By default six of the model's.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each age, with the median and the central 50%, 80% and 95%.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.mortality_forecast(mlfi.published("gourieroux-lu"), 2015, [80])
    """
    return figures.mortality_forecast(hidden_care(posterior_of(fit)), until, ages)


@onto_axes
def survey_fit(fit: Fit, prevalence: Source | None = None, *, ax: Where = None) -> Figure:
    """A survey's shares in care by age, in the range that the model gives them.

    Parameters
    ----------
    fit
        A sampled hidden-care fit.
    prevalence
        A table or a file, as `Model.fit` takes it, but of any year; by default the fit's own.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each year of the survey.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.survey_fit(mlfi.load("hidden.nc"))  # doctest: +SKIP
    """
    return figures.survey_fit(hidden_care(posterior_of(fit)), prevalence)


@onto_axes
def hidden_rates(fit: Fit, born: Sequence[int] | None = None, *, ax: Where = None) -> Figure:
    """The three unseen rates by age, and the prevalence of care that they give.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    born
        Years of birth; by default three of the model's cohorts.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A line for each cohort, in a panel for each quantity.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.hidden_rates(mlfi.published("gourieroux-lu", "markov"), [1920])
    """
    return figures.hidden_rates(hidden_care(posterior_of(fit)), born)


@onto_axes
def cohort_expectancy(fit: Fit, born: Sequence[int] | None = None, *, ax: Where = None) -> Figure:
    """By year of birth: life expectancy with and without care, and the chance of ever needing it.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates.
    born
        Years of birth; by default every fourth, from the model's first to 30 years past its last.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The years in one panel, and the chance in the other.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("gourieroux-lu", "markov")
    >>> figure = mlfi.hidden.plots.cohort_expectancy(fit, [1920, 1950])
    """
    return figures.cohort_expectancy(hidden_care(posterior_of(fit)), born)


@onto_axes
def mortality_factor(fit: Fit, until: int | None = None, *, ax: Where = None) -> Figure:
    """The factor's path and its forecast, beside the decay that it would follow without noise.

    Parameters
    ----------
    fit
        A hidden-care fit, or published estimates, of the ``frailty`` variant.
    until
        The last calendar year; by default 40 years past the last that was fitted.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The factor by calendar year.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.mortality_factor(mlfi.published("gourieroux-lu"), until=2020)
    """
    return figures.mortality_factor(hidden_care(posterior_of(fit)), until)


@onto_axes
def prior_movement(fit: Fit, born: Sequence[int] | None = None, *, ax: Where = None) -> Figure:
    """Each quantity's mean and 95% interval, under the prior and after the data.

    Parameters
    ----------
    fit
        A sampled hidden-care fit. Published estimates have no prior.
    born
        Years of birth; by default three of the model's cohorts.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        Two intervals for each cohort, in a panel for each quantity.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.hidden.plots.prior_movement(mlfi.load("hidden.nc"))  # doctest: +SKIP
    """
    return figures.prior_movement(hidden_care(posterior_of(fit)), born)
