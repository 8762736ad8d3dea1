"""Plots of the model against its data."""

from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    INK,
    arrowed,
    as_percent,
    band,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
    taller,
)
from bayes_mlfi.posterior.replicates import Replicates

_AXES = {"age": "Age", "period": "Start of period"}
_RANGE = "#c5daea"


@styled
def crude_rates(replicates: Replicates) -> Figure:
    """Events over exposure, against the fitted rate for the same mix of people."""
    clock = replicates.clocks[0]
    pooled = replicates.along(clock, least=5)
    figure, axes, notes = _by_series(pooled, sharex=True)
    key: dict[str, Artist] = {}
    for ax, name in zip(axes, pooled.series, strict=False):
        series = pooled.of(name)
        x, at_risk, observed = series.cells[[clock, "at_risk", "observed"]].to_numpy().T
        shown = (observed > 0) | replicates.of_pairs
        key["Observed"] = _dots(ax, x[shown], (observed / at_risk)[shown], INK)
        alone: dict[str, Any] = {"marker": "_", "markersize": 14} if len(x) == 1 else {}
        key["Fitted"] = band(ax, x, series.expected / at_risk[:, None], **alone)
        if replicates.of_pairs:
            as_percent(ax.yaxis)
            ax.set_ylim(0, 1.1 * ax.dataLim.ymax)
        else:
            ax.set_yscale("log")
        if not shown.all():  # zero has no place on a log scale
            floor = np.full((~shown).sum(), 0.03)
            (key["No events"],) = ax.plot(
                x[~shown], floor, "v", color=GREY, transform=ax.get_xaxis_transform()
            )
    label_edges(axes, _AXES[clock], "Share at next visit" if replicates.of_pairs else "Yearly rate")
    legend(figure, key)
    return footnote(figure, notes)


@styled
def predictive(replicates: Replicates, clock: str) -> Figure:
    """Observed over expected events by age or period, in the range that replicas span."""
    pooled = replicates.along(clock)
    figure, axes, notes = _by_series(pooled, sharex=True)
    for ax, name in zip(axes, pooled.series, strict=False):
        series = pooled.of(name)
        x, expected = series.cells[clock].to_numpy(), series.expected.mean(axis=1)
        ratio, outside = series.cells["observed"].to_numpy() / expected, series.outside
        if len(x) > 1:
            ax.fill_between(x, *series.bounds / expected, color=_RANGE, alpha=0.75, linewidth=0)
        else:
            ax.vlines(x, *series.bounds / expected, color=_RANGE, linewidth=10)
        ax.axhline(1, color=COLOURS[0], linewidth=0.8)
        _dots(ax, x[~outside], ratio[~outside], INK)
        _dots(ax, x[outside], ratio[outside], COLOURS[1], "D")
    label_edges(axes, _AXES[clock], "Observed / expected")
    legend(figure, _predictive_key())
    return footnote(figure, notes)


@styled
def predictive_totals(replicates: Replicates) -> Figure:
    """Observed over expected events in each series, for data with neither ages nor periods."""
    totals = replicates.summed()
    names, cut = first_few(totals.series, "rows")
    rows, expected = np.arange(len(names)), totals.expected.mean(axis=1)
    ratio, outside = (totals.cells["observed"].to_numpy() / expected)[rows], totals.outside[rows]
    figure, (ax,) = panels(height=0.8 + 0.2 * len(names))
    ax.hlines(rows, *(totals.bounds / expected)[:, rows], color=_RANGE, linewidth=8)
    ax.axvline(1, color=COLOURS[0], linewidth=0.8)
    _dots(ax, ratio[~outside], rows[~outside], INK)
    _dots(ax, ratio[outside], rows[outside], COLOURS[1], "D")
    ax.set_yticks(rows, map(arrowed, names))
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Observed / expected")
    legend(figure, _predictive_key())
    return footnote(figure, [*cut, *totals.notes])


@styled
def residuals(replicates: Replicates) -> Figure:
    """Heat maps of each cell's place among its replicas, by age and period."""
    cells, width = replicates.cells, _age_band(replicates)
    banded = replicates.summed("period", age=cells["age"] // width * width)
    periods = np.unique(cells["period"])
    step = np.diff(periods).min()
    columns = round(np.ptp(periods) / step) + 1
    youngest, oldest = banded.cells["age"].agg(["min", "max"])
    extent = (periods[0], periods[-1] + step, youngest, oldest + width)
    figure, axes, notes = _by_series(banded, sharex=True, sharey=True)
    colours = colormaps["RdBu_r"].with_extremes(bad="#d9dde1")
    for ax, name in zip(axes, banded.series, strict=False):
        series = banded.of(name)
        grid = np.full((round((oldest - youngest) / width) + 1, columns), np.nan)
        place = (
            (series.cells["age"] - youngest) / width,
            (series.cells["period"] - periods[0]) / step,
        )
        grid[tuple(np.rint(place).astype(int))] = series.scores
        x, y = np.linspace(*extent[:2], columns + 1), np.linspace(*extent[2:], len(grid) + 1)
        image = ax.pcolormesh(x, y, grid, cmap=colours, vmin=-3, vmax=3, rasterized=True)
        ax.grid(False)
    label_edges(axes, "Year", "Age")
    bar = figure.colorbar(
        image,
        ax=axes,
        location="top",
        shrink=0.45,
        aspect=30,
        anchor=(1, 0),
        pad=0.02,
        ticks=ticker.FixedLocator([-3, -2, 0, 2, 3]),
    )
    bar.set_label("Fewer events than expected (blue), or more (red)")
    bar.ax.spines[:].set_visible(False)
    taller(figure, 0.6)
    return footnote(figure, notes)


def _age_band(replicates: Replicates) -> int:
    """The width of an age band in years: the least that leaves the typical cell a few events."""
    typical = np.median(replicates.expected.mean(axis=1))
    return 1 if typical >= 5 else 2 if typical >= 2.5 else 5


def _by_series(replicates: Replicates, **sharing: bool) -> tuple[Figure, list[Axes], list[str]]:
    """A figure with a titled panel for each series, its axes, and the notes for its footnote."""
    names, cut = first_few(replicates.series, "panels")
    figure, axes = panels(len(names), 3, None, **sharing)
    for ax, name in zip(axes, names, strict=True):
        heading(ax, name)
    return figure, axes, [*cut, *replicates.notes]


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str, marker: str = "o") -> Line2D:
    size = 4.2 if ax.get_gridspec().ncols == 1 else 2.8  # type: ignore[union-attr]
    return ax.plot(x, y, marker, color=colour, markersize=size, markeredgewidth=0, zorder=3)[0]


def _predictive_key() -> dict[str, Artist]:
    return {
        "95% of replicas": Patch(color=_RANGE),
        "Observed": Line2D([], [], color=INK, marker="o", linestyle=""),
        "Outside the range": Line2D([], [], color=COLOURS[1], marker="D", linestyle=""),
    }
