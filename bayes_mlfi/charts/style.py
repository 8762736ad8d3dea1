"""The look that every figure shares, and figures that need no pyplot.

A drawing function is decorated with `styled`, starts from `panels`, and ends with `footnote`::

    @styled
    def rates(posterior):
        figure, (ax,) = panels(1)
        band(ax, ages, draws, COLOURS[0])
        return footnote(figure, posterior.caveats)

A public one is also decorated with `onto_axes`, and these helpers then draw on the user's own axes.
"""

import io
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.outputs import PathLike, replacing

# After Okabe and Ito, whose colours stay distinct under colour blindness.
COLOURS = ("#1b6ca8", "#d55e00", "#009e73", "#b5569b", "#d99a00", "#56b4e9", "#6b4c9a", "#7a5c3e")
INK, GREY, PALE = "#1f2933", "#66727f", "#e4e8ec"
WIDTH = 8.0  # inches: the width of the report's column, so that type is one size throughout
MOST_PANELS = 24
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp", "tif", "tiff")
_NOTE_LINE = 0.14  # inches

_STYLE = {
    "text.parse_math": False,  # a state called "$5k to $10k" is a name
    "text.usetex": False,
    "text.color": INK,
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.edgecolor": "#aab3bd",
    "axes.labelcolor": GREY,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "legend.frameon": False,
    "figure.titlesize": 10.5,
    "figure.titleweight": "bold",
    "figure.constrained_layout.w_pad": 0.07,
    "figure.constrained_layout.h_pad": 0.06,
    "savefig.dpi": 160,
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {"color": GREY, "labelsize": 8, "major.size": 0, "minor.size": 0}.items()
    },
}


type Where = Axes | Sequence[Axes] | np.ndarray | None


@dataclass
class _Given:
    """The axes that a user gave to the plot in hand, and those of its `panels`."""

    axes: list[Axes]
    panels: list[Axes] = field(default_factory=list)


_given: ContextVar[_Given | None] = ContextVar("given", default=None)


class Chart(Figure):
    """A matplotlib figure that keeps its style when drawn, and shows itself in a notebook."""

    notes: tuple[str, ...] = ()  # its footnote's sentences

    def draw(self, renderer: Any) -> None:
        # Matplotlib makes ticks as it draws, so the style must hold here too. It is not reset
        # first, so the caller's settings for the file format still apply.
        with style.context(_STYLE):
            _tidy_log_axes(self.axes)
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def _tidy_log_axes(axes: Iterable[Axes]) -> None:
    for axis in (axis for ax in axes for axis in (ax.xaxis, ax.yaxis)):
        if isinstance(axis.get_major_formatter(), ticker.LogFormatterSciNotation):
            _plain_log_ticks(axis)


def _plain_log_ticks(axis: Axis) -> None:
    """Label a log axis with plain numbers. Matplotlib's labels need mathtext, which is off."""
    low, high = sorted(axis.get_view_interval())
    if high < 2.5 * low:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    elif high < 10 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5), numticks=7))
    else:
        steps = (1, 2, 5) if high < 30 * low else (1, 3) if high < 300 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(ticker.FuncFormatter(_in_full))
    axis.set_minor_locator(ticker.NullLocator())


def _in_full(value: float, _position: int) -> str:
    """A tick's label, with no exponent unless it is very small or very large."""
    return f"{value:,.6f}".rstrip("0").rstrip(".") if 1e-6 <= value < 1e7 else f"{value:g}"


def styled[**P, R](draw: Callable[P, R]) -> Callable[P, R]:
    """Run a drawing function in the shared style. The user's rcParams are back afterwards."""

    @wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> R:
        with style.context(_STYLE, after_reset=True):
            return draw(*args, **kwargs)

    return in_style


