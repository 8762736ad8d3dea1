"""One row a person, with a time and a flag for each event, as in R's ``survival`` and ``mstate``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.layouts.layout import Found, Layout, header_among, squeezed
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import Sheet, same_code

ADVICE = (
    "If a row is a person, name each event's time and flag under [data.events], as in "
    'Dead = ["futime", "death"].'
)
_YES, _NO = ("1", "yes", "y"), ("0", "no", "n")
_DEATH = ("death", "dead", "died")
_TIMES = ("{}_time", "{}_date", "time_{}", "date_{}", "time_to_{}", "date_of_{}")
_FLAGS = ("{}", "{}_status", "{}_flag", "{}_event", "status_{}")
_FEW = 5  # people, who can all have had an event by chance
_SLACK = 0.1  # years, by which two ends of follow-up may differ through rounding


@dataclass(frozen=True)
class Events:
    """Each person's events. The arrays are (person, event), and times are in years."""

    states: np.ndarray  # (event,): the state that each enters
    time: np.ndarray  # of the event, or to which it is known not to have happened; or NaN
    happened: np.ndarray


def find_events(headers: Sequence[str], spec: Spec) -> Found:
    """The time and any flag of each event: as ``[data.events]`` names them, or named after its state."""
    found: Found = {}
    for state, columns in spec.data.events.items():
        state = spec.states[spec.index(state, " in [data.events]")]
        found |= dict(zip((_time(state), _flag(state)), columns, strict=False))
    if found:
        return found
    covariates = {squeezed(spec.columns.get(name, name)) for name in spec.covariates}
    free = [header for header in headers if squeezed(header) not in covariates]
    for state in spec.states:
        stems = [state, *(_DEATH if tuple(spec.absorbing) == (state,) else ())]
        if time := header_among(free, (form.format(stem) for stem in stems for form in _TIMES)):
            found[_time(state)] = time
            if flag := header_among(free, (form.format(stem) for stem in stems for form in _FLAGS)):
                found[_flag(state)] = flag
    return found


def read_events(
    sheet: Sheet, spec: Spec, findings: Findings, start: np.ndarray | None = None
) -> Events:
    """The events in a sheet. Times that are off the calendar count from a `start` that is on it."""
    states = [state for state in spec.states if _time(state) in sheet]
    happened = [_happened(sheet, state, spec) for state in states]
    years = _years(sheet, [_time(state) for state in states], spec, findings, start)
    for state, flags, column in zip(states, happened, years.T, strict=True):
        sheet.refuse(
            flags & np.isnan(column),
            f"{state} was entered, and has no time. Fill it in, if only roughly.",
        )
    return Events(np.array([spec.index(one) for one in states]), years, np.column_stack(happened))


def with_ids(sheet: Sheet) -> Sheet:
    """The sheet with an id for each row, which is its number if it had none."""
    if "id" not in sheet:
        return sheet.assign(id=np.arange(1, len(sheet) + 1))
    sheet.refuse(
        sheet.present("id").duplicated(keep=False),
        "the person has more than one row, in a table that has one for each person. Keep one, or "
        "give each its own id.",
    )
    return sheet


def of_the_person(sheet: Sheet, spec: Spec) -> pd.DataFrame:
    """The columns that describe each person, and not their history."""
    events = [name(state) for state in spec.states for name in (_time, _flag)]
    history = [*events, "time", "state", "start", "stop", "from", "to", "status"]
    history += ["events", "exposure"]  # or the rows would pass for counts
    return sheet.frame.drop(columns=history, errors="ignore")


def _time(state: str) -> str:
    return f"time of {state}"


def _flag(state: str) -> str:
    return f"flag of {state}"


def _happened(sheet: Sheet, state: str, spec: Spec) -> np.ndarray:
    """Whether each person entered a state: by its flag, or else by its having a time."""
    if _flag(state) not in sheet:
        dated = times.with_open_ends_blank(sheet, _time(state)).frame[_time(state)].notna()
        if dated.all() and len(dated) > _FEW and not spec.data.events:
            raise InputError(
                f"{sheet.source}: everyone has a time of {state}, and no flag says who entered it. "
                f'Name both under [data.events], as in "{state}" = ["time", "flag"], or if everyone '
                "did, the time alone."
            )
        return dated.to_numpy()
    flag, timed = sheet.frame[_flag(state)], sheet.frame[_time(state)].notna().to_numpy()
    sheet.refuse(
        flag.isna().to_numpy() & timed,
        f"the flag of {state} has no value, beside a time. Fill it in.",
    )
    given = {spec.index(name): columns for name, columns in spec.data.events.items()}
    if codes := given.get(spec.index(state), ())[2:]:
        return same_code(flag, codes)
    sheet.refuse(
        flag.notna().to_numpy() & ~same_code(flag, (*_YES, *_NO)),
        f"the flag of {state} is neither 0 nor 1. Under [data.events], give the code that marks the "
        f'event after its time and flag, as in "{state}" = ["time", "status", 2].',
    )
    return same_code(flag, _YES)


def _years(
    sheet: Sheet, names: list[str], spec: Spec, findings: Findings, start: np.ndarray | None
) -> np.ndarray:
    """Some columns of times, as (person, column) in years."""
    for name in names:
        sheet = times.with_open_ends_blank(sheet, name)
    sheet = times.with_dates(sheet, spec, names, findings)
    columns = []
    for name in names:
        years = times.years_of(sheet, name, spec)
        if start is not None and times.are_calendar(start) and not times.are_calendar(years):
            if "start" in sheet:
                times.check_unit_of_lengths(sheet, "start", [name], spec)
            years = start + years
        columns.append(years)
    return np.column_stack(columns)


