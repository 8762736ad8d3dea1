"""Reading files and DataFrames into one sheet, under the package's standard column names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import visits
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.hrs.for_model import read_for_model
from bayes_mlfi.multistate.data.hrs.names import WAVE, is_hrs, landmarks
from bayes_mlfi.multistate.data.layouts.layout import FACT, Layout
from bayes_mlfi.multistate.data.layouts.recognition import Selection, layout_of, likely_headers
from bayes_mlfi.multistate.data.meanings import kinds_of
from bayes_mlfi.multistate.data.namesakes import one_meaning_each
from bayes_mlfi.multistate.data.preparation import with_codes_blank
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.tables import OpenTable, open_table
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import PART_SIZE, PER_YEAR, Sheet, label

_IN_UNITS = ("time", "start", "stop", "length", "duration", "exposure")


class Given(NamedTuple):
    """The user's tables as one sheet of counts, visits or spells."""

    sheet: Sheet
    rows: int  # in the tables themselves
    findings: Findings


def read_sheet(spec: Spec, sources: Sequence[PathLike | pd.DataFrame]) -> Given:
    """One sheet from a table, or from several that are in one layout."""
    sheets, columns = zip(*(_read_one(spec, source) for source in sources), strict=True)
    for sheet, other in zip(sheets, columns, strict=True):
        if other.layout != columns[0].layout:
            raise InputError(
                f"{sheets[0].source} and {sheet.source} are in different layouts. Give files that "
                "have the same columns."
            )
    return _standard(sheets, columns, spec)


def partition_sheet(part: pd.DataFrame, spec: Spec, source: str, headers: tuple[str, ...]) -> Given:
    """The sheet of one Dask partition, whose index holds the partition and row that each row came from."""
    columns = Selection.of(headers, spec)
    with open_table(part, spec.data) as table:
        sheet = _as_sheet(
            _read_columns(replace(table, source=source), columns, spec), columns, spec
        )
    sheet = replace(
        sheet,
        headers=headers,
        name_row=lambda row: f"{row % PART_SIZE} of partition {row // PART_SIZE}",
    )
    return _standard([one_meaning_each(sheet, columns, spec)], [columns], spec)


def _standard(sheets: Sequence[Sheet], columns: Sequence[Selection], spec: Spec) -> Given:
    """The files' sheets as one, reshaped if their layout needs it."""
    layout, findings, rows = columns[0].layout, Findings(), sum(map(len, sheets))
    tables: dict[frozenset, list[Sheet]] = {}
    for sheet in sheets:
        several = layout is not None and layout.has_several_tables
        tables.setdefault(frozenset(sheet.frame if several else ()), []).append(sheet)
    renames = {name: header for one in columns for name, header in one.renames.items()}
    stacked = with_codes_blank(list(map(_stacked, tables.values())), spec, renames, findings)
    sheet = stacked[0] if layout is None else _reshaped(layout, stacked, spec, findings)
    return Given(sheet, rows, findings)


def _reshaped(layout: Layout, tables: list[Sheet], spec: Spec, findings: Findings) -> Sheet:
    sheet = layout.reshape(tables, spec, findings)
    facts = {**sheet.facts, FACT: f"{layout.name}, read as {layout_of(sheet)}"}
    return replace(sheet, facts=facts, doubts=sum((table.doubts for table in tables), ()))


def _stacked(sheets: Sequence[Sheet]) -> Sheet:
    """Sheets with the same columns, one below the other."""
    if len(sheets) == 1:
        return sheets[0]
    first, names = sheets[0], [sheet.source for sheet in sheets]
    for other in sheets[1:]:
        other.require(first.frame.columns, f"{first.source} has")
        first.require(other.frame.columns, f"{other.source} has")
    frame = pd.concat(_with_common_types([sheet.frame for sheet in sheets]), ignore_index=True)
    starts = np.cumsum([0, *map(len, sheets)])

    def name_row(row: int) -> str:
        part = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{sheets[part].frame.index[row - starts[part]]} of {names[part]}"

    first = replace(first, doubts=tuple(doubt for sheet in sheets for doubt in sheet.doubts))
    return replace(first, frame=frame, source=listing(names, most=3), name_row=name_row, whole=None)


