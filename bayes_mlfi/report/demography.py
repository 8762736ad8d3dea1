"""Health expectancies by age, and a gap explained: the plots, and their part of the report."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mlfi._projection import project
from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    Where,
    arrowed,
    as_percent,
    band,
    footnote,
    heading,
    label_edges,
    legend,
    onto_axes,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError, ModelWarning
from bayes_mlfi.families import family_of
from bayes_mlfi.projection.decomposition import STARTING_MIX
from bayes_mlfi.projection.health_table import HEADINGS, HealthTable
from bayes_mlfi.projection.result import Result
from bayes_mlfi.report.projections import each_profile
from bayes_mlfi.report.results import Results

_DASHES = ("-", "--", ":")
_DRAWS, _AGES, _LAST_AGE = 500, 6, 90  # of the report's table


@styled
@onto_axes
def expectancies(table: HealthTable, *, ax: Where = None) -> Figure:
    """Total, healthy and unhealthy years and the healthy share by age, with 95% bands.

    Parameters
    ----------
    table
        From the ``health_table`` of a projection that has a list of ages. Each group is a line.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each of the four.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("sherris-wei-3", variant="static")
    >>> table = fit.project(age=[65, 75, 85], state="stable", female=[0, 1]).health_table()
    >>> figure = mlfi.plots.expectancies(table)
    """
    if not isinstance(table, HealthTable) or "start_age" not in table.result.draws.dims:
        raise InputError(
            "This plot draws a health table by age, as from fit.project(age=[65, 75, 85], ...)"
            ".health_table(). Give a list of ages (--age 65,75,85)."
        )
    draws = table.result.draws.sortby("start_age").rename(start_age="month")  # not a group's label
    figure, axes = panels(len(HEADINGS), 2, sharex=True)
    lines: dict[str, Artist] = {}
    for ax, (quantity, title) in zip(axes, HEADINGS.items(), strict=True):
        for i, (name, curve) in enumerate(each_profile(draws.sel(quantity=quantity, drop=True))):
            dashes, colour = divmod(i, len(COLOURS))
            style = {"linestyle": _DASHES[dashes], "marker": "o", "markersize": 3}
            lines[name] = band(ax, curve["month"], curve, COLOURS[colour], **style)
        ax.set_ylim(bottom=0)
        heading(ax, title.removesuffix(", %"))
    as_percent(axes[-1].yaxis)
    label_edges(axes, "Age")
    if len(lines) > 1:
        legend(figure, lines)
    return footnote(figure, table.result.notes)


@styled
@onto_axes
def decomposition(parts: Result, quantity: str | None = None, *, ax: Where = None) -> Figure:
    """The parts of a gap in an expectancy, with 95% intervals.

    Parameters
    ----------
    parts
        From a projection's ``decomposition``. With ``by="both"`` there is a panel for each split.
    quantity
        Which expectancy, such as ``"life_expectancy"``; by default the years in the first state.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A bar for each part and one for the whole gap; and by age, the parts stacked.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> fit = mlfi.published("sherris-wei-3", variant="static")
    >>> gap = fit.project(age=65, state="stable", female=[0, 1]).decomposition("both")
    >>> figure = mlfi.plots.decomposition(gap, "years_in:H")
    """
    if not isinstance(parts, Result) or not {"part", "age_band"} & set(parts.draws.dims):
        raise InputError("This plot draws the result of a projection's decomposition().")
    title = "Years"
    if "quantity" in parts.draws.dims:
        names = parts.draws["quantity"].to_numpy().tolist()
        quantity = quantity or names[min(1, len(names) - 1)]
        parts = parts.sel(quantity=quantity)
        title = "Years in " + quantity.partition(":")[2] if ":" in quantity else "Years of life"
    draws = parts.draws
    rows = draws.sizes.get("part", 0)
    figure, axes = panels(draws.ndim - 1, height=max(3.0, 0.8 + 0.25 * rows))
    if rows:
        _bars(axes[0], draws.sum("age_band") if "age_band" in draws.dims else draws)
        axes[0].set_xlabel(title)
    if "age_band" in draws.dims:
        _stacks(axes[-1], draws if rows else draws.expand_dims(part=[""]))
        axes[-1].set(xlabel="Age at which the rates differ", ylabel=title)
    return footnote(figure, parts.notes)


def _colours(parts: xr.DataArray) -> list[str]:
    names = parts["part"].to_numpy().tolist()
    return [GREY if n == STARTING_MIX else COLOURS[i % len(COLOURS)] for i, n in enumerate(names)]


def _bars(ax: Axes, parts: xr.DataArray) -> None:
    """Draw a bar for each part of a gap and one for the whole, with 95% intervals."""
    values = np.vstack([parts, parts.sum("part")])
    rows, names = np.arange(len(values)), [*parts["part"].to_numpy().tolist(), "whole gap"]
    ax.barh(rows, values.mean(axis=1), 0.65, color=[*_colours(parts), "#aab3bd"])
    ax.hlines(rows, *np.quantile(values, [0.025, 0.975], axis=1), color=INK, linewidth=1)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(rows, map(arrowed, names))
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    heading(ax, "By transition")


def _stacks(ax: Axes, parts: xr.DataArray) -> None:
    """Draw the parts of a gap stacked in each age band, with each band's total and its interval."""
    means, places = parts.mean("draw").to_numpy(), np.arange(parts.sizes["age_band"])
    above, below = np.zeros((2, len(places)))
    for heights, colour in zip(means, _colours(parts), strict=True):
        ax.bar(places, heights, 0.75, np.where(heights >= 0, above, below), color=colour)
        above, below = above + np.maximum(heights, 0), below + np.minimum(heights, 0)
    totals = parts.sum("part").to_numpy()
    ax.vlines(places, *np.quantile(totals, [0.025, 0.975], axis=1), color=INK, linewidth=1)
    ax.plot(places, totals.mean(axis=1), "o", color=INK, markersize=3)
    ax.axhline(0, color=GREY, linewidth=0.8)
    step = -(-len(places) // 8)
    starts = [name.split()[0] + "\N{EN DASH}" for name in parts["age_band"].to_numpy().tolist()]
    ax.set_xticks(places[::step], starts[::step])
    ax.use_sticky_edges = False
    ax.grid(False, axis="x")
    heading(ax, "By age")


def exhibits(results: Results) -> Iterator[Exhibit]:
    """The population's table and its plot, for the report's groups, from their age on."""
    posterior, arguments = results.posterior, dict(results.arguments)
    aged = posterior.is_published or "age" in posterior.totals()
    if len(results.spec.living) < 2 or {"profiles", "horizon"} & set(arguments) or not aged:
        return
    first = min(profile.age for profile in results.life.profiles.each)
    ages = [first + 5 * k for k in range(_AGES)]
    end = min(_LAST_AGE, results.life.setting.max_age - 5)
    arguments |= {
        "age": [first, *(age for age in ages[1:] if age <= end)],
        "state": "observed" if "mix" in posterior.idata.children else posterior.usual_mix,
        "duration": None,
        "draws": min(results.draws, _DRAWS),
    }
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # they are notes too
            table = project(posterior, family_of(results.spec).dynamics, **arguments).health_table()
    except InputError as error:
        yield Exhibit("Health expectancies of the population", "", f"Not given. {error}")
        return
    reading, *notes = table.result.notes
    if results.spec.covariates and "over" not in arguments:
        reading += " The covariates are those of the headline results."
    yield Exhibit("Health expectancies of the population", reading, table.rounded(), notes)
    if len(arguments["age"]) > 1:
        drawn = expectancies(HealthTable(replace(table.result, notes=posterior.caveats)))
        yield Exhibit("Health expectancies by age", "The same figures, drawn.", drawn)
