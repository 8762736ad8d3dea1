"""Stays in a state, and their reduction to events and exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.data.late_reports import Reports
from bayes_mlfi.multistate.data.pieces import (
    FEWER_CELLS,
    INSTANT,
    Pieces,
    Running,
    cut,
    running,
    uncut,
)
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.predictor import bands
from bayes_mlfi.multistate.predictor.clocks import steps_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Stays:
    """Time in one state with one set of covariates. Each array has one entry a stay."""

    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    age: np.ndarray | None  # at the start
    state: np.ndarray
    transition: np.ndarray  # the one that ends the stay, or -1
    profile: np.ndarray  # row of `profiles`
    weight: np.ndarray | None
    profiles: pd.DataFrame
    calendar: Time | None
    held_at: np.ndarray | None = None  # if given, the age and this time hold for the whole stay
    # For durations: when the state was entered, or else first seen, and which of those it is. Until
    # the stays are `dated`, `known` is None, and `entered` is what the table gave, or NaN.
    entered: np.ndarray | None = None
    known: np.ndarray | None = None
    origins: np.ndarray | None = None  # (stay, clock): when each of the model's [clocks] read zero
    reports: Reports | None = None  # it cuts the cells' exposure to a claim, and nothing else

    @property
    def weights(self) -> np.ndarray:
        """`weight`, or ones."""
        return np.ones(len(self.start)) if self.weight is None else self.weight

    def take(self, chosen: np.ndarray) -> "Stays":
        """Some of the stays."""
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


def stays_between(visits: Visits, spec: Spec) -> Stays:
    """The stays that visits imply, with each change at its row (``exact``) or else halfway.

    Panel data get the halfway rule too, as a rough guide for starting values and scales. There a
    change that no one transition explains, or that ends in a set, is left without an event.
    """
    opens = visits.opens
    profile, profiles = distinct(visits.covariates.take(opens))
    states = visits.with_causes_shared(spec)
    source, target = visits.at_ends(first_state(states))
    target = np.where(visits.at_ends(is_open(states))[1], source, target)
    is_dated = spec.timed[target] if visits.kind is None else visits.timed_entries(spec)
    halved = np.flatnonzero((source != target) & ~is_dated & (not spec.scheme.dates_changes))
    # Every interval has a stay. After all of those come the second halves that are spent alive.
    twice = halved[spec.members(spec.living)[target[halved]]]
    row, second = np.r_[opens, opens[twice]], slice(len(opens), None)
    start, stop = visits.time[row], visits.time[1:][row]
    stop[halved] = (start[halved] + stop[halved]) / 2
    age = None if visits.age is None else visits.age[row]
    if age is not None:
        age[second] += stop[twice] - visits.time[row[second]]
    start[second] = stop[twice]
    stays = Stays(
        person=visits.person[row],
        start=start,
        stop=stop,
        age=age,
        state=np.r_[source, target[twice]],
        transition=np.r_[spec.moves[source, target], np.full(len(twice), -1)],
        profile=np.r_[profile, profile[twice]],
        weight=None if visits.weight is None else visits.weight[row],
        profiles=profiles,
        calendar=visits.calendar,
        held_at=None if visits.wave_year is None else visits.wave_year[row],
        entered=None if visits.duration is None else start - visits.duration[row],
        origins=None if visits.origins is None else visits.origins[row],
    )
    kept = (stop - start > TOLERANCE) | (stays.transition >= 0)
    return stays if kept.all() else stays.take(kept)


def held_between_interviews(visits: Visits, spec: Spec) -> Stays:
    """The stays of equation 6 in Sherris and Wei (2019).

    Rates change only at an interview or a transition, and the period is the wave that opened the
    interval. A transition takes the rate at its own time, so it gets a stay of no length there.
    """
    stays = stays_between(visits, spec)
    every, ended = np.arange(len(stays.start)), np.flatnonzero(stays.transition >= 0)
    stays = stays.take(np.r_[every, ended])
    is_event = np.arange(len(stays.start)) >= len(every)
    start = np.where(is_event, stays.stop, stays.start)
    return replace(
        stays,
        start=start,
        age=None if stays.age is None else stays.age + (start - stays.start),
        transition=np.where(is_event, stays.transition, -1),
    )


@dataclass(frozen=True)
class Entries:
    """How each stay's state was entered. A change of covariates starts a row, and no new spell."""

    opening: np.ndarray  # (stay,): the first of the unbroken stays in this state
    before: np.ndarray  # (stay,): the state that it was entered from, or -1 if that was not seen
    is_first: np.ndarray  # (stay,): whether it is the person's first


