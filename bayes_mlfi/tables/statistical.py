"""Stata, SAS and SPSS files, and their value labels."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mlfi.tables.formats import damaged
from bayes_mlfi.tables.header import clean_name
from bayes_mlfi.tables.stored import Stored

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def open_statistical(path: Path, name: str, kind: str, encoding: str | None) -> Stored:
    """A file whose rows are numbered from 1. Its value labels go to ``attrs["value_labels"]``."""
    import pyreadstat

    def read(**options: Any) -> tuple[pd.DataFrame, Any]:
        if encoding and kind != "por":
            options["encoding"] = encoding
        try:
            return getattr(pyreadstat, f"read_{kind}")(str(path), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            raise damaged(name, f"a {_PROGRAMS[kind]} file", error) from None

    names = read(metadataonly=True, output_format="dict")[1].column_names

    def load(positions: list[int]) -> pd.DataFrame:
        chosen = [names[position] for position in positions]
        frame, about = read(usecols=chosen, dates_as_pandas_datetime=True)
        frame = frame[chosen].set_axis(pd.RangeIndex(1, len(frame) + 1))
        labels = {clean_name(key): value for key, value in about.variable_value_labels.items()}
        frame.attrs = {"value_labels": labels} if labels else {}
        return frame

    return Stored(names, load)


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a category of each column whose every value has a label, unless it is a 0/1 flag."""
    frame = frame.copy(deep=False)
    for name, labels in frame.attrs.get("value_labels", {}).items():
        if name not in frame or frame[name].dtype.kind not in "iufO":
            continue
        present = set(frame[name].dropna().unique())
        if present <= set(labels) and not present <= {0, 1}:
            order = dict.fromkeys(labels[code] for code in labels if code in present)
            frame[name] = pd.Categorical(frame[name].map(labels), categories=list(order))
    return frame
