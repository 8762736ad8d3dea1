"""The report's figures, each as a function that returns a matplotlib figure.

None of them needs pyplot or changes matplotlib's settings. Whatever a reader must know, such as
that the fit did not converge, is printed under the figure. docs/report.md says how to read each.

Examples
--------
>>> import bayes_mlfi as mlfi
>>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=[0, 1])
>>> [panel.get_title("left") for panel in mlfi.plots.occupancy(life).axes]
['H', 'D', 'Dead']

The figures of a sampled fit have examples that open this one:

>>> study = mlfi.published("sherris-wei-3", variant="trend").simulate(400, exact=True)
>>> model = mlfi.model("sherris-wei-3", variant="trend", likelihood="exact")
>>> model.fit(study, draws=100, tune=100, chains=2, progress=False).save("fit.nc")
"""

from typing import Any, Literal

from matplotlib.figure import Figure

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi.assessment.rank_plots import calibration_ranks
from bayes_mlfi.charts.experience import experience
from bayes_mlfi.charts.style import Where, onto_axes
from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.families import replicates_of, reporting_of
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.result import Result
from bayes_mlfi.report import checks, estimates, sampler, uncertainty
from bayes_mlfi.report.demography import decomposition, expectancies
from bayes_mlfi.report.headcounts import headcount
from bayes_mlfi.report.projections import occupancy, premiums, rates, survival
from bayes_mlfi.report.quantities import draws_by_name, quantities_of, variances_by_name
from bayes_mlfi.report.terms import Terms

__all__ = [
    "calibration_ranks",
    "convergence",
    "crude_rates",
    "decomposition",
    "energy",
    "expectancies",
    "experience",
    "factor",
    "hazard_ratios",
    "headcount",
    "occupancy",
    "predictive",
    "premiums",
    "prior_and_posterior",
    "prior_sensitivity",
    "ranks",
    "rates",
    "residuals",
    "survival",
    "variance",
]


@onto_axes
def hazard_ratios(fit: Fit, *, ax: Where = None) -> Figure:
    """What each covariate, the trend and the factor multiply each rate by, with 95% intervals.

    Parameters
    ----------
    fit
        A fit, or published estimates.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A point and an interval for each term and transition.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.hazard_ratios(mlfi.published("sherris-wei-3", variant="static"))
    """
    terms = Terms(posterior_of(fit))
    if terms.ratios.empty:
        raise InputError("No term of this model has a hazard ratio. Draw its rates instead.")
    return estimates.hazard_ratios(terms)


@onto_axes
def prior_and_posterior(fit: Fit, *, ax: Where = None) -> Figure:
    """Each coefficient's central 95%, under the prior and after the data.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        Two intervals for each coefficient.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.prior_and_posterior(mlfi.load("fit.nc"))
    """
    return estimates.prior_and_posterior(Terms(_sampled(fit, "priors")))


@onto_axes
def factor(fit: Fit, *, ax: Where = None) -> Figure:
    """The factor's fitted path and its forecast, with 95% bands.

    Parameters
    ----------
    fit
        A fit, or published estimates, of the ``frailty`` variant.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The factor by calendar year.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.factor(mlfi.published("sherris-wei-3", variant="frailty"))
    """
    posterior = posterior_of(fit)
    return reporting_of(posterior.spec).factor(posterior)


@onto_axes
def crude_rates(fit: Fit, *data: Any, ax: Where = None) -> Figure:
    """Crude against fitted rates, by age or else by period.

    Under the panel likelihood these are the shares found in each state at the next visit.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    *data
        What was fitted. It is needed only for exact bands with a continuous covariate.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each transition.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.crude_rates(mlfi.load("fit.nc"))
    """
    replicates = replicates_of(posterior_of(fit), data)
    if not replicates.clocks:
        raise InputError("These data have neither ages nor periods. Use plots.predictive(fit).")
    return checks.crude_rates(replicates)


