"""Observed against expected events, broken down in every way that the data allow.

Each person's events, less those that the fit expects from their past, have mean zero in any group that
was known beforehand. That holds under every likelihood, so one test serves them all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.checks.memory.in_stays import expected_sizes
from bayes_mlfi.multistate.checks.sampled import (
    first_times,
    keeps_only_changes,
    some_people,
    survival_only,
)
from bayes_mlfi.multistate.checks.spare_columns import spare_columns
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.row_kinds import HISTORY
from bayes_mlfi.multistate.data.stays import Stays, joined, split
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.likelihoods.by_stay.parts import Parts
from bayes_mlfi.multistate.likelihoods.panel.pairs import records_and_returns
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.sheet import first_state, is_open, label

type Array = np.ndarray
type Kind = Literal["age", "time", "entry", "used", "unused"]

_GROUPS = {"age": 24, "time": 30, "entry": 30, "used": 10, "unused": 10}  # the most, of a number
_SINCE_ENTRY = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50])  # years
_MOST_PIECES, _MOST_VISITS = 400_000, 100_000
_MOST_DISPERSION = 0.5  # a larger one is a symptom of misfit, and must not excuse it
_SUMS = ("transition", "events", "exposure", "expected")


@dataclass(frozen=True)
class Breakdown:
    """Events by the groups of one column. The three totals are each (transition, group)."""

    column: str
    kind: Kind
    low: Array  # (group,): its least value, or its level
    high: Array | None  # (group,): its greatest value. Levels have no order, and so have none
    observed: Array
    expected: Array
    variance: Array


@dataclass(frozen=True)
class Residuals:
    """Observed and expected events, in a row for each unit and each transition open to it."""

    transitions: int
    unit: Array
    transition: Array
    observed: Array
    expected: Array
    variance: Array

    @classmethod
    def of(cls, observed: Array, expected: Array, variance: Array) -> "Residuals":
        """From arrays of (unit, transition)."""
        at = np.nonzero((expected > 0) | (observed > 0))
        return cls(observed.shape[1], at[0], at[1], observed[at], expected[at], variance[at])

    def sums(self, group: Array, groups: int) -> list[Array]:
        """The three totals (transition, group), given each unit's `group`, or -1 for none."""
        place = self.transition * (groups + 1) + group[self.unit] + 1
        return [
            np.bincount(place, one, self.transitions * (groups + 1)).reshape(-1, groups + 1)[:, 1:]
            for one in (self.observed, self.expected, self.variance)
        ]

    def pooled(self, group: Array, groups: int) -> "Residuals":
        """The same events, with each group as a unit."""
        return Residuals.of(*(one.T for one in self.sums(group, groups)))

    def by(self, column: str, kind: Kind, values: Any) -> Iterator[Breakdown]:
        """The breakdown by each unit's value, unless all have the same.

        Many numbers are grouped by their share of the expected events. The two extremes stay apart,
        since that is where open bands and codes lie.
        """
        values = pd.Series(values)
        ordered = values.dtype.kind in "iuf"
        if not ordered:
            values = values.astype(object).map(label, na_action="ignore").fillna("blank")
        group, found = pd.factorize(values, sort=True)
        low = high = found.to_numpy()
        if ordered and len(found) > _GROUPS[kind]:
            size = np.bincount(group[self.unit] + 1, self.expected, len(found) + 1)[1:]
            part = np.floor(_GROUPS[kind] * (size.cumsum() - size / 2) / size.sum())
            part[0], part[-1] = -1, _GROUPS[kind] + 1
            _, first, part = np.unique(part, return_index=True, return_inverse=True)
            group = np.where(group < 0, -1, part[group])
            low, high = low[first], high[np.r_[first[1:], 0] - 1]
        if len(low) > 1:
            yield Breakdown(
                column, kind, low, high if ordered else None, *self.sums(group, len(low))
            )


