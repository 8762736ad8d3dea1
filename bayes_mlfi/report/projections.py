"""Plots of a projection: occupancy, survival, rates and premiums, for one profile or several."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_mlfi.charts.style import (
    COLOURS,
    Where,
    as_percent,
    band,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    onto_axes,
    panels,
    styled,
)
from bayes_mlfi.display import readable
from bayes_mlfi.errors import InputError
from bayes_mlfi.projection.projector import Projector
from bayes_mlfi.projection.result import Result

MOST_PROFILES = 24
_RESULT_DIMS = ("month", "state", "transition", "product", "quantity", "draw")
_DASHES = ("-", "--", ":")


@styled
@onto_axes
def occupancy(projection: Projector, *, ax: Where = None) -> Figure:
    """The chance of being in each state by age, with 95% bands.

    Parameters
    ----------
    projection
        From `Fit.project`. Each of its profiles is a line.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each state.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> figure = mlfi.plots.occupancy(life)
    """
    result = _checked(projection).occupancy()
    states = result.draws["state"].to_numpy().tolist()
    figure, axes = panels(len(states), sharex=True)
    for ax, state in zip(axes, states, strict=True):
        lines = _chances(ax, result.draws.sel(state=state, drop=True))
        heading(ax, state)
    label_edges(axes, _time_axis(projection), "Chance")
    _legend_if_several(figure, lines)
    return footnote(figure, result.notes)


@styled
@onto_axes
def survival(projection: Projector, *, ax: Where = None) -> Figure:
    """The chance of being alive by age, with 95% bands.

    Parameters
    ----------
    projection
        From `Fit.project`. Each of its profiles is a line.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        One panel.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> figure = mlfi.plots.survival(life)
    """
    result = _checked(projection).survival()
    figure, axes = panels()
    _legend_if_several(figure, _chances(axes[0], result.draws))
    label_edges(axes, _time_axis(projection), "Chance of being alive")
    return footnote(figure, result.notes)


@styled
@onto_axes
def rates(projection: Projector, *, ax: Where = None) -> Figure:
    """Each transition's yearly rate as the profiles age, with 95% bands.

    Parameters
    ----------
    projection
        From `Fit.project`. Each of its profiles is a line.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each transition.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> figure = mlfi.plots.rates(life)
    """
    result = _checked(projection).rates()
    # A point a year hides the steps in age. A model's own clocks can move the rates faster.
    by_month = result.draws.sizes["month"] <= 60 or projection.spec.clock_starts
    draws = result.draws.isel(month=slice(None, None, 1 if by_month else 12))
    names, cut = first_few(draws["transition"].to_numpy().tolist(), "transitions")
    figure, axes = panels(len(names), sharex=True)
    for ax, name in zip(axes, names, strict=True):
        intensity = draws.sel(transition=name, drop=True)
        lines = _curves(ax, intensity)
        if not (intensity == 0).any():
            ax.set_yscale("log")
        heading(ax, name)
    label_edges(axes, _time_axis(projection), "Yearly rate")
    _legend_if_several(figure, lines)
    return footnote(figure, [*cut, *result.notes])


@styled
@onto_axes
def premiums(prices: Result, *, ax: Where = None) -> Figure:
    """The distribution of each product's premium, over its mean and its central 95%.

    Parameters
    ----------
    prices
        From a projection's ``price`` or ``level_premium``, or a part or a contrast of one.
    ax
        Matplotlib's axes to draw on: one for each panel, or one to divide. By default a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each product, with a row for each profile.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> figure = mlfi.plots.premiums(life.price(mlfi.Annuity(1000)))
    """
    if not isinstance(prices, Result) or set(prices.draws.dims) & {"month", "year", "quantity"}:
        raise InputError("premiums draws the result of a projection's price or level_premium.")
    draws = (
        prices.draws if "product" in prices.draws.dims else prices.draws.expand_dims(product=[""])
    )
    names = [name for name, _ in each_profile(draws)]
    products = draws["product"].to_numpy().tolist()
    figure, axes = panels(len(products), height=1.1 + 0.45 * len(names), sharey=True)
    for ax, product in zip(axes, products, strict=True):
        for row, (_, values) in enumerate(each_profile(draws.sel(product=product, drop=True))):
            _ridge(ax, values.to_numpy(), -row, COLOURS[row % len(COLOURS)])
        heading(ax, product_name(product))
        ax.set_yticks(-np.arange(len(names)), [name.replace(", ", "\n", 1) for name in names])
        ax.set_ylim(0.6 - len(names), 0.85)
        ax.margins(x=0.12)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(3))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    label_edges(axes, "Premium")
    return footnote(figure, prices.notes)


def product_name(label: str) -> str:
    """A result's ``product`` label, in words."""
    kind, _, state = label.partition(":")
    words = kind.replace("ltc", "care cover").replace("_", " ").capitalize()
    return f"{words} on {state}" if state else words


