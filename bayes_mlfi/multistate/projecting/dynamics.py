"""The multi-state model's future, as a monthly chain for each profile."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.latent.states import ONWARD
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.projecting import extrapolation
from bayes_mlfi.multistate.projecting.durations import Durations
from bayes_mlfi.multistate.projecting.intensities import Intensities
from bayes_mlfi.multistate.projecting.mixes import Mixes
from bayes_mlfi.multistate.projecting.nodes import Nodes
from bayes_mlfi.multistate.projecting.pasts import Filter
from bayes_mlfi.multistate.projecting.timelines import Timeline, rows_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.coverage import check_reached
from bayes_mlfi.projection.adjustments import Adjustments
from bayes_mlfi.projection.chain import FASTEST, Chain, Profile, Setting
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import OLDEST

_MOST_STEPS = 600_000  # segments times edges: 0.6 GB for a block of draws
_BATCH = 12_000  # steps times edges, and people times nodes, that are held at once for each draw
_PEOPLE = 400  # in a batch
_OUTLASTING = 0.05  # of stays


class MultiStateDynamics:
    """The `Dynamics` of the multi-state family. `Nodes` describes its chains' nodes."""

    def __init__(
        self, posterior: MultiStatePosterior, setting: Setting, profiles: Sequence[Profile]
    ) -> None:
        design = posterior.design
        spec, self._profiles = design.spec, profiles
        self._durations = Durations(design)
        self._nodes = Nodes.of(spec, self._durations.ends)
        _check_durations(spec, profiles)
        calendar = spec.time if spec.uses_calendar else None
        covariates = pd.DataFrame([design.checked(profile.covariates) for profile in profiles])
        steps = {name: design.steps(name) for name in spec.clocks}
        timelines = [Timeline.of(design, setting, one, calendar, steps) for one in profiles]
        self._timelines, sizes = timelines, [len(one.owner) for one in timelines]
        rows, firsts = rows_of(design, timelines, covariates), np.cumsum(sizes)[:-1]
        held = extrapolation.held(design, rows)
        self._rows = rows if spec.uses_age else rows.drop(columns="age")
        kinds, self._shifts = self._durations.shifts(held)
        self._matrix, self._kinds = np.split(design.matrix(held), firsts), np.split(kinds, firsts)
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
        self._latent = None if self._nodes.plain else self._intensities.by_latent_move()
        self.draws = self._intensities.draws
        histories = {one.past.pasts for one in profiles if one.past is not None}
        self._filters = {pasts: Filter(posterior, setting, pasts) for pasts in histories}
        self._adjustments = Adjustments(spec, setting, [t.profile for t in timelines], calendar)
        self.warnings = [
            *self._adjustments.warnings,
            *check_reached(spec, rows, profiles, self._adjustments.replaced),
            *extrapolation.cautions(design, rows, self._adjustments.replaced),
            *posterior.changes.held(profiles),
            *_outside_the_data(posterior, profiles, covariates),
            *self._outlasting(spec, max(map(setting.months, profiles)) / 12),
        ]

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain."""
        return self.chains([profile], draws)[0]

    def chains(self, profiles: Sequence[int], draws: slice) -> list[Chain]:
        """The chains of some profiles of one batch, with one table of steps."""
        nodes = self._nodes
        if not nodes.plain:
            return [one.chain for one in self._mixes(profiles, draws)]
        rates, _, segments, timeline = self._passed(profiles, draws)
        steps = nodes.steps(rates[:, :, None], timeline)
        return [
            Chain(nodes.graph, one, steps, self._start(i, draws)[0], nodes.entries(len(one)))
            for i, one in zip(profiles, segments, strict=True)
        ]

    def batches(self) -> np.ndarray:
        """A number for each profile, the same for some that pass through much the same rates."""
        return self._batches

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The yearly rates, as means over the people in each state: (month, transition, draw)."""
        if self._nodes.plain:
            timeline = self._timelines[profile]
            return timeline.means(self._rates(profile, draws))[timeline.segment]
        (mixes,) = self._mixes([profile], draws)
        if start is not None:
            mixes.start = start
        return mixes.mean_rates()

    def during_a_stay(self, profile: int, months: int) -> np.ndarray:
        """The mean rates as a stay goes on: (month, transition, draw).

        Age and time are held, and nobody returns to the starting state.
        """
        everyone, home = slice(None), int(self._profiles[profile].start.argmax())
        nodes, rates = self._nodes, self._rates(profile, everyone)[:1]
        rates = self._by_move(rates, self._kinds[profile][:1], everyone, [])
        rates[:, (nodes.cell_state[nodes.target] == home) & (nodes.transition != ONWARD)] = 0.0
        past, (shares, _) = partial(self._before, profile, everyone), self._start(profile, everyone)
        return Mixes(nodes, rates, np.zeros(months, int), past, shares, 0.0, home).mean_rates()

    def _start(self, profile: int, draws: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """The chance (state, draw) of each state at the start, and of each latent one given any history."""
        person = self._profiles[profile]
        shares = np.repeat(person.start[:, None], len(range(self.draws)[draws]), 1)
        if person.past is None:
            return shares, None
        seen = self._filters[person.past.pasts].at_last_row(person.past, draws)
        in_state = self._nodes.latent.state == np.arange(len(shares))[:, None]
        return shares if person.starts_anew else in_state @ seen, seen

    def _mixes(self, profiles: Sequence[int], draws: slice) -> list[Mixes]:
        rates, kinds, segments, timeline = self._passed(profiles, draws)
        rates = self._by_move(rates, kinds, draws, self._adjustments.replaced)
        steps, found = self._nodes.steps(rates, timeline), []
        rates = rates if timeline is None else timeline.means(rates)
        for profile, segment in zip(profiles, segments, strict=True):
            person, (shares, seen) = self._profiles[profile], self._start(profile, draws)
            past, home = partial(self._before, profile, draws), int(person.start.argmax())
            start = shares, person.duration or 0.0, home
            found.append(
                Mixes(self._nodes, rates, segment, past, *start, steps, seen, person.starts_anew)
            )
        return found

    def _passed(
        self, profiles: Sequence[int], draws: slice
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], Timeline | None]:
        """The distinct `_rates` that some profiles pass through, their kinds, and each month's segment.

        Where months are in several pieces, a batch has one timeline, which comes last.
        """
        timeline, kind = self._timelines[profiles[0]], self._kinds[profiles[0]]
        if len(profiles) == 1 or timeline.is_split:
            return (
                self._rates(profiles[0], draws),
                kind,
                [timeline.segment] * len(profiles),
                timeline,
            )
        rates, kinds, segments = [], [], []
        place, count = np.full(self._cells[1], -1), 0
        for profile in profiles:
            cells = self._cells[0][profile]
            if len(new := np.flatnonzero(place[cells] < 0)):
                place[cells[new]], count = count + np.arange(len(new)), count + len(new)
                rates.append(self._rates(profile, draws, new))
                kinds.append(self._kinds[profile][new])
            segments.append(place[cells][self._timelines[profile].segment])
        return np.concatenate(rates), np.concatenate(kinds), segments, None

    @cached_property
    def _cells(self) -> tuple[list[np.ndarray], int]:
        """Each profile's pieces, numbered alike where their rates are the same; and how many numbers."""
        ones = np.ones((1, self._nodes.transition.max() + 1, 1))
        scenario = [
            self._adjustments.apply(i, ones.repeat(len(one.owner), 0), segments=one.owner)[..., 0]
            for i, one in enumerate(self._timelines)
        ]
        keys = [distinct(self._rows)[0], *np.concatenate(scenario).T]
        cell, cells = distinct(pd.DataFrame(dict(enumerate(keys))))
        return np.split(cell, np.cumsum([len(one) for one in scenario])[:-1]), len(cells)

    @cached_property
    def _batches(self) -> np.ndarray:
        """Runs of the profiles in order of covariates and birth, each as long as memory allows."""
        batch, graph = np.arange(len(self._profiles)), self._nodes.graph
        if len(batch) == 1:
            return batch

        def place(i: int) -> tuple[tuple[object, ...], float, int]:
            person, one = self._profiles[i], self._timelines[i]
            months = (self._cells[0][i], one.share, one.segment) if one.is_split else ()
            key = (repr(person.covariates), *(array.tobytes() for array in months))
            return key, (person.year or 0) - person.age, i

        cells: set[int] = set()
        first, people, alike = 0, 0, None
        for key, _, profile in sorted(map(place, range(len(batch)))):
            own, starts = set(self._cells[0][profile].tolist()), people * len(graph.state)
            steps = 0 if own <= cells else len(cells | own) * len(graph.source)
            if steps + starts > _BATCH or people == _PEOPLE or key != alike:
                cells, first, people, alike = set(), profile, 0, key
            cells |= own
            batch[profile], people = first, people + 1
        return batch

    def _before(self, profile: int, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """The model's own rates before the start, which no multiplier or outside table changes."""
        matrix, period, segment = self._past[profile]
        rates = self._intensities.at(matrix, period, draws)
        return self._by_move(rates, np.zeros(1, dtype=int), draws, []), segment

    def _by_move(
        self, rates: np.ndarray, kinds: np.ndarray, draws: slice, replaced: list[int]
    ) -> np.ndarray:
        """The rate of each move between cells: (piece, move, class, draw).

        `kinds` are the pieces' among `Durations.shifts`. A rate that an outside table `replaced` is
        the same in every band, phase and class.
        """
        assert self._latent is not None
        nodes, transition = self._nodes, self._nodes.transition
        used, kind = np.unique(kinds, return_inverse=True)
        by_band = self._intensities.by_band(self._durations.columns, self._shifts[used], draws)
        blended = (nodes.blends @ by_band.swapaxes(1, 2))[:, transition, nodes.blend]
        multipliers = blended[:, :, None] * self._latent[:, draws][nodes.latent_move]
        multipliers[:, np.isin(transition, replaced)] = 1.0
        base = np.where((transition == ONWARD)[:, None], 1.0, rates[:, transition])
        by_piece = multipliers[kind] if len(used) > 1 else multipliers
        return np.minimum(base[:, :, None] * by_piece, FASTEST)

    def _rates(
        self, profile: int, draws: slice, pieces: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The yearly rates under the scenario: (piece, transition, draw)."""
        timeline, matrix = self._timelines[profile], self._matrix[profile]
        rates = self._intensities.at(matrix[pieces], timeline.columns["period"][pieces], draws)
        return self._adjustments.apply(profile, rates, segments=timeline.owner[pieces])

    def _outlasting(self, spec: Spec, years: float) -> list[str]:
        """A warning if many stays, in a projection of so many `years`, outlast all those in the data."""
        durations, some = self._durations, slice(0, None, max(self.draws // 16, 1))
        longest = max(profile.duration or 0.0 for profile in self._profiles)
        if not durations.is_held or not durations.ends or years + longest <= durations.ends[-1] + 1:
            return []
        by_band = self._intensities.by_band(
            durations.columns, self._shifts[self._kinds[0][:1]], some
        )
        rates = (by_band[0, :-1] * self._rates(0, some)[0]).mean(axis=-1)
        source, target = (spec.stay_clock[end] for end in spec.ends)
        leaving = np.diff(durations.ends, prepend=0) @ rates * (source != target)
        staying = np.exp(-np.bincount(spec.ends[0], leaving))[spec.ends[0][spec.duration_terms]]
        if staying.max() < _OUTLASTING and longest <= durations.ends[-1]:
            return []
        return [
            f"The data have no duration past the step that starts at {durations.ends[-1]:.3g} years, "
            "and stays can last longer. Its effect is held from then on."
        ]


def _check_durations(spec: Spec, profiles: Sequence[Profile]) -> None:
    for profile in profiles:
        if profile.duration is not None and spec.duration is None and not spec.times_stays:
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

    The latest comes first. Ages and periods go back no further than the data do, and other
    clocks stand as at the start.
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
    clocks = {"age": np.concatenate(ages), "period": np.concatenate(periods)}
    for name, start in spec.clock_starts.items():
        readings = [profile.covariates.get(name, start) for profile in profiles]
        clocks[name] = design.steps(name).at(np.repeat(readings, sizes))
    rows = rows.assign(**clocks)
    matrices = np.split(design.matrix(extrapolation.held(design, rows)), np.cumsum(sizes)[:-1])
    return list(zip(matrices, periods, segments, strict=True))


def _outside_the_data(
    posterior: MultiStatePosterior, profiles: Sequence[Profile], covariates: pd.DataFrame
) -> list[str]:
    """Warn of a start far from the data. Running on past them is what projections are for."""
    if posterior.is_published and posterior.spec.standard:
        return []  # tables alone have no data, and name any cell that they lack
    design, found = posterior.design, []
    spans = {name: (s["low"], s["high"]) for name, s in design.seen.items() if "low" in s}
    starts = {name: covariates[name].to_numpy() for name in covariates if name in spans}
    slack = {name: (spans[name][1] - spans[name][0]) / 2 for name in starts}
    for name in design.spec.clock_starts.keys() & spans.keys():
        zero = design.spec.clock_starts[name]
        starts[name], slack[name] = np.array([p.covariates.get(name, zero) for p in profiles]), 5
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
