"""The figures of Sherris and Wei (2019) and of Li, Shao and Sherris (2017) that need no survey."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mlfi._fit import Fit
from bayes_mlfi._model import model
from bayes_mlfi._projection import Projection
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    PALE,
    band,
    footnote,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.projection.result import Result
from bayes_mlfi.reproduce import li_shao_sherris as li
from bayes_mlfi.reproduce import sherris_wei as sw
from bayes_mlfi.reproduce.cells import VARIANTS, Source
from bayes_mlfi.reproduce.estimates import all_published, caveats_of, factor_sign, matched

_FIVE = {"H": (0, 2), "M": (4, 2), "D": (0, 0), "MD": (4, 0), "Dead": (6.6, 1)}
_THREE = {"H": (0, 2), "D": (4, 2), "Dead": (2, 0)}
_LOOKS = {"static": (GREY, ":"), "trend": (COLOURS[1], "--"), "frailty": (COLOURS[0], "-")}
_PEOPLE = ("Men", "Women")
_BAND = "The band holds the frailty model's central 95%."


@styled
def sherris_wei_figures(fits: Sequence[Fit] = ()) -> dict[str, Figure]:
    """Figures 1 to 3, by file stem."""
    given = matched(fits, sw.MODELS)
    source = (sw.FIVE, "frailty")
    factors = {"Table 5": all_published([sw.FIVE])[source]}
    if source in given:
        factors["The given fit"] = given[source]
    drawn = {
        "1-five-states": (_diagram(sw.FIVE, _FIVE), []),
        "2-factor": (_factor(sw.FIVE, factors), caveats_of(_only(given, source))),
        "3-three-states": (_diagram(sw.THREE, _THREE), []),
    }
    return _credited("sherris-wei", "Sherris and Wei (2019)", drawn)


@styled
def li_shao_sherris_figures(fits: Sequence[Fit] = ()) -> dict[str, Figure]:
    """Figures 1, 2 and 5 to 8, by file stem; and with a frailty fit, Figure 4."""
    given, source = matched(fits, li.MODELS), (li.MODEL, "frailty")
    estimates = {variant: fit for (_, variant), fit in (all_published(li.MODELS) | given).items()}
    notes = [_BAND, li.RESTARTED, *([] if source in given else [li.FROM_ZERO]), *caveats_of(given)]
    lives = {
        v: li.project(fit, age=[50, 65], female=[0, 1], draws=1000) for v, fit in estimates.items()
    }
    drawn = {
        "1-three-states": (_diagram(li.MODEL, _THREE), ["Its M is our D, and its D is our Dead."]),
        "2-smoothing": (_smoothing(), ["A synthetic walk of unit steps, seen through noise."]),
        "5-rates": (_rates(lives), ["Women aged 50 in 2010.", *notes]),
        "6-survival": (_cohorts(lives, Projection.survival, "Share alive"), notes),
        "7-disabled": (
            _cohorts(lives, lambda life: life.occupancy().sel(state="D"), "Share disabled"),
            notes,
        ),
        "8-healthy-share": (_healthy_share(estimates), [*notes[:2], li.HALF_YEAR, *notes[2:]]),
    }
    if source in given:
        factor = _factor(li.MODEL, {"The given fit": given[source]})
        drawn["4-factor"] = (factor, caveats_of(_only(given, source)))
    return _credited("li-shao-sherris", "Li, Shao and Sherris (2017)", drawn)


def _only(fits: Mapping[Source, Fit], source: Source) -> dict[Source, Fit]:
    return {source: fits[source]} if source in fits else {}


def _credited(
    paper: str, credit: str, drawn: Mapping[str, tuple[Figure, list[str]]]
) -> dict[str, Figure]:
    """The figures by file stem, each with a footnote that credits the paper's figure."""
    return {
        f"{paper}-figure-{stem}": footnote(
            figure, [" ".join([f"After Figure {stem[0]} of {credit}.", *notes])]
        )
        for stem, (figure, notes) in sorted(drawn.items())
    }


