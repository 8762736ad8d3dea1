"""Where a result's uncertainty comes from, and how much it owes to the priors."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    PALE,
    arrowed,
    as_percent,
    first_few,
    footnote,
    heading,
    legend,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError
from bayes_mlfi.families import family_of
from bayes_mlfi.posterior.sensitivity import FEWEST_DRAWS, NOTABLE, RELIABLE, WIDTHS, sensitivity
from bayes_mlfi.report.terms import Terms

SOURCES = {"parameter": "Parameters", "future_factor": "Future factor", "individual": "Individual"}
_COEFFICIENTS, _RESULTS = 8, 12  # how many of each are drawn


@styled
def variance_split(table: pd.DataFrame, notes: tuple[str, ...]) -> Figure:
    """Shares of the variance, from a table with the columns of `SOURCES` and a row for each name."""
    names, cut = first_few(table.index, "results")
    table = table.iloc[: len(names)]
    figure, axes = _two_panels(names)
    key = {}
    for ax, title, sources in (
        (axes[0], "For one person", list(SOURCES)),
        (axes[1], "For a very large pool", list(SOURCES)[:2]),
    ):
        total = table[sources].sum(axis=1, skipna=False)
        shares, left = table[sources].div(total.where(total > 0), axis=0).fillna(0), 0.0
        for source, colour in zip(sources, (*COLOURS[:2], "#b9c2cb"), strict=False):
            if shares[source].any():
                bars = ax.barh(range(len(names)), shares[source], 0.7, left, color=colour)
                key[SOURCES[source]], left = bars[0], left + shares[source]
        ax.set_xlim(0, 1)
        ax.set_xlabel("Share of the variance")
        ax.grid(False)
        as_percent(ax.xaxis)
        heading(ax, title)
    if key:
        legend(figure, key)
    return footnote(figure, [*cut, *notes])


def sensitivities(terms: Terms, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Prior sensitivity of some `results`, each (draw,), and of the coefficients that move most."""
    log_prior = family_of(terms.posterior.spec).log_prior(terms.posterior).to_numpy().ravel()
    counts = {len(draws) for draws in results.values()}
    if len(counts) > 1 or min([len(log_prior), *counts]) < FEWEST_DRAWS:
        raise InputError(
            f"Reweighting needs at least {FEWEST_DRAWS} draws, and the same number in every result."
        )
    coefficients = sensitivity(
        {n: terms.draws[n].ravel() for n in terms.coefficients.index}, log_prior
    )
    coefficients = (
        coefficients.set_index("name").loc[_most_moved(coefficients, _COEFFICIENTS)].reset_index()
    )
    coefficients["is_result"] = False
    if not results:
        return coefficients
    (count,) = counts
    picked = np.arange(count) * len(log_prior) // count  # as a projection picks its draws
    return pd.concat(
        [sensitivity(dict(results), log_prior[picked]).assign(is_result=True), coefficients]
    )


@styled
def prior_sensitivity(table: pd.DataFrame, notes: tuple[str, ...]) -> Figure:
    """The table of `sensitivities`, as moves of each mean and each sd."""
    results = table[table["is_result"]]
    left_out = set(results["name"]) - set(_most_moved(results, _RESULTS))
    if left_out:
        notes = (f"The {len(left_out)} results that move least are not drawn.", *notes)
    names = [name for name in table["name"].unique() if name not in left_out]
    figure, axes = _two_panels(names)
    key = {}
    for ax, column, title in zip(
        axes, ("shift", "stretch"), ("Move of the mean, in sds", "Change of the sd"), strict=True
    ):
        ax.axvspan(-NOTABLE, NOTABLE, color=PALE, alpha=0.7, linewidth=0, zorder=0)
        ax.axvline(0, color=GREY, linewidth=0.8)
        for (priors, width), colour, marker in zip(WIDTHS.items(), COLOURS, "oD", strict=False):
            moves = table[table["priors"] == priors].set_index("name").loc[names]
            label = f"Priors {abs(width - 1):.0%} {priors}"
            (key[label],) = ax.plot(
                moves[column].to_numpy(), range(len(names)), marker, color=colour
            )
        reach = 1.15 * max(1.5 * NOTABLE, table[column].abs().max())
        ax.set_xlim(-reach, reach)
        heading(ax, title)
    axes[1].xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    legend(figure, key)
    k = table["pareto_k"].max()
    if k > RELIABLE:
        doubt = f"The weights' Pareto k is {k:.2f}, over {RELIABLE}, so these moves are only rough."
        notes = (doubt, *notes)
    return footnote(figure, notes)


def _most_moved(table: pd.DataFrame, count: int) -> pd.Index:
    """The `count` names whose mean or sd moves most under other priors."""
    return (
        table[["shift", "stretch"]]
        .abs()
        .max(axis=1)
        .groupby(table["name"])
        .max()
        .nlargest(count)
        .index
    )


def _two_panels(names: list[str]) -> tuple[Figure, list[Axes]]:
    """A figure of two panels that share a row for each name, tall enough for the longest."""
    labels = [textwrap.fill(arrowed(name), 46, max_lines=3, placeholder=" ...") for name in names]
    lines = max((label.count("\n") + 1 for label in labels), default=1)
    figure, axes = panels(2, height=0.8 + (0.06 + 0.13 * lines) * len(names), sharey=True)
    axes[0].set_yticks(range(len(names)), labels)
    axes[0].set_ylim(len(names) - 0.4, -0.6)
    return figure, axes
