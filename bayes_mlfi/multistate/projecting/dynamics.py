"""The multi-state model's future, as a monthly chain for each profile."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.latent.states import ONWARD
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.bands import first_band
from bayes_mlfi.multistate.projecting import extrapolation
from bayes_mlfi.multistate.projecting.intensities import Intensities
from bayes_mlfi.multistate.projecting.mixes import Mixes
from bayes_mlfi.multistate.projecting.nodes import Nodes
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.coverage import check_reached
from bayes_mlfi.projection.adjustments import Adjustments
from bayes_mlfi.projection.chain import FASTEST, Chain, Profile, Setting
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import OLDEST

_MOST_STEPS = 600_000  # segments times edges: 0.6 GB for a block of draws


class MultiStateDynamics:
    """The `Dynamics` of the multi-state family. `Nodes` describes its chains' nodes."""

    def __init__(
        self, posterior: MultiStatePosterior, setting: Setting, profiles: Sequence[Profile]
    ) -> None:
        design = posterior.design
        spec, self._profiles = design.spec, profiles
        self._nodes = Nodes.of(spec)
        _check_durations(spec, profiles)
        calendar = spec.time if spec.uses_calendar else None
        covariates = pd.DataFrame([design.checked(profile.covariates) for profile in profiles])
        self._segment, ages, periods = zip(
            *(setting.segments(profile, calendar) for profile in profiles), strict=True
        )
        sizes = [len(one) for one in ages]
        rows = covariates.take(np.repeat(np.arange(len(profiles)), sizes))
        rows = rows.assign(
            age=np.concatenate(ages), period=np.concatenate(periods), **first_band(spec)
        )
        self._matrix = np.split(
            design.matrix(extrapolation.held(design, rows)), np.cumsum(sizes)[:-1]
        )
        self._period = periods
        if max(sizes) * len(self._nodes.graph.source) > _MOST_STEPS and self._nodes.top:
            raise InputError(
                f"Following stays month by month up to {self._nodes.top / 24:g} years, where the last "
                "band starts, takes too much memory. Lower max_age (--max-age), project on the period "
                "basis, or fit a model whose last band starts sooner."
            )
        phased = spec.duration is not None and spec.duration.phases
        self._past = _pasts(posterior, setting, profiles, covariates) if phased else []
        first = min([rows["period"].min(), *(period.min() for _, period, _ in self._past)])
        last, reused = rows["period"].max(), len(profiles) > 1
        self._intensities = Intensities(posterior, setting, first, last, reused)
        self._multipliers = (
            None if self._nodes.plain else _multipliers(self._nodes, self._intensities)
        )
        self.draws = self._intensities.draws
        self._adjustments = Adjustments(spec, setting, profiles, calendar)
        self.warnings = [
            *self._adjustments.warnings,
            *check_reached(spec, rows, self._adjustments.replaced),
            *extrapolation.cautions(design, rows, self._adjustments.replaced),
            *_outside_the_data(posterior, profiles, covariates),
        ]

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        nodes, segment = self._nodes, self._segment[profile]
        if not nodes.plain:
            return self._mixes(profile, draws).chain
        steps = nodes.steps(self._rates(profile, draws)[:, :, None])
        start = self._shares(profile, draws)
        return Chain(nodes.graph, segment, steps, start, nodes.entries(len(segment)))

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The yearly rates, as means over the people in each state: (month, transition, draw)."""
        if self._nodes.plain:
            return self._rates(profile, draws)[self._segment[profile]]
        mixes = self._mixes(profile, draws)
        if start is not None:
            mixes.start = start
        return mixes.mean_rates()

    def during_a_stay(self, profile: int, months: int) -> np.ndarray:
        """The mean rates as a stay goes on: (month, transition, draw).

        Age and time are held, and nobody returns to the starting state.
        """
        everyone, home = slice(None), int(self._profiles[profile].start.argmax())
        nodes, rates = self._nodes, self._by_move(self._rates(profile, everyone)[:1], everyone, [])
        rates[:, (nodes.cell_state[nodes.target] == home) & (nodes.transition != ONWARD)] = 0.0
        past, shares = partial(self._before, profile, everyone), self._shares(profile, everyone)
        return Mixes(nodes, rates, np.zeros(months, int), past, shares, 0.0, home).mean_rates()

    def _shares(self, profile: int, draws: slice) -> np.ndarray:
        """The chance of each state at the start: (state, draw)."""
        return np.repeat(self._profiles[profile].start[:, None], len(range(self.draws)[draws]), 1)

    def _mixes(self, profile: int, draws: slice) -> Mixes:
        person = self._profiles[profile]
        return Mixes(
            self._nodes,
            self._by_move(self._rates(profile, draws), draws, self._adjustments.replaced),
            self._segment[profile],
            partial(self._before, profile, draws),
            self._shares(profile, draws),
            person.duration or 0.0,
            int(person.start.argmax()),
        )

    def _before(self, profile: int, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """The model's own rates before the start, which no multiplier or outside table changes."""
        matrix, period, segment = self._past[profile]
        return self._by_move(self._intensities.at(matrix, period, draws), draws, []), segment

    def _by_move(self, rates: np.ndarray, draws: slice, replaced: list[int]) -> np.ndarray:
        """The rate of each move between cells: (segment, move, class, draw).

        A rate that an outside table `replaced` is the same in every band, phase and class.
        """
        assert self._multipliers is not None
        transition = self._nodes.transition
        base = np.where((transition == ONWARD)[:, None], 1.0, rates[:, transition])
        outside = np.isin(transition, replaced)[:, None, None]
        multipliers = np.where(outside, 1.0, self._multipliers[..., draws])
        return np.minimum(base[:, :, None] * multipliers, FASTEST)

    def _rates(self, profile: int, draws: slice) -> np.ndarray:
        """The yearly rates under the scenario: (segment, transition, draw)."""
        rates = self._intensities.at(self._matrix[profile], self._period[profile], draws)
        return self._adjustments.apply(profile, rates)


