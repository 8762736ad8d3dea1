"""Surveys with a column for each wave, as in ``state_1, state_2``, or with one for the date of death."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.layouts.events import (
    find_events,
    of_the_person,
    read_events,
    with_ids,
)
from bayes_mlfi.multistate.data.layouts.layout import IN_WAVE, Found, Layout
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Sheet, label

_NUMBER = r"(?:wave|w|r|t|v)?[ ._]?(\d+)"


def _find(headers: Sequence[str], spec: Spec) -> Found | None:
    found: Found = {}
    renames = spec.columns | spec.survey.columns
    for name in ("state", "time", "age", "weight", *spec.covariates, *spec.clocks):
        stems = (
            [renames[name]] if name in renames else [name, *(["date"] if name == "time" else [])]
        )
        by_wave = next(filter(None, (_by_wave(headers, stem) for stem in stems)), {})
        if len(by_wave) > 1 and (name != "weight" or spec.survey.weight is not False):
            found |= {f"{name}{IN_WAVE}{wave}": header for wave, header in by_wave.items()}
            found[name] = None
    return found | find_events(headers, spec) if "state" in found else None


def _by_wave(headers: Sequence[str], stem: str) -> dict[int, str]:
    """The headers that are a stem with a wave's number after it or before it, by that number."""
    stem = re.escape(stem)
    pattern = re.compile(rf"{stem}[ ._]?{_NUMBER}|{_NUMBER}[ ._]?{stem}", re.IGNORECASE)
    return {int(m[1] or m[2]): m[0] for m in map(pattern.fullmatch, headers) if m}


def _as_visits(sheets: Sequence[Sheet], spec: Spec, findings: Findings) -> Sheet:
    """A visit for each wave, and a row for each dated event."""
    sheet = with_ids(*sheets)
    split = [str(name).partition(IN_WAVE) for name in sheet.frame]
    waves = sorted(int(wave) for name, _, wave in split if name == "state" and wave)
    if waves[-1] < 100 and (gaps := np.diff(waves)).max() > 50:  # years, as in 96, 98, 00, 02
        waves = np.roll(waves, -1 - gaps.argmax()).tolist()
    varying = list(dict.fromkeys(name for name, _, wave in split if wave and name != "time"))
    fixed = of_the_person(sheet, spec)
    fixed = fixed[[name for name in fixed if IN_WAVE not in str(name)]]
    when = _times(sheet, waves, spec, findings)
    parts = [
        fixed.assign(
            time=time, **{name: _cells(sheet, f"{name}{IN_WAVE}{wave}") for name in varying}
        )
        for wave, time in zip(waves, when.T, strict=True)
    ]
    seen = np.column_stack([part["state"].notna() for part in parts])
    if "age" in fixed:  # one age is that at the first wave
        for part in parts[1:]:
            part["age"] = fixed["age"].to_numpy() + (part["time"].to_numpy() - when[:, 0])
        sheet.refuse(
            np.isnan(when[:, 0]) & seen.any(axis=1),
            "'age' is taken as that at the first wave, which has no time. Give an age for each wave.",
        )
    at_entry = [name for name in spec.clocks if name in fixed]  # as read at the first wave
    parts[1:] = [part.drop(columns=at_entry) for part in parts[1:]]
    fixed = fixed.drop(columns=at_entry)
    if find_events(sheet.headers, spec):
        last = np.fmax.reduce(np.where(seen, when, np.nan), axis=1)
        parts = _with_events(parts, fixed, sheet, (when[:, 0], last), spec, findings)
    frame = pd.concat(parts)
    for name in varying:
        text = name == "state" or spec.data.types.get(name) == "text"
        numbers = pd.to_numeric(frame[name], errors="coerce")
        if text or numbers.count() < frame[name].count():
            numbers = frame[name].map(label, na_action="ignore").astype("str")
        frame[name] = numbers.array
    frame["time"] = times.in_unit(frame["time"].to_numpy(), spec)
    labels = {name: sheet.labels.get(f"{name}{IN_WAVE}{waves[0]}", {}) for name in varying}
    return replace(sheet, frame=frame, labels={**sheet.labels, **labels}, whole=None)


def _cells(sheet: Sheet, name: str) -> np.ndarray:
    """A wave's column, which is blank if the table lacks it."""
    return sheet.frame[name].to_numpy(object) if name in sheet else np.full(len(sheet), None)


