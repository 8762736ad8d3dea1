"""The factors' figures: their paths and forecasts, and the scale of their loadings."""

import numpy as np
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    band,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.factor.process import SCALE, continued, stacked
from bayes_mlfi.multistate.names import FACTOR_TERMS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.projection.chain import Setting

_YEARS_AHEAD = 30
_PATHS = 4000


def exhibits(posterior: MultiStatePosterior) -> list[Exhibit]:
    """The report's exhibits of the factors, and of their loadings' scale if that was learned."""
    bands = "The bands hold 95% of the paths, which every projection averages."
    title, reading = (
        "The factor and its forecast",
        "The factor moves all the rates together, beyond their trends: a rise lifts those whose "
        "loading is positive.",
    )
    if posterior.spec.factors > 1:
        title, reading = (
            "The factors and their forecasts",
            "Each factor moves the rates by its own loadings, beyond their trends. Any rotation of "
            "them fits alike; in this one, the first moves the rates most.",
        )
    found = [Exhibit(title, f"{reading} {bands}", factor(posterior))]
    if SCALE in posterior.idata["posterior"]:
        reading = (
            "The sd that all the loadings share: about how far a log rate strays from its trend in "
            "a year. It sets the width of every forecast. A posterior piled against zero means that "
            "the data show no factor; one as wide as the prior, that they cannot tell."
        )
        found.append(Exhibit("The scale of the loadings", reading, scale(posterior)))
    return found


@styled
def factor(posterior: MultiStatePosterior) -> Figure:
    """A figure of each factor's fitted path, then its forecast with a few of the paths that make it up."""
    if not posterior.spec.has_factor:
        variant = posterior.spec.variant
        raise InputError(f"The {variant} variant has no random factor. Fit frailty.")
    years, each, fitted = factor_paths(posterior)
    figure, axes = panels(len(each), sharey=True)
    past, future = slice(fitted), slice(fitted - 1, None)
    origin = "Published" if posterior.is_published else "Fitted"
    for ax, paths, (_, name) in zip(axes, each, FACTOR_TERMS, strict=False):
        some = paths[future, :: max(paths.shape[1] // 5, 1)][:, :5]
        key = {
            origin: band(ax, years[past], paths[past]),
            "Forecast": band(ax, years[future], paths[future], COLOURS[1]),
            "Single draws": ax.plot(years[future], some, color=GREY, linewidth=0.6, zorder=1.5)[0],
        }
        ax.margins(x=0)
        if len(axes) > 1:
            heading(ax, name)
    label_edges(axes, "Year", "Factor")
    legend(figure, key)
    return footnote(figure, posterior.caveats)


def factor_paths(posterior: MultiStatePosterior) -> tuple[np.ndarray, np.ndarray, int]:
    """Calendar years, the paths as (factor, year, draw), and how many of those years were fitted."""
    spec = posterior.spec
    assert spec.time is not None
    last = posterior.idata["posterior"].sizes["period"]
    periods = np.arange(last + int(np.clip(_YEARS_AHEAD / spec.time.step, 1, last + 30)) + 1)
    walks = stacked(continued(posterior.arrays(_PATHS), periods[-1], Setting().factor_rng()))[1].T
    return spec.time.start(periods + 0.5), np.pad(walks, ((0, 0), (1, 0), (0, 0))), last + 1


@styled
def scale(posterior: MultiStatePosterior) -> Figure:
    """A histogram of the draws of the loadings' scale, against its half-normal prior."""
    draws, prior = posterior.arrays()[SCALE], posterior.spec.priors.loading_scale
    assert prior is not None
    figure, (ax,) = panels(height=2.0)
    edges = np.linspace(0, draws.max(), 41)
    heights, at = np.histogram(draws, edges, density=True)[0], np.linspace(0, 1, 200)
    at *= max(draws.max(), 2.5 * prior.sd)
    density = np.exp(-((at / prior.sd) ** 2) / 2) * np.sqrt(2 / np.pi) / prior.sd
    key = {
        "Prior": ax.plot(at, density, color=GREY)[0],
        "Posterior": ax.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.6),
    }
    ax.set(xlabel="loading_scale, per square root of a year", yticks=[], xlim=(0, at[-1]))
    ax.spines["left"].set_visible(False)
    legend(figure, key)
    return footnote(figure, posterior.caveats)
