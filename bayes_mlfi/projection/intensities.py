"""The multi-state model's future: each draw continues its own factor path."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.inference.rates import effects_of
from bayes_mlfi.limits import enforce
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Graph, Profile, Setting, draws_for
from bayes_mlfi.projection.monthly import monthly_steps
from bayes_mlfi.spec.mlfi import TOLERANCE, Spec

FASTEST = 1e9  # a yearly rate; anything quicker is as good as at once


class Intensities:
    """Log rates at any age, period and covariates, for some draws."""

    def __init__(self, posterior: Posterior, setting: Setting, last_period: int) -> None:
        self.basis, self.scenario = posterior.basis, setting.scenario
        self.spec = self.basis.spec
        self.scenario.check_applies(self.spec.variant, self.spec.variant != "static")
        enforce("periods", last_period, "Check that the year is a calendar year.")
        self.draws = draws_for(posterior, setting)
        arrays = posterior.arrays(self.draws)
        self._effects = np.ascontiguousarray(effects_of(arrays, self.basis).T)
        self._own = {name: np.ascontiguousarray(values.T) for name, values in arrays.items()}
        self._multipliers = self.scenario.multipliers(self.spec)[:, None]
        self.factor = None  # (period, draw), from period 0
        if "factor" in arrays:
            fitted = self._own["factor"]
            ahead = max(last_period - len(fitted), 0)
            future = self.scenario.fixed_factor(fitted[-1], ahead)
            if future is None:
                steps = setting.factor_rng().standard_normal((ahead, self.draws))
                future = fitted[-1] + steps.cumsum(axis=0)
            self.factor = np.vstack([np.zeros(self.draws), fitted, future])

    def at(self, matrix: np.ndarray, period: np.ndarray, draws: slice) -> np.ndarray:
        """Yearly rates as (row, transition, draw), from the basis's `matrix` (row, column)."""
        log_rates = np.einsum("rk,ktd->rtd", matrix, self._effects[..., draws])
        log_rates += self._own["intercept"][:, draws]
        if "trend" in self._own:
            log_rates += self._trend_index(period)[:, None, None] * self._own["trend"][:, draws]
        if self.factor is not None:
            factor = self.factor[np.maximum(period, 0), None, draws]
            log_rates += factor * self._own["loading"][:, draws]
        rates = np.exp(np.minimum(log_rates, np.log(FASTEST), out=log_rates), out=log_rates)
        return np.minimum(rates * self._multipliers, FASTEST) if self.scenario.scale else rates

    def _trend_index(self, period: np.ndarray) -> np.ndarray:
        assert self.spec.time is not None
        if self.scenario.trend_until is not None:
            period = np.minimum(period, self.spec.time.period(self.scenario.trend_until))
        return period + self.scenario.trend_shift / self.spec.time.step


class MultiStateDynamics:
    """The `Dynamics` of the multi-state family. Its nodes are the states."""

    def __init__(self, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]) -> None:
        basis = posterior.basis
        self._spec, self._profiles = basis.spec, profiles
        self._ends = self._spec.ends
        self._graph = _graph(self._spec.reach.tobytes(), len(self._spec.states))
        covariates = pd.DataFrame([basis.checked(profile.covariates) for profile in profiles])
        self._segment, ages, periods = zip(
            *(_segments(self._spec, setting, profile) for profile in profiles), strict=True
        )
        sizes = [len(one) for one in ages]
        rows = covariates.take(np.repeat(np.arange(len(profiles)), sizes))
        rows = rows.assign(age=np.concatenate(ages), period=np.concatenate(periods))
        self._matrix = np.split(basis.matrix(rows), np.cumsum(sizes)[:-1])
        self._period = periods
        self._intensities = Intensities(posterior, setting, int(rows["period"].max()))
        self.draws = self._intensities.draws
        self.warnings = _outside_the_data(posterior, profiles, covariates)

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        rates = self._intensities.at(self._matrix[profile], self._period[profile], draws)
        graph, segment = self._graph, self._segment[profile]
        return Chain(
            graph=graph,
            segment=segment,
            probability=monthly_steps(rates, *self._ends, graph.source, graph.target),
            start=np.repeat(self._profiles[profile].start[:, None], rates.shape[2], axis=1),
            entry=np.broadcast_to(graph.state, (len(segment) + 1, len(graph.state))),
        )

    def rates(self, profile: int, draws: slice) -> np.ndarray:
        """(month, transition, draw): the yearly rates."""
        rates = self._intensities.at(self._matrix[profile], self._period[profile], draws)
        return rates[self._segment[profile]]


@cache
def _graph(reach: bytes, states: int) -> Graph:
    source, target = np.nonzero(np.frombuffer(reach, dtype=bool).reshape(states, states))
    return Graph(np.arange(states), source.copy(), target.copy())


def _segments(
    spec: Spec, setting: Setting, profile: Profile
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each month's segment, and each segment's age last birthday and period."""
    if profile.duration is not None:
        raise InputError("This model's rates do not depend on duration. Leave it out.")
    elapsed = np.arange(setting.months(profile)) / 12
    age = np.floor(profile.age + elapsed + TOLERANCE)
    period = np.ones(len(age), dtype=int)
    if spec.uses_calendar:
        if profile.year is None or spec.time is None:
            raise InputError(
                "This model's rates move with time, so give the starting year (--year)."
            )
        distance = abs(profile.year - spec.time.origin) / spec.time.step
        enforce("periods", distance, "Check that the year is a calendar year.")
        period = spec.time.period(profile.year + elapsed * (setting.basis == "cohort"))
    new = np.r_[True, (np.diff(age) != 0) | (np.diff(period) != 0)]
    return np.cumsum(new) - 1, age[new], period[new]


def _outside_the_data(
    posterior: Posterior, profiles: Sequence[Profile], covariates: pd.DataFrame
) -> list[str]:
    """Warn of a start far from the data. Running on past them is what projections are for."""
    basis, found = posterior.basis, []
    spans = {name: (s["low"], s["high"]) for name, s in basis.seen.items() if "low" in s}
    starts = {name: covariates[name].to_numpy() for name in covariates if name in spans}
    slack = {name: (spans[name][1] - spans[name][0]) / 2 for name in starts}
    if "age" in spans:
        starts["age"], slack["age"] = np.array([p.age for p in profiles]), 5
    if basis.spec.uses_calendar and basis.spec.time is not None:
        first, last = posterior.record["periods"]
        spans["year"] = tuple(basis.spec.time.start([first, last + 1]))
        starts["year"], slack["year"] = np.array([p.year for p in profiles]), 10
    for name, values in starts.items():
        low, high = spans[name]
        far = values[(values < low - slack[name]) | (values > high + slack[name])]
        if far.size:
            found.append(
                f"The projection starts at {name} {far[0]:g}, far outside the data's {low:g} to "
                f"{high:g}. The result is an extrapolation."
            )
    return found