def breakdowns(
    predictor: Predictor, data: Dataset, totals: pd.DataFrame, draws: Draws
) -> tuple[list[Array], list[Breakdown]]:
    """The three totals (transition,) over all, and every breakdown. `totals` are the fit's cells."""
    spec, data = predictor.spec, some_people(data, _share_to_test(data))
    spare = spare_columns(spec, data)
    if data.scheme.sums_over_paths and data.visits is not None:
        visits = data.visits
        if keeps_only_changes(visits, spec):
            visits = survival_only(visits, spec)
        residuals = _of_visits(predictor, visits, draws)
        found = [*_by_visit(spec, visits, residuals)]
        found += _by_person(residuals, visits.person[visits.opens], spare)
    else:
        residuals = _of_cells(spec, totals, draws, data.inflation)
        found = [*_by_cell(spec, totals, residuals)]
        if data.stays is not None:
            found += _by_stay(predictor, data, totals, draws, spare)
        elif len(spare) == len(totals):
            for name in spare:
                is_time = name == "year" and spare[name].dtype.kind in "iuf"
                found += residuals.by(str(name), "time" if is_time else "unused", spare[name])
    everything = np.zeros(residuals.unit.max() + 1, dtype=int)
    return [one[:, 0] for one in residuals.sums(everything, 1)], found


def _share_to_test(data: Dataset) -> float:
    """The share of the people whose visits, or whose pieces of exposure, are few enough."""
    if data.scheme.sums_over_paths and data.visits is not None:
        return _MOST_VISITS / len(data.visits.time)
    if data.stays is None:
        return 1.0
    return _MOST_PIECES / (2.5 * (data.stays.stop - data.stays.start).sum() + len(data.stays.start))


def _of_cells(spec: Spec, totals: pd.DataFrame, draws: Draws, inflation: float) -> Residuals:
    transition, observed, _, expected = (totals[name].to_numpy() for name in _SUMS)
    variance = inflation * expected + _extra_variance(spec, draws)[transition] * expected**2
    rows = np.arange(len(totals))
    return Residuals(len(spec.transitions), rows, transition, observed, expected, variance)


def _extra_variance(spec: Spec, draws: Draws) -> Array:
    """Each transition's squared dispersion under negative binomial noise, and otherwise zero."""
    if "dispersion" not in draws:
        return np.zeros(len(spec.transitions))
    return np.minimum(draws["dispersion"].mean(axis=0), _MOST_DISPERSION) ** 2


def _by_cell(spec: Spec, totals: pd.DataFrame, residuals: Residuals) -> Iterator[Breakdown]:
    totals = bands.named(spec, totals)
    if "period" in totals and spec.time is not None:
        totals = totals.assign(year=spec.time.start(totals["period"])).drop(columns="period")
    for name in totals.columns.difference(list(_SUMS), sort=False):
        kind: Kind = "age" if name == "age" else "time" if name == "year" else "used"
        yield from residuals.by(name, kind, totals[name])


def _by_stay(
    predictor: Predictor, data: Dataset, totals: pd.DataFrame, draws: Draws, spare: pd.DataFrame
) -> Iterator[Breakdown]:
    """The breakdowns that the fit's cells are too coarse for."""
    spec, stays = predictor.spec, data.stays
    assert stays is not None
    # Halfway points crowd at some times and shun others, which says nothing of the rates.
    dated = data.scheme.dates_changes
    stays = joined(stays, spec)
    if dated:
        entry = first_times(stays.person, stays.start)
        cuts = _cuts_since_entry(stays, entry)
        if "period" not in totals and np.ptp(entry) > TOLERANCE:
            stays = replace(stays, calendar=_stretches(stays.start.min(), stays.stop.max()))
        stays, _ = split(stays, entry[:, None] + cuts)
    parts = Parts.of(predictor, stays)
    stays, pieces = parts.at.stays, parts.at.pieces
    # A unit is a stay's time within one period.
    period = parts.period[pieces.cell]
    opens = np.r_[True, (np.diff(pieces.span) != 0) | (np.diff(period) != 0)]
    unit, span = opens.cumsum() - 1, pieces.span[opens]
    sizes = expected_sizes(predictor, parts, draws, unit)
    observed, ended = np.zeros(sizes[:, 0].T.shape), np.flatnonzero(stays.transition >= 0)
    observed[unit[pieces.last[ended]], stays.transition[ended]] = stays.weights[ended]
    residuals = Residuals.of(observed, sizes[:, 0].T, sizes[:, 1].T)
    if dated:
        since = (stays.start - first_times(stays.person, stays.start))[span]
        yield from _by_entry(residuals, since, cuts)
        if "period" not in totals and stays.calendar is not None:
            yield from residuals.by("time", "time", stays.calendar.start(period[opens] + 1))
    if lost := [name for name in spec.covariates if name not in totals]:
        used, profile = np.unique(stays.profile[span], return_inverse=True)
        by_profile = residuals.pooled(profile, len(used))
        for name in lost:
            yield from by_profile.by(name, "used", stays.profiles[name].array[used])
    yield from _by_person(residuals, stays.person[span], spare)


