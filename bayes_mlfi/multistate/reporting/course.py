"""The study's course, seen and projected, from the table that a fit keeps."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    INK,
    as_percent,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.multistate.posterior import MultiStatePosterior


def exhibits(posterior: MultiStatePosterior) -> Iterator[Exhibit]:
    """The comparison, if the fit followed enough people."""
    if "course" not in posterior.idata.children:
        return
    dots = "the Aalen-Johansen estimate"
    if not posterior.scheme.dates_changes:
        dots = "the shares found at visits, with deaths by the Aalen-Johansen estimate"
    yield Exhibit(
        "Each state's share over time",
        "Lines project the study's own people from their first rows, as every result does. "
        f"Dots are {dots}, with rough 95% ranges. They should agree. Both leave out anyone who "
        "entered too late to be followed for so long. Where a dot is hollow, over half have been lost to "
        "follow-up, and those who remain may differ from the rest.",
        course(posterior),
    )


@styled
def course(posterior: MultiStatePosterior) -> Figure:
    """A panel for each group, with a colour for each state."""
    table, states = posterior.table("course"), posterior.spec.states
    groups, notes = first_few(table["group"].unique(), "groups")
    figure, axes = panels(len(groups), sharex=True, sharey=True)
    lines = {}
    for ax, group in zip(axes, groups, strict=True):
        for s, state in enumerate(states):
            rows = table[(table["group"] == group) & (table["state"] == state)]
            time, seen, colour = rows["time"], rows["observed"], COLOURS[s % len(COLOURS)]
            (lines[state],) = ax.plot(time, rows["expected"], color=colour)
            reach = 1.96 * np.sqrt(seen * (1 - seen) / rows["size"]) * (time > 0)
            ax.vlines(
                time, (seen - reach).clip(0), (seen + reach).clip(0, 1), colour, linewidth=0.8
            )
            faces = np.where(rows["kept"] < 0.5, "white", colour)
            ax.scatter(time, seen, s=13, c=faces, edgecolors=INK, linewidths=0.4, zorder=3)
        heading(ax, group[0].upper() + group[1:] if " = " not in group else group)
        as_percent(ax.yaxis)
    label_edges(axes, "Years since entry", "Share")
    legend(figure, lines)
    if posterior.record.facts.imputations > 1:
        notes.append("This is the first imputation's comparison.")
    return footnote(figure, (*notes, *posterior.caveats))