def entries_of(stays: Stays, spec: Spec, of_sets: bool = False) -> Entries:
    """How each stay's state was entered. The stays must be in order of person and time.

    With `of_sets`, the states that share a clock of duration count as one.
    """
    is_first = np.r_[True, np.diff(stays.person) != 0]
    moved = np.roll(stays.transition >= 0, 1)
    if of_sets:
        clock = spec.stay_clock[stays.state]
        moved &= (clock < 0) | (clock != np.roll(clock, 1))
    left_in = np.where(stays.transition >= 0, spec.ends[1][stays.transition], stays.state)
    follows = ~is_first & (np.roll(left_in, 1) == stays.state)
    follows &= stays.start - np.roll(stays.stop, 1) <= TOLERANCE
    opening = np.maximum.accumulate(np.where(follows & ~moved, 0, np.arange(len(moved))))
    return Entries(opening, np.where(follows, np.roll(stays.state, 1), -1)[opening], is_first)


def dated(stays: Stays, spec: Spec) -> Stays:
    """The stays with `entered` and `known`. A start is known if seen, given or declared to be new."""
    if stays.known is not None:
        return stays
    entries = entries_of(stays, spec, of_sets=True)
    entered, known = stays.start, entries.before >= 0
    if stays.entered is not None:
        given = ~known & ~np.isnan(stays.entered)
        entered, known = np.where(given, stays.entered, entered), known | given
    if spec.duration is not None and spec.duration.first_stay == "new":
        known = known | entries.is_first
    return replace(stays, entered=entered[entries.opening], known=known[entries.opening])


def joined(stays: Stays, spec: Spec) -> Stays:
    """The stays in order of person and time, with each unchanging run of rows joined into one."""
    stays = dated(stays, spec) if spec.times_stays else stays
    stays = stays.take(np.lexsort((stays.start, stays.person)))
    if stays.held_at is not None:
        return stays
    same = (stays.transition[:-1] < 0) & (np.abs(stays.start[1:] - stays.stop[:-1]) <= TOLERANCE)
    for values in (stays.person, stays.state, stays.profile, stays.weights):
        same &= values[1:] == values[:-1]
    if stays.age is not None:
        same &= np.abs(np.diff(stays.start - stays.age)) <= TOLERANCE / 100
    if stays.origins is not None:
        same &= (np.abs(np.diff(stays.origins, axis=0)) <= TOLERANCE / 100).all(axis=1)
    if spec.times_stays:  # in a calibration, each window of a person sets the clock anew
        assert stays.entered is not None
        assert stays.known is not None
        same &= (np.abs(np.diff(stays.entered)) <= TOLERANCE) & ~np.diff(stays.known)
    last = np.r_[~same, True]
    return replace(
        stays.take(np.r_[True, ~same]), stop=stays.stop[last], transition=stays.transition[last]
    )


