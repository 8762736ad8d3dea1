"""The equation of the log rates, which everything that needs a rate calls.

    log rate = columns @ effects + level,    level = intercept + trend * period + loading * factor

`levels_of` works on NumPy's arrays and on PyTensor's.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.multistate.factor import process
from bayes_mlfi.multistate.latent import parameters
from bayes_mlfi.multistate.nation import terms as nation
from bayes_mlfi.multistate.predictor.blocks import penalties_of
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix, distinct_rows
from bayes_mlfi.posterior.draws import Draws, in_blocks

_AT_ONCE = 4_000_000  # numbers
TERM_SD = "term_sd"  # the learnt sds of group effects and smooths
DIMENSIONS: dict[str, str | None] = {
    "intercept": "transition",
    "effect": "coefficient",
    "trend": "transition",
    "dispersion": "transition",
    TERM_SD: "term_sd_of",
    **process.DIMENSIONS,
    **parameters.DIMENSIONS,
    **nation.DIMENSIONS,
}


def coords_of(design: DesignMatrix, periods: int) -> dict[str, list[Any]]:
    """The labels along each of the reported terms' dimensions."""
    return {
        "transition": list(design.spec.transitions),
        "coefficient": design.labels,
        "term_sd_of": [label for label, _, _ in penalties_of(design)],
        "period": list(range(1, periods + 1)),
        **parameters.LatentParameters.of(design).labels,
        **nation.NationTerms(design.spec, design.sources).coords,
    }


def labelled(design: DesignMatrix, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The ``posterior`` group, from arrays of (chain, draw, ...)."""
    draws = xr.Dataset(
        {
            name: (["chain", "draw", dimension][: 3 if dimension else 2], values[name])
            for name, dimension in DIMENSIONS.items()
            if name in values and values[name].size
        }
    )
    labels = coords_of(design, draws.sizes.get("period", 0))
    return draws.assign_coords(
        {d: labels.get(str(d), np.arange(n)) for d, n in draws.sizes.items()}
    )


def effects_of(draws: Draws, design: DesignMatrix) -> np.ndarray:
    """The effects as (draw, transition, column), zero where a transition's formula lacks the column."""
    effects = np.zeros((len(draws["intercept"]), *design.used.shape))
    if "effect" in draws:
        effects[:, design.used] = draws["effect"]
    return effects


def levels_of(
    terms: Mapping[str, Any], periods: np.ndarray, clock: np.ndarray | None = None
) -> Any:
    """The levels (..., transition, period) in these `periods`: intercept, trend and factor together.

    The trend follows the `clock` (period,), which by default is the periods themselves.
    """
    trend = terms["trend"][..., None] if "trend" in terms else 0.0
    levels = terms["intercept"][..., None] + trend * (periods if clock is None else clock)
    return levels + process.shifts(terms, periods) if "factor" in terms else levels


def dispersion_of(draws: Draws, cells: pd.DataFrame) -> np.ndarray | None:
    """Each cell's dispersion (draw, cell) under negative binomial noise, and otherwise None."""
    return draws["dispersion"][:, cells["transition"]] if "dispersion" in draws else None


def period_index(cells: pd.DataFrame) -> np.ndarray:
    """Each cell's period, counted from zero."""
    return cells["period"].to_numpy() - 1 if "period" in cells else np.zeros(len(cells), dtype=int)


def log_rates_by_block(
    draws: Draws, design: DesignMatrix, cells: pd.DataFrame, most: int = _AT_ONCE
) -> Iterator[tuple[Draws, np.ndarray]]:
    """Blocks of a few draws, each with the log rate (draw, cell) of every cell's own transition."""
    (profile, rows), period = distinct_rows(design.spec, cells), period_index(cells)
    transition, periods = cells["transition"].to_numpy(), np.arange(period.max() + 1) + 1
    # Many cells share a transition and a profile, so each such pair is multiplied out once.
    pairs, pair = np.unique(transition.astype(np.int64) * len(rows) + profile, return_inverse=True)
    columns, (owner, row) = design.at(rows), np.divmod(pairs, len(rows))
    parts = {s: columns.take(row[owner == s]) for s in np.unique(owner)}
    level = transition.astype(np.int64) * len(periods) + period
    for some in in_blocks(draws, len(cells), most):
        effects, levels = effects_of(some, design), levels_of(some, periods)
        block = np.hstack([part.times(effects[:, s]) for s, part in parts.items()]).take(pair, 1)
        block += levels.reshape(len(levels), -1).take(level, 1)
        yield some, block


def mean_rates(draws: Draws, design: DesignMatrix, cells: pd.DataFrame) -> np.ndarray:
    """Each cell's rate, averaged over the draws: (cell,).

    A rate is its profile's part times its period's, so the sum over draws is a matrix product.
    """
    (profile, rows), period = distinct_rows(design.spec, cells), period_index(cells)
    columns, effects = design.at(rows), effects_of(draws, design)
    levels, means = levels_of(draws, np.arange(period.max() + 1) + 1), np.empty(len(cells))
    block = profile // max(_AT_ONCE // len(effects), 1)
    for (s, _), some in cells.groupby([cells["transition"].to_numpy(), block]).indices.items():
        used, row = np.unique(profile[some], return_inverse=True)
        logs = columns.take(used).times(effects[:, s])
        largest = logs.max(axis=1, keepdims=True)  # or one part alone could overflow
        means[some] = (np.exp(logs - largest).T @ np.exp(levels[:, s] + largest))[row, period[some]]
    return means / len(effects)
