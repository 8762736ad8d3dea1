"""The data beside replicas of them that the fitted model draws: the posterior predictive."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from bayes_mlfi.inference.hidden.rates import cell_rates
from bayes_mlfi.inference.rates import log_rates_by_block
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.totals import stored_totals
from bayes_mlfi.spec.mlfi import Spec

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit

_DRAWS = 1000
_MOST_NUMBERS = 30_000_000  # cells times draws, past which fewer draws are used
_SUMS = ["at_risk", "observed"]
_AT_THE_MEAN = (
    "The fit is taken at the posterior mean of the rates, so no range here includes their "
    "uncertainty."
)


@dataclass(frozen=True)
class Replicates:
    """Totals by ``series``, and by ``age`` and ``period`` where the data have them.

    A series is a transition; under the panel likelihood, a pair of states at consecutive visits; or
    the deaths of a hidden-care model. A period goes by the calendar year in which it starts.
    """

    cells: (
        pd.DataFrame
    )  # the labels, then at_risk (years, or intervals between visits) and observed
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
        """(cell,): where each observation falls among its replicas, as a standard normal value."""
        observed = self.cells["observed"].to_numpy()[:, None]
        below = (self.drawn < observed).sum(axis=1) + (self.drawn == observed).sum(axis=1) / 2
        return ndtri((below + 0.5) / (self.drawn.shape[1] + 1))

    @property
    def bounds(self) -> np.ndarray:
        """(2, cell): the range of the central 95% of the replicas."""
        return np.quantile(self.drawn, [0.025, 0.975], axis=1)

    @property
    def outside(self) -> np.ndarray:
        """(cell,): whether the observation is beyond its `bounds`."""
        observed, (lower, upper) = self.cells["observed"].to_numpy(), self.bounds
        return (observed < lower) | (observed > upper)

    def of(self, series: str) -> "Replicates":
        """One series."""
        own = (self.cells["series"] == series).to_numpy()
        return replace(
            self, cells=self.cells[own], expected=self.expected[own], drawn=self.drawn[own]
        )

    def summed(self, *by: str, **labels: Any) -> "Replicates":
        """Totals for each series `by` some columns, and by new `labels` for the cells."""
        cells, adder = _totals(self.cells.assign(**labels), [*by, *labels])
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


def replicates_of(fit: "Fit", data: Sequence[Any] = ()) -> Replicates:
    """From the totals that a fit keeps, or from the `data` that it was made from."""
    fit._needs_data("predictive checks")
    return _replicate(fit._posterior, fit._own_data(data))


def _replicate(posterior: Posterior, data: Any) -> Replicates:
    spec, rng, notes = posterior.spec, np.random.default_rng(0), []
    if posterior.record["likelihood"] == "panel":
        return _pairs(posterior, rng)
    cells = stored_totals(posterior)
    lost = [name for name in spec.covariates if name not in cells] if isinstance(spec, Spec) else []
    if lost and data is not None:
        cells, lost = data.cells, []
    elif lost:
        notes.append(
            f"The saved fit holds no values of {', '.join(lost)}, so the rates' uncertainty is taken "
            "at the average. Give the data (--data) for the exact ranges."
        )
    cells = cells[cells["exposure"] > 0].reset_index(drop=True)
    draws = posterior.arrays(int(np.clip(_MOST_NUMBERS // len(cells), 200, _DRAWS)))
    if isinstance(spec, Spec):
        series = pd.Categorical.from_codes(cells["transition"], spec.transitions)
        labelled = _in_years(spec, cells).assign(series=series)
        blocks, own = (
            _transition_means(posterior, draws, cells, lost),
            cells["transition"].to_numpy(),
        )
    else:
        labelled = cells.assign(series="Deaths", period=cells["year"])
        blocks = iter([cell_rates(spec, draws, cells)[0] * cells["exposure"].to_numpy()])
        own = np.zeros(len(cells), dtype=int)

    labelled = labelled.assign(at_risk=cells["exposure"], observed=cells["events"])
    totals, adder = _totals(labelled, [name for name in ("age", "period") if name in labelled])
    expected, noisy, done = [], [], 0
    for means in blocks:
        expected.append(adder @ means.T)
        if "dispersion" in draws:  # each cell has its own gamma noise, so it comes before the sum
            size = (
                draws["dispersion"][done : done + len(means)].reshape(len(means), -1)[:, own] ** -2
            )
            means = rng.gamma(size, means / size)
        noisy.append(adder @ means.T)
        done += len(means)
    drawn = rng.poisson(np.minimum(np.hstack(noisy), 1e15))
    return Replicates(totals, np.hstack(expected), drawn, (*notes, *posterior.caveats))


def _transition_means(
    posterior: Posterior, draws: dict[str, np.ndarray], cells: pd.DataFrame, lost: list[str]
) -> Iterator[np.ndarray]:
    """Expected events as blocks of (draw, cell), with any `lost` covariates at their average."""
    basis, scale = posterior.basis, cells["exposure"].to_numpy()
    cells = cells.assign(**{name: basis.seen[name]["mean"] for name in lost})
    if lost:  # the stored expectation is exact, so only the spread around it is approximate
        total = sum(np.exp(block).sum(axis=0) for block in log_rates_by_block(draws, basis, cells))
        scale = cells["expected"].to_numpy() * len(draws["intercept"]) / total
    return (np.exp(block) * scale for block in log_rates_by_block(draws, basis, cells))


def _pairs(posterior: Posterior, rng: np.random.Generator) -> Replicates:
    """Of those seen in one state, the number in another at the next visit is binomial."""
    assert isinstance(posterior.spec, Spec)
    cells, states = _in_years(posterior.spec, posterior.table("pairs")), posterior.spec.states
    clocks = [name for name in ("age", "period") if name in cells]
    names = cells["from"].astype(str) + " -> " + cells["to"].astype(str)
    order = [f"{source} -> {target}" for source in states for target in states]
    cells = cells.assign(
        series=pd.Categorical(names, order),
        at_risk=cells.groupby(["from", *clocks], observed=True)["expected"].transform("sum"),
    )
    cells = cells[cells["at_risk"] > 0]
    totals, adder = _totals(cells, clocks)
    expected = (adder @ cells["expected"].to_numpy())[:, None]
    at_risk = totals["at_risk"].to_numpy()[:, None]
    people = np.maximum(at_risk.round(), 1).astype(int)  # survey weights make fractions
    drawn = rng.binomial(people, np.minimum(expected / at_risk, 1), (len(totals), _DRAWS))
    totals["observed"] = totals["observed"].round(6)
    drawn = drawn * (at_risk / people).round(9)
    return Replicates(totals, expected, drawn, (_AT_THE_MEAN, *posterior.caveats), of_pairs=True)


def _in_years(spec: Spec, cells: pd.DataFrame) -> pd.DataFrame:
    if spec.time is None or "period" not in cells:
        return cells.drop(columns="period", errors="ignore")
    return cells.assign(period=spec.time.start(cells["period"]))


def _totals(cells: pd.DataFrame, by: list[str]) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Each series' totals, and the matrix (total, cell) that adds up anything else alike."""
    groups = cells.groupby(["series", *by], observed=True)
    entries = (np.ones(len(cells)), (groups.ngroup().to_numpy(), np.arange(len(cells))))
    return groups[_SUMS].sum().reset_index(), sparse.csr_array(entries)


def _pools(expected: pd.Series, least: float) -> np.ndarray:
    """Number runs of neighbours that each expect `least`. A short last run joins the one before."""
    pools, number, total = [], 0, 0.0
    for value in expected:
        pools.append(number)
        total += value
        if total >= least:
            number, total = number + 1, 0.0
    return np.minimum(pools, max(number - 1, 0))
