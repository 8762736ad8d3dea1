"""The spells layout: a stay in a state, on one row or on one for each transition that could end it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.clocks import checked_ages
from bayes_mlfi.multistate.data.counts import calendar_for, read_durations
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import DUPLICATES, ZERO_WEIGHTS, Findings
from bayes_mlfi.multistate.data.follow_up import (
    LEFT_OUT,
    LIVED_ON,
    check_some_left,
    tally_set_aside,
)
from bayes_mlfi.multistate.data.layouts.synonyms import has_own
from bayes_mlfi.multistate.data.origins import read_origins
from bayes_mlfi.multistate.data.row_kinds import UNKNOWN_CAUSE, mask_of
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Sheet, first_state, is_open, label, same_code

COLUMNS = ("id", "start", "stop", "from", "to")
_CENSORED = ("0", "cens", "censor", "censored", "censoring")
_ROUNDING = 0.011  # years, by which a rounded length can miss the start of the next stay
_LENGTH_ADVICE = 'If a column has each stay\'s length, give that, as in length = "duration".'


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
    by_length = "stop" not in sheet and has_own(sheet, "length", spec)
    advice = "" if "stop" in sheet else _LENGTH_ADVICE
    sheet.require(("id", "from", "to") if by_length else COLUMNS, "spells need", advice)
    if spec.scheme.sums_over_paths:
        raise InputError(
            f"{sheet.source} holds spells, whose changes are timed exactly, and the "
            f"{spec.likelihood} likelihood is for visits. Set the likelihood to 'exact', or leave "
            "it out."
        )
    profile, profiles = distinct(sheet.covariates(spec.covariates))
    weight = sheet.amounts("weight") if "weight" in sheet else None
    rows = _one_for_each_stay(_parsed(sheet, spec, findings), sheet, profile, findings)
    _check_sequence(rows, sheet, spec, findings)
    every = np.ones(len(rows.start), dtype=bool)
    age = checked_ages(
        sheet, spec, rows.position, rows.person, rows.start, rows.stop, every, findings
    )
    origins = read_origins(sheet, spec, rows.position, rows.person, rows.start, every)
    if spec.data.alive_at_end:
        rows, age = _alive_at_end(rows, age, spec, findings)
    earliest = np.full(len(sheet), rows.stop.max())
    np.minimum.at(earliest, rows.position, rows.start)
    calendar = calendar_for(sheet, spec, earliest)

    instant = rows.stop - rows.start <= TOLERANCE
    findings.note("Stays of no length, whose transitions count: {}.", (instant & rows.moved).sum())
    findings.note(
        "Censored stays of no length, which add nothing: {}.", (instant & ~rows.moved).sum()
    )
    kept, people = ~instant | rows.moved, int(rows.person[-1]) + 1
    check_some_left(rows.start.min(), rows.stop.max(), spec, sheet.source)
    if (until := spec.data.until) is not None:
        late = rows.stop > until + TOLERANCE
        findings.note(LEFT_OUT, late.sum())
        lost = (rows.stop - np.maximum(rows.start, until))[late].sum()
        tally_set_aside(f"after {until:g}", lost, findings)
        kept &= ~late | (rows.start < until - TOLERANCE)
        rows = replace(rows, stop=np.where(late, until, rows.stop), moved=rows.moved & ~late)
    rows, age = rows[kept], None if age is None else age[kept]
    if weight is not None:
        findings.doubt(ZERO_WEIGHTS, sheet, rows.position[weight[rows.position] == 0])
    duration = read_durations(sheet, spec)
    stays = Stays(
        person=rows.person,
        start=rows.start,
        stop=rows.stop,
        age=age,
        state=rows.source,
        transition=np.where(rows.moved, spec.moves[rows.source, rows.target], -1),
        profile=profile[rows.position],
        weight=None if weight is None else weight[rows.position],
        profiles=profiles,
        calendar=calendar,
        entered=None if duration is None else rows.start - duration[rows.position],
        origins=None if origins is None else origins[rows.position],
    )
    return stays, people


def _parsed(sheet: Sheet, spec: Spec, findings: Findings) -> _Rows:
    """The rows in order, with every stay's end known and every move allowed."""
    person, _ = sheet.people()
    start, stop = _spans(sheet, spec, person, findings)
    sheet.refuse(stop < start - TOLERANCE, "the stay stops before it starts. Correct the times.")
    source = sheet.states("from", spec)
    target = _targets(sheet, spec)
    if (code := spec.data.censored) is not None:
        target[same_code(sheet.frame["to"], [code]) & _is_last(person, start)] = -1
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
    stop = _with_open_ends(sheet, start, stop, moved, spec, findings)
    rows = _Rows(
        np.arange(len(sheet)), person, start, np.maximum(stop, start), source, target, moved
    )
    _check_allowed(rows, sheet, spec)
    return _sorted(rows, spec)