@onto_axes
def predictive(
    fit: Fit, *data: Any, by: Literal["age", "period"] | None = None, ax: Where = None
) -> Figure:
    """Observed over expected events, in the range of the data sets that the fit simulates.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    *data
        As in `crude_rates`.
    by
        ``"age"`` or ``"period"``. By default age, or else period; or else one total for each
        transition.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        Many points outside their ranges show where the model misses.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.predictive(mlfi.load("fit.nc"))
    """
    replicates = replicates_of(posterior_of(fit), data)
    if by not in (None, *replicates.clocks):
        raise InputError(f"The fit has no totals by {by!r}. {nearest(by, replicates.clocks)}")
    if not replicates.clocks:
        return checks.predictive_totals(replicates)
    return checks.predictive(replicates, by or replicates.clocks[0])


@onto_axes
def residuals(fit: Fit, *data: Any, ax: Where = None) -> Figure:
    """Heat maps of the residuals by age and period.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    *data
        As in `crude_rates`.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        Patches of one colour show where the model misses.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.residuals(mlfi.load("fit.nc"))
    """
    replicates = replicates_of(posterior_of(fit), data)
    if len(replicates.clocks) < 2:
        raise InputError("A heat map needs several ages and periods. Use plots.predictive(fit).")
    return checks.residuals(replicates)


@onto_axes
def convergence(fit: Fit, *, ax: Where = None) -> Figure:
    """Every term's R-hat against its effective sample size.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A point for each term.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.convergence(mlfi.load("fit.nc"))
    """
    return sampler.convergence(Terms(_sampled(fit, "chains")))


@onto_axes
def energy(fit: Fit, *, ax: Where = None) -> Figure:
    """The sampler's energy, against its changes from draw to draw.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        Changes much narrower than the energy mean poorly explored tails.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.energy(mlfi.load("fit.nc"))
    """
    posterior = _sampled(fit, "chains")
    if "energy" not in posterior.idata["sample_stats"]:
        raise InputError("This fit's sampler kept no energies. Fit with method='nuts'.")
    return sampler.energy(posterior)


@onto_axes
def ranks(fit: Fit, *, ax: Where = None) -> Figure:
    """Each chain's ranks among all the draws, for the six terms with the largest R-hat.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each term. Chains that agree are level.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.ranks(mlfi.load("fit.nc"))
    """
    return sampler.ranks(Terms(_sampled(fit, "chains")))


@onto_axes
def prior_sensitivity(fit: Fit, *results: Result, ax: Where = None) -> Figure:
    """How far wider and narrower priors would move the coefficients that move most.

    Parameters
    ----------
    fit
        A sampled fit, and not published estimates.
    *results
        Expectancies or premiums from this fit, to show as well; by default none.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The moves of means and of sds.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> figure = mlfi.plots.prior_sensitivity(mlfi.load("fit.nc"))
    """
    posterior = _sampled(fit, "priors")
    draws: dict[str, Any] = {}
    for result in results:
        draws |= draws_by_name(quantities_of(result))
    table = uncertainty.sensitivities(Terms(posterior), draws)
    notes = dict.fromkeys([*posterior.caveats, *(note for one in results for note in one.notes)])
    return uncertainty.prior_sensitivity(table, tuple(notes))


@onto_axes
def variance(result: Result, *, ax: Where = None) -> Figure:
    """The shares of an expectancy's or a premium's variance, for one person and for a large pool.

    Parameters
    ----------
    result
        From a projection's ``expectancy`` or ``price``.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The shares of the parameters, the future factor and the individual.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> figure = mlfi.plots.variance(life.price(mlfi.Annuity(1000)))
    """
    return uncertainty.variance_split(variances_by_name(result), result.notes)


def _sampled(fit: Fit, what: str) -> Posterior:
    """A fit's posterior, or an error if it is published estimates, which have no `what` to draw."""
    posterior_of(fit).needs_fit(f"{what} to draw")
    if posterior_of(fit).is_published:
        raise InputError(f"Published estimates were not sampled, so they have no {what} to draw.")
    return posterior_of(fit)