def split(stays: Stays, times: np.ndarray) -> tuple[Stays, np.ndarray]:
    """Cut each stay at its own rising `times` (stay, cut), of which any may be infinite.

    Also gives the stay that each part came from. An event at a cut ends the part before it.
    """
    inside = (times > stays.start[:, None] + TOLERANCE) & (times < stays.stop[:, None] - TOLERANCE)
    whole, column = np.nonzero(np.column_stack([np.ones(len(times), dtype=bool), inside]))
    parts, goes_on = stays.take(whole), np.r_[column[1:] > 0, False]
    start = np.where(column > 0, times[whole, column - 1], parts.start)
    return replace(
        parts,
        start=start,
        stop=np.where(goes_on, np.roll(start, -1), parts.stop),
        age=None if parts.age is None else parts.age + (start - parts.start),
        transition=np.where(goes_on, -1, parts.transition),
    ), whole


def running_in(stays: Stays, spec: Spec) -> list[Running]:
    """The clocks of `Spec.stepped`, as each stay starts. A duration that is not counted never starts."""
    clocks = running(spec, stays.start, stays.origins)
    if bands.TERM in spec.variables:
        stays = dated(stays, spec)
        counted = bands.banded_states(spec)[stays.state] & stays.known
        years = np.where(counted, stays.start - stays.entered, -np.inf)
        clocks.append(Running(bands.TERM, steps_of(spec, bands.TERM), years))
    return clocks


def in_steps(stays: Stays, spec: Spec) -> Stays:
    """The stays cut wherever one of `Spec.stepped` enters a new step."""
    if stays.held_at is not None:
        return stays
    stays = dated(stays, spec) if spec.times_stays else stays
    for k in range(len(spec.stepped)):
        _, steps, readings = running_in(stays, spec)[k]
        edges = steps.crossed(0, (readings + (stays.stop - stays.start)).max(initial=0))
        if len(edges):
            stays, _ = split(stays, (stays.start - readings)[:, None] + edges)
    return stays


def in_bands(stays: Stays, spec: Spec) -> tuple[Stays, np.ndarray]:
    """The stays cut at the ends of the model's bands of duration, and each part's band.

    Under a term, the band is 0 where the duration is counted, and else says why it is not.
    """
    if not spec.times_stays:
        return stays, np.zeros(len(stays.start), dtype=np.int64)
    stays, banded = dated(stays, spec), bands.banded_states(spec)
    assert stays.entered is not None
    assert stays.known is not None
    if not bands.ends_of(spec):
        band = np.where(stays.known, 0, bands.UNKNOWN)
        return stays, np.where(banded[stays.state], band, bands.UNTIMED)
    ends = np.where(banded[stays.state], stays.entered, np.inf)[:, None] + bands.ends_of(spec)
    stays, _ = split(stays, ends)
    band = bands.band_of(spec, stays.start - stays.entered, stays.known)
    return stays, np.where(banded[stays.state], band, 0)


