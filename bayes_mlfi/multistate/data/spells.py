"""The spells layout: a stay in a state, on one row or on one for each transition that could end it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.clocks import checked_ages
from bayes_mlfi.multistate.data.counts import calendar_for, read_durations
from bayes_mlfi.multistate.data.findings import DUPLICATES, ZERO_WEIGHTS, Findings
from bayes_mlfi.multistate.data.follow_up import LEFT_OUT, check_some_left
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Sheet

COLUMNS = ("id", "start", "stop", "from", "to")
MSTATE_NAMES = {"start": "Tstart", "stop": "Tstop"}
_CENSORED = ("0", "cens", "censor", "censored", "censoring")


@dataclass(frozen=True)
class _Rows:
    """Rows of the sheet. Each array has one entry a row."""

    position: np.ndarray  # in the sheet
    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    source: np.ndarray
    target: np.ndarray  # the state that the row names, whether or not it was entered; or -1
    moved: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(values[chosen] for values in vars(self).values()))


def read_spells(sheet: Sheet, spec: Spec, findings: Findings) -> tuple[Stays, int]:
    """The stays that the rows describe, with weights as given, and the number of people."""
    sheet.require(COLUMNS, "spells need")
    if spec.scheme.sums_over_paths:
        raise InputError(
            f"{sheet.source} holds spells, whose changes are timed exactly, and the "
            f"{spec.likelihood} likelihood is for visits. Set the likelihood to 'exact', or leave "
            "it out."
        )
    profile, profiles = distinct(sheet.covariates(spec.covariates))
    weight = sheet.amounts("weight") if "weight" in sheet else None
    rows = _one_for_each_stay(_sorted(_parsed(sheet, spec), spec), sheet, profile, findings)
    _check_sequence(rows, sheet, spec, findings)
    every = np.ones(len(rows.start), dtype=bool)
    age = checked_ages(
        sheet, spec, rows.position, rows.person, rows.start, rows.stop, every, findings
    )
    earliest = np.full(len(sheet), rows.stop.max())
    earliest[rows.position] = rows.start
    calendar = calendar_for(sheet, spec, earliest)

    instant = rows.stop - rows.start <= TOLERANCE
    findings.note("Stays of no length, whose transitions count: {}.", (instant & rows.moved).sum())
    findings.note(
        "Censored stays of no length, which add nothing: {}.", (instant & ~rows.moved).sum()
    )
    kept, people = ~instant | rows.moved, int(rows.person[-1]) + 1
    if (until := spec.data.until) is not None:
        check_some_left(rows.start.min(), spec, sheet.source)
        late = rows.stop > until + TOLERANCE
        findings.note(LEFT_OUT, late.sum())
        kept &= ~late | (rows.start < until - TOLERANCE)
        rows = replace(rows, stop=np.where(late, until, rows.stop), moved=rows.moved & ~late)
    rows = rows[kept]
    if weight is not None:
        findings.doubt(ZERO_WEIGHTS, sheet, rows.position[weight[rows.position] == 0])
    duration = read_durations(sheet, spec)
    stays = Stays(
        person=rows.person,
        start=rows.start,
        stop=rows.stop,
        age=None if age is None else age[kept],
        state=rows.source,
        transition=np.where(rows.moved, spec.moves[rows.source, rows.target], -1),
        profile=profile[rows.position],
        weight=None if weight is None else weight[rows.position],
        profiles=profiles,
        calendar=calendar,
        entered=None if duration is None else rows.start - duration[rows.position],
    )
    return stays, people


def _parsed(sheet: Sheet, spec: Spec) -> _Rows:
    person, _ = sheet.people()
    start, stop = sheet.years("start", spec.data.unit), sheet.years("stop", spec.data.unit)
    if (sheet.frame["start"].dtype.kind == "M") != (sheet.frame["stop"].dtype.kind == "M"):
        raise InputError(f"{sheet.source}: give 'start' and 'stop' both as dates, or neither.")
    sheet.refuse(stop < start - TOLERANCE, "the stay stops before it starts. Correct the times.")
    source = sheet.states("from", spec)
    target = sheet.states("to", spec, needed=False, blanks=_CENSORED)
    sheet.refuse(
        spec.members(spec.absorbing)[source],
        f"the stay comes after the person's death ({', '.join(spec.absorbing)} cannot be left). "
        "Remove the row.",
    )
    moved = (target >= 0) & (target != source)
    if "status" in sheet:
        status = sheet.numbers("status", needed=moved)
        sheet.refuse(
            moved & (status != 0) & (status != 1),
            "'status' should be 1 if the stay ended in the state 'to', and 0 if not. Recode it.",
        )
        moved &= status == 1
    sheet.check_allowed(source, np.where(moved, target, -1), spec)
    return _Rows(
        np.arange(len(sheet)), person, start, np.maximum(stop, start), source, target, moved
    )


def _sorted(rows: _Rows, spec: Spec) -> _Rows:
    """The rows by person and time. Among those of one stay, the one that ends it comes last."""
    step = np.diff(rows.person)
    if ((step > 0) | ((step == 0) & (np.diff(rows.start) > 0))).all():
        return rows
    # Stays of no length at one time: a state that can reach more states comes first.
    rank = -spec.reach.sum(axis=1)[rows.source]
    keys = (rows.target, rows.moved, rows.source, rank, rows.stop, rows.start, rows.person)
    return rows[np.lexsort(keys)]


def _one_for_each_stay(rows: _Rows, sheet: Sheet, profile: np.ndarray, findings: Findings) -> _Rows:
    """Fold ``mstate``'s rows for each possible transition, and drop rows that are repeated."""
    same = np.ones(len(rows.start) - 1, dtype=bool)
    for values in (rows.person, rows.start, rows.stop, rows.source):
        same &= values[1:] == values[:-1]
    later, earlier = np.flatnonzero(same) + 1, np.flatnonzero(same)

    def refuse(bad: np.ndarray, problem: str) -> None:
        sheet.refuse(sheet.flags(rows.position[np.r_[earlier[bad], later[bad]]]), problem)

    repeated = (rows.target[later] == rows.target[earlier]) & (
        rows.moved[later] == rows.moved[earlier]
    )
    refuse(
        ~repeated & (rows.moved[earlier] if "status" in sheet else True),
        "the stays overlap: they have the same times, and end in different ways. Keep one, or "
        "give the others a 'status' of 0.",
    )
    differs = profile[rows.position[later]] != profile[rows.position[earlier]]
    for name in ("age", "weight"):
        if name in sheet:
            codes = pd.factorize(sheet.frame[name])[0]
            differs |= codes[rows.position[later]] != codes[rows.position[earlier]]
    refuse(
        differs,
        "the stays overlap: they have the same times, and differ in age, weight or a covariate. "
        "Make them agree, or keep one. For an effect on one transition, use [formulas].",
    )
    findings.doubt(DUPLICATES, sheet, rows.position[later[repeated]])
    return rows[np.r_[~same, True]]


