"""Expectancies and premiums under names that people read."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.projection.result import Result
from bayes_mlfi.report.projections import each_profile, product_name

_PATHS = 4  # futures of the factor for each draw, to tell its part from the parameters'
_KINDS = {
    "life_expectancy": "Life expectancy",
    "years_in": "Years",
    "share_in": "Share of life",
    "ever_in": "Chance of ever being",
    "age_at_first": "Age on first being",
}


@dataclass(frozen=True)
class Quantity:
    """One quantity, or one premium, for each profile."""

    label: str  # as a `Result` has it
    name: str
    draws: dict[str, np.ndarray]

    def named(self, profile: str) -> str:
        """The quantity's name with a profile's, such as ``Life expectancy (female = 1)``."""
        return f"{self.name} ({profile})" if profile else self.name

    def written(self, value: float) -> str:
        """A value as text, in the format that suits this quantity."""
        kind = self.label.partition(":")[0]
        if np.isnan(value):
            return ""
        if kind in ("share_in", "ever_in"):
            return f"{value:.1%}"
        return f"{value:,.2f}" if kind in _KINDS or abs(value) < 100 else f"{value:,.0f}"

    def summary(self, profile: str) -> dict[str, str]:
        """The written ``mean``; and ``sd``, ``lower`` and ``upper``, empty where nothing varies."""
        values = self.draws[profile][np.isfinite(self.draws[profile])]
        found = dict.fromkeys(("mean", "sd", "lower", "upper"), np.nan)
        if len(values):
            found["mean"] = values.mean()
            if np.ptp(values) > 1e-9 * np.abs(values).max():
                found["sd"] = values.std(ddof=1)
                found["lower"], found["upper"] = np.quantile(values, [0.025, 0.975])
        return {name: self.written(value) for name, value in found.items()}


def quantities_of(result: Result, groups: Collection[str] = ()) -> list[Quantity]:
    """Each of a result's quantities or products. `groups` read as adjectives: "Years disabled"."""
    if not isinstance(result, Result) or set(result.draws.dims) & {"month", "year"}:
        raise InputError("This plot draws the result of a projection's expectancy or price.")
    dim = "product" if "product" in result.draws.dims else "quantity"
    draws = result.draws if dim in result.draws.dims else result.draws.expand_dims(quantity=[""])
    found = []
    for label in draws[dim].to_numpy().tolist():
        kind, _, where = label.partition(":")
        name = product_name(label) if dim == "product" else _KINDS.get(kind, label or "Result")
        if where and kind in _KINDS:
            name += f" {where}" if where in groups else f" in {where}"
        each = each_profile(draws.sel({dim: label}, drop=True))
        found.append(
            Quantity(label, name, {profile: values.to_numpy() for profile, values in each})
        )
    return found


def draws_by_name(quantities: Iterable[Quantity]) -> dict[str, np.ndarray]:
    """Each quantity's draws for each profile."""
    return {one.named(who): draws for one in quantities for who, draws in one.draws.items()}


def variances_by_name(result: Result, groups: Collection[str] = ()) -> pd.DataFrame:
    """A result's variance by source, with the names of `draws_by_name` as its index."""
    quantities, table = quantities_of(result, groups), result.variance(_PATHS)
    labels = next((table[dim] for dim in ("product", "quantity") if dim in table), "")
    parts = table.assign(label=labels).groupby("label")[
        ["parameter", "future_factor", "individual"]
    ]
    return pd.concat(
        parts.get_group(one.label).set_axis(list(map(one.named, one.draws))) for one in quantities
    )
