"""The multi-state model's coefficients on the papers' scale, and the rates that they give."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.basis import Basis

type Draws = Mapping[str, np.ndarray]  # each (draw, ...)

DIMENSIONS = {
    "intercept": "transition",
    "effect": "coefficient",
    "trend": "transition",
    "loading": "transition",
    "dispersion": "transition",
    "factor": "period",
}


def labelled(basis: Basis, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The ``posterior`` group, from arrays of (chain, draw, ...)."""
    labels = {"transition": list(basis.spec.transitions), "coefficient": basis.labels}
    draws = xr.Dataset(
        {
            name: (("chain", "draw", dimension), values[name])
            for name, dimension in DIMENSIONS.items()
            if name in values and values[name].size
        }
    )
    return draws.assign_coords(
        {
            dim: labels.get(str(dim), np.arange(n) + (dim == "period"))
            for dim, n in draws.sizes.items()
        }
    )


def effects_of(draws: Draws, basis: Basis) -> np.ndarray:
    """(draw, transition, column), zero where a transition's formula lacks the column."""
    effects = np.zeros((len(draws["intercept"]), *basis.used.shape))
    if "effect" in draws:
        effects[:, basis.used] = draws["effect"]
    return effects


def levels_of(draws: Draws, periods: int) -> np.ndarray:
    """(draw, transition, period): intercept, trend and factor together, from period 1."""
    levels = np.repeat(draws["intercept"][..., None], periods, axis=-1)
    if "trend" in draws:
        levels += draws["trend"][..., None] * np.arange(1, periods + 1)
    if "factor" in draws:
        levels += draws["loading"][..., None] * draws["factor"][:, None, :periods]
    return levels


def period_index(cells: pd.DataFrame) -> np.ndarray:
    """Each cell's period, counted from zero."""
    return cells["period"].to_numpy() - 1 if "period" in cells else np.zeros(len(cells), dtype=int)


def log_rates_by_block(
    draws: Draws, basis: Basis, cells: pd.DataFrame, most: int = 4_000_000
) -> Iterator[np.ndarray]:
    """Each cell's log rate as (draw, cell), a few draws at a time, with `most` numbers a block."""
    matrix, period = basis.matrix(cells), period_index(cells)
    transition = cells["transition"].to_numpy()
    effects, levels = effects_of(draws, basis), levels_of(draws, period.max() + 1)
    step = max(most // len(cells), 1)
    for low in range(0, len(effects), step):
        block = levels[low : low + step, transition, period]
        for column, values in enumerate(matrix.T):
            block += effects[low : low + step, transition, column] * values
        yield block
