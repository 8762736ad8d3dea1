"""The effects of groups, such as ``(1 | region)``, drawn side by side."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    first_few,
    footnote,
    heading,
    label_edges,
    panels,
    styled,
)
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import effects_of

_DRAWS = 1000
_MOST_NAMED = 30  # groups that get a labelled row each
_AT_EACH_END = 3  # groups that are named, of more than that
_NEW = "A new group"


def exhibits(posterior: MultiStatePosterior) -> Iterator[Exhibit]:
    """An exhibit of each group effect or varying slope, and of each term that has every level."""
    design = posterior.design
    parts = [part for part in design.parts if part["kind"] in ("group", "levels")]
    if not parts:
        return
    effects = effects_of(posterior.arrays(min(posterior.size, _DRAWS)), design)
    for part in parts:
        is_slope = part["kind"] == "group" and bool(part["value"]["columns"])
        for one in part["penalties"] or [{"name": part["term"], "columns": part["columns"]}]:
            places = [design.columns.index(column) for column in one["columns"]]
            used = design.used[:, places].all(axis=1)
            reading = "Each level's effect, as the factor by which it multiplies a rate."
            names = one["columns"]
            if part["kind"] == "group":
                names = [*(":".join(group) for group in part["groups"]), _NEW]
                what = "slope, as a ratio per unit, over" if is_slope else "rate as a multiple of"
                reading = (
                    f"Each group's {what} a typical group's. Those with few events are pulled "
                    "towards 1. Orange is a group that the data lack."
                )
            transitions = np.array(posterior.spec.transitions)[used].tolist()
            logs = effects[:, used][..., places]
            yield Exhibit(
                f"Effects of {one['name']}",
                f"{reading} Lines span the central 95%.",
                _figure(posterior, transitions, names, logs, part["kind"] == "group"),
            )


@styled
def _figure(
    posterior: MultiStatePosterior,
    transitions: list[str],
    names: list[str],
    logs: np.ndarray,
    has_new: bool,
) -> Figure:
    """A panel for each transition, from `logs` (draw, transition, level). Many levels are ranked."""
    transitions, notes = first_few(transitions, "transitions")
    known = len(names) - 1 if has_new else len(names)
    is_named = known <= _MOST_NAMED
    height = 0.75 + 0.15 * len(names) if is_named else 2.6
    figure, axes = panels(len(transitions), height=height, sharey=True)
    rows = np.arange(len(names), dtype=float)
    rows[known:] += 0.5 if is_named else 0.05 * known
    colours = [COLOURS[0]] * known + [COLOURS[1]] * (len(names) - known)
    for ax, transition, draws in zip(axes, transitions, logs.swapaxes(0, 1), strict=False):
        order = np.arange(len(names))
        if not is_named:
            order[:known] = np.argsort(-draws[:, :known].mean(axis=0))
            highest, lowest = order[:_AT_EACH_END], order[:known][::-1][:_AT_EACH_END]
            ends = (", ".join(names[at] for at in end) for end in (highest, lowest))
            notes.append("{}: highest are {}; lowest are {}.".format(transition, *ends))
        draws = np.clip(draws[:, order], -30, 30)
        lower, upper = np.exp(np.quantile(draws, [0.025, 0.975], axis=0))
        ax.axvline(1, color=GREY, linewidth=0.8)
        widths = np.where(np.arange(len(names)) < known, min(1.6, 60 / known), 1.6)
        ax.hlines(rows, lower, upper, colours, linewidth=widths, alpha=1.0 if is_named else 0.6)
        ax.scatter(np.exp(draws.mean(axis=0)), rows, 12 if is_named else 3, colours, zorder=3)
        ax.set_xscale("log")
        ax.grid(False, axis="y")
        ax.spines["left"].set_visible(False)
        heading(ax, transition)
    if is_named:
        axes[0].set_yticks(rows, names)
    else:
        axes[0].set_yticks([known / 2, *rows[known:]], [f"{known:,}, ranked", *names[known:]])
    margin = max(0.6, 0.03 * known)
    axes[0].set_ylim(rows[-1] + margin, -margin)
    label_edges(axes, "Hazard ratio")
    return footnote(figure, [*notes, *posterior.caveats])
