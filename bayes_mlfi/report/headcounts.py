"""The fan chart of a head count."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bayes_mlfi.charts.style import (
    COLOURS,
    Where,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    onto_axes,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError
from bayes_mlfi.projection.result import Result

_FAN = (0.95, 0.8, 0.5)


@styled
@onto_axes
def headcount(result: Result, *, ax: Where = None) -> Figure:
    """A fan chart of the people in each state, and of their cost, by year.

    Parameters
    ----------
    result
        From `Fit.headcount`, whole or for some of its states.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each state, with the mean and the central 50%, 80% and 95%.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayes_mlfi as mlfi
    >>> people = pd.DataFrame({"year": 2010, "sex": "female", "age": ["65-69"], "people": 5000})
    >>> counts = mlfi.published("sherris-wei-3").headcount(people, 2030, draws=100)
    >>> figure = mlfi.plots.headcount(counts.sel(state="disabled"))
    """
    if not isinstance(result, Result) or set(result.draws.dims) - {"state"} != {"year", "draw"}:
        raise InputError(
            "This plot draws a head count by year, as from fit.headcount(people, 2050)."
        )
    draws = result.draws if "state" in result.draws.dims else result.draws.expand_dims(state=[""])
    distinct: dict[bytes, str] = {}  # a group of one state is drawn once
    for name in draws["state"].to_numpy().tolist():
        distinct.setdefault(draws.sel(state=name).to_numpy().tobytes(), name)
    names, notes = first_few(distinct.values(), "states")
    figure, axes = panels(len(names), sharex=True)
    entries: dict[str, Artist] = {}
    for ax, name in zip(axes, names, strict=True):
        values, years = draws.sel(state=name).to_numpy(), draws["year"]
        (entries["mean"],) = ax.plot(years, values.mean(axis=-1), color=COLOURS[0])
        for depth, share in enumerate(_FAN if values.shape[-1] > 1 else ()):
            ends = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=-1)
            shade: dict[str, Any] = {
                "color": COLOURS[0],
                "alpha": 0.12 + 0.08 * depth,
                "linewidth": 0,
            }
            entries[f"{share:.0%}"] = ax.fill_between(years, *ends, **shade)
        ax.set_ylim(bottom=0)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(_in_words))
        heading(ax, name)
    label_edges(axes, "1 January")
    legend(figure, entries)
    return footnote(figure, [*result.notes, *notes])


def _in_words(value: float, _position: int) -> str:
    for size, word in (1e9, "bn"), (1e6, "m"):
        if abs(value) >= size:
            return f"{value / size:,.4g}{word}"
    return f"{value:,.6g}"
