"""A row for each reported term, with its interval and its sampling diagnostics."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.posterior.mixing import ess_and_r_hat, tail_ess

_ORDER = ("intercept", "effect", "term_sd", "trend", "loading", "dispersion")
_Z = 1.959964


def summarise(
    draws: xr.Dataset,
    standard_errors: xr.Dataset | None = None,
    imputations: int = 1,
    tails: bool = False,
) -> pd.DataFrame:
    """A row for each entry of each term, with its interval and its diagnostics.

    The columns are ``term, transition, period, mean, sd, lower, upper, ess_bulk, r_hat``.
    Published estimates are one draw, and show their printed `standard_errors` instead. Where the
    chains are of several `imputations`, the diagnostics are the worst within any one of them.
    With `tails` there is ``ess_tail`` too.
    """
    names = sorted(map(str, draws.data_vars), key=_place)
    table = pd.DataFrame(
        [label for name in names for label in labels_of(name, draws[name])],
        columns=["term", "transition", "period"],
    ).astype({"period": "Int64"})
    shape = (draws.sizes["chain"], draws.sizes["draw"])
    values = np.concatenate([draws[name].to_numpy().reshape(*shape, -1) for name in names], axis=2)
    values = np.moveaxis(values, 2, 0)
    table["mean"] = values.mean(axis=(1, 2))
    if shape == (1, 1):
        errors = standard_errors or xr.Dataset()
        table["sd"] = np.concatenate(
            [np.ravel(errors.get(name, draws[name] * np.nan)) for name in names]
        )
        table["lower"] = table["mean"] - _Z * table["sd"]
        table["upper"] = table["mean"] + _Z * table["sd"]
        table["ess_bulk"] = table["r_hat"] = np.nan
    else:
        table["sd"] = values.std(axis=(1, 2), ddof=1)
        table["lower"], table["upper"] = np.quantile(values, [0.025, 0.975], axis=(1, 2))
        within = np.array([ess_and_r_hat(one) for one in np.split(values, imputations, axis=1)])
        table["ess_bulk"], table["r_hat"] = within[:, 0].min(axis=0), within[:, 1].max(axis=0)
    if tails:
        table["ess_tail"] = tail_ess(values)
    by_term = np.argsort(pd.factorize(table["term"])[0], kind="stable")
    return table.take(by_term).reset_index(drop=True)


def _place(name: str) -> tuple[int, str]:
    """A term's sort key. Further loadings and their scale follow the first, and paths come last."""
    kind = name.partition("_")[0]
    if kind in ("loading", "factor"):
        return _ORDER.index(kind) if kind in _ORDER else len(_ORDER) + 1, name
    return _ORDER.index(name) if name in _ORDER else len(_ORDER), ""


def name_of(row: Any) -> str:
    """``age[H -> D]`` for a row of the summary."""
    place = row.transition if pd.notna(row.transition) else row.period
    return str(row.term) if pd.isna(place) else f"{row.term}[{place}]"


def labels_of(name: str, values: xr.DataArray) -> Iterator[tuple[str, str | None, int | None]]:
    """The term, transition and period of each of a variable's entries."""
    if values.ndim == 2:
        yield name, None, None
        return
    dimensions = values.dims[2:]
    is_ours = len(dimensions) == 1 and values[dimensions[0]].dtype.kind in "OUT"
    if not is_ours and dimensions != ("period",):  # a user's variable may have any dimensions
        for labels in product(*(values[one].to_numpy().tolist() for one in dimensions)):
            entry = dict(zip(dimensions, labels, strict=True))
            transition = entry.pop("transition", None)
            rest = ", ".join(map(str, entry.values()))
            yield f"{name}[{rest}]" if entry else name, transition, None
        return
    (dimension,) = dimensions
    for label in values[dimension].to_numpy().tolist():
        if dimension == "period":
            yield name, None, label
        elif ": " in label:
            transition, term = label.split(": ", 1)
            yield term, transition, None
        else:
            yield name, label, None