@dataclass(frozen=True)
class Located:
    """Stays cut into pieces, each at a *place*. A cell is a place and a transition out of it."""

    spec: Spec
    stays: Stays  # cut at the ends of bands; the pieces' spans
    pieces: Pieces  # whose `cell` is a row of `places`
    places: pd.DataFrame  # ``state``, any ``age``, ``period``, clocks and ``band``, and covariates

    @classmethod
    def of(cls, stays: Stays, spec: Spec, without: Sequence[str] = ()) -> "Located":
        """Cut the stays. Places do not tell apart the covariates that they are `without`."""
        stays, band = in_bands(stays, spec)
        profile, profiles = stays.profile, stays.profiles
        if without:
            pooled, profiles = distinct(profiles.drop(columns=list(without)))
            profile = pooled[profile]
        most = -bands.UNTIMED if bands.TERM in spec.variables else len(bands.ends_of(spec))
        shape = (len(profiles), len(spec.states), 2 * most + 1)
        kind = np.ravel_multi_index((profile, stays.state, band + most), shape)
        others = running_in(stays, spec)
        if stays.held_at is None:
            pieces = cut(stays.start, stays.stop, stays.age, stays.calendar, kind, others)
        else:
            period = stays.calendar.period(stays.held_at) if stays.calendar else None
            pieces = uncut(stays.stop - stays.start, stays.age, period, kind, others)
        profile, state, band = np.unravel_index(pieces.cells["kind"].to_numpy(), shape)
        exits = np.bincount(spec.ends[0], minlength=len(spec.states))
        enforce("cells", exits[state].sum(), FEWER_CELLS)
        clocks = pieces.cells.drop(columns="kind").assign(state=state)
        if bands.TERM in spec.variables:
            clocks[bands.TERM] = np.where(band < most, band - most, clocks[bands.TERM])
        elif most:
            clocks["band"] = band - most
        return cls(spec, stays, pieces, clocks.join(profiles.take(profile).reset_index(drop=True)))

    @cached_property
    def exits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's transition and place."""
        transition, place = np.nonzero(
            self.spec.ends[0][:, None] == self.places["state"].to_numpy()
        )
        return transition, place

    def cell_of(self, place: np.ndarray, transition: np.ndarray) -> np.ndarray:
        """The cells of some places and transitions."""
        size = np.int64(len(self.places))
        return np.searchsorted(self.exits[0] * size + self.exits[1], transition * size + place)

    def cells(
        self, ends: np.ndarray | None = None, years: np.ndarray | None = None
    ) -> pd.DataFrame:
        """The cells, with ``events`` and ``exposure``.

        Those are the pieces', unless given each event's place (`ends`) and each place's `years`.
        """
        stays, pieces, (transition, place) = self.stays, self.pieces, self.exits
        ended = np.flatnonzero(stays.transition >= 0)
        if ends is None or years is None:
            ends, years = pieces.cell[pieces.last[ended]], pieces.length
            years = years if stays.weight is None else years * stays.weight[pieces.span]
            years = np.bincount(pieces.cell, years)
        cells = self.places.drop(columns="state").take(place).reset_index(drop=True)
        cells.insert(0, "transition", transition)
        rows = self.cell_of(ends, stays.transition[ended])
        weight = None if stays.weight is None else stays.weight[ended]
        cells["events"] = np.bincount(rows, weight, len(cells)).astype(float)
        cells["exposure"] = years[place]
        if stays.reports is not None:
            share = np.where(
                stays.reports.onsets[transition], self._reported(stays.reports)[place], 1
            )
            cells["exposure"] *= share
        return cells

    def _reported(self, reports: Reports) -> np.ndarray:
        """The share of each place's years whose claims would be on file."""
        stays, pieces = self.stays, self.pieces
        span, stop = pieces.span, pieces.length.cumsum()
        stop += (stays.stop - stop[pieces.last])[span]
        weight = 1.0 if stays.weight is None else stays.weight[span]
        seen, whole = (
            np.bincount(pieces.cell, years * weight)
            for years in (reports.seen(stop, pieces.length), pieces.length)
        )
        return np.maximum(seen / np.where(whole > 0, whole, 1.0), INSTANT)


def count(stays: Stays, spec: Spec) -> pd.DataFrame:
    """The cells: events and exposure by transition, covariates and each clock's step."""
    return Located.of(stays, spec).cells()


def count_by_person(stays: Stays, spec: Spec) -> tuple["csr_array", "csr_array"]:
    """Events and exposure as (person, cell) matrices, whose column sums are those of `count`."""
    from scipy.sparse import csr_array

    at = Located.of(stays, spec)
    stays, pieces, place = at.stays, at.pieces, at.exits[1]
    person, people = pd.factorize(stays.person, sort=True)
    ended, span, weight = np.flatnonzero(stays.transition >= 0), pieces.span, stays.weights
    rows = at.cell_of(pieces.cell[pieces.last[ended]], stays.transition[ended])
    events = csr_array((weight[ended], (person[ended], rows)), shape=(len(people), len(place)))
    years = csr_array((pieces.length * weight[span], (person[span], pieces.cell)))
    return events, years[:, place]
