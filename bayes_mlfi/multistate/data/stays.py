"""Stays in a state, and their reduction to events and exposure."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.data.pieces import Pieces, cut, uncut
from bayes_mlfi.multistate.data.visits import Visits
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
    start, stop = visits.time[opens], visits.time[opens + 1]
    source, seen = first_state(visits.states[opens]), visits.states[opens + 1]
    target = np.where(is_open(seen), source, first_state(seen))
    transition = spec.moves[source, target]
    halfway = (source != target) & ~spec.timed[target] & (spec.likelihood != "exact")
    change = np.where(halfway, (start + stop) / 2, stop)

    rest = np.flatnonzero(halfway & spec.members(spec.living)[target])
    interval = np.r_[np.arange(len(opens)), rest]
    starts, stops = np.r_[start, change[rest]], np.r_[change, stop[rest]]
    states, transitions = np.r_[source, target[rest]], np.r_[transition, np.full(len(rest), -1)]
    kept = (stops - starts > TOLERANCE) | (transitions >= 0)
    interval, starts = interval[kept], starts[kept]
    row = opens[interval]
    profile, profiles = distinct(visits.covariates.take(opens))
    return Stays(
        person=visits.person[row],
        start=starts,
        stop=stops[kept],
        age=None if visits.age is None else visits.age[row] + (starts - visits.time[row]),
        state=states[kept],
        transition=transitions[kept],
        profile=profile[interval],
        weight=None if visits.weight is None else visits.weight[row],
        profiles=profiles,
        calendar=visits.calendar,
        held_at=None if visits.wave_year is None else visits.wave_year[row],
    )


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


def count(stays: Stays, spec: Spec) -> pd.DataFrame:
    """The cells: events and exposure by transition, covariates, age and period."""
    pieces, cells, place, row_of = _locate(stays, spec)
    weight = np.ones(len(stays.start)) if stays.weight is None else stays.weight
    years = pieces.length if stays.weight is None else pieces.length * weight[pieces.span]
    ended = np.flatnonzero(stays.transition >= 0)
    rows = row_of[pieces.cell[pieces.last[ended]], stays.transition[ended]]
    cells["events"] = np.bincount(rows, weight[ended], minlength=len(cells)).astype(float)
    cells["exposure"] = np.bincount(pieces.cell, years)[place]
    return cells


def count_by_person(stays: Stays, spec: Spec) -> tuple["csr_array", "csr_array"]:
    """Events and exposure as (person, cell) matrices, whose column sums are those of `count`."""
    from scipy.sparse import csr_array

    pieces, cells, place, row_of = _locate(stays, spec)
    weight = np.ones(len(stays.start)) if stays.weight is None else stays.weight
    person, people = pd.factorize(stays.person, sort=True)
    ended, span = np.flatnonzero(stays.transition >= 0), pieces.span
    rows = row_of[pieces.cell[pieces.last[ended]], stays.transition[ended]]
    events = csr_array((weight[ended], (person[ended], rows)), shape=(len(people), len(cells)))
    years = csr_array((pieces.length * weight[span], (person[span], pieces.cell)))
    return events, years[:, place]


def _locate(stays: Stays, spec: Spec) -> tuple[Pieces, pd.DataFrame, np.ndarray, np.ndarray]:
    """Cut the stays, and repeat each of the pieces' cells for every transition out of its state.

    Gives the pieces, the cells, each cell's place among the pieces' cells, and the reverse of
    that as (place, transition).
    """
    kind = stays.profile * len(spec.states) + stays.state
    if stays.held_at is None:
        pieces = cut(stays.start, stays.stop, stays.age, stays.calendar, kind)
    else:
        period = stays.calendar.period(stays.held_at) if stays.calendar else None
        pieces = uncut(stays.stop - stays.start, stays.age, period, kind)
    profile, state = np.divmod(pieces.cells["kind"].to_numpy(), len(spec.states))
    source = spec.ends[0]
    enforce(
        "cells",
        np.bincount(source, minlength=len(spec.states))[state].sum(),
        "Round the continuous covariates, or use longer periods.",
    )
    transition, place = np.nonzero(source[:, None] == state)
    row_of = np.zeros((len(state), len(source)), dtype=np.int32)
    row_of[place, transition] = np.arange(len(place))
    clocks = pieces.cells.drop(columns="kind").take(place).reset_index(drop=True)
    covariates = stays.profiles.take(profile[place]).reset_index(drop=True)
    cells = pd.concat([pd.DataFrame({"transition": transition}), clocks, covariates], axis=1)
    return pieces, cells, place, row_of
