"""Dates in their usual spellings."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

ORDERS = ("day-first", "month-first")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = (
    "(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?)?"
)
_SPELLINGS = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"(?P<first>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}",
    rf"(?P<first>\d\d?)\. ?(?P<other>\d\d?)\. ?{_YEAR}",
    rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    # A month alone is taken at its start.
    r"(?P<year>(?:1[89]|2\d)\d\d)[-m](?P<month>0[1-9]|1[0-2])",
    r"(?P<month>\d\d?)/(?P<year>\d{4})",
    rf"{_NAME}[-/ ](?P<year>\d{{4}})",
)
_FIELDS = ["year", "month", "name", "day", "first", "other", "hour", "minute", "second", "half"]


def date_parts(texts: pd.Series) -> pd.DataFrame:
    """The fields of each text that is spelled like a date, as text."""
    left = texts.str.lower()
    found = []
    for spelling in _SPELLINGS:
        fields = pc.extract_regex(pa.array(left), f"^{_WEEKDAY}{spelling}{_CLOCK}$")
        matched = fields.is_valid().to_numpy(zero_copy_only=False)
        table = pa.Table.from_struct_array(fields.drop_null())
        found.append(table.to_pandas().set_axis(left.index[matched]))
        left = left[~matched]
        if left.empty:
            break
    parts = pd.concat(found).reindex(index=texts.index, columns=_FIELDS).astype("str")
    return parts.mask(parts == "")


def to_dates(parts: pd.DataFrame, order: str) -> pd.Series:
    """The dates, missing where there is no such day. `order` settles 03/04/2005."""
    number = parts.drop(columns=["name", "half"]).astype(float)
    day, month = ("first", "other") if order == "day-first" else ("other", "first")
    named = parts["name"].str[:3].map({name: at + 1.0 for at, name in enumerate(_MONTHS)})
    year = number["year"]
    # Records are of the past, so a two-digit year is the latest that has begun.
    now = pd.Timestamp.now().year
    year = year.where(year >= 100, now - (now - year) % 100)
    months = number["month"].fillna(number[month]).fillna(named.astype(float))
    days = number["day"].fillna(number[day]).fillna(1)
    dates = pd.to_datetime({"year": year, "month": months, "day": days}, errors="coerce")
    hour = number["hour"].where(
        parts["half"].isna(), number["hour"] % 12 + np.where(parts["half"] == "pm", 12, 0)
    )
    seconds = hour.fillna(0) * 3600 + number["minute"].fillna(0) * 60 + number["second"].fillna(0)
    return dates.dt.as_unit("us") + pd.to_timedelta(seconds, unit="s").dt.as_unit("us")
