"""The figure of an experience study."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_mlfi.charts import style
from bayes_mlfi.charts.style import Where, onto_axes
from bayes_mlfi.errors import InputError

_FIGURES = ["actual", "expected", "ratio", "lower", "upper"]
_NAMED = 12  # bands, up to which each has its span under it
_HIGHEST = 3.0  # the ratio above which a few wide intervals would flatten all the others


@style.styled
@onto_axes
def experience(table: pd.DataFrame, *, ax: Where = None) -> Figure:
    """Actual over expected events, with 95% intervals, in a panel for each transition.

    Parameters
    ----------
    table
        What `experience` gave. Its first column of ``by`` runs along each panel, and any others
        make the series.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A point and an interval for each row, about a line at 100%.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> basis = mlfi.published("sherris-wei-3", variant="static")
    >>> model = basis.model.replace(likelihood="exact", standard={"H -> D": basis})
    >>> table = mlfi.experience(model, basis.simulate(400, exact=True), by="age:10")
    >>> figure = mlfi.plots.experience(table)
    """
    if not isinstance(table, pd.DataFrame) or not {"from", "to", *_FIGURES} <= set(table):
        raise InputError("This draws the table that mlfi.experience gives. Pass it that.")
    along, *others = table.columns.difference(
        ["from", "to", *_FIGURES, "exposure"], False
    ).tolist() or [None]
    moves = table["from"] + " -> " + table["to"]
    labels = moves.map(style.arrowed) if along is None else table[along]
    spans = {name: dict(pairs) for name, pairs in table.attrs.get("bands", {}).items()}

    def spelled(name: str | None, values: Iterable[Any]) -> list[str]:
        return [spans.get(name, {}).get(value, str(value)) for value in values]

    is_number = labels.dtype.kind in "iuf" and labels.nunique() > (_NAMED if along in spans else 2)
    places, names = pd.factorize(labels, sort=along is not None)
    words = pd.DataFrame({name: spelled(name, table[name]) for name in others}, table.index)
    series = words.agg(", ".join, axis=1) if others else moves.str[:0]
    kinds = list(series[table.sort_values(others).index].unique())
    if len(kinds) > len(style.COLOURS):
        raise InputError(
            f"A plot by {', '.join(others)} would have {len(kinds)} series, and the most is "
            f"{len(style.COLOURS)}. Put that column first, or give it bands, as in age:10 or "
            "policy_year:1/2/3/4."
        )
    x = labels.to_numpy(float) if is_number else places.astype(float)
    gap = 0.5 * min(np.diff(np.unique(x)), default=1.0) / len(kinds)
    x = x + gap * (series.map(kinds.index).to_numpy() - (len(kinds) - 1) / 2)
    titles, cut = style.first_few(moves.unique(), "transitions") if along else ([""], [])
    figure, axes = style.panels(len(titles), columns=2)
    entries = {}
    for ax, title in zip(axes, titles, strict=True):
        shown = (moves == title) | (along is None)
        ax.axhline(1, color=style.GREY, linewidth=0.8)
        for k, kind in enumerate(kinds):
            rows = (shown & (series == kind)).to_numpy()
            at, colour = x[rows], style.COLOURS[k]
            ax.vlines(at, table["lower"][rows], table["upper"][rows], color=colour, linewidth=1)
            (entries[kind],) = ax.plot(at, table["ratio"][rows], "o", color=colour, markersize=3.5)
        top = max(_HIGHEST, 1.5 * table["ratio"][shown].median())
        if table["upper"][shown].max() > top:
            ax.set_ylim(0, top)
            above = (shown & (table["ratio"] > top)).to_numpy()
            colours = [style.COLOURS[kinds.index(kind)] for kind in series[above]]
            ax.scatter(x[above], np.full(above.sum(), top), 16, colours, marker="^", clip_on=False)
            cut.append(
                "Some intervals pass the top of a panel. A triangle marks a ratio that does."
            )
        if is_number:
            ax.xaxis.set_major_locator(
                MaxNLocator(8, steps=[1, 2, 5, 10], integer=labels.dtype.kind != "f")
            )
        else:
            ax.set_xticks(
                range(len(names)), spelled(along, names), rotation=45 if len(names) > 6 else 0
            )
            ax.set_xlim(-0.5, len(names) - 0.5)
        style.heading(ax, title)
        style.as_percent(ax.yaxis)
    style.label_edges(axes, str(along or "").replace("_", " "), "Actual / expected")
    if others:
        style.legend(
            figure, {f"{', '.join(others)} = {kind}": one for kind, one in entries.items()}
        )
    return style.footnote(figure, dict.fromkeys([*cut, *table.attrs.get("notes", ())]))
