"""The visits layout: a person seen in a state."""

import json
from dataclasses import dataclass, replace
from itertools import pairwise, permutations

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.clocks import checked_ages
from bayes_mlfi.multistate.data.counts import calendar_for, read_durations
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import DUPLICATES, ZERO_WEIGHTS, Findings
from bayes_mlfi.multistate.data.follow_up import Rows, alive_at_end, check_some_left, visits_until
from bayes_mlfi.multistate.data.hrs.names import WAVE_YEAR
from bayes_mlfi.multistate.data.layouts.synonyms import has_own
from bayes_mlfi.multistate.data.ordering import by_person_and_time
from bayes_mlfi.multistate.data.origins import read_origins
from bayes_mlfi.multistate.data.row_kinds import (
    ENTRY,
    HISTORY,
    UNKNOWN_CAUSE,
    VISIT,
    is_timed_entry,
    mask_of,
    read_kinds,
)
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.spec.states import closure
from bayes_mlfi.tables.sheet import Sheet, first_state, is_open, set_name

COLUMNS = ("id", "time", "state")
ALONE = "alone"  # the tally of living people with a single row
_MANY_ENTRIES = 20
_LONGEST_TIE = 6  # rows at one time whose orders are all tried


@dataclass(frozen=True)
class Visits:
    """Checked rows, in order of person and time. Each array has one entry a row."""

    person: np.ndarray  # position in `ids`
    time: np.ndarray
    age: np.ndarray | None
    states: np.ndarray  # bit masks
    covariates: pd.DataFrame
    weight: np.ndarray | None  # of the interval that the row opens; their mean is one
    ids: pd.Index
    calendar: Time | None
    kind: np.ndarray | None = None  # as in `row_kinds`, where a column says what each row is
    wave_year: np.ndarray | None = None  # only where the period is the survey's wave
    duration: np.ndarray | None = None  # years in the state so far, where rates need them
    origins: np.ndarray | None = None  # (row, clock): when each of the model's [clocks] read zero

    @property
    def opens(self) -> np.ndarray:
        """The rows that the same person's next row follows, so that each opens an interval."""
        return np.flatnonzero(self.person[1:] == self.person[:-1])

    def at_ends(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' `values` at the start and at the end of each interval."""
        opens = self.opens
        return values[opens], values[1:][opens]

    def timed_entries(self, spec: Spec) -> np.ndarray:
        """Whether each interval ends at the very moment at which its last state is entered."""
        kind = None if self.kind is None else self.at_ends(self.kind)[1]
        return is_timed_entry(*self.at_ends(self.states), spec, kind)

    def ends_in(self, kind: int) -> np.ndarray:
        """Whether each interval ends in a row that is declared to be of this kind."""
        if self.kind is None:
            return np.zeros(len(self.opens), dtype=bool)
        return self.at_ends(self.kind)[1] == kind

    def always_timed(self, spec: Spec) -> np.ndarray:
        """Which states (state,) cannot be entered unseen: the model's, less any death that a visit finds."""
        if self.kind is None:
            return spec.timed
        found = np.bitwise_or.reduce(self.at_ends(self.states)[1][self.ends_in(VISIT)])
        was_found = found >> np.arange(len(spec.states)) & 1 > 0
        return spec.timed & ~(was_found & spec.members(spec.absorbing))

    def dated_states(self, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
        """The states (state,) whose entries on file are all dated; and those of which only some are.

        Checks can follow the first as timed events and the rest as found at visits, but not the second.
        """
        if self.kind is None:
            return spec.timed, np.zeros(len(spec.states), dtype=bool)
        (before, after), entry = self.at_ends(self.states), self.timed_entries(spec)
        dated, found = (
            np.bitwise_or.reduce(after[rows]) >> np.arange(len(spec.states)) & 1 > 0
            for rows in (entry, ~entry & (before & after == 0) & ~is_open(after))
        )
        return (spec.timed | dated) & ~found, dated & found

    def with_causes_shared(self, spec: Spec) -> np.ndarray:
        """The `states`, with the deaths of unknown cause dealt out in the shares of the known ones.

        That is for guides and checks. The likelihood sums over the causes.
        """
        dead = np.flatnonzero(self.states & mask_of(spec.members(spec.living)) == 0)
        unknown = dead[is_open(self.states[dead])]
        if not len(unknown):
            return self.states
        states, bits = self.states.copy(), 1 << np.arange(len(spec.states))
        known = (self.states[dead, None] == bits).sum(axis=0) + 0.5
        shares = ((states[unknown, None] & bits > 0) * known).cumsum(axis=1)
        spread = np.arange(1, len(unknown) + 1) * 0.6180339887498949 % 1  # needs no seed
        states[unknown] = bits[(shares <= spread[:, None] * shares[:, -1:]).sum(axis=1)]
        return states

    def take(self, chosen: np.ndarray) -> "Visits":
        """Some of the rows."""
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, covariates=self.covariates[chosen].reset_index(drop=True), **arrays)


def read_visits(sheet: Sheet, spec: Spec, findings: Findings) -> Visits:
    """Sort and check the rows for the model's likelihood. The weights are left as given."""
    sheet.require(COLUMNS, "visits need")
    if spec.likelihood is None:
        raise InputError(
            f"{sheet.source} holds visits, which do not say when a change of state happened. Set "
            "the model's likelihood (or --likelihood): 'exact' if at the time of its row, 'panel' "
            "if at some time since the visit before, or 'midpoint' to put it halfway. Under "
            "'panel', an 'obstype' column can say which for each row."
        )
    person, ids = sheet.people()
    time = sheet.years("time", spec.data.unit)
    states = sheet.state_sets("state", spec, needed=spec.data.blank_state != "alive")
    living = mask_of(spec.members(spec.living))
    states[states == 0] = living
    alive = states & living != 0
    wave_year = sheet.numbers(WAVE_YEAR, alive) if spec.hrs.equation_6 else None
    duration = read_durations(sheet, spec)

    order = _in_order(sheet, person, time, states, spec, findings)
    order = _without_repeated_deaths(order, person, states, alive, findings)
    person, when, states = person[order], time[order], states[order]
    age = checked_ages(sheet, spec, order, person, when, when, alive[order], findings)
    origins = read_origins(sheet, spec, order, person, when, alive[order])
    kind = _kinds(sheet, spec, order, person, states, findings)
    rows = Rows(order, person, when, states, age, kind)
    check_some_left(when.min(), when.max(), spec, sheet.source)
    if spec.data.alive_at_end:
        rows = alive_at_end(rows, spec, findings)
    alone = np.bincount(rows.person)[rows.person] == 1
    findings.tally(ALONE, pd.Series([(alone & (rows.states & living != 0)).sum()]))
    if spec.data.until is not None:
        rows = visits_until(rows, spec, findings)
    order, person, when, states, age, kind = vars(rows).values()
    # A row's covariates and weight hold until the next, so those of a last row are never used.
    opening = order[:-1][(person[1:] == person[:-1]) & alive[order[:-1]]]
    if spec.data.alive_at_end and age is not None:  # someone seen once is now at risk
        sheet.present("age", sheet.flags(np.intersect1d(opening, order[np.isnan(age)])))
    covariates = sheet.covariates(spec.covariates, sheet.flags(opening))
    weight = sheet.amounts("weight", sheet.flags(opening)) if "weight" in sheet else None
    visits = Visits(
        person=person,
        time=when,
        age=age,
        states=states,
        covariates=covariates.take(order).reset_index(drop=True),
        weight=None if weight is None else weight[order],
        ids=ids,
        calendar=calendar_for(sheet, spec, time if wave_year is None else np.fmin(time, wave_year)),
        kind=kind,
        wave_year=None if wave_year is None else wave_year[order],
        duration=None if duration is None else duration[order],
        origins=None if origins is None else origins[order],
    )
    _check_histories(visits, sheet, order, spec)
    _doubt_unseen_entries(visits, spec, findings)

    findings.note("People with a single visit, who have no time at risk: {}.", alone.sum())
    if weight is not None:
        findings.doubt(ZERO_WEIGHTS, sheet, opening[weight[opening] == 0])
    return visits


def _kinds(
    sheet: Sheet,
    spec: Spec,
    order: np.ndarray,
    person: np.ndarray,
    states: np.ndarray,
    findings: Findings,
) -> np.ndarray | None:
    """What kind of observation each of the sorted rows is, if a column says and the likelihood can use it."""
    if not has_own(sheet, "obstype", spec):
        return None
    kind, later = read_kinds(sheet), np.r_[False, np.diff(person) == 0]
    unknown = (kind == 0) & sheet.frame["obstype"].notna().to_numpy()
    if not kind.any():  # the user's own column
        findings.suspect(
            "Rows whose 'obstype' went unused, since none is 1, 2 or 3, or 'visit', 'exact' or "
            "'entry': {}. Recode it if it says which rows are dated.",
            unknown.sum() * spec.scheme.sums_over_paths,
        )
        return None
    kind = kind[order]
    if spec.scheme.sums_over_paths:
        sheet.refuse(
            unknown,
            "'obstype' should be 1 or 'visit' for a state seen at a visit, 2 or 'exact' if the state "
            "before held until this row, and 3 or 'entry' for a dated entry. Recode it, or rename "
            "the column if it means something else.",
        )
        sheet.refuse(
            sheet.flags(order[later & (kind == HISTORY) & bool(spec.misclassified)]),
            "'obstype' says that the state before held until this row, and the model says that it "
            "may have been misclassified. Give the row as a dated entry (3) or as a visit (1).",
        )
        return kind
    changed = later & (states != np.roll(states, 1))
    dated = spec.scheme.dates_changes | spec.timed[first_state(states)]
    findings.alarm(
        Doubt(
            f"Rows whose 'obstype' is not what the {spec.likelihood} likelihood takes them for: {{}}. Set "
            "the likelihood to 'panel', which reads each row as that column says.",
            Cure.of_keys(likelihood="panel"),
        ),
        np.where(changed, (kind > 0) & ((kind == VISIT) == dated), later & (kind == ENTRY)).sum(),
    )
    return None


def _doubt_unseen_entries(visits: Visits, spec: Spec, findings: Findings) -> None:
    """Warn of a living state whose every entry is dated, while the model lets others pass unseen."""
    if visits.kind is None:
        return
    before, after = visits.at_ends(visits.states)
    found = after[(before & after == 0) & ~visits.timed_entries(spec)]
    dated = after[visits.ends_in(ENTRY)]
    for at in np.flatnonzero(spec.members(spec.living) & ~spec.timed):
        if (count := (dated == 1 << at).sum()) >= _MANY_ENTRIES and 1 << at not in found:
            timed = [s for i, s in enumerate(spec.states) if spec.timed[i] or i == at]
            findings.suspect(
                Doubt(
                    f"Entries to {spec.states[at]}, all of which are dated: {{}}. As in msm, others are "
                    "taken to be possible between the rows, unrecorded, which overstates their rate if "
                    f"there were none. In that case set exact_states = {json.dumps(timed)} in the model.",
                    Cure.of_keys(exact_states=timed),
                ),
                count,
            )


def _in_order(
    sheet: Sheet,
    person: np.ndarray,
    time: np.ndarray,
    states: np.ndarray,
    spec: Spec,
    findings: Findings,
) -> np.ndarray:
    """The rows by person and time, less duplicates, with ties in an order that the model allows."""
    order = by_person_and_time(person, time)
    when = time[order]
    tied = np.flatnonzero(when[1:] == when[:-1])
    tied = tied[person[order[tied]] == person[order[tied + 1]]]
    if not tied.size:
        return order
    places = np.flatnonzero(sheet.flags(np.r_[tied, tied + 1]))  # union1d is far slower
    rows, state = order[places], first_state(states)
    # A state that can reach more states comes first. Only recovery leaves a tie after that.
    rank = -spec.reach.sum(axis=1)[state[rows]]
    order[places] = rows = rows[np.lexsort((rows, rank, time[rows], person[rows]))]
    copies = sheet.frame.iloc[rows].assign(state=states[rows]).duplicated().to_numpy()
    findings.doubt(DUPLICATES, sheet, rows[copies])
    return _with_ties_allowed(np.delete(order, places[copies]), person, time, state, spec)


def _without_repeated_deaths(
    order: np.ndarray, person: np.ndarray, states: np.ndarray, alive: np.ndarray, findings: Findings
) -> np.ndarray:
    """The rows less any that repeat a death, as a table with a row for every wave does."""
    dead = np.flatnonzero(~alive[order[:-1]])
    rows, following = order[dead], order[dead + 1]
    again = dead[(person[rows] == person[following]) & (states[rows] == states[following])] + 1
    findings.note("Rows that repeat a person's death, which are set aside: {}.", len(again))
    return np.delete(order, again) if len(again) else order


def _with_ties_allowed(
    order: np.ndarray, person: np.ndarray, time: np.ndarray, state: np.ndarray, spec: Spec
) -> np.ndarray:
    person, time, state = person[order], time[order], state[order]
    allowed = (spec.moves >= 0) | np.eye(len(spec.states), dtype=bool)
    follows = person[1:] == person[:-1]
    tie = np.cumsum(np.r_[True, ~follows | (np.diff(time) > 0)])
    broken = np.flatnonzero(follows & ~allowed[state[:-1], state[1:]])
    suspects = np.unique(tie[np.r_[broken, broken + 1]])
    lows, highs = np.searchsorted(tie, suspects), np.searchsorted(tie, suspects, side="right")
    tied = (highs - lows > 1) & (highs - lows <= _LONGEST_TIE)
    for low, high in zip(lows[tied], highs[tied], strict=True):
        before = [low - 1] if low and follows[low - 1] else []
        after = [high] if high < len(order) and follows[high - 1] else []
        for rows in map(list, permutations(range(low, high))):
            if all(allowed[pair] for pair in pairwise(state[before + rows + after])):
                order[low:high], state[low:high] = order[rows], state[rows]
                break
    return order


def _check_histories(visits: Visits, sheet: Sheet, order: np.ndarray, spec: Spec) -> None:
    def refuse(rows: np.ndarray, problem: str) -> None:
        sheet.refuse(sheet.flags(order[rows]), problem)

    states, opens = visits.states, visits.opens
    before, after = visits.at_ends(states)
    refuse(
        opens[before & mask_of(spec.members(spec.living)) == 0] + 1,
        f"the row comes after the person's death ({', '.join(spec.absorbing)} cannot be left). "
        "Correct its time or the death's: one known only by its year or month falls after the last "
        "visit. If these are different people, give each their own id.",
    )
    unsure = np.flatnonzero(is_open(states))
    living = states[unsure] & mask_of(spec.members(spec.living)) != 0
    if not spec.scheme.sums_over_paths:
        refuse(
            unsure[~living],
            f"the cause of death is unknown, which the {spec.likelihood} likelihood cannot use. "
            f"{UNKNOWN_CAUSE}",
        )
        refuse(
            unsure,
            f"the state is a set, or unknown, which the {spec.likelihood} likelihood cannot use. Set "
            "the likelihood to 'panel'. Leaving such rows out would overstate mortality.",
        )
        source, target = first_state(before), first_state(after)
        bad = (source != target) & (spec.moves[source, target] < 0)
        if bad.any():
            i, j = source[bad][0], target[bad][0]
            cure = "Add it to the model's transitions, or correct the data."
            if spec.reach[i, j]:
                cure += " If two changes fell between visits, set the likelihood to 'panel'."
            refuse(
                opens[(source == i) & (target == j)] + 1,
                f"the model forbids {spec.states[i]} -> {spec.states[j]}. {cure}",
            )
        return

    entered, timed = visits.timed_entries(spec), visits.always_timed(spec)
    timed_deaths = mask_of(timed & spec.members(spec.absorbing))
    refuse(
        opens[visits.ends_in(VISIT) & (before & after == 0) & (after & ~mask_of(timed) == 0)] + 1,
        "'obstype' says that a visit found the state, and exact_states says that every entry to it "
        "is dated. Correct the row, or take the state out of exact_states.",
    )
    refuse(
        opens[is_open(before) & (np.diff(opens, prepend=-2) > 1)],
        "a person's first state must be known, and this is a set. Start at their first known one.",
    )
    refuse(
        np.setdiff1d(unsure[states[unsure] & timed_deaths != 0], opens[entered] + 1),
        "the set includes a death, whose time is taken as exact. If the person is known to have been "
        "alive, leave the death out of the set. If not, remove the row, which says nothing.",
    )
    at_once = visits.time[opens + 1] - visits.time[opens] <= TOLERANCE
    refuse(
        opens[at_once & (before & after == 0) & ~entered] + 1,
        "the person is in two different states at one time. Keep one, or correct the times.",
    )
    impossible, possible = _first_impossible(visits, spec, at_once)
    if impossible.size:
        row = impossible[0]
        refuse(
            impossible[(states[impossible] == states[row]) & (possible == possible[0])],
            f"no path in the model leads from {set_name(possible[0], spec)} to "
            f"{set_name(states[row], spec)} in that time. Add a transition, or correct the data.",
        )


def _first_impossible(
    visits: Visits, spec: Spec, at_once: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that no path reaches, and the states that each of those people could have been in."""
    direct = spec.moves >= 0
    unseen = closure(direct & ~visits.always_timed(spec))
    truly = np.eye(len(spec.states), dtype=bool)  # (recorded, true)
    for true, recorded in spec.errors.values():
        truly[recorded, true] = True
    opens, allowed = visits.opens, _spread(visits.states, truly)
    if spec.first_state == "known":
        firsts = opens[np.diff(opens, prepend=-2) > 1]
        allowed[firsts] = visits.states[firsts]
    known, entry = allowed.copy(), visits.timed_entries(spec)
    held = at_once | visits.ends_in(HISTORY)
    pending = np.ones(len(opens), dtype=bool)
    while pending.any():  # more than once only where sets of states narrow each other
        rows = opens[pending]
        before = known[rows]
        moved = np.where(held[pending], before, _spread(before, unseen))
        now = allowed[rows + 1] & np.where(entry[pending], _spread(moved, direct), moved)
        if (now == 0).any():
            return rows[now == 0] + 1, before[now == 0]
        pending = np.isin(opens, rows[now != known[rows + 1]] + 1)
        known[rows + 1] = now
    return opens[:0], known[:0]


def _spread(masks: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The states that `steps` (state, state) lead to from any state in each mask."""
    reached = np.zeros_like(masks)
    for i, row in enumerate(steps):
        reached |= (masks >> i & 1) * mask_of(row)
    return reached
