"""A fit to a nation's data in the report: Sullivan's figures beside the model's."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_mlfi._projection import project
from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    band,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.errors import InputError, ModelWarning
from bayes_mlfi.multistate.nation.checks import reference_age
from bayes_mlfi.multistate.nation.data import DEATHS, Nation
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.projection.sullivan import sullivan_table

TITLE = "The nation"
_DYNAMICS: Any = MultiStateDynamics
_DRAWS, _YEARS_SHOWN = 200, 5
_READING = (
    "Sullivan's method applies each year's observed prevalence to its life table. The model's figure "
    "follows people from the fitted mix of states under that year's fitted rates. The two differ where "
    "the fit misses, and a little where the rates have been changing."
)


def exhibits(posterior: MultiStatePosterior) -> Iterator[Exhibit]:
    """A table and a figure for each prevalence that has deaths beside it."""
    nation = posterior.nation
    if nation is None or DEATHS not in nation.states:
        return
    for source, states in nation.states.items():
        if not states:
            continue
        title = f"Years in {'|'.join(states)} at {reference_age(nation)}: Sullivan and the model"
        try:
            both = beside_sullivan(posterior, source)
        except InputError as error:
            yield Exhibit(title, "", f"Not given. {error}")
            continue
        yield Exhibit(title, _READING, _table(both))
        if len(both[0]["year"]) > 1:
            yield Exhibit(
                f"The {source} by year",
                "The same figures, drawn.",
                _figure(both, posterior, states),
            )


def beside_sullivan(
    posterior: MultiStatePosterior, source: str
) -> tuple[xr.DataArray, xr.DataArray]:
    """Sullivan's and the model's years alive and in a source's states: (sex, quantity, year, draw)."""
    nation = posterior.nation
    assert nation is not None
    age, figures = reference_age(nation), (nation.figures(DEATHS), nation.figures(source))
    found = sullivan_table(*figures, [age]).result.draws.sel(quantity=["total", "unhealthy"])
    found = (
        found.isel(start_age=0, drop=True)
        .rename(start_year="year")
        .transpose("sex", "quantity", ...)
    )
    fitted = [
        _fitted(posterior, nation, source, sex, found["year"].to_numpy())
        for sex in found["sex"].to_numpy()
    ]
    return found, xr.DataArray(fitted, found.isel(draw=0).coords, found.dims)


def _fitted(
    posterior: MultiStatePosterior, nation: Nation, source: str, sex: str, years: np.ndarray
) -> np.ndarray:
    codes = posterior.sex_codes()
    if sex not in codes:
        raise InputError(
            "The prevalence is of both sexes together, and the model's figures are by sex."
        )
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        life = project(
            posterior,
            _DYNAMICS,
            age=reference_age(nation),
            year=list(years + 0.5),
            state="observed",
            covariates=codes[sex],
            basis="period",
            max_age=110,
            draws=min(posterior.size, _DRAWS),
        )
    draws = life.expectancy().draws
    ill = draws.sel(quantity=[f"years_in:{name}" for name in nation.states[source]]).sum("quantity")
    return np.array([draws.sel(quantity="life_expectancy"), ill])


def _table(both: tuple[xr.DataArray, xr.DataArray]) -> pd.DataFrame:
    years = both[0]["year"].to_numpy()
    shown = years[np.unique(np.linspace(0, len(years) - 1, _YEARS_SHOWN).round().astype(int))]
    columns = {}
    for quantity, name in ("total", "Total"), ("unhealthy", "In the state"):
        for draws, method in zip(both, ("Sullivan", "model"), strict=True):
            values = draws.sel(quantity=quantity, year=shown).to_numpy()
            columns[f"{name}: {method}"] = [
                _with_interval(one) for one in values.reshape(-1, values.shape[-1])
            ]
    labels = pd.MultiIndex.from_product(
        [both[0]["sex"].to_numpy(), shown.astype(str)], names=["sex", "year"]
    )
    return pd.DataFrame(columns, labels).reset_index()


def _with_interval(draws: np.ndarray) -> str:
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{draws.mean():.2f}" + (f" ({low:.2f}, {high:.2f})" if high - low > 0.005 else "")


@styled
def _figure(
    both: tuple[xr.DataArray, xr.DataArray], posterior: MultiStatePosterior, states: list[str]
) -> Figure:
    figure, axes = panels(2, sharex=True)
    entries: dict[str, Artist] = {}
    for ax, seen, fitted, title in zip(
        axes,
        *(one.transpose("quantity", ...) for one in both),
        ("Life expectancy", f"Years in {'|'.join(states)}"),
        strict=True,
    ):
        for sex, colour in zip(seen["sex"].to_numpy(), COLOURS, strict=False):
            entries[f"{sex}: model"] = band(ax, seen["year"], fitted.sel(sex=sex), colour)
            (entries[f"{sex}: Sullivan"],) = ax.plot(
                seen["year"], seen.sel(sex=sex).mean("draw"), "o", color=colour
            )
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        heading(ax, title)
    label_edges(axes, "Year", "Years")
    legend(figure, entries)
    return footnote(figure, posterior.caveats)
