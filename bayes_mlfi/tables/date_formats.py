"""Dates that a program stores as a count of days, months or seconds from a day of its own."""

import re

import numpy as np
import pandas as pd

EXCEL = "1899-12-30"
EXCEL_DAYS = (25_569, 73_050)  # 1970 to 2099. Days since 1960 do not reach the first until 2030
_DAYS = {"days": 1.0, "weeks": 7.0, "seconds": 1 / 86_400, "milliseconds": 1 / 86_400_000}
_MONTHS = {"months": 1, "quarters": 3, "halves": 6, "years": 12}
_STATA = {
    "%-?t?d.*": "days",
    "%-?t[cC].*": "milliseconds",
    "%-?tw.*": "52nds",
    "%-?tm.*": "months",
    "%-?tq.*": "quarters",
    "%-?th.*": "halves",
}
_SAS = {
    r"(?:DATETIME|DATEAMPM|DT[A-Z]+|[EB]8601D[TNXZ]|IS8601D[TNZ]|NLDATM|MDYAMPM|EURDFDT).*": "seconds",
    r"(?:DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WORDDAT|WEEKDAT|JULIAN|NLDATE|EURDF"
    r"|[EB]8601DA|IS8601DA).*": "days",
}
_SPSS = {r"(?:[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS).*": "seconds"}
_FORMATS = {
    "Stata": ("1960-01-01", _STATA),
    "SAS": ("1960-01-01", _SAS),
    "SPSS": ("1582-10-14", _SPSS),
}


def by_format(column: pd.Series, program: str, display: str | None) -> pd.Series:
    """A column of numbers as dates, if the program displays it as one."""
    epoch, formats = _FORMATS[program]
    for pattern, unit in formats.items():
        if column.dtype.kind in "iuf" and re.fullmatch(pattern, display or ""):
            return since(epoch, column, unit)
    return column


def since(epoch: str, counts: pd.Series, unit: str) -> pd.Series:
    """The dates that lie so many of a `unit` after the `epoch`; missing if beyond any calendar."""
    start = np.datetime64(epoch, "s")
    values = counts.to_numpy(dtype=float, na_value=np.nan)
    if unit == "52nds":  # Stata's weeks start again each 1 January
        years, weeks = np.divmod(values, 52)
        months, days = 12 * years, 7 * weeks
    elif unit in _MONTHS:
        months, rest = np.divmod(values * _MONTHS[unit], 1)
        days = rest * 365.25 / 12
    else:
        months, days = np.zeros(len(values)), values * _DAYS[unit]
    known = np.abs(months * 30 + days) < 1e6
    month = start.astype("datetime64[M]")
    first = month + np.where(known, months, 0).astype("timedelta64[M]")
    seconds = np.where(known, days * 86_400, 0).round().astype("timedelta64[s]")
    return pd.Series(first + (start - month) + seconds, counts.index).where(known)
