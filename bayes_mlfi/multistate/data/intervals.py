"""Visits as the panel likelihood needs them: sequences of steps, each distinct one kept once.

An *episode* runs from a visit that shows a person's latent state for certain to the next such visit,
or else through the whole history. Its *steps* are pieces of time within one cell. A step may end in
a visit, or in an entry whose moment is known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.pieces import Pieces, cut, running
from bayes_mlfi.multistate.data.row_kinds import HISTORY
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open

ANY = -1  # the record of a step that ends in no visit
_GRAIN = 1e-9  # years. Lengths are rounded to this, so that near ones share a matrix


@dataclass(frozen=True)
class Intervals:
    """The distinct episodes and their steps. Episode e has the steps from ``first[e]`` up to the next."""

    cells: pd.DataFrame  # age, period, other clocks and covariates
    starts: pd.DataFrame  # the distinct ways to begin: the state `recorded`, and the `age`
    first: np.ndarray  # (episode + 1,)
    begin: np.ndarray  # (episode,): a row of `starts`
    weight: np.ndarray  # (episode,): summed over those who share it
    cell: np.ndarray  # (step,)
    length: np.ndarray  # (step,): in years
    entered: np.ndarray  # (step,): a timed entry at its end, as a place in `entries`, or -1
    record: np.ndarray  # (step,): the mask of states recorded at its end
    held: np.ndarray  # (step,): whether the state is known not to have changed within it
    entries: np.ndarray  # masks: each state's, and then each set that a timed entry is to
    timed: np.ndarray  # (state,): whether it cannot be entered unseen
    # One entry for each episode before merging:
    person: np.ndarray
    episode: np.ndarray  # the distinct episode that it was merged into
    unmerged_weight: np.ndarray

    @property
    def is_plain(self) -> bool:
        """Whether no step is `held`, and every timed entry is to one state."""
        return len(self.entries) == len(self.timed) and not self.held.any()


class Legs(NamedTuple):
    """The time between visits in `pieces`, and what is known of each: arrays (piece,) as in `Intervals`."""

    pieces: Pieces
    cells: pd.DataFrame
    entered: np.ndarray  # the mask of a timed entry at its end, or 0
    record: np.ndarray
    held: np.ndarray

    @classmethod
    def of(cls, visits: Visits, spec: Spec) -> "Legs":
        """Cut the time between visits, of which someone must have two."""
        opens, calendar = visits.opens, visits.calendar if spec.uses_calendar else None
        age = visits.age[opens] if visits.age is not None and "age" in spec.variables else None
        pieces, cells = cut_by_covariates(
            visits, spec, opens, visits.time[opens + 1], age, calendar
        )
        after, entry = visits.states[opens + 1], visits.timed_entries(spec)
        entered, record = np.zeros(len(pieces.cell), np.int64), np.full(len(pieces.cell), ANY)
        entered[pieces.last[entry]], record[pieces.last[~entry]] = after[entry], after[~entry]
        held = np.repeat(visits.ends_in(HISTORY), np.diff(pieces.first))
        return cls(pieces, cells, entered, record, held)


def intervals_of(visits: Visits, spec: Spec) -> Intervals:
    """Cut the time between visits into steps, and merge the episodes that are the same."""
    pieces, cells, entered, record, held = Legs.of(visits, spec)
    opens, is_entry, singles = visits.opens, entered > 0, 1 << np.arange(len(spec.states))
    code, entries = pd.factorize(np.r_[singles, entered[is_entry]])
    entered[is_entry], entered[~is_entry] = code[len(singles) :], -1
    grains, before = np.round(pieces.length / _GRAIN).astype(np.int64), visits.states[opens]
    age = visits.age[opens] if visits.age is not None and "age" in spec.variables else None

    certain = ~is_open(before) & LatentStates.of(spec).shown(spec)[first_state(before)]
    begins = np.flatnonzero(certain | np.r_[True, np.diff(opens) > 1])
    # Only a first state that is not certain depends on age.
    years = 0 if age is None else (np.floor(age + TOLERANCE) * ~certain)[begins]
    begin, starts = distinct(pd.DataFrame({"recorded": first_state(before[begins]), "age": years}))
    first = np.r_[pieces.first[begins], len(grains)]
    columns = {"cell": pieces.cell, "length": grains, "entered": entered, "record": record}
    if held.any():
        columns["held"] = held
    episode, example = _merge(begin, first, distinct(pd.DataFrame(columns, copy=False))[0])
    sizes = np.diff(first)[example]
    merged = np.r_[0, np.cumsum(sizes)]
    kept = np.repeat(first[example] - merged[:-1], sizes) + np.arange(sizes.sum())
    weight = np.ones(len(begins)) if visits.weight is None else visits.weight[opens[begins]]
    return Intervals(
        cells=cells,
        starts=starts,
        first=merged,
        begin=begin[example],
        weight=np.bincount(episode, weight),
        cell=pieces.cell[kept],
        length=grains[kept] * _GRAIN,
        entered=entered[kept],
        record=record[kept],
        held=held[kept],
        entries=entries,
        timed=visits.always_timed(spec),
        person=visits.person[opens[begins]],
        episode=episode,
        unmerged_weight=weight,
    )


def cut_by_covariates(
    visits: Visits,
    spec: Spec,
    rows: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray | None,
    calendar: Time | None,
) -> tuple[Pieces, pd.DataFrame]:
    """The pieces from these `rows` to `stop`, and their cells with the covariates filled in."""
    profile, profiles = distinct(visits.covariates.take(rows))
    origins = None if visits.origins is None else visits.origins[rows]
    clocks = [
        one for one in running(spec, visits.time[rows], origins) if one.name in spec.variables
    ]
    pieces = cut(visits.time[rows], stop, age, calendar, profile, clocks)
    covariates = profiles.take(pieces.cells["kind"]).reset_index(drop=True)
    return pieces, pieces.cells.drop(columns="kind").join(covariates)


def _merge(
    begin: np.ndarray, first: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's place among the distinct ones, and an example of each of those.

    They are put in order of their first step, so that neighbours use matrices that lie together.
    """
    sizes, kinds = np.diff(first), steps.max() + 1
    label, used = begin.astype(np.int64), begin.max() + 1
    unfinished = np.arange(len(begin))
    for k in range(sizes.max()):  # episodes that agree up to step k get the same new label
        unfinished = unfinished[sizes[unfinished] > k]
        codes, labels = pd.factorize(
            label[unfinished] * kinds + steps[first[unfinished] + k], sort=True
        )
        label[unfinished] = used + codes
        used += len(labels)
    episode, _ = distinct(pd.DataFrame({"first": steps[first[:-1]], "name": label}, copy=False))
    return episode, np.unique(episode, return_index=True)[1]
