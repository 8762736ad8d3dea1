"""Shocks as a term of the predictor: a column for each year of `shocks`, which is 1 in that year."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.shocks import label, struck, year_of

TERM = "shocks"


def columns_of(spec: Spec) -> dict[str, int]:
    """Each shock's column, with its year."""
    if not spec.shocks or spec.time is None:
        return {}
    return {label(year): year for year in struck(spec.time, spec.shocks)}


def indicators(spec: Spec, period: np.ndarray) -> np.ndarray:
    """Whether each period is in each shock: (period, shock)."""
    assert spec.time is not None
    return year_of(spec.time, period)[:, None] == list(columns_of(spec).values())


def check_seen(spec: Spec, cells: pd.DataFrame) -> None:
    """Refuse a shock that the data cannot measure: outside their years, or in all of them."""
    if not spec.shocks or spec.time is None:
        return
    seen = year_of(spec.time, cells["period"].unique())
    years = list(columns_of(spec).values())
    if absent := [year for year in years if year not in seen]:
        raise InputError(
            f"shocks names {listing(absent)}, when nobody is at risk: the data run from {seen.min()} "
            f"to {seen.max()}. Remove it. For a shock to come, use a scenario (--shock)."
        )
    if np.isin(seen, years).all():
        raise InputError("shocks names every year of the data. Leave some ordinary years.")


def levels(
    spec: Spec,
    sizes: np.ndarray,
    periods: np.ndarray,
    last_fitted: int,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """What shocks add to the log rates in some consecutive `periods`: (period, transition, draw).

    `sizes` is (shock, transition, draw). With `rng`, each year after the data may repeat one of them.
    """
    assert spec.time is not None
    found = np.tensordot(indicators(spec, periods), sizes, 1)
    later = np.arange(last_fitted, periods[-1] + 1)
    if rng is None or len(later) < 2 or not spec.chance_of_shock:
        return found
    # The years after the data count from 1. Drawn in that order, a future is the same at any horizon.
    turn = np.unique(year_of(spec.time, later), return_inverse=True)[1]
    chance = min(spec.chance_of_shock * max(spec.time.step, 1), 1)
    luck = np.vstack([np.ones(sizes.shape[-1]), rng.random((turn[-1], sizes.shape[-1]))])
    luck = luck[turn[np.maximum(periods - last_fitted, 0)]]
    period, draw = np.nonzero(luck < chance)
    found[period, :, draw] = sizes[(luck[period, draw] / chance * len(sizes)).astype(int), :, draw]
    return found


def in_rows(spec: Spec, rows: pd.DataFrame) -> Mapping[str, np.ndarray]:
    """Each shock's column at some rows. Rows with no period are of an ordinary year."""
    if not spec.shocks or "period" not in rows:
        return {}
    return dict(zip(columns_of(spec), indicators(spec, rows["period"].to_numpy()).T, strict=True))