def _diagram(name: str, places: Mapping[str, tuple[float, float]]) -> Figure:
    """The states, and the transitions numbered as in the paper."""
    figure, (ax,) = panels()
    transitions = [tuple(text.split(" -> ")) for text in model(name).transitions]
    look = {"boxstyle": "round,pad=0.7", "facecolor": PALE, "edgecolor": GREY}
    boxes = {
        state: ax.text(x, y, state, ha="center", va="center", size=11, bbox=look).get_bbox_patch()
        for state, (x, y) in places.items()
    }
    for number, (source, target) in enumerate(transitions, 1):
        start, end = np.array(places[source]), np.array(places[target])
        bend = 0.12 if (target, source) in transitions else 0.0
        arrow: dict = {"arrowstyle": "-|>", "color": INK, "connectionstyle": f"arc3,rad={bend}"}
        arrow |= {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        ax.annotate("", tuple(end), tuple(start), arrowprops=arrow)
        along, (x, y) = 0.5 if bend else 0.3, end - start
        at = start + along * (end - start) + bend / 2 * np.array([y, -x])
        ground = {"boxstyle": "circle,pad=0.15", "color": "white"}
        ax.text(at[0], at[1], str(number), ha="center", va="center", color=COLOURS[0], bbox=ground)
    xs, ys = np.array(list(places.values())).T
    ax.set(xlim=(xs.min() - 0.6, xs.max() + 0.6), ylim=(ys.min() - 0.4, ys.max() + 0.4), aspect=1)
    ax.set_axis_off()
    return figure


def _factor(name: str, fits: Mapping[str, Fit]) -> Figure:
    figure, (ax,) = panels()
    lines = {}
    for colour, (label, fit) in zip(COLOURS, fits.items(), strict=False):
        factor, sign = fit.summary().query("term == 'factor'"), factor_sign(fit, name)
        years, mean = 1996 + 2 * factor["period"].to_numpy(float), sign * factor["mean"]
        reach = sw.Z * factor["sd"]
        ax.fill_between(years, mean - reach, mean + reach, color=colour, alpha=0.2, linewidth=0)
        lines[f"{label}: mean and 95% interval"] = ax.plot(years, mean, "o-", color=colour)[0]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(ticker.MultipleLocator(2))
    label_edges([ax], "Year in which the period starts", "Factor")
    legend(figure, lines)
    return figure


def _smoothing(steps: int = 100) -> Figure:
    """The Kalman smoother's estimate of a walk, which is the mean of a Gaussian posterior."""
    rng, time = np.random.default_rng(0), np.arange(1, steps + 1)
    walk, noise = rng.standard_normal(steps).cumsum(), rng.standard_normal(steps)
    prior = np.minimum.outer(time, time)
    figure, axes = panels(2, sharey=True)
    for ax, sd in zip(axes, (1, 10), strict=True):
        smoothed = prior @ np.linalg.solve(prior + sd**2 * np.eye(steps), walk + sd * noise)
        lines = {
            "True": ax.plot(time, walk, color=GREY, linewidth=1)[0],
            "Smoothed": ax.plot(time, smoothed, color=COLOURS[0])[0],
        }
        ax.set_title(f"Noise with sd {sd}")
    label_edges(axes, "Time", "Latent state")
    legend(figure, lines)
    return figure


def _variants(ax: Axes, x: str, draws: Mapping[str, xr.DataArray]) -> dict:
    """Draw a line for each variant, in a band where it has more than one draw."""
    return {
        variant: band(
            ax,
            draws[variant][x],
            draws[variant],
            colour,
            linestyle=dashes,
            zorder=3 if dashes == ":" else 2,
        )
        for variant, (colour, dashes) in _LOOKS.items()
    }


def _rates(lives: Mapping[str, Projection]) -> Figure:
    chosen = {"start_age": 50, "female": 1, "month": np.arange(0, 601, 24)}  # a period apart
    rates = {variant: life.rates().sel(chosen).draws for variant, life in lives.items()}
    figure, axes = panels(4, sharex=True)
    for ax, name in zip(axes, model(li.MODEL).transitions, strict=True):
        lines = _variants(ax, "age", {v: rates[v].sel(transition=name) for v in VARIANTS})
        ax.set_title(name)
    label_edges(axes, "Age", "Yearly rate")
    legend(figure, lines)
    return figure


def _cohorts(
    lives: Mapping[str, Projection], ask: Callable[[Projection], Result], what: str
) -> Figure:
    found = {variant: ask(life).draws for variant, life in lives.items()}
    figure, axes = panels(4, sharex=True, sharey=True)
    for ax, (female, age) in zip(axes, product((0, 1), (50, 65)), strict=True):
        curves = {v: found[v].sel(female=female, start_age=age).dropna("month") for v in VARIANTS}
        lines = _variants(ax, "age", curves)
        ax.set_title(f"{_PEOPLE[female]}, healthy at {age}")
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    label_edges(axes, "Age", what)
    legend(figure, lines)
    return figure


def _healthy_share(estimates: Mapping[str, Fit]) -> Figure:
    shares = {variant: li.expectancies(fit)["5"].draws for variant, fit in estimates.items()}
    figure, axes = panels(2, sharey=True)
    for female, ax in enumerate(axes):
        lines = _variants(ax, "start_age", {v: shares[v].sel(female=female) for v in VARIANTS})
        ax.set_title(_PEOPLE[female])
    label_edges(axes, "Age in 2010", "Healthy share of life expectancy")
    legend(figure, lines)
    return figure
