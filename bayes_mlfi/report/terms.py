"""A posterior's reported terms, each with its summary and its draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.summary import labels_of, name_of
from bayes_mlfi.spec.mlfi import Spec

if TYPE_CHECKING:
    from bayes_mlfi._fit import Fit

_PRIOR_DRAWS = 4000


@dataclass(frozen=True)
class Terms:
    """Everything here goes by a term's name, such as ``age[H -> D]``."""

    fit: "Fit"

    @property
    def posterior(self) -> Posterior:
        """The fit's posterior."""
        return self.fit._posterior

    @cached_property
    def table(self) -> pd.DataFrame:
        """The fit's summary."""
        table = self.fit._summary()
        return table.set_axis([name_of(row) for row in table.itertuples()])

    @property
    def coefficients(self) -> pd.DataFrame:
        """The summary without the factor's path."""
        return self.table[self.table["period"].isna()]

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each as (chain, draw)."""
        return _by_name(self.posterior.idata["posterior"].to_dataset())

    @cached_property
    def prior(self) -> dict[str, np.ndarray]:
        """Draws from the prior, each as (1, draw)."""
        rng = np.random.default_rng(0)
        return _by_name(self.fit._family.draw_prior(self.posterior, _PRIOR_DRAWS, rng))

    @cached_property
    def ratios(self) -> pd.DataFrame:
        """``effect, transition, ratio, lower, upper``, for each term that multiplies a rate.

        The ratio is the exponential of the mean coefficient. A spline's weights have none.
        """
        units = self._units()
        table = self.table[self.table["term"].isin(units)]
        size = np.array([units[term][1] for term in table["term"]])
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["mean", "lower", "upper"]].mul(size, axis=0))
        labels = {"effect": [units[t][0] for t in table["term"]], "transition": table["transition"]}
        return pd.DataFrame(labels).join(ratios.rename(columns={"mean": "ratio"}))

    def _units(self) -> dict[str, tuple[str, float]]:
        """For each such term, a label and the change that its ratio is for."""
        spec, units = self.posterior.spec, {}
        if not isinstance(spec, Spec):
            return {}
        for column, term in self.posterior.basis.terms.items():
            if "bs(" in term or "cr(" in term:
                continue
            seen = self.posterior.basis.seen.get(column, {})
            low, high = seen.get("low", 0), seen.get("high", 1)
            if (low, high) == (0, 1) or low == high:
                units[column] = (column, 1.0)
                continue
            size = 10 ** np.floor(np.log10((high - low) / 2))  # round, and well inside the data
            size = max(size, 1.0) if low % 1 == high % 1 == 0 else size
            units[column] = (f"{column}, per {size:,g}", size)
        if spec.time is not None:
            units["trend"] = ("trend, per 10 years", 10 / spec.time.step)
        return units | {"loading": ("factor, per 1", 1.0)}


def _by_name(draws: xr.Dataset) -> dict[str, np.ndarray]:
    named: dict[str, np.ndarray] = {}
    for variable, values in draws.data_vars.items():
        labels = pd.DataFrame(
            labels_of(str(variable), values), columns=["term", "transition", "period"]
        )
        columns = np.moveaxis(values.to_numpy().reshape(*values.shape[:2], -1), -1, 0)
        named |= dict(zip(map(name_of, labels.itertuples()), columns, strict=True))
    return named