def _multipliers(nodes: Nodes, intensities: Intensities) -> np.ndarray:
    """What the bands, phases and classes multiply each move's rate by: (move, class, draw)."""
    by_band = intensities.by_band()[: nodes.blends.shape[1], nodes.transition]
    blended = np.einsum("mb,bmd->md", nodes.blends[nodes.blend], by_band)
    return blended[:, None] * intensities.by_latent_move()[nodes.latent_move]


def _check_durations(spec: Spec, profiles: Sequence[Profile]) -> None:
    for profile in profiles:
        if profile.duration is not None and spec.duration is None:
            raise InputError("This model's rates do not depend on duration. Leave it out.")
        if (profile.duration or 0) > profile.age and "age" in spec.variables:
            raise InputError(
                f"The duration, {profile.duration:g}, is more than the age. Give it in years."
            )
        if (profile.duration or 0) > OLDEST:
            raise InputError(
                f"The duration, {profile.duration:g}, is longer than a life. Give it in years."
            )


def _pasts(
    posterior: MultiStatePosterior,
    setting: Setting,
    profiles: Sequence[Profile],
    covariates: pd.DataFrame,
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each profile's design matrix and periods before its start, and each month's segment of them.

    The latest comes first. Ages and periods go back no further than the data do.
    """
    spec, design, found = posterior.spec, posterior.design, []
    for profile in profiles:
        ago = np.arange(1, 12 * max(profile.age, 1) + 1) / 12
        youngest = min(profile.age, design.seen.get("age", {}).get("low", profile.age))
        age = np.floor(np.maximum(profile.age - ago, youngest) + TOLERANCE)
        period = np.ones(len(ago), dtype=int)
        if spec.uses_calendar and spec.time is not None and profile.year is not None:
            period = spec.time.period(profile.year - setting.calendar_years(ago))
            period = period.clip(min(posterior.periods[0], int(spec.time.period(profile.year))))
        new = np.r_[True, (np.diff(age) != 0) | (np.diff(period) != 0)]
        found.append((age[new], period[new], np.cumsum(new) - 1))
    ages, periods, segments = zip(*found, strict=True)
    sizes = [len(one) for one in ages]
    rows = covariates.take(np.repeat(np.arange(len(profiles)), sizes))
    rows = rows.assign(age=np.concatenate(ages), period=np.concatenate(periods))
    matrices = np.split(design.matrix(extrapolation.held(design, rows)), np.cumsum(sizes)[:-1])
    return list(zip(matrices, periods, segments, strict=True))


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
