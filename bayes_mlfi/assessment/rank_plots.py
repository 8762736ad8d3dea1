"""The rank plots of a calibration study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from bayes_mlfi.assessment.ranks import Calibration
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    Where,
    arrowed,
    footnote,
    label_edges,
    onto_axes,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError, nearest

_MOST_PANELS = 36


@styled
@onto_axes
def calibration_ranks(
    study: Calibration, quantities: Sequence[str] | None = None, *, ax: Where = None
) -> Figure:
    """A histogram of each quantity's ranks, with the band that holds a bar 99 times in 100.

    Level bars mean right intervals. A U means that they are too narrow, a hump that they are too
    wide, and a slope that the estimates are biased. A quantity that fails the test is orange.

    Parameters
    ----------
    study
        From `calibrate`.
    quantities
        Columns of ``study.ranks``. By default all, or of many, the 36 with the least even ranks.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each quantity.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> visits = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    >>> study = mlfi.calibrate(model, visits, replications=10, draws=100, tune=100, progress=False)
    >>> figure = mlfi.plots.calibration_ranks(study, study.ranks.columns[:1])
    """
    table, notes = study.summary().set_index("quantity"), [study.headline, *study.notes]
    if quantities is None:
        shown = table.index.isin(table["p_value"].nsmallest(_MOST_PANELS).index)
        quantities = list(table.index[shown])
        if not shown.all():
            notes.append(f"These are the {shown.sum()} least even of {len(shown)} quantities.")
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    for name in names or [""]:
        if name not in table.index:
            raise InputError(f"The study did not rank {name!r}. {nearest(name, table.index)}")

    size = len(study.ranks)
    bins = 20 if size >= 400 else 10 if size >= 50 else 5
    figure, axes = panels(len(names), 4, 1.25 if len(names) > 4 else None, sharex=True, sharey=True)
    for ax, name in zip(axes, names, strict=True):
        colour = COLOURS[0] if table.loc[name, "passed"] else COLOURS[1]
        ax.axhspan(
            *binom.interval(0.99, size, 1 / bins), color=GREY, alpha=0.22, linewidth=0, zorder=2
        )
        ax.hist(study.ranks[name], np.linspace(0, 1, bins + 1).tolist(), color=colour, rwidth=0.85)
        ax.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        ax.set_title(arrowed(name.replace("[", "\n", 1).removesuffix("]")), fontsize=8)
        ax.grid(False)
    label_edges(axes, "rank of the truth", "replications")
    return footnote(figure, notes)
