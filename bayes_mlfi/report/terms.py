"""A posterior's reported terms, each with its summary and its draws."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.families import family_of, reporting_of
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.summary import labels_of, name_of

_PRIOR_DRAWS = 4000


@dataclass(frozen=True)
class Terms:
    """A posterior's summary, draws and prior draws, by each term's name, such as ``age[H -> D]``."""

    posterior: Posterior

    @cached_property
    def table(self) -> pd.DataFrame:
        """The fit's summary."""
        table = self.posterior.summary()
        return table.set_axis(_numbered(map(name_of, table.itertuples())))

    @property
    def coefficients(self) -> pd.DataFrame:
        """The summary without the factor's path."""
        return self.table[self.table["period"].isna()]

    def in_figures(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Some `rows` by name, without any terms that the family keeps for figures of its own."""
        apart = reporting_of(self.posterior.spec).drawn_apart(self.posterior)
        return rows[~self.table["term"][rows.index].isin(apart)]

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each term's posterior draws, as (chain, draw)."""
        return _by_name(self.posterior.reported)

    @cached_property
    def prior(self) -> dict[str, np.ndarray]:
        """Draws from the prior, each as (1, draw)."""
        rng = np.random.default_rng(0)
        return _by_name(
            family_of(self.posterior.spec).draw_prior(self.posterior, _PRIOR_DRAWS, rng)
        )

    @cached_property
    def ratios(self) -> pd.DataFrame:
        """The hazard ratio and its 95% interval, for each term that multiplies a rate.

        The columns are ``effect, transition, ratio, lower, upper``. The ratio is the exponential of
        the mean coefficient. The parts of a curve have none.
        """
        units = reporting_of(self.posterior.spec).ratio_units(self.posterior)
        unit_of = {
            row.Index: unit
            for row in self.table.itertuples()
            if row.Index == name_of(row) and (unit := units.get(row.Index, units.get(row.term)))
        }
        table, size = (
            self.table.loc[list(unit_of)],
            np.array([size for _, size in unit_of.values()]),
        )
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["mean", "lower", "upper"]].mul(size, axis=0))
        labels = {
            "effect": [label for label, _ in unit_of.values()],
            "transition": table["transition"],
        }
        return pd.DataFrame(labels).join(ratios.rename(columns={"mean": "ratio"}))


def _numbered(names: Iterable[str]) -> list[str]:
    """The names, with a number on each repeat. A user's variable may be named as a coefficient is."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique


def _by_name(draws: xr.Dataset) -> dict[str, np.ndarray]:
    names: list[str] = []
    entries: list[np.ndarray] = []
    for variable, values in draws.data_vars.items():
        labels = pd.DataFrame(
            labels_of(str(variable), values), columns=["term", "transition", "period"]
        )
        names += map(name_of, labels.astype({"period": "Int64"}).itertuples())
        entries += list(np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), -1, 0))
    return dict(zip(_numbered(names), entries, strict=True))
