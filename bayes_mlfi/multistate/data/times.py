"""Columns of time as files hold them: dates, counts from an epoch, open ends and dates of birth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.date_formats import EXCEL, EXCEL_DAYS, since
from bayes_mlfi.tables.sheet import OLDEST, PER_YEAR, Sheet

EARLIEST_YEAR, LATEST_YEAR = 1500, 2300  # times between these are calendar years
_NO_END = pd.Timestamp("2099-12-31")  # and later: what databases write for "still open"
_NINES = (9999_12, 9999_12_31, 9999_99_99, 2_958_465)  # the last is Excel's 9999-12-31


def with_dates(sheet: Sheet, spec: Spec, names: Sequence[str], findings: Findings) -> Sheet:
    """The sheet with its numeric times as dates, where they stand for dates.

    They count from the model's `epoch`. Without one, they are read as a year and month (200504), or
    as Excel's serial numbers, if they lie where only those do.
    """
    numeric = [name for name in names if sheet.frame[name].dtype.kind in "iuf"]
    numeric = [name for name in numeric if sheet.frame[name].notna().any()]
    epoch, times = spec.data.epoch, sheet.frame[numeric]
    if not numeric or (epoch is None and spec.data.unit is not None):
        return sheet
    if epoch is None:
        low, high = times.min().min(), times.max().max()
        if (
            low > 1800_00
            and high < 2200_00
            and times.stack().dropna().mod(100).isin(range(1, 13)).all()
        ):
            months = {name: times[name] // 100 * 12 + times[name] % 100 - 1 for name in numeric}
            findings.note(
                "Rows whose times were read as a year and month, like 200504: {}.", len(sheet)
            )
            return sheet.assign(
                **{name: since("2000-01-01", n - 24_000, "months") for name, n in months.items()}
            )
        if not (low > 3000 and EXCEL_DAYS[0] <= high <= EXCEL_DAYS[1]):
            return sheet
        findings.note(
            "Rows whose times were read as Excel's serial numbers of dates: {}. If they count from "
            "another day, give it as `epoch` in the model's [data] table, or else give their `unit`.",
            len(sheet),
        )
    dates = {name: since(epoch or EXCEL, times[name], spec.data.unit or "days") for name in numeric}
    for name, column in dates.items():
        sheet.refuse(column.isna() & times[name].notna(), f"{name!r} is too far from the epoch.")
    return sheet.assign(**dates)


def with_open_ends_blank(sheet: Sheet, name: str, starts: str | None = None) -> Sheet:
    """The sheet with a blank wherever a column has a date such as 9999-12-31, which stands for none.

    9999 itself is one only beside `starts` that are calendar years.
    """
    column = sheet.frame[name]
    if column.dtype.kind == "M":
        none = column >= _NO_END
    else:
        by_year = starts is not None and holds_calendar_years(sheet, starts)
        none = column.isin((*_NINES, 9999) if by_year else _NINES)
    return sheet.assign(**{name: column.mask(none.to_numpy())}) if none.any() else sheet


def holds_calendar_years(sheet: Sheet, name: str) -> bool:
    """Whether a column's numbers can only be calendar years, whatever the unit of other times."""
    column = sheet.frame[name]
    return column.dtype.kind in "iuf" and are_calendar(column.to_numpy(dtype=float))


def are_calendar(years: np.ndarray) -> bool:
    """Whether these times, blanks aside, are calendar years."""
    low, high = np.fmin.reduce(years, initial=np.inf), np.fmax.reduce(years, initial=-np.inf)
    return bool(EARLIEST_YEAR < low <= high < LATEST_YEAR)


def years_of(sheet: Sheet, name: str, spec: Spec) -> np.ndarray:
    """A column of times in years, with NaN for its blanks. It has been through `with_dates`."""
    known = sheet.frame[name].notna().to_numpy()
    if known.all():
        return sheet.years(name, spec.data.unit)
    years = np.full(len(sheet), np.nan)
    if known.any():
        years[known] = sheet.take(known).years(name, spec.data.unit)
    return years


def origins_of(sheet: Sheet, name: str, spec: Spec, findings: Findings) -> np.ndarray:
    """A column of entries or births in years, which may be calendar years beside times in months."""
    if holds_calendar_years(sheet, name):
        return sheet.numbers(name, needed=False)
    return years_of(with_dates(sheet, spec, [name], findings), name, spec)


def check_unit_of_lengths(sheet: Sheet, start: str, lengths: Sequence[str], spec: Spec) -> None:
    """Refuse whole numbers of no stated unit that count from a date, since they are often days."""
    given = sheet.frame[list(lengths)].select_dtypes("number").to_numpy(dtype=float)
    whole = np.isfinite(given).any() and not (given % 1 > 0).any()
    if whole and spec.data.unit is None and sheet.frame[start].dtype.kind == "M":
        raise InputError(
            f"{sheet.source}: {start!r} holds dates, and the times since then are whole numbers. Say "
            'what they count with --unit, or as unit = "days", "months" or "years" in the model\'s '
            "[data] table."
        )


def in_unit(years: np.ndarray, spec: Spec) -> np.ndarray:
    """Years in the model's unit, as a sheet holds them."""
    return years * PER_YEAR[spec.data.unit or "years"]


def ages_from_births(sheet: Sheet, clock: str, spec: Spec, findings: Findings) -> np.ndarray:
    """Each row's age at the time in `clock`. A year of birth alone is taken at its middle."""
    birth, time = origins_of(sheet, "birth", spec, findings), years_of(sheet, clock, spec)
    if "length" in sheet and holds_calendar_years(sheet, clock):
        time = sheet.numbers(clock, needed=False)
    if are_calendar(birth) != are_calendar(time):
        raise InputError(
            f"{sheet.source}: an age follows from a date of birth only if {clock!r} is on the same "
            "calendar. Give both as dates or calendar years, or an 'age' column. If numbers count "
            'days from a date, give it in the model\'s [data] table, as in epoch = "1960-01-01", '
            f'or "{EXCEL}" for Excel.'
        )
    age = time - birth
    sheet.refuse(
        (age < 0) | (age > OLDEST),
        f"the person is not yet born, or is over {OLDEST}. Correct the date of birth, and give its "
        "year in four digits.",
    )
    if holds_calendar_years(sheet, "birth") and not (birth % 1 > 0).any():
        findings.note("Rows with only a year of birth, taken at its middle: {}.", len(sheet))
        age = np.maximum(age - 0.5, age / 2)  # someone seen in that year was born before then
    return age