def _targets(sheet: Sheet, spec: Spec) -> np.ndarray:
    """The state that each row's ``to`` names, or -1."""
    blanks = (*_CENSORED, *filter(None, [(spec.data.censored or "").casefold()]))
    masks = sheet.state_sets("to", spec, needed=False, blanks=blanks)
    unknown = is_open(masks) & (masks & mask_of(spec.members(spec.living)) == 0)
    sheet.refuse(
        unknown, f"the cause of death is unknown, which spells cannot use. {UNKNOWN_CAUSE}"
    )
    sheet.refuse(is_open(masks), "'to' is a set of states, and must be a single one.")
    return first_state(masks)


def _spans(
    sheet: Sheet, spec: Spec, person: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start and stop in years. The stop of an open stay is NaN."""
    if "stop" in sheet:
        dated = {sheet.frame[name].dtype.kind == "M" for name in ("start", "stop")}
        if len(dated) > 1 and sheet.frame["stop"].notna().any():
            raise InputError(f"{sheet.source}: give 'start' and 'stop' both as dates, or neither.")
        return sheet.years("start", spec.data.unit), times.years_of(sheet, "stop", spec)
    length = times.years_of(sheet, "length", spec)
    if "start" not in sheet:
        findings.note("Stays with no 'start', taken to follow each other: {}.", len(sheet))
        rank = sheet.frame["age"] if "age" in sheet else np.arange(len(sheet))
        lengths = pd.Series(np.nan_to_num(length)).take(np.argsort(np.asarray(rank), kind="stable"))
        start = (lengths.groupby(person[lengths.index]).cumsum() - lengths).sort_index().to_numpy()
        return start, start + length
    times.check_unit_of_lengths(sheet, "start", ["length"], spec)
    by_year = times.holds_calendar_years(sheet, "start")
    start = sheet.years("start", None if by_year else spec.data.unit)
    stop, order = start + length, np.lexsort((length, start, person))
    row, following = order[:-1], order[1:]
    meets = (person[row] == person[following]) & (np.abs(stop[row] - start[following]) < _ROUNDING)
    meets &= start[following] > start[row]
    stop[row[meets]] = start[following[meets]]
    return start, stop


def _is_last(person: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Whether each row is of its person's last stay."""
    return start >= pd.Series(start).groupby(person).transform("max").to_numpy()


def _with_open_ends(
    sheet: Sheet,
    start: np.ndarray,
    stop: np.ndarray,
    moved: np.ndarray,
    spec: Spec,
    findings: Findings,
) -> np.ndarray:
    """The stops, with each stay that is still open running to ``until``."""
    unended = np.isnan(stop)
    if not unended.any():
        return stop
    sheet.present("stop" if "stop" in sheet else "length", moved)
    if spec.data.until is None:
        sheet.refuse(
            unended,
            "the stay has no end. If it was still open when the data were taken, give that time in "
            "years with --until, or as `until` in the model's [data] table. Removing it would "
            "overstate the rates.",
        )
    findings.note("Stays that are still open, and run to `until`: {}.", unended.sum())
    return np.where(unended, np.maximum(start, spec.data.until or 0), stop)


def _check_allowed(rows: _Rows, sheet: Sheet, spec: Spec) -> None:
    """Refuse a move that the model forbids. If nobody is followed after it, it may be no move."""
    bad = rows.moved & (spec.moves[rows.source, rows.target] < 0)
    if not bad.any():
        return
    first = bad.argmax()
    source, target = spec.states[rows.source[first]], spec.states[rows.target[first]]
    alike = bad & (rows.target == rows.target[first])
    if target in spec.living and alike.sum() > 1 and _is_last(rows.person, rows.start)[alike].all():
        sheet.refuse(
            alike,
            f"the model forbids {source} -> {target}, and each such move is on a person's last row. "
            f"{censoring_advice(label(sheet.frame['to'].iloc[first]))} If it is a true move, add it "
            "to the model's transitions.",
        )
    sheet.check_allowed(rows.source, np.where(rows.moved, rows.target, -1), spec)


def censoring_advice(code: str) -> str:
    """How to say that a ``to`` on a last row is no move."""
    return (
        f"If a 'to' of {code} there means that follow-up ended, set censored = \"{code}\" in the "
        "model's [data] table."
    )


def _alive_at_end(
    rows: _Rows, age: np.ndarray | None, spec: Spec, findings: Findings
) -> tuple[_Rows, np.ndarray | None]:
    """The rows and their ages, with a last stay to ``until`` for each survivor who stops before it."""
    left_in, until = np.where(rows.moved, rows.target, rows.source), spec.data.until
    assert until is not None
    last = np.r_[np.diff(rows.person) != 0, True]
    short = last & spec.members(spec.living)[left_in] & (rows.stop < until - TOLERANCE)
    findings.note(LIVED_ON, short.sum())
    source = np.repeat(np.arange(len(short)), 1 + short)
    rows, added = rows[source], np.r_[False, np.diff(source) == 0]
    start = np.where(added, rows.stop, rows.start)
    return replace(
        rows,
        start=start,
        stop=np.where(added, until, rows.stop),
        source=np.where(added, left_in[source], rows.source),
        moved=rows.moved & ~added,
    ), None if age is None else age[source] + (start - rows.start)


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


def _joined(stays: Stays, spec: Spec, by_from: bool) -> Stays:
    """The stays, with each starting where the last ended: as its own ``from`` says, or the last's ``to``."""
    stays = stays.take(np.lexsort((stays.stop, stays.start, stays.person)))
    meets = (np.diff(stays.person) == 0) & (stays.start[1:] - stays.stop[:-1] <= TOLERANCE)
    source = stays.state.copy()
    target = np.where(stays.transition >= 0, spec.ends[1][stays.transition], source)
    before = np.flatnonzero(meets & spec.members(spec.living)[target[:-1]])
    if by_from:
        target[before] = source[before + 1]
    else:  # a stay that is split over rows passes its state on to each
        passes_on = np.zeros(len(source), dtype=bool)
        passes_on[before + 1] = stays.transition[before + 1] < 0
        target = target[np.maximum.accumulate(np.arange(len(source)) * ~passes_on)]
        source[before + 1] = target[before]
    move = np.where(by_from | (stays.transition >= 0), spec.moves[source, target], -1)
    return replace(stays, state=source, transition=move)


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
        Doubt(
            "Stays that start in another state than the one in which the stay before ended: {}. That "
            "change is not counted as a transition. If it happened, give it in the earlier stay's 'to'. "
            "If not, correct the later stay's 'from'.",
            Cure("If each 'from' is right", stays=partial(_joined, by_from=True)),
            Cure("If each 'to' is right", stays=partial(_joined, by_from=False)),
        ),
        sheet,
        rows.position[after[jumps & ~dead]],
    )
    findings.note(
        "Gaps between a person's stays, which add no exposure: {}.", (gap > TOLERANCE).sum()
    )
    tally_set_aside("between stays", gap[gap > TOLERANCE].sum(), findings)
