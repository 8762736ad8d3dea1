"""Reading files and DataFrames into one sheet, under the package's standard column names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import counts, spells, visits
from bayes_mlfi.multistate.data.hrs.for_model import read_for_model
from bayes_mlfi.multistate.data.hrs.names import WAVE, WAVE_YEAR, is_hrs, landmarks
from bayes_mlfi.multistate.data.meanings import kinds_of
from bayes_mlfi.multistate.predictor.bands import ends_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.tables import OpenTable, open_table
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import PART_SIZE, PER_YEAR, Sheet, check_renames, label

LAYOUTS = {"counts": counts.COLUMNS, "visits": visits.COLUMNS, "spells": spells.COLUMNS}
_OPTIONAL = ("age", "year", "weight", "status", "synthetic", WAVE_YEAR)
_IN_UNITS = ("time", "start", "stop", "duration", "exposure")


def wanted_headers(spec: Spec) -> list[str]:
    """Every column that could be used, as the user's file would name it."""
    renames = spec.columns | spec.survey.columns
    return [
        *(renames.get(name, name) for name in _standard_names(spec)),
        *spells.MSTATE_NAMES.values(),
    ]


def read_sheet(spec: Spec, sources: Sequence[PathLike | pd.DataFrame]) -> Sheet:
    """One sheet from a table, or from several with the same columns, one below the other."""
    sheets = [_read_one(spec, source) for source in sources]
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


def partition_sheet(part: pd.DataFrame, spec: Spec, source: str, headers: tuple[str, ...]) -> Sheet:
    """The sheet of one Dask partition, whose index holds the partition and row that each row came from."""
    with open_table(part, spec.data) as table:
        sheet = _as_sheet(_read_columns(replace(table, source=source), spec), spec)
    return replace(
        sheet,
        headers=headers,
        name_row=lambda row: f"{row % PART_SIZE} of partition {row // PART_SIZE}",
    )


def layout_of(sheet: Sheet) -> str:
    """The layout that has the largest share of its columns in the sheet. Its reader names any missing."""
    share = {name: np.mean([c in sheet for c in columns]) for name, columns in LAYOUTS.items()}
    best = max(share, key=lambda name: share[name])
    if share[best] < 0.3:
        options = "; ".join(f"{name} has {', '.join(cols)}" for name, cols in LAYOUTS.items())
        raise InputError(
            f"{sheet.source} is in no known layout: {options}. Its columns are "
            f"{listing(sheet.headers, most=15)}. Rename them under the model's [columns]."
        )
    return best


def _standard_names(spec: Spec) -> list[str]:
    """Every column that the model could use, by its standard name."""
    required = [name for columns in LAYOUTS.values() for name in columns]
    names = list(dict.fromkeys([*required, *_OPTIONAL, *spec.survey.columns, *spec.covariates]))
    if ends_of(spec) or "duration" in spec.columns:
        names.append("duration")
    check_renames(spec.columns, names)
    # A column that the model has given another meaning, such as kg = "weight", loses its usual one.
    renames = spec.columns | spec.survey.columns
    unused = folded(renames.values()) & {"weight", "status"} - set(renames)
    if spec.survey.weight is False:
        unused.add("weight")
    return [name for name in names if name not in unused]


def _read_one(spec: Spec, source: PathLike | pd.DataFrame) -> Sheet:
    """One source as a sheet. An HRS file, or visits that came from one, goes through the HRS reader."""
    with open_table(source, spec.data, [*wanted_headers(spec), *landmarks(spec.hrs)]) as table:
        present = folded(table.names)
        is_long = folded(spec.columns.get(name, name) for name in visits.COLUMNS) <= present
        if (is_long and WAVE in present) or (not is_long and is_hrs(present)):
            renames = {k: v for k, v in spec.columns.items() if k in spec.covariates}
            return _as_sheet(
                read_for_model(table, spec), spec.model_copy(update={"columns": renames})
            )
        return replace(_as_sheet(_read_columns(table, spec), spec), headers=tuple(table.names))


def _read_columns(table: OpenTable, spec: Spec) -> pd.DataFrame:
    """Read the columns that will be used. Rows without an id are told apart by the others too."""
    ids = [spec.columns.get("id", "id")]
    present = folded(table.names)
    # If one is missing, all are read, so that the error can list them.
    only = folded([*ids, *spec.columns.values(), *spec.survey.columns.values()]) <= present
    kinds = {spec.columns.get(name, name): kind for name, kind in kinds_of(spec).items()}
    return table.read(wanted_headers(spec), only=only, ids=ids, kinds=kinds)


def _as_sheet(table: pd.DataFrame, spec: Spec) -> Sheet:
    """The table under the standard names, with ages and times in years where the file gives a unit."""
    present = folded(table.columns)
    mstate = {
        standard: header
        for standard, header in spells.MSTATE_NAMES.items()
        if header.casefold() in present and standard not in present
    }
    sheet = Sheet.of(table, _standard_names(spec), mstate | spec.columns | spec.survey.columns)
    units = {name.casefold(): unit for name, unit in table.attrs.get("units", {}).items()}
    for name in ("age", *(() if spec.data.unit else _IN_UNITS)):
        unit = units.get((mstate | spec.columns).get(name, name).casefold())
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