def each_profile(draws: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """Each profile's draws, named by what sets it apart from the others."""
    dims = [dim for dim in draws.dims if dim not in _RESULT_DIMS]
    shape = [draws.sizes[dim] for dim in dims]
    _check_profile_count(int(np.prod(shape)))
    labels = [name for name, c in draws.coords.items() if c.dims and set(c.dims) <= set(dims)]
    labels = [n for n in labels if n != "profile" and len(set(draws[n].values.flat)) > 1]
    seen: set[str] = set()
    for number, place in enumerate(np.ndindex(*shape), 1):
        profile_draws = draws.isel(dict(zip(dims, place, strict=True)))
        values = {str(name).removeprefix("start_"): profile_draws[name].item() for name in labels}
        name = ", ".join(
            f"{key} = {readable(value, is_label=True)}" for key, value in values.items()
        )
        yield f"{name} (profile {number})".strip() if name in seen else name, profile_draws
        seen.add(name)


def _checked(projection: Projector) -> Projector:
    if not isinstance(projection, Projector):
        raise InputError("This plot draws a projection. Pass it the result of fit.project(...).")
    _check_profile_count(len(projection.profiles.each))
    return projection


def _time_axis(projection: Projector) -> str:
    return "Age" if projection.profiles.each[0].has_age else "Years from the start"


def _check_profile_count(profiles: int) -> None:
    if profiles > MOST_PROFILES:
        raise InputError(
            f"A plot holds at most {MOST_PROFILES} profiles, and there are {profiles:,}. Draw fewer."
        )


def _curves(ax: Axes, draws: xr.DataArray) -> dict[str, Artist]:
    """Draw each profile's mean and 95% band against age, and give the lines by name."""
    lines: dict[str, Artist] = {}
    for i, (name, curve) in enumerate(each_profile(draws)):
        curve = curve.dropna("month", how="all")  # an older profile ends sooner
        dashes, colour = divmod(i, len(COLOURS))
        time = curve["age"] if "age" in curve.coords else curve["month"] / 12
        lines[name] = band(ax, time, curve, COLOURS[colour], linestyle=_DASHES[dashes])
    ax.margins(x=0)
    return lines


def _chances(ax: Axes, draws: xr.DataArray) -> dict[str, Artist]:
    """Draw each profile's curve on an axis of percentages, and give the lines by name."""
    lines = _curves(ax, draws)
    ax.set_ylim(bottom=0)
    as_percent(ax.yaxis)
    return lines


def _legend_if_several(figure: Figure, lines: dict[str, Artist]) -> None:
    if len(lines) > 1:
        legend(figure, lines)


def _ridge(ax: Axes, values: np.ndarray, base: float, colour: str) -> None:
    """A histogram standing on the line `base`, which shows the mean and the central 95%."""
    if np.ptp(values) > 1e-9 * np.abs(values).max():
        heights, edges = np.histogram(values, 36, tuple(np.quantile(values, [0.001, 0.999])))
        tops = base + 0.7 * heights / heights.max(initial=1)
        ax.stairs(tops, edges, baseline=base, fill=True, color=colour, alpha=0.3, linewidth=0)
        ax.plot(np.quantile(values, [0.025, 0.975]), [base, base], color=colour, linewidth=2)
    ax.plot(values.mean(), base, "o", color=colour, markeredgecolor="white", markersize=6.5)