def _cuts_since_entry(stays: Stays, entry: Array) -> Array:
    """Round times since entry, less those that would part coarsely dated events from their exposure."""
    times = (stays.stop - entry)[stays.transition >= 0].round(4)
    grid = np.unique(times[times > 0])
    shortest = grid[0] if 0 < len(grid) < len(times) / 2 else 0.0
    shortest *= 2 if (times == 0).any() else 1  # they were rounded, so the first step is a half
    longest = (stays.stop - entry).max()
    return _SINCE_ENTRY[(shortest - 0.01 < _SINCE_ENTRY) & (longest > _SINCE_ENTRY)]


def _stretches(first: float, last: float) -> Time:
    """Periods for a model that has none: years, or as many as keep them few."""
    step = np.ceil((last - first) / _GROUPS["time"]) if last - first > 3 else 0.25
    return Time(origin=np.floor(first), step=step)


def _by_entry(residuals: Residuals, since: Array, cuts: Array) -> Iterator[Breakdown]:
    edges = np.r_[0, cuts, np.inf]
    band = np.searchsorted(edges, since + TOLERANCE) - 1
    for found in residuals.by("time since entry", "entry", band):
        yield replace(found, low=edges[found.low], high=np.r_[edges[found.low[1:]], np.inf])


def _by_person(residuals: Residuals, person: Array, spare: pd.DataFrame) -> Iterator[Breakdown]:
    if spare.empty:
        return
    people, place = np.unique(person, return_inverse=True)
    residuals, spare = residuals.pooled(place, len(people)), spare.reindex(people)
    for name in spare:
        yield from residuals.by(str(name), "unused", spare[name].array)


def _of_visits(predictor: Predictor, visits: Visits, draws: Draws) -> Residuals:
    """A unit for each interval between visits. A pair of states stands for the transition between them.

    A timed entry, such as a death, is held against its hazard over the time at risk. Any other state is
    held against its chance at the next visit, given no such entry. So no visit need be imputed.
    """
    spec, opens = predictor.spec, visits.opens
    chances, returns = records_and_returns(predictor, visits, draws, imputed=False)
    chances, returns = chances.clip(0, 1), returns[:, None] * (visits.kind is not None)
    before, after = visits.at_ends(visits.states)
    states = np.arange(len(spec.states))
    entered, possible = visits.timed_entries(spec), after[:, None] >> states & 1
    dated, mixed = visits.dated_states(spec)
    timed = dated & (before[:, None] >> states & 1 == 0)
    risk = ((chances * timed).sum(axis=1, keepdims=True) + returns).clip(1e-300, 1 - 1e-12)
    hazard = -np.log1p(-risk) * chances / risk
    found = (chances * ~timed / (1 - risk)).clip(0, 1) * ~entered[:, None]
    # A record that is a set is shared among its states as the model expects.
    expected = np.where(timed, hazard, found)
    observed = possible * np.maximum(expected, 1e-300)
    observed *= (timed == entered[:, None]) / observed.sum(axis=1, keepdims=True)
    variance = np.where(timed, hazard, found * (1 - found))
    source, target = spec.ends
    weight = np.ones(len(opens)) if visits.weight is None else visits.weight[opens]
    weight = (weight * ~is_open(before))[:, None] * (first_state(before)[:, None] == source)
    if mixed.any():  # neither form suits a state that is dated on only some rows
        judged = weight * ~mixed[target] * ~visits.ends_in(HISTORY)[:, None]
        weight = judged if judged.any() else weight
    return Residuals.of(
        weight * observed[:, target], weight * expected[:, target], weight**2 * variance[:, target]
    )


def _by_visit(spec: Spec, visits: Visits, residuals: Residuals) -> Iterator[Breakdown]:
    """The breakdowns by what was known at the visit that opens each interval."""
    opens, entry = visits.opens, first_times(visits.person, visits.time)
    time = visits.time[opens]
    if visits.age is not None:
        yield from residuals.by("age", "age", np.floor(visits.age[opens] + TOLERANCE))
    if visits.calendar is not None or np.ptp(entry) > TOLERANCE:
        calendar = visits.calendar or _stretches(time.min(), time.max())
        name = "time" if visits.calendar is None else "year"
        yield from residuals.by(name, "time", calendar.start(calendar.period(time)))
    yield from _by_entry(residuals, time - entry[opens], _SINCE_ENTRY)
    for name in spec.covariates:
        yield from residuals.by(name, "used", visits.covariates[name].array[opens])
