"""The multi-state model's future: each draw continues its own factor path."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate import extrapolation
from bayes_mlfi.multistate.factor import continued
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import effects_of, levels_of
from bayes_mlfi.projection.adjustments import Adjustments
from bayes_mlfi.projection.chain import FASTEST, Chain, Graph, Profile, Setting, draws_for
from bayes_mlfi.projection.monthly import monthly_steps


class Intensities:
    """Yearly rates at any age and covariates, from the `first` period to the `last`, for some draws."""

    def __init__(
        self, posterior: MultiStatePosterior, setting: Setting, first: int, last: int
    ) -> None:
        self.spec, self.scenario, self._first = posterior.spec, setting.scenario, first
        self.scenario.check_applies(self.spec.variant, self.spec.variant != "static")
        enforce("periods", last, "Check that the year is a calendar year.")
        self.draws, periods = draws_for(posterior, setting), np.arange(first, last + 1)
        terms = continued(posterior.arrays(self.draws), last, setting.factor_rng(), self.scenario)
        clock = self._trend_index(periods) if "trend" in terms else None
        # Draws go last, where the projection's kernels want them.
        self._effects = np.ascontiguousarray(effects_of(terms, posterior.design).T)
        self._levels = np.ascontiguousarray(levels_of(terms, periods, clock).T)

    def at(self, matrix: np.ndarray, period: np.ndarray, draws: slice) -> np.ndarray:
        """(row, transition, draw), from the design `matrix` (row, column)."""
        logs = np.einsum("rk,ktd->rtd", matrix, self._effects[..., draws])
        logs += self._levels[period - self._first, :, draws]
        return np.exp(np.minimum(logs, np.log(FASTEST), out=logs), out=logs)

    def _trend_index(self, period: np.ndarray) -> np.ndarray:
        assert self.spec.time is not None
        if self.scenario.trend_until is not None:
            period = np.minimum(period, self.spec.time.period(self.scenario.trend_until))
        return period + self.scenario.trend_shift / self.spec.time.step


class MultiStateDynamics:
    """The `Dynamics` of the multi-state family. Its nodes are the latent states."""

    def __init__(
        self, posterior: MultiStatePosterior, setting: Setting, profiles: Sequence[Profile]
    ) -> None:
        design = posterior.design
        spec, self._profiles = design.spec, profiles
        self._latent = LatentStates.of(spec)
        self._graph = _graph(self._latent.reach.tobytes(), tuple(self._latent.state))
        if any(profile.duration is not None for profile in profiles):
            raise InputError("This model's rates do not depend on duration. Leave it out.")
        calendar = spec.time if spec.uses_calendar else None
        covariates = pd.DataFrame([design.checked(profile.covariates) for profile in profiles])
        self._segment, ages, periods = zip(
            *(setting.segments(profile, calendar) for profile in profiles), strict=True
        )
        sizes = [len(one) for one in ages]
        rows = covariates.take(np.repeat(np.arange(len(profiles)), sizes))
        rows = rows.assign(age=np.concatenate(ages), period=np.concatenate(periods))
        self._matrix = np.split(
            design.matrix(extrapolation.held(design, rows)), np.cumsum(sizes)[:-1]
        )
        self._period = periods
        self._intensities = Intensities(posterior, setting, *rows["period"].agg(["min", "max"]))
        self.draws = self._intensities.draws
        self._adjustments = Adjustments(spec, setting, profiles, calendar)
        self.warnings = [
            *self._adjustments.warnings,
            *extrapolation.cautions(design, rows, self._adjustments.replaced),
            *_outside_the_data(posterior, profiles, covariates),
        ]

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        rates = self._rates(profile, draws)
        graph, segment, latent = self._graph, self._segment[profile], self._latent
        start = np.zeros((len(graph.state), rates.shape[2]))
        start[latent.entry[:, 0]] = self._profiles[profile].start[:, None]
        return Chain(
            graph=graph,
            segment=segment,
            probability=monthly_steps(
                rates, latent.source, latent.target, graph.source, graph.target
            ),
            start=start,
            entry=np.broadcast_to(latent.entry[:, 0], (len(segment) + 1, len(latent.entry))),
        )

    def rates(self, profile: int, draws: slice) -> np.ndarray:
        """(month, transition, draw): the yearly rates."""
        return self._rates(profile, draws)[self._segment[profile]]

    def _rates(self, profile: int, draws: slice) -> np.ndarray:
        """(segment, transition, draw), under the scenario."""
        rates = self._intensities.at(self._matrix[profile], self._period[profile], draws)
        return self._adjustments.apply(profile, rates)


@cache
def _graph(reach: bytes, state: tuple[int, ...]) -> Graph:
    source, target = np.nonzero(np.frombuffer(reach, dtype=bool).reshape(len(state), -1))
    return Graph(np.array(state), source.copy(), target.copy())


def _outside_the_data(
    posterior: MultiStatePosterior, profiles: Sequence[Profile], covariates: pd.DataFrame
) -> list[str]:
    """Warn of a start far from the data. Running on past them is what projections are for."""
    design, found = posterior.design, []
    spans = {name: (s["low"], s["high"]) for name, s in design.seen.items() if "low" in s}
    starts = {name: covariates[name].to_numpy() for name in covariates if name in spans}
    slack = {name: (spans[name][1] - spans[name][0]) / 2 for name in starts}
    if "age" in spans:
        starts["age"], slack["age"] = np.array([p.age for p in profiles]), 5
    if design.spec.uses_calendar and design.spec.time is not None:
        first, last = posterior.periods
        spans["year"] = tuple(design.spec.time.start([first, last + 1]))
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
