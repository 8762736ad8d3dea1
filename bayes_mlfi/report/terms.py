"""A posterior's reported terms, each with its summary and its draws."""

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
        return table.set_axis([name_of(row) for row in table.itertuples()])

    @property
    def coefficients(self) -> pd.DataFrame:
        """The summary without the factor's path."""
        return self.table[self.table["period"].isna()]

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
        found = (units.get(name, units.get(term)) for name, term in self.table["term"].items())
        unit_of = {name: unit for name, unit in zip(self.table.index, found, strict=True) if unit}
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


def _by_name(draws: xr.Dataset) -> dict[str, np.ndarray]:
    named: dict[str, np.ndarray] = {}
    for variable, values in draws.data_vars.items():
        labels = pd.DataFrame(
            labels_of(str(variable), values), columns=["term", "transition", "period"]
        )
        columns = np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), -1, 0)
        named |= dict(zip(map(name_of, labels.itertuples()), columns, strict=True))
    return named
