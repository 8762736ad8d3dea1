"""Removing what surrounds a table's rows: blank lines, notes and repeated headers."""

import re

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing, naming, warn
from bayes_mlfi.tables.header import clean_name

_KEY = re.compile(r"[\w.-]+")  # one word may be all that is left of a row that was cut short
_TOTALS = ("total", "totals", "total:", "grand total")
_UNITS = {
    "years": r"y|yrs?|years?|(?:person|patient)[- ]years|pyr?s?",
    "months": r"mos?|mths?|months?|(?:person|patient)[- ]months",
    "weeks": r"wks?|weeks?|(?:person|patient)[- ]weeks",
    "days": r"d|days?|(?:person|patient)[- ]days",
    "": r"(?:dd|mm|yyyy)[-/.][dmy/.-]+|date|count|number|kg|cm|kg/m[2\u00b2]|%|0/1|[-\u2013]+",
}


def without_margins(frame: pd.DataFrame, source: str, typed_by_hand: bool) -> pd.DataFrame:
    """The table without its empty rows; and, with a warning, without any rows of units or notes."""
    if frame.empty:
        return frame
    if typed_by_hand:
        frame = _without_units(frame, source)
    bare = _blank_rows(frame.iloc[:, 1:])
    blank = bare[_is_blank(frame.iloc[bare, 0])]
    notes = _notes(frame, bare, blank) if typed_by_hand and frame.shape[1] > 2 else []
    if notes:
        warn(
            f"{source}: skipped {naming('row', 'rows', frame.index[notes])}, taken for a note, "
            f"a total or the header again ({str(frame.iloc[notes[0], 0])[:40]!r})."
        )
    if not notes and not len(blank):
        return frame
    keep = np.ones(len(frame), dtype=bool)
    keep[blank] = keep[notes] = False
    return frame[keep]


def _without_units(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """The table without a row of units under its header. Units of time go to ``attrs["units"]``."""
    cells = {
        name: clean_name(cell).casefold().strip("()[] ").removeprefix("in ")
        for name, cell in frame.iloc[0].dropna().items()
    }
    units = {
        name: unit
        for name, cell in cells.items()
        for unit, pattern in _UNITS.items()
        if re.fullmatch(pattern, cell)
    }
    below = frame.iloc[1:20]
    # A number or a date makes it a row of data, in which D may be a state and not days.
    has_number = any(re.search(r"^[-+]?[\d.,]*\d$|\d\d", cell) for cell in cells.values())
    if has_number or not any(below[name].astype("str").str.contains(r"\d").any() for name in units):
        return frame
    listed = listing(repr(cell) for cell in cells.values() if cell)
    warn(f"{source}: skipped row {frame.index[0]}, taken for the columns' units ({listed}).")
    frame = frame.iloc[1:]
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame


def _is_blank(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.StringDtype):
        return (column.isna() | column.str.strip(" \t\xa0\x1a").eq("")).to_numpy(dtype=bool)
    return column.isna().to_numpy()


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
    """Positions of the rows with no cell, narrowed a column at a time."""
    rows = np.arange(len(frame))
    for _, column in frame.items():
        rows = rows[_is_blank(column if len(rows) == len(frame) else column.iloc[rows])]
        if not len(rows):
            break
    return rows


def _notes(frame: pd.DataFrame, bare: np.ndarray, blank: np.ndarray) -> list[int]:
    """Positions of comments, of a repeated header, and of a total or lone sentences at the foot.

    `bare` are the rows with nothing after their first cell, and `blank` those with nothing at all.
    """
    first = frame.iloc[:, 0]
    footer = bare[bare == np.arange(len(frame) - len(bare), len(frame))]
    footer_start = len(frame) - len(footer)
    lone = np.setdiff1d(bare, blank)
    notes = [
        int(at)
        for at, text in zip(lone, map(clean_name, first.iloc[lone]), strict=True)
        if text.startswith("#") or (at >= footer_start and not _KEY.fullmatch(text))
    ]
    if first.dtype.kind == "O":
        if footer_start and clean_name(first.iloc[footer_start - 1]).casefold() in _TOTALS:
            notes.append(footer_start - 1)
        for at in np.flatnonzero(first.isin([first.name, f"\ufeff{first.name}"])):
            if list(map(clean_name, frame.iloc[at])) == list(frame.columns):
                notes.append(int(at))
    return sorted(notes)
