"""The counts layout: a transition's events and person-years in a cell.

Every layout ends as such a table of *cells*: ``transition`` (by position), ``age`` and ``period``
where they are known, any other clocks and ``band`` of duration, the covariates, ``events`` and ``exposure``.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.data.ages import BAND_ENDS, ages_of_counts, is_category, without_totals
from bayes_mlfi.multistate.data.exposures import GIVEN, YEAR
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.follow_up import LEFT_OUT, TOO_EARLY
from bayes_mlfi.multistate.data.origins import read_readings
from bayes_mlfi.multistate.predictor.bands import UNKNOWN, UNTIMED, band_of, banded_states, ends_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.sheet import PER_YEAR, Sheet, label

COLUMNS = ("from", "to", "events", "exposure")


def read_counts(sheet: Sheet, spec: Spec, findings: Findings) -> pd.DataFrame:
    """The cells as they were given, less the empty ones."""
    sheet = _with_implied_states(sheet, spec)
    sheet.require(COLUMNS, "counts need")
    sheet = without_totals(sheet, spec, findings)
    if spec.scheme.sums_over_paths:
        raise InputError(
            f"{sheet.source} holds counts, and the {spec.likelihood} likelihood needs visits."
        )
    enforce("cells", len(sheet), "Add up the rows that share their covariates.")
    source, target = sheet.states("from", spec), sheet.states("to", spec)
    sheet.check_allowed(source, target, spec)
    cells = {"transition": spec.moves[source, target]}
    if "age" in spec.variables:
        sheet.require(["age"], "the model's formula uses")
    if "age" in sheet and ("age" in spec.variables or sheet.frame["age"].dtype.kind in "iuf"):
        cells["age"], *ends = ages_of_counts(sheet, spec, target, findings)
        if is_category(spec):
            cells |= dict(zip(BAND_ENDS, ends, strict=True))
    if spec.data.codes:
        cells |= {GIVEN[name]: _spellings(sheet.frame[name]) for name in GIVEN if name in sheet}
    if spec.uses_calendar:
        sheet.require(["year"], "rates that move with calendar time need")
    if "year" in sheet and spec.time is not None:
        cells["year"] = sheet.years("year", None)
        if calendar := calendar_for(sheet, spec, cells["year"]):
            cells["period"] = calendar.period(cells["year"])
    elif "year" in sheet:
        cells[YEAR] = _spellings(sheet.frame["year"])
    for name, kind in spec.clocks.items():
        cells[name] = read_readings(sheet, spec, name)
        if kind == "anniversaries":
            cells[name] = np.floor(cells[name] + TOLERANCE)
    if spec.times_stays:
        cells["band" if ends_of(spec) else "duration"] = _durations(sheet, spec, source, findings)

    events, exposure = sheet.amounts("events"), sheet.amounts("exposure")
    exposure = exposure / PER_YEAR[spec.data.unit or "years"]
    sheet.refuse(
        (events > 0) & (exposure == 0),
        "there are events but no exposure. Give the person-years at risk, or merge the cell with "
        "its neighbour.",
    )
    table = pd.DataFrame(cells).join(sheet.covariates(spec.covariates))
    table = table.assign(events=events, exposure=exposure)
    findings.note(
        "Rows with no exposure and no events, which add nothing: {}.", (exposure == 0).sum()
    )
    findings.note(
        "Rows whose events are not whole numbers, used as given: {}.", (events % 1 > 0).sum()
    )
    if "weight" in sheet:
        findings.note("Rows with a 'weight', which counts do not use: {}.", len(sheet))
    findings.doubt(
        "Duplicate rows, the same in every column, whose events and exposure are counted again: "
        "{}. Remove any that were repeated by mistake.",
        sheet,
        _repeated(sheet, table),
    )
    kept = exposure > 0
    return table[kept & _in_window(sheet, spec, findings)].reset_index(drop=True)


def _spellings(column: pd.Series) -> np.ndarray:
    codes, spellings = pd.factorize(column)
    return np.array([*(label(one).casefold() for one in spellings), ""])[codes]


def _with_implied_states(sheet: Sheet, spec: Spec) -> Sheet:
    """The sheet with ``from`` or ``to`` filled in, if it lacks one that the model leaves no doubt of."""
    for name, ends in zip(("from", "to"), spec.ends, strict=True):
        if name not in sheet and len(set(ends)) == 1:
            sheet = sheet.assign(**{name: spec.states[ends[0]]})
    return sheet


def _in_window(sheet: Sheet, spec: Spec, findings: Findings) -> np.ndarray | bool:
    """Whether each row's year lies from ``since`` up to ``until``."""
    since, until = spec.data.since, spec.data.until
    if since is None and until is None:
        return True
    sheet.require(["year"], "a start or an end to follow-up needs")
    year = sheet.years("year", None) + TOLERANCE
    late, early = year >= (np.inf if until is None else until), year < (since or -np.inf)
    sheet.refuse(late & late.all(), "every year is past `until`. Give a later calendar year.")
    sheet.refuse(early & early.all(), "every year is before `since`. Give an earlier one.")
    findings.note(LEFT_OUT, late.sum())
    findings.note(TOO_EARLY, early.sum())
    return ~late & ~early


def read_durations(sheet: Sheet, spec: Spec) -> np.ndarray | None:
    """Each row's years already spent in its state, or NaN. None if the model has no use for them."""
    if not spec.times_stays or "duration" not in sheet:
        return None
    return sheet.amounts("duration", needed=False) / PER_YEAR[spec.data.unit or "years"]


def _durations(sheet: Sheet, spec: Spec, source: np.ndarray, findings: Findings) -> np.ndarray:
    """Each row's band, or under a term its duration. An empty one is unknown."""
    needs = "duration.bands" if ends_of(spec) else "the formula"
    sheet.require(["duration"], f"counts need for {needs}")
    years, banded = read_durations(sheet, spec), banded_states(spec)[source]
    assert years is not None
    findings.note(
        "Rows of unknown duration, which have effects of their own ('duration unknown'): {}.",
        (banded & np.isnan(years)).sum(),
    )
    if not ends_of(spec):
        return np.where(banded, np.nan_to_num(years, nan=UNKNOWN), UNTIMED)
    return np.where(banded, band_of(spec, np.nan_to_num(years), ~np.isnan(years)), 0)


def _repeated(sheet: Sheet, table: pd.DataFrame) -> np.ndarray:
    """The rows that copy an earlier one. They are kept, since small cells can be alike by chance."""
    alike = np.flatnonzero(table.duplicated(keep=False) & (table["exposure"] > 0))
    whole = sheet.frame if sheet.whole is None else sheet.whole
    return alike[whole.iloc[alike].astype("str").duplicated().to_numpy()]


def calendar_for(sheet: Sheet, spec: Spec, times: np.ndarray) -> Time | None:
    """The periods to cut these times into. A model that ignores time may go without."""
    if spec.time is None:
        return None
    if spec.data.since is not None:
        times = np.maximum(times, spec.data.since)
    early = times < spec.time.origin - TOLERANCE
    if not spec.uses_calendar and early.any():
        return None
    sheet.refuse(
        early,
        f"the time is before the model's origin, {spec.time.origin:g}; the earliest is "
        f"{times.min():g}. Give calendar years, set [time] origin earlier, or start follow-up "
        f"there with since = {spec.time.origin:g} in the model's [data] table.",
    )
    enforce(
        "periods",
        (times.max() - spec.time.origin) / spec.time.step,
        "Check that times are in years, and [time] origin and step.",
    )
    return spec.time
