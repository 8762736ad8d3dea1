"""How much a misfit matters: what correcting it would do to the expectancies of a typical person.

With millions of events every model is rejected, so a test alone cannot say what deserves a warning.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.projection.chain import FASTEST, Profile, Setting
from bayes_mlfi.projection.monthly import MonthlySteps
from bayes_mlfi.tables.sheet import OLDEST

MATTERS = 0.05  # the share of an expectancy by which a misfit must move it, to be a warning
DRAWS = 16
_USUAL_AGE, _USUAL_END = 65, 100
_AGELESS_YEARS = 50  # that are projected from counts with no ages
_FAR_MORE = 1.25  # times the change in life expectancy, at which a state's is named too
_NEGLIGIBLE = 0.002  # a state's share of a life, under which its years are not judged


@dataclass(frozen=True)
class Shift:
    """What a correction does to an expectancy, in years."""

    quantity: str
    before: float
    after: float
    also: "Shift | None" = None  # one that moves by a larger share

    @property
    def size(self) -> float:
        """The largest change, as a share of the fit's own answer."""
        return self.also.size if self.also else abs(self.after / self.before - 1)

    @property
    def matters(self) -> bool:
        """Whether it deserves a warning."""
        return self.size > MATTERS

    def surely_matters(self, score: float) -> bool:
        """Whether it does with one standard error taken off, as the worst of many tests must."""
        return self.size * (1 - 1 / abs(score)) > MATTERS

    def __str__(self) -> str:
        before, after = (f"{years:#.3g}".rstrip(".") for years in (self.before, self.after))
        words = f"{self.quantity} would be {after} years and not {before} ({self._change})"
        if self.also and self.size > _FAR_MORE * abs(self.after / self.before - 1):
            words += f", and {self.also.quantity} would move by {self.also._change}"
        return words

    @property
    def _change(self) -> str:
        change = self.after / self.before - 1
        return f"{change:+,.0%}" if abs(change) >= 0.1 else f"{change:+.1%}"


