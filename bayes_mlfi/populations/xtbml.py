"""The Society of Actuaries' XTbML, read into the columns of a rate table.

A file holds one or more tables of chances. A select table and its ultimate one are joined, and so are
a claim's weeks, months and years.
"""

import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.tables.formats import damaged
from bayes_mlfi.tables.sheet import OLDEST, PER_YEAR

CERTAIN = 1e9  # the yearly rate that stands for a chance of 1
# XTbML's codes for what a file holds.
_NOT_RATES = ("22", "50", "86")  # improvement scales, claim costs, selection factors
_OF_CLAIMS = ("2", "8", "82")  # disabled lives' mortality, recovery, claim termination
_UNITS = {"week": "weeks", "month": "months", "year": "years", "duration": "years"}
_SPELLINGS = {"attained age": "age", "years": "year", "duation": "duration"}
_AGES = ("age", "issue_age", "onset_age")
_SLACK = 0.01  # years, by which 13 weeks and 3 months differ


def is_xtbml(source: Any) -> bool:
    """Whether a source is a file in XTbML."""
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        with Path(source).expanduser().open("rb") as file:
            return b"<XTbML" in file.read(1000).replace(b"\0", b"")
    except OSError:
        return False  # the usual reader says why


def read_xtbml(path: Any, number: int | None = None) -> pd.DataFrame:
    """A file's ``rate`` by its axes, from all of its tables or from the one with this `number`."""
    source = os.fspath(path)
    try:
        root = ElementTree.parse(Path(source).expanduser()).getroot()
    except ElementTree.ParseError as error:
        raise damaged(source, "XTbML", error) from None
    content, tables = root.find("*/ContentType"), root.findall("Table")
    kind = "" if content is None else content.get("tc", "")
    if kind in _NOT_RATES or not tables:
        held = root.findtext("*/ContentType") if tables else "no table"
        raise InputError(f"{source} holds {held}, and not the chances of a transition.")
    titles = [f"{k + 1}: {one.findtext('*/TableDescription')}" for k, one in enumerate(tables)]
    choose = f"Choose one by its number, as `table`. They are {listing(titles, 6)}"
    if number is not None:
        if number not in range(1, len(tables) + 1):
            raise InputError(f"{source} has no table {number}. {choose}")
        tables = [tables[number - 1]]
    try:
        parts = [_rates_of(_chances_of(table), kind in _OF_CLAIMS) for table in tables]
    except ValueError as error:
        raise InputError(f"{source} cannot be read as a table of rates: {error}.") from None
    rows = pd.concat([_with_every_age(part, source) for part in parts], ignore_index=True)
    if rows.drop(columns="rate").duplicated().any() or _overlap(rows):
        raise InputError(f"{source} has tables that give rates for the same cells. {choose}")
    rows = rows.drop(columns="ends", errors="ignore")
    title = root.findtext("*/TableName", "")
    described = " ".join([title, *(one.findtext("*/TableDescription", "") for one in tables)])
    if sex := _sex_named(title) or _sex_named(described):
        rows["sex"] = sex
    rows.attrs["source"] = source
    return rows


def _chances_of(table: ElementTree.Element) -> pd.DataFrame:
    """One table's ``chance``, with a column for each axis."""
    axes = table.findall("MetaData/AxisDef")
    names = [axis.get("id", "").strip().casefold() for axis in axes]
    names = [_SPELLINGS.get(name, name) for name in names]
    if len(names) not in (1, 2) or set(names) - {"age", *_UNITS}:
        raise ValueError(f"its axes are {listing(names)}")
    if float(table.findtext("MetaData/ScalingFactor") or 0):
        raise ValueError("its values are scaled")
    cells = [
        (*filter(None, [outer.get("t")]), cell.get("t"), cell.text)
        for outer in table.findall("Values/Axis")
        for cell in outer.iter("Y")
        if (cell.text or "").strip()
    ]
    if not cells:
        raise ValueError("a table has no values")
    if len(cells[0]) <= len(names):
        raise ValueError("its values lack one of its axes, so its ages could be read in two ways")
    chances = pd.DataFrame(np.array(cells, dtype=float), columns=[*names, "chance"])
    if not chances["chance"].between(0, 1).all():
        raise ValueError(f"its values reach {chances['chance'].abs().max():g}, and are no chances")
    if "age" in chances and chances["age"].max() > OLDEST:
        raise ValueError(f"its ages reach {chances['age'].max():g}")
    return chances


def _rates_of(chances: pd.DataFrame, of_claims: bool) -> pd.DataFrame:
    """Yearly rates under our names. A row by `duration` also has the duration at which it `ends`."""
    rows, years = chances.drop(columns="chance"), 1.0
    for name in _UNITS.keys() & set(rows):
        if name == "year" and rows[name].min() > OLDEST:  # the calendar
            continue
        count = rows.pop(name)
        count += count.min() == 0  # some tables count from 0, and most from 1
        if of_claims or name in ("week", "month"):
            years = 1 / PER_YEAR[_UNITS[name]]
            rows = rows.assign(duration=(count - 1) * years, ends=count * years)
            rows = rows.rename(columns={"age": "onset_age"})
        else:
            rows = rows.assign(policy_year=count).rename(columns={"age": "issue_age"})
    return rows.assign(rate=rate_of_chance(chances["chance"].to_numpy(), years))


def rate_of_chance(chance: np.ndarray, years: np.ndarray | float = 1.0) -> np.ndarray:
    """The constant yearly rate that gives this chance within so many years. Certainty is `CERTAIN`."""
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-chance) / years, CERTAIN)


def _with_every_age(rows: pd.DataFrame, source: str) -> pd.DataFrame:
    """A table that is given at every fifth age or so, with geometric means for the ages between."""
    name = next((one for one in _AGES if one in rows), None)
    if name is None or len(ages := np.unique(rows[name])) < 3 or np.median(np.diff(ages)) == 1:
        return rows
    warn(f"{source} skips ages, so its rates between them were interpolated.", routine=True)
    others = [one for one in rows if one not in (name, "rate")]
    filled = []
    for _, some in rows.sort_values(name).groupby(others or (lambda _: 0)):
        every = np.arange(some[name].min(), some[name].max() + 1)
        with np.errstate(divide="ignore"):
            rates = np.exp(np.interp(every, some[name], np.log(some["rate"]).clip(lower=-750)))
        filled.append(pd.DataFrame({**some.iloc[0], name: every, "rate": rates}))
    return pd.concat(filled)


def _overlap(rows: pd.DataFrame) -> bool:
    """Whether one span of duration starts before another has ended."""
    if "ends" not in rows:
        return False
    spans = rows[["duration", "ends"]].dropna().drop_duplicates().sort_values("duration").to_numpy()
    return bool((spans[1:, 0] < spans[:-1, 1] - _SLACK).any())


def _sex_named(title: str) -> str | None:
    """The one sex that a table's title or description names, unless it is a blend."""
    named = set(re.findall(r"\b(female|male)s?\b", title.casefold()))
    blended = re.search(r"%|blend|unisex", title.casefold())
    return named.pop() if len(named) == 1 and not blended else None