def _read_one(spec: Spec, source: PathLike | pd.DataFrame) -> tuple[Sheet, Selection]:
    """One source as a sheet. An HRS file, or visits that came from one, goes through the HRS reader."""
    with open_table(source, spec.data, [*likely_headers(spec), *landmarks(spec.hrs)]) as table:
        present = folded(table.names)
        is_long = folded(spec.columns.get(name, name) for name in visits.COLUMNS) <= present
        if (is_long and WAVE in present) or (not is_long and is_hrs(present)):
            renames = {k: v for k, v in spec.columns.items() if k in spec.covariates}
            frame, spec = read_for_model(table, spec), spec.model_copy(update={"columns": renames})
            columns = Selection.of(list(frame.columns), spec)
            return _as_sheet(frame, columns, spec), columns
        columns = Selection.of(table.names, spec)
        sheet = _as_sheet(_read_columns(table, columns, spec), columns, spec)
        return one_meaning_each(replace(sheet, headers=tuple(table.names)), columns, spec), columns


def _read_columns(table: OpenTable, columns: Selection, spec: Spec) -> pd.DataFrame:
    """Read the columns that will be used. Rows without an id are told apart by the others too."""
    ids = [columns.header("id")]
    # If one is missing, all are read, so that the error can list them.
    only = folded([*ids, *columns.renames.values()]) <= folded(table.names)
    kinds = {columns.header(name): kind for name, kind in kinds_of(spec).items()}
    return table.read(columns.headers, only=only, ids=ids, kinds=kinds)


def _as_sheet(table: pd.DataFrame, columns: Selection, spec: Spec) -> Sheet:
    """The table under the standard names, with ages and times in years where the file gives a unit."""
    sheet = Sheet.of(table, columns.names, columns.renames)
    units = {name.casefold(): unit for name, unit in table.attrs.get("units", {}).items()}
    timed = [name for name in columns.names if name in _IN_UNITS or name.startswith("time ")]
    timed = [name for name in timed if name not in spec.covariates]
    for name in ("age", *(() if spec.data.unit else timed)):
        unit = units.get(columns.header(name).casefold())
        if unit and name in sheet and sheet.frame[name].dtype.kind in "iuf":
            sheet = sheet.assign(**{name: sheet.frame[name] / PER_YEAR[unit]})
    # A column declared a number holds numbers, whatever its labels say.
    labels = {k: v for k, v in sheet.labels.items() if spec.data.types.get(k) != "number"}
    return replace(
        sheet, labels=labels, codes=spec.data.codes, facts=table.attrs.get("survey_facts", {})
    )


def _with_common_types(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Several files' frames, with their ids and categories of the same types.

    Where one file's ids are text, the others' must be, or 7 and "7" would be two people. So too with
    a category: codes from 10 on look like numbers in a file that has no others.
    """
    for name in frames[0]:
        coded = [f[name].cat for f in frames if isinstance(f[name].dtype, pd.CategoricalDtype)]
        if coded and name != "id":
            texts = [f[name].astype(object).map(label, na_action="ignore") for f in frames]
            levels = [label(level) for column in coded for level in column.categories]
            levels += sorted({level for column in texts for level in column.dropna().unique()})
            kind = pd.CategoricalDtype(pd.Index(list(dict.fromkeys(levels)), dtype="str"))
            frames = [
                f.assign(**{name: t.astype(kind)}) for f, t in zip(frames, texts, strict=True)
            ]
    if "id" not in frames[0] or all(frame["id"].dtype.kind in "iuf" for frame in frames):
        return frames
    return [frame.assign(id=frame["id"].convert_dtypes().astype("str")) for frame in frames]