def _check_sequence(rows: _Rows, sheet: Sheet, spec: Spec, findings: Findings) -> None:
    """Check each of a person's stays against the one before."""
    before = np.flatnonzero(rows.person[1:] == rows.person[:-1])
    after = before + 1
    gap = rows.start[after] - rows.stop[before]
    overlap = gap < -TOLERANCE
    sheet.refuse(
        sheet.flags(rows.position[np.r_[before[overlap], after[overlap]]]),
        "the stays overlap, and a person is in one state at a time. End each stay no later than "
        "the next one starts. If these are different people or policies, give each its own id.",
    )
    left_in = np.where(rows.moved, rows.target, rows.source)[before]
    instant = rows.stop - rows.start <= TOLERANCE
    # The order of two stays of no length at one time is unknown, so neither is held against it.
    tied = np.zeros(len(instant), dtype=bool)
    pairs = before[instant[before] & instant[after] & (gap <= TOLERANCE)]
    tied[pairs] = tied[pairs + 1] = True
    dead = spec.members(spec.absorbing)[left_in]
    last_time = np.maximum.reduceat(rows.stop, np.r_[0, np.flatnonzero(np.diff(rows.person)) + 1])
    goes_on = last_time[rows.person[before]] > rows.stop[before] + TOLERANCE
    died = rows.moved & spec.members(spec.absorbing)[rows.target]
    dies_again = np.bincount(rows.person, died)[rows.person[before]] > 1
    sheet.refuse(
        sheet.flags(rows.position[after[dead & (goes_on | dies_again | ~instant[before])]]),
        "the stay comes after the person's death. Remove it, or correct its times.",
    )
    jumps = (gap <= TOLERANCE) & (rows.source[after] != left_in) & ~tied[before] & ~tied[after]
    findings.doubt(
        "Stays that start in another state than the one in which the stay before ended: {}. That "
        "change is not counted as a transition. To count it, give it in the earlier stay's 'to'.",
        sheet,
        rows.position[after[jumps & ~dead]],
    )
    findings.note(
        "Gaps between a person's stays, which add no exposure: {}.", (gap > TOLERANCE).sum()
    )