def _find(headers: Sequence[str], spec: Spec) -> Found | None:
    long = (spec.columns.get(name, name) for name in ("state", "to", "exposure"))
    if not spec.data.events and header_among(headers, long):  # it lacks some other column
        return None
    return find_events(headers, spec) or None


def _as_spells(sheets: Sequence[Sheet], spec: Spec, findings: Findings) -> Sheet:
    """A stay up to each event in turn, and a last one to the end of follow-up."""
    sheet = with_ids(*sheets)
    start = np.zeros(len(sheet))
    if "start" in sheet:
        sheet.present("start")
        start = times.origins_of(sheet, "start", spec, findings)
    events = read_events(sheet, spec, findings, start)
    if times.are_calendar(events.time.ravel()) and not times.are_calendar(start):
        sheet.require(["start"], "dated events need, for the date of each person's entry")
        raise InputError(f"{sheet.source}: the events are dated, so give 'start' as a date too.")
    first = _first_states(sheet, events, spec)
    end = _ends(sheet, events, start, spec, findings)

    # At one time, a state that can reach more states is entered first.
    rank = np.broadcast_to(-spec.reach.sum(axis=1)[events.states], events.time.shape)
    when = np.where(events.happened, events.time, np.inf)
    order = np.lexsort((rank, when))
    when = np.take_along_axis(when, order, axis=1)
    state = np.column_stack([first, events.states[order]])
    begins = np.maximum(np.column_stack([start, when]), start[:, None])
    stops = np.column_stack([when, np.full(len(sheet), np.inf)])
    moves, dead = np.isfinite(stops), spec.members(spec.absorbing)[state]
    earlier = stops < start[:, None] - TOLERANCE
    sheet.refuse(
        (earlier & np.roll(dead, -1, axis=1)).any(axis=1) | (end < start - TOLERANCE),
        "the history ends before its 'start'. Give every time on the same scale.",
    )
    findings.note(
        "Events before a person's 'start', which give their state then: {}.", earlier.sum()
    )
    person, step = np.nonzero(np.isfinite(begins) & ~earlier & (moves | ~dead))
    names, moved = np.array(spec.states, dtype=object), moves[person, step]
    stop = np.where(moved, stops[person, step], np.maximum(end[person], begins[person, step]))
    spells = replace(sheet, frame=of_the_person(sheet, spec).take(person), codes={}, whole=None)
    columns = {
        "start": times.in_unit(begins[person, step], spec),
        "stop": times.in_unit(stop, spec),
        "from": names[state[person, step]],
        "to": np.where(moved, names[np.roll(state, -1, axis=1)[person, step]], None),
    }
    return _at_entry_only(spells.assign(**columns), person, spec)


def _at_entry_only(sheet: Sheet, person: np.ndarray, spec: Spec) -> Sheet:
    """The rows made from each person's one, with what held only at entry left on the first."""
    later = pd.Series(person).duplicated().to_numpy()
    names = [name for name in ("age", "duration", *spec.clocks) if name in sheet]
    return sheet.assign(**{name: sheet.frame[name].mask(later) for name in names})


def _first_states(sheet: Sheet, events: Events, spec: Spec) -> np.ndarray:
    """Each person's state at entry: as a column gives it, or the only one that no event enters."""
    unnamed = [state for at, state in enumerate(spec.states) if at not in events.states]
    entered = [state for state in unnamed if spec.index(state) in spec.ends[1]]
    origins = [state for state in unnamed if state in spec.living and state not in entered]
    if entered:
        raise InputError(
            f"{sheet.source} has a row for each person, and no time of entry to {listing(entered)}. "
            f'Name its time and flag under [data.events], as in "{entered[0]}" = ["ptime", "pstat"], '
            "or remove the transitions into it."
        )
    if "from" not in sheet and len(origins) == 1:
        return np.full(len(sheet), spec.index(origins[0]))
    sheet.require(["from"], "must give each person's first state")
    return sheet.states("from", spec)


def _ends(
    sheet: Sheet, events: Events, start: np.ndarray, spec: Spec, findings: Findings
) -> np.ndarray:
    """When each person's follow-up ends, or NaN if it is still open."""
    censored = np.where(events.happened, np.nan, events.time)
    entries = np.where(events.happened, events.time, np.nan)
    end, latest = np.fmax.reduce(censored, axis=1), np.fmax.reduce(entries, axis=1)
    if "stop" in sheet:
        end = _years(sheet, ["stop"], spec, findings, start)[:, 0]
        sheet.refuse(
            latest > end + _SLACK,
            "an event comes after the person's 'stop'. Those who had none add no such time at risk, "
            "so take the event away, or make every 'stop' the date to which events are known.",
        )
    # The watch for one event may end because another happened.
    overtaken = (np.abs(censored[:, :, None] - entries[:, None, :]) <= _SLACK).any(axis=2)
    unwatched = ~overtaken & (censored < np.fmax(end, latest)[:, None] - _SLACK)
    for state, rows in zip(events.states, unwatched.T, strict=True):
        findings.doubt(
            f"People who were watched for {spec.states[state]} for less time than for another event, by "
            f"over {_SLACK} years: {{}}. They are taken not to have had it since, which understates its "
            "rate if they may have. If so, give visits under the panel likelihood: one at the end of "
            "that watch, and then a death or a set of states.",
            sheet,
            np.flatnonzero(rows),
        )
    return end


LAYOUT = Layout("one row a person", _find, _as_spells)
