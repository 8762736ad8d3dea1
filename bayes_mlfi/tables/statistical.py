"""Stata, SAS and SPSS files, and their value labels."""

import warnings
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mlfi.progress import watched
from bayes_mlfi.tables.date_formats import by_format
from bayes_mlfi.tables.formats import damaged
from bayes_mlfi.tables.header import clean_name
from bayes_mlfi.tables.missing import NO_ANSWER
from bayes_mlfi.tables.stored import Stored, Unread

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_ICONV = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}  # else Python's name, with hyphens


def open_statistical(path: Path, name: str, kind: str, encoding: str | None) -> Stored:
    """Open a Stata, SAS or SPSS file, with its rows numbered from 1.

    Its value labels go to ``attrs["value_labels"]``.
    """
    import pyreadstat

    # A SAS file's pages are first sampled backwards, and a large buffer would read them all twice.
    buffer = 128 if kind == "sas7bdat" else 2**16

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        if encoding and kind != "por":
            options["encoding"] = _ICONV.get(encoding, encoding.replace("_", "-"))
        try:
            # pyreadstat takes Ctrl-C for damage, so it runs in another thread. Closing the file stops it.
            with (
                ThreadPoolExecutor(1) as pool,
                watched(f"Reading {name}", path, buffer) as (file, _),
            ):
                return pool.submit(getattr(pyreadstat, f"read_{kind}"), file, **options).result()
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            raise damaged(name, f"a {_PROGRAMS[kind]} file", error) from None

    names = _stata_names(path) if kind == "dta" else []
    names = names or read(metadataonly=True, output_format="dict")[1].column_names

    def load(positions: list[int]) -> pd.DataFrame:
        chosen = [names[position] for position in positions]
        frame, about = read(usecols=chosen, dates_as_pandas_datetime=True)
        if not set(chosen) <= set(frame):
            raise damaged(name, f"a {_PROGRAMS[kind]} file", ValueError("its columns are unclear"))
        frame = frame[chosen].set_axis(pd.RangeIndex(1, len(frame) + 1))
        for column in chosen:  # the library knows only the commonest formats of dates
            display = about.original_variable_types.get(column)
            frame[column] = by_format(frame[column], _PROGRAMS[kind], display)
        labels = {clean_name(key): value for key, value in about.variable_value_labels.items()}
        frame.attrs = {"value_labels": labels} if labels else {}
        return frame

    def unread(positions: list[int]) -> list[Unread]:
        if not positions or kind in ("por", "xport"):
            return []
        chosen = [names[position] for position in positions]
        plain, kept = read(usecols=chosen)[0], read(usecols=chosen, user_missing=True)[0]
        coded = plain.isna() & kept.notna()
        return [Unread(at, list(coded.index[coded[names[at]]] + 1), NO_ANSWER) for at in positions]

    return Stored(names, load, unread=unread)


def _stata_names(path: Path) -> list[str]:
    """A Stata file's column names as pandas reads them, or none if in doubt.

    pyreadstat's time to read them grows with the square of their number.
    """
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            with pd.read_stata(file, iterator=True) as reader:
                names = list(reader.variable_labels())
                unique = len(names) == reader._nvar
        except Exception:  # pyreadstat will say what is wrong
            return []
    # The two libraries may differ over other names, as they may over a damaged header.
    return names if unique and all(name.isascii() and name.isidentifier() for name in names) else []


def labelled(frame: pd.DataFrame, numbers: Collection[str] = ()) -> pd.DataFrame:
    """Make a category of each column whose every value has a label, but for flags and `numbers`."""
    frame = frame.copy(deep=False)
    for name, labels in frame.attrs.get("value_labels", {}).items():
        if name not in frame or name in numbers or frame[name].dtype.kind not in "iufO":
            continue
        present = set(frame[name].dropna().unique())
        if present <= set(labels) and not present <= {0, 1}:
            order = dict.fromkeys(labels[code] for code in labels if code in present)
            frame[name] = pd.Categorical(frame[name].map(labels), categories=list(order))
    return frame
