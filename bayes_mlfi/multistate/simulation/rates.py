"""The rates of people to simulate: a table by age and period, times a multiplier for each person."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.bands import first_band
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.projecting.intensities import Intensities
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.tables.rows import distinct

_MOST_CELLS = 2_000_000  # in one table


class RateTables:
    """The rates of a posterior's first draw.

    A table has a row for each profile of covariates. Where those are too many, a covariate that
    shares no term with a clock goes into `by_person` (person, transition), which multiplies the
    table's rates. If they are still too many, people are tabulated a block at a time. The tables are
    for the first band of a stay, and `by_band` (band, transition) multiplies them.
    """

    def __init__(self, posterior: MultiStatePosterior, people: pd.DataFrame) -> None:
        spec, self._design = posterior.spec, posterior.design
        self.youngest = math.floor(people["age"].min())
        oldest = (people["age"] + people["stop"] - people["time"]).max()
        self._ages = np.arange(self.youngest, oldest + 1)[: None if "age" in spec.variables else 1]
        self.origin, self.step, self._periods = 0.0, math.inf, 1
        if spec.uses_calendar and spec.time is not None:
            self.origin, self.step = spec.time.origin, spec.time.step
            self._periods = int(spec.time.period(people["stop"].max()))
        self._intensities = Intensities(posterior, Setting(draws=1), 1, self._periods)
        self._most_profiles = max(_MOST_CELLS // (len(self._ages) * self._periods), 1)

        covariates = people[list(spec.covariates)].reset_index(drop=True)
        effects = effects_of(posterior.arrays(1), self._design)[0].T
        self.by_band = self._intensities.by_band()[..., 0].copy()
        self.by_person = np.ones((len(people), len(spec.transitions)))
        self._profile, self._profiles = distinct(covariates)
        if len(self._profiles) > self._most_profiles:
            alike = covariates.assign(
                **{name: covariates[name].iloc[0] for name in _free_of_clocks(spec)}
            )
            actual, common = (
                self._design.matrix(rows.assign(age=self.youngest, period=1, **first_band(spec)))
                for rows in (covariates, alike)
            )
            self.by_person = np.exp((actual - common) @ effects)
            self._profile, self._profiles = distinct(alike)
        self._whole = None
        if len(self._profiles) <= self._most_profiles:
            self._whole = self._table(self._profiles, self._periods)

    def blocks(
        self, people: np.ndarray, frozen: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of the `people`, with their profiles and rates (profile, age, period, transition).

        If `frozen`, the table has the first period alone.
        """
        periods = 1 if frozen else self._periods
        if self._whole is not None:
            yield people, self._profile[people], np.ascontiguousarray(self._whole[:, :, :periods])
            return
        for low in range(0, len(people), self._most_profiles):
            some = people[low : low + self._most_profiles]
            used, profile = np.unique(self._profile[some], return_inverse=True)
            yield some, profile, self._table(self._profiles.take(used), periods)

    def _table(self, profiles: pd.DataFrame, periods: int) -> np.ndarray:
        shape = (len(profiles), len(self._ages), periods)
        profile, age, period = np.indices(shape).reshape(3, -1)
        clocks = {"age": self._ages[age], "period": period + 1} | first_band(self._design.spec)
        cells = profiles.take(profile).assign(**clocks)
        rates = self._intensities.at(self._design.matrix(cells), period + 1, slice(None))
        return rates.reshape(*shape, -1)


def _free_of_clocks(spec: Spec) -> list[str]:
    """The covariates that share no term with age or the calendar."""
    terms = (term for name in spec.transitions for term in formulas.parse(spec.formula_of(name)))
    together = [set(formulas.variables(str(term))) for term in terms]
    mixed = [names for names in together if names - set(spec.covariates)]
    return [name for name in spec.covariates if not any(name in names for names in mixed)]
