"""The data beside replicas of them that the fitted model draws: the posterior predictive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from bayes_mlfi.posterior.counts import noisy
from bayes_mlfi.posterior.draws import Draws, Posterior

DRAWS = 1000
_MOST_NUMBERS = 30_000_000  # cells times draws, past which fewer draws are used
_SUMS = ["at_risk", "observed"]


@dataclass(frozen=True)
class Replicates:
    """Totals by ``series``, and by ``age`` and ``period`` where the data have them.

    A series is a transition; under the panel likelihood, a pair of states at consecutive visits; or
    the deaths of a hidden-care model. A period goes by the calendar year in which it starts.
    """

    cells: pd.DataFrame  # the labels, at_risk (years, or intervals between visits) and observed
    expected: np.ndarray  # (cell, draw)
    drawn: np.ndarray  # (cell, draw): a replica of the observed column for each draw
    notes: tuple[str, ...] = ()
    of_pairs: bool = False

    @property
    def series(self) -> list[str]:
        """The series' names."""
        return list(self.cells["series"].unique())

    @property
    def clocks(self) -> list[str]:
        """Which of ``age`` and ``period`` the data spread over."""
        return [n for n in ("age", "period") if n in self.cells and self.cells[n].nunique() > 1]

    @property
    def scores(self) -> np.ndarray:
        """Where each cell's observation falls among its replicas, as a standard normal value."""
        observed = self.cells["observed"].to_numpy()[:, None]
        below = (self.drawn < observed).sum(axis=1) + (self.drawn == observed).sum(axis=1) / 2
        return ndtri((below + 0.5) / (self.drawn.shape[1] + 1))

    @property
    def bounds(self) -> np.ndarray:
        """The ends (2, cell) of the central 95% of the replicas."""
        return np.quantile(self.drawn, [0.025, 0.975], axis=1)

    @property
    def outside(self) -> np.ndarray:
        """Whether each cell's observation is beyond its `bounds`."""
        observed, (lower, upper) = self.cells["observed"].to_numpy(), self.bounds
        return (observed < lower) | (observed > upper)

    def as_groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's ``posterior_predictive``, ``observed_data`` and ``constant_data``, by ``total``."""
        cells, name = self.cells, "pairs" if self.of_pairs else "events"
        observed, drawn = cells["observed"].to_numpy(), self.drawn.T[None]
        # ArviZ tells counts by their type. Weights, and answers that are sets, make fractions.
        kind = float if (observed % 1).any() or (drawn % 1).any() else int
        labels = {"series": np.array(cells["series"], str)}
        labels |= {clock: cells[clock].to_numpy() for clock in ("age", "period") if clock in cells}
        totals = xr.Dataset(coords={label: ("total", values) for label, values in labels.items()})
        totals = totals.assign_coords(total=np.arange(len(cells))).set_xindex("series")
        replicas = totals.assign_coords(chain=[0], draw=np.arange(drawn.shape[1]))
        replicas[name] = ("chain", "draw", "total"), drawn.astype(kind)
        return {
            "posterior_predictive": replicas,
            "observed_data": totals.assign({name: ("total", observed.astype(kind))}),
            "constant_data": totals.assign(at_risk=("total", cells["at_risk"].to_numpy())),
        }

    def of(self, series: str) -> "Replicates":
        """The replicates of one series."""
        chosen = (self.cells["series"] == series).to_numpy()
        return replace(
            self, cells=self.cells[chosen], expected=self.expected[chosen], drawn=self.drawn[chosen]
        )

    def summed(self, *by: str, **labels: Any) -> "Replicates":
        """Totals for each series `by` some columns, and by new `labels` for the cells."""
        cells, adder = totals_by(self.cells.assign(**labels), [*by, *labels])
        return replace(self, cells=cells, expected=adder @ self.expected, drawn=adder @ self.drawn)

    def along(self, clock: str, least: float = 10) -> "Replicates":
        """Totals by age or period, with neighbours pooled until they expect `least` events.

        Pooling goes by what is expected, never by what was seen, so it favours no outcome.
        """
        each = self.summed(clock)
        cells = each.cells.assign(expected=each.expected.mean(axis=1))
        pool = cells.groupby("series", observed=True)["expected"].transform(_pools, least)
        cells = cells.assign(moment=cells[clock] * cells["at_risk"])
        sums = cells.groupby(["series", pool], observed=True)[["moment", "at_risk"]].transform(
            "sum"
        )
        centres: dict[str, Any] = {clock: sums["moment"] / sums["at_risk"]}
        return each.summed(**centres)


def draws_to_replicate(posterior: Posterior, cells: int) -> Draws:
    """As many draws as so many cells leave room for."""
    return posterior.arrays(int(np.clip(_MOST_NUMBERS // cells, 200, DRAWS)))


def replicate_counts(
    cells: pd.DataFrame,
    blocks: Iterable[tuple[np.ndarray, np.ndarray | None]],
    notes: Sequence[str],
) -> Replicates:
    """Replicas of `cells`, which have a ``series``, ``events`` and ``exposure``.

    Each of `blocks` is some draws' expected events (draw, cell), and their dispersion.
    """
    rng, cells = (
        np.random.default_rng(0),
        cells.rename(columns={"exposure": "at_risk", "events": "observed"}),
    )
    totals, adder = totals_by(cells, [name for name in ("age", "period") if name in cells])
    # Each cell has its own gamma noise, so that comes before the sum.
    sums = [
        (adder @ means.T, adder @ noisy(means, dispersion, rng).T) for means, dispersion in blocks
    ]
    expected, means = map(np.hstack, zip(*sums, strict=True))
    return Replicates(totals, expected, rng.poisson(np.minimum(means, 1e15)), tuple(notes))


def totals_by(cells: pd.DataFrame, by: list[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Each series' totals, and the matrix (total, cell) that adds up anything else alike."""
    groups = cells.groupby(["series", *by], observed=True)
    entries = (np.ones(len(cells)), (groups.ngroup().to_numpy(), np.arange(len(cells))))
    # Rounded, so that fractions which add up to a whole number can tie with a replica.
    return groups[_SUMS].sum().round({"observed": 9}).reset_index(), sparse.csr_array(entries)


def _pools(expected: pd.Series, least: float) -> np.ndarray:
    """Number runs of neighbours that each expect `least`. A short last run joins the one before."""
    pools, number, total = [], 0, 0.0
    for value in expected:
        pools.append(number)
        total += value
        if total >= least:
            number, total = number + 1, 0.0
    return np.minimum(pools, max(number - 1, 0))