def onto_axes[**P](draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Make a plot's keyword ``ax`` take effect. The rest of that figure is left as it is."""

    @wraps(draw)
    def on_them(*args: P.args, **kwargs: P.kwargs) -> Figure:
        where: Any = kwargs.get("ax")
        if where is None:
            return draw(*args, **kwargs)
        given = _Given(np.ravel(where).tolist())
        if not given.axes or not all(isinstance(one, Axes) for one in given.axes):
            raise InputError(
                "ax takes matplotlib's axes, or a list of them, as from plt.subplots()."
            )
        token = _given.set(given)
        try:
            figure = draw(*args, **kwargs)
        finally:
            _given.reset(token)
        _tidy_log_axes(given.panels)
        return figure

    return on_them


def _within(
    given: list[Axes], count: int, shape: tuple[int, int], sharing: Mapping[str, Any]
) -> list[Axes]:
    """The first `count` of some axes, or else a grid of this `shape` in the place of a single one."""
    if len(given) >= count:
        return given[:count]
    place = given[0].get_subplotspec()
    if len(given) > 1 or place is None:
        raise InputError(
            f"This plot has {count} panels. Give ax as many axes, or one subplot to divide."
        )
    figure, grid, axes = given[0].figure, place.subgridspec(*shape), list[Axes]()
    given[0].remove()
    for at in range(count):
        shared = {name: axes[0] for name, wanted in sharing.items() if wanted and axes}
        axes.append(figure.add_subplot(grid[at], **shared))
        if sharing.get("sharey") and at % shape[1]:
            axes[-1].tick_params(labelleft=False)
    return axes


def taller(figure: Figure, inches: float) -> None:
    """Make room in a figure, unless it is the user's own."""
    if _given.get() is None:
        figure.set_figheight(figure.get_figheight() + inches)


@styled
def panels(
    count: int = 1, columns: int = 3, height: float | None = None, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, in about `columns` columns, and rows of `height` inches.

    `sharing` is ``sharex`` and ``sharey``, as in `Figure.subplots`.
    """
    if count > 4 * columns:
        columns += 1  # so that it fits a printed page
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)  # four panels go two by two, not three and one
    if given := _given.get():
        given.panels = _within(given.axes, count, (rows, columns), sharing)
        return given.panels[0].figure.figure, given.panels
    height = height or (3.2 if count == 1 else 2.6 if rows == 1 else 1.9)
    figure = Chart(figsize=(WIDTH, rows * height + 0.3), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    if columns > 1:
        for axis in (axis for ax in axes[:count] for axis in (ax.xaxis, ax.yaxis)):
            axis.set_major_locator(ticker.MaxNLocator(5 if columns < 4 else 4, steps=[1, 2, 5, 10]))
    return figure, axes[:count]


def first_few(names: Iterable[str], what: str) -> tuple[list[str], list[str]]:
    """As many of the names as a figure can hold, and a note if that is not all."""
    names = list(names)
    if len(names) <= MOST_PANELS:
        return names, []
    note = f"Only the first {MOST_PANELS} of {len(names):,} {what} are drawn."
    return names[:MOST_PANELS], [note]


def arrowed(name: str) -> str:
    """A transition's name as it is typeset."""
    return name.replace(" -> ", " \N{RIGHTWARDS ARROW} ")


def label_edges(axes: list[Axes], x: str = "", y: str = "") -> None:
    """Name the axes of a grid of panels along its bottom and its left only."""
    columns = sum(ax.get_position().y1 == axes[0].get_position().y1 for ax in axes)
    for ax in axes[-columns:]:
        ax.set_xlabel(x)
    for ax in axes[::columns]:
        ax.set_ylabel(y)


def heading(ax: Axes, text: str) -> None:
    """Title a panel, on several lines if it would run into the next."""
    columns = grid.ncols if (grid := ax.get_gridspec()) else 1
    ax.set_title(textwrap.fill(arrowed(text), 78 // columns))


def as_percent(axis: Axis) -> None:
    """Label shares as percentages."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.4g}%"))


def band(ax: Axes, x: Any, draws: Any, colour: str = COLOURS[0], **line: Any) -> Line2D:
    """The mean of `draws` (x, draw) as a line, in a band that holds their central 95%."""
    draws = np.asarray(draws)
    if draws.shape[-1] > 1:
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=-1)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, draws.mean(axis=-1), color=colour, **line)[0]


def legend(figure: Figure, entries: Mapping[str, Artist]) -> None:
    """Put one legend above all the panels."""
    if given := _given.get():
        given.panels[0].legend(entries.values(), entries.keys())
        return
    fitting = 105 // (max(map(len, entries)) + 8)
    columns = min(max(fitting, 1), len(entries))
    figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=columns)
    taller(figure, 0.18 * (math.ceil(len(entries) / columns) - 1))


@styled
def footnote(figure: Figure, notes: Iterable[str]) -> Figure:
    """Put what a reader must know under a figure, in place of any earlier footnote."""
    notes, width = tuple(notes), int(figure.get_figwidth() * 17)
    if given := _given.get():
        _note_under(given.panels, notes)
        return figure
    if isinstance(figure, Chart):
        figure.notes = notes
    lines = [line for note in notes for line in textwrap.wrap(note, width)]
    earlier = figure.get_supxlabel().splitlines()
    if lines or earlier:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=7.5, color=GREY)
        taller(figure, _NOTE_LINE * (len(lines) - len(earlier)))
    return figure


def _note_under(axes: list[Axes], notes: Sequence[str]) -> None:
    """Write the notes under the lowest of some axes on the left, below its labels."""
    ax = min(axes, key=lambda one: (one.get_position().y0, one.get_position().x0))
    width = max(int(ax.bbox.width / ax.figure.dpi * 17), 20)
    if text := "\n".join(line for note in notes for line in textwrap.wrap(note, width)):
        place: dict[str, Any] = {"xycoords": (ax, ax.xaxis.label), "textcoords": "offset points"}
        ax.annotate(text, (0, 0), (0, -4), va="top", fontsize=7.5, color=GREY, **place)


def image_format(path: PathLike) -> str:
    """The format that a path's suffix names."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        endings = listing((f".{name}" for name in _FORMATS), most=len(_FORMATS))
        raise InputError(f"Cannot tell an image format from {path}. End it in one of {endings}.")
    return suffix


@styled
def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure whole, in the format that the suffix names, or leave what was there."""
    kind = image_format(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind)