def _times(sheet: Sheet, waves: list[int], spec: Spec, findings: Findings) -> np.ndarray:
    """Each person's time (person, wave) in years: from its column, the model, or the wave's name."""
    names = [f"time{IN_WAVE}{wave}" for wave in waves]
    if any(name in sheet for name in names):
        sheet.require(names, "the other waves have")
        sheet = times.with_dates(sheet, spec, names, findings)
        return np.column_stack([times.years_of(sheet, name, spec) for name in names])
    given = np.array(spec.data.wave_times or waves, dtype=float)
    if len(given) != len(waves) or not (spec.data.wave_times or times.are_calendar(given)):
        example = [2004 + 2 * at for at in range(len(waves))]
        raise InputError(
            f"{sheet.source} has states in the waves {listing(map(str, waves))}, and needs a time for "
            f"each. Give them in years in the model's [data] table, as in wave_times = {example}. Or "
            'name their columns under [columns]: time = "seen" reads seen_1, seen_2 and so on.'
        )
    return np.tile(given, (len(sheet), 1))


def _with_events(
    waves: list[pd.DataFrame],
    fixed: pd.DataFrame,
    sheet: Sheet,
    span: tuple[np.ndarray, np.ndarray],
    spec: Spec,
    findings: Findings,
) -> list[pd.DataFrame]:
    """The waves' rows, with one for each death, and for each survivor who is known to have lived on.

    `span` has the times of each person's first wave, and of the last that saw them.
    """
    events = read_events(sheet, spec, findings, span[0])
    if living := [spec.states[at] for at in events.states if spec.states[at] in spec.living]:
        raise InputError(
            f"{sheet.source} has visits, and also a time of entry to {listing(living)}. Beside them, "
            "only a death can be dated. Give a row for each visit and each entry."
        )
    if times.are_calendar(events.time.ravel()) and not times.are_calendar(span[0]):
        raise InputError(f"{sheet.source}: the deaths are dated, so give the waves' dates too.")
    fixed = fixed.drop(columns="age", errors="ignore")
    rows = [
        fixed.assign(time=time, state=spec.states[state])[happened]
        for state, time, happened in zip(
            events.states, events.time.T, events.happened.T, strict=True
        )
    ]
    end = np.fmax.reduce(events.time, axis=1)
    lived_on = ~events.happened.any(axis=1) & (end > span[1] + TOLERANCE)
    return [*waves, *rows, fixed.assign(time=end, state="|".join(spec.living))[lived_on]]


def _find_deaths(headers: Sequence[str], spec: Spec) -> Found | None:
    named = (spec.columns.get(name, name) for name in ("id", "time", "state"))
    is_long = folded(named) <= folded(headers)
    return find_events(headers, spec) if is_long and spec.data.events else None


def _with_deaths(sheets: Sequence[Sheet], spec: Spec, findings: Findings) -> Sheet:
    """Visits, with a row for each death that a column beside them dates."""
    (sheet,) = sheets
    person = sheet.people()[0]
    when = times.years_of(times.with_dates(sheet, spec, ["time"], findings), "time", spec)
    given = sheet.frame[list(find_events(sheet.headers, spec))].groupby(person)
    sheet.refuse(
        (given.transform("nunique") > 1).any(axis=1),
        "the person's rows differ on their death. Give it alike on each, or on only one.",
    )
    latest = pd.Series(np.nan_to_num(when, nan=-np.inf)).groupby(person).idxmax()
    people = replace(sheet, frame=sheet.frame.take(latest.to_numpy())).assign(**given.first())
    first, last = pd.Series(when).groupby(person).agg(["min", "max"]).to_numpy().T
    states = sheet.frame["state"].astype(object).map(label, na_action="ignore")
    visits = of_the_person(sheet, spec).assign(time=when, state=states.array)
    of_a_row = {"obstype", "duration", *spec.clocks} - set(spec.covariates)
    fixed = of_the_person(people, spec).drop(columns=list(of_a_row), errors="ignore")
    frame = pd.concat(_with_events([visits], fixed, people, (first, last), spec, findings))
    frame["time"] = times.in_unit(frame["time"].to_numpy(), spec)
    return replace(sheet, frame=frame, whole=None)


BESIDE_VISITS = Layout("deaths in a column", _find_deaths, _with_deaths)
LAYOUT = Layout("a column for each wave", _find, _as_visits)
