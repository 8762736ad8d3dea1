"""Plots of what was estimated: hazard ratios, priors against posteriors, and the factor."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    arrowed,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.report.terms import Terms

_PRIOR = "#cfd6dd"


@styled
def hazard_ratios(terms: Terms) -> Figure:
    """The hazard ratios, with a panel for each effect and in it a row for each transition."""
    table = terms.in_figures(terms.ratios)
    if table.empty:  # the model has groups alone
        table = terms.ratios
    effects, cut = first_few(table["effect"].unique(), "effects")
    rows, more = first_few(terms.posterior.spec.transitions, "transitions")
    figure, axes = _forest(dict.fromkeys(effects, rows))
    for ax, effect in zip(axes, effects, strict=True):
        ratios = table[table["effect"] == effect].set_index("transition").reindex(rows)
        ax.axvline(1, color=GREY, linewidth=0.8)
        _intervals(ax, ratios["ratio"], ratios["lower"], ratios["upper"])
        ax.set_xscale("log")
    label_edges(axes, "Hazard ratio")
    return footnote(figure, [*cut, *more, *terms.posterior.caveats])


@styled
def prior_and_posterior(terms: Terms) -> Figure:
    """Each coefficient's central 95% before and after the data."""
    table = terms.in_figures(terms.coefficients)
    bounds = np.array([np.quantile(terms.prior[name], [0.025, 0.975]) for name in table.index])
    table = table.assign(prior_lower=bounds[:, 0], prior_upper=bounds[:, 1])
    by_transition = table["transition"].isin(terms.posterior.spec.transitions).any()
    # Otherwise they are positive numbers, which share one log scale.
    table = _in_panels(table) if by_transition else table.assign(transition=table["term"], term="")
    names, cut = first_few(table["term"].unique(), "terms")
    rows, more = first_few(table["transition"].unique(), "rows")
    rows_by_term = dict.fromkeys(names, rows)
    if by_transition and not table["transition"].isin(terms.posterior.spec.transitions).all():
        # Some terms are of other things, such as wrong answers, so each panel has its own rows.
        cuts = {n: first_few(table["transition"][table["term"] == n], "rows") for n in names}
        rows_by_term = {name: kept for name, (kept, _) in cuts.items()}
        more = list(dict.fromkeys(note for _, notes in cuts.values() for note in notes))
    figure, axes = _forest(rows_by_term)
    for ax, name in zip(axes, names, strict=True):
        panel = table[table["term"] == name].set_index("transition").reindex(rows_by_term[name])
        ax.hlines(
            range(len(panel)), panel["prior_lower"], panel["prior_upper"], _PRIOR, linewidth=7
        )
        _intervals(ax, panel["mean"], panel["lower"], panel["upper"])
        if not by_transition:
            ax.set_xscale("log")
    key = {
        "Prior": Line2D([], [], color=_PRIOR, linewidth=7),
        "Posterior": Line2D([], [], color=COLOURS[0], marker="o"),
    }
    legend(figure, key)
    return footnote(figure, [*cut, *more, *terms.posterior.caveats])


def _in_panels(table: pd.DataFrame) -> pd.DataFrame:
    """The summary with ``term`` as each entry's panel, and ``transition`` as its row.

    A user's variable with further dimensions, such as ``z[North]``, has one panel for all its entries.
    """
    parts = table["term"].str.extract(r"^(\w+)\[(?!T\.)(.+)\]$")
    further = parts[0].notna() & ~table["term"].str.contains(":")
    rows = table["transition"].astype(object).fillna("")
    table = table.assign(
        term=table["term"].mask(further, parts[0]),
        transition=rows.mask(further, (parts[1].fillna("") + ", " + rows).str.removesuffix(", ")),
    )
    repeated = table.duplicated(["term", "transition"])
    return table.assign(term=table["term"].mask(repeated, table["term"] + " (2)"))


def _forest(rows: dict[str, list[str]]) -> tuple[Figure, list[Axes]]:
    """An empty forest plot, with a panel for each title. Rows that all share are labelled once."""
    alike = len({tuple(labels) for labels in rows.values()}) == 1
    height = 0.65 + 0.16 * max(map(len, rows.values()))
    figure, axes = panels(len(rows), 4 if alike else 2, height, sharey=alike)
    for ax, (title, labels) in zip(axes, rows.items(), strict=True):
        heading(ax, title)
        ax.grid(False, axis="y")
        ax.spines["left"].set_visible(False)
        ax.set_yticks(range(len(labels)), map(arrowed, labels))
        ax.set_ylim(len(labels) - 0.4, -0.6)
    return figure, axes


def _intervals(ax: Axes, centre: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    ax.hlines(range(len(centre)), lower, upper, COLOURS[0], linewidth=1.6)
    ax.plot(centre.to_numpy(), range(len(centre)), "o", color=COLOURS[0], markersize=3.5)