class TypicalLife:
    """Someone of a usual age and usual covariates, who starts in the first state in the last period.

    Nothing is projected until a check has found something to weigh.
    """

    def __init__(self, posterior: MultiStatePosterior, data: Dataset) -> None:
        self._posterior, self._data, self._spec = posterior, data, posterior.spec

    @cached_property
    def span(self) -> tuple[float, float]:
        """The ages at which the life starts and stops. Data with no ages give 0, and the follow-up."""
        cells, stays = self._data.cells, self._data.stays
        if "age" not in cells:
            years = _AGELESS_YEARS
            if stays is not None:
                times = pd.DataFrame({"start": stays.start, "stop": stays.stop})
                each = times.groupby(stays.person).agg({"start": "min", "stop": "max"})
                years = (each["stop"] - each["start"]).max()
            return 0.0, float(np.clip(np.ceil(years), 1, OLDEST))
        ages, exposure = cells["age"].to_numpy(float), cells["exposure"].to_numpy()
        young, middle, old = np.quantile(
            ages, [0.02, 0.25, 0.9], weights=exposure, method="inverted_cdf"
        )
        start = _USUAL_AGE if young <= _USUAL_AGE <= old else np.floor(middle)
        end = max(_USUAL_END, start + 10) if ages.max() >= 80 else np.floor(ages.max()) + 1
        return float(start), float(min(end, OLDEST))

    @property
    def elapsed(self) -> np.ndarray:
        """The years from the start to the middle of each month, (month,)."""
        return (np.arange(round(12 * (self.span[1] - self.span[0]))) + 0.5) / 12

    @cached_property
    def covariates(self) -> dict[str, Any]:
        """Each category's commonest value and each number's median, by exposure."""
        cells, usual = self._data.cells, {}
        for name in self._spec.covariates:
            exposure = cells.groupby(name, observed=True)["exposure"].sum()
            if "levels" in self._posterior.design.seen[name] or len(exposure) <= FEW_VALUES:
                usual[name] = exposure.idxmax()
            else:
                middle = np.searchsorted(exposure.cumsum(), exposure.sum() / 2)
                usual[name] = exposure.index[middle]
        return usual

    def rates(self, posterior: MultiStatePosterior | None = None, **covariates: Any) -> np.ndarray:
        """The yearly rates (month, transition) of this life, or of one with other draws or covariates."""
        spec, (age, end) = self._spec, self.span
        year = None
        if spec.uses_calendar and spec.time is not None:
            year = float(spec.time.start(self._posterior.periods[1]))
        start = np.eye(len(spec.states))[spec.index(spec.living[0])]
        profile = Profile(age, year, start, covariates=self.covariates | covariates)
        setting = Setting(max_age=end, draws=DRAWS)
        dynamics = MultiStateDynamics(posterior or self._posterior, setting, [profile])
        return np.median(dynamics.rates(0, slice(None)), axis=-1)

    @cached_property
    def own_rates(self) -> np.ndarray:
        """The fit's own `rates`."""
        return self.rates()

    def scaled(self, multipliers: Mapping[int, Any], start: int | None = None) -> Shift:
        """What multiplying some transitions' rates would do, each by a number or by one a month.

        The life may `start` in another state than the first.
        """
        rates = self.own_rates.copy()
        for transition, multiplier in multipliers.items():
            rates[:, transition] *= multiplier
        return self.between(self.own_rates, rates, start)

    def deaths_scaled(self, multiplier: float) -> Shift:
        """What multiplying every rate of death would do."""
        fatal = np.flatnonzero(self._spec.members(self._spec.deaths)[self._spec.ends[1]])
        return self.scaled(dict.fromkeys(fatal.tolist(), multiplier))

    def between(self, before: np.ndarray, after: np.ndarray, start: int | None = None) -> Shift:
        """The change between two sets of rates: the largest, after life expectancy's if that matters."""
        spec, (age, end) = self._spec, self.span
        stays = ~spec.members(spec.exits)[spec.ends[1]]  # as in a projection, nobody takes an exit
        start = spec.index(spec.living[0]) if start is None else start
        old, new = self._years(before * stays, start), self._years(after * stays, start)
        span = f"over {end:g} years" if "age" not in self._data.cells else f"at {age:g}"
        if "age" in self._data.cells and end < _USUAL_END:
            span = f"from {age:g} to {end:g}"
        life = Shift(f"life expectancy {span}", old.sum(), new.sum())
        states = [
            Shift(f"the expected time in {state} {span}", max(one, 1e-9), other)
            for state, one, other in zip(spec.living, old, new, strict=True)
            if max(one, other) > _NEGLIGIBLE * old.sum()
        ]
        if spec.exits:
            years = (self._years(rates, start).sum() for rates in (before, after))
            states.append(Shift(f"the expected time until death or an exit {span}", *years))
        most = largest([life, *states])
        return replace(life, also=most) if life.matters and most is not life else most

    def _years(self, rates: np.ndarray, start: int) -> np.ndarray:
        """The expected years in each living state.

        Each state's mean rates give its occupancy, whatever bands or latent states lie behind them.
        """
        spec, size = self._spec, len(self._spec.states)
        if not np.isfinite(rates).all():
            raise InputError("Some projected rates are not finite.")
        monthly, steps = MonthlySteps(size, *spec.ends), np.zeros((len(rates), size, size))
        steps[:, monthly.rows, monthly.columns] = monthly.at(np.minimum(rates, FASTEST))
        shares = [np.eye(size)[start]]
        for step in steps:
            shares.append(shares[-1] @ step)
        return np.trapezoid(shares, dx=1 / 12, axis=0)[spec.members(spec.living)]


def largest(shifts: Iterable[Shift]) -> Shift:
    """The shift that is the largest share of its answer, and the first of any that tie."""
    return max(shifts, key=lambda shift: round(shift.size, 6))
