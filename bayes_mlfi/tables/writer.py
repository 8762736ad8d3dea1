"""Writing a table in the format that its file's name asks for."""

import math
import re
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.outputs import PathLike, replacing
from bayes_mlfi.tables.formats import BY_SUFFIX
from bayes_mlfi.tables.formulas import guarded

_WRITTEN = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq", ".dta", ".sav", ".sas7bdat", ".xpt")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def csv_text(frame: pd.DataFrame) -> str:
    """The table as CSV, without its index.

    Numbers are plain and unrounded. Text that a spreadsheet would run as a formula gets an
    apostrophe before it, which `read_table` takes off again.
    """
    return _guarded(frame).to_csv(index=False, lineterminator="\n")


def check_format(path: PathLike) -> None:
    """Refuse a name whose format cannot be written, before any long work is spent on it."""
    if Path(_inner_name(Path(path))).suffix.lower() not in _WRITTEN:
        raise InputError(
            f"Cannot tell from its name how to write {path}. End it with one of "
            f"{listing(_WRITTEN, most=20)}, and then .zip if you wish."
        )


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table without its index. A failure leaves any earlier file whole.

    Parameters
    ----------
    frame
        The table. Its text never becomes a spreadsheet formula.
    path
        Its suffix gives the format: ``.csv``, ``.tsv``, ``.xlsx``, ``.parquet``, ``.dta``,
        ``.sav``, ``.sas7bdat`` or ``.xpt``, any of which ``.zip`` may follow.
    """
    check_format(path)
    inner = _inner_name(Path(path))
    with replacing(path) as scratch:
        if inner == Path(path).name:
            _write(frame, scratch, Path(inner).suffix.lower(), path)
            return
        with tempfile.TemporaryDirectory(prefix="bayes-mlfi-") as folder:
            _write(frame, Path(folder, inner), Path(inner).suffix.lower(), path)
            with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.write(Path(folder, inner), inner)


def _inner_name(path: Path) -> str:
    """The name of the table's file: that inside the archive, if `path` ends in .zip."""
    if path.suffix.lower() != ".zip":
        return path.name
    return path.stem if Path(path.stem).suffix else f"{path.stem}.csv"


def _write(frame: pd.DataFrame, target: Path, suffix: str, name: PathLike) -> None:
    match BY_SUFFIX[suffix]:
        case "text":
            delimiter = "," if suffix == ".csv" else "\t"
            _guarded(frame).to_csv(target, sep=delimiter, index=False, lineterminator="\n")
        case "parquet":
            frame.to_parquet(target, index=False)
        case "xlsx":
            _write_workbook(frame, target, name)
        case kind:
            _write_statistical(frame, target, kind, name)


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""

    def guard(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        # A carriage return would not be quoted, so what follows it would start a new row.
        return guarded(cell.replace("\r\n", "\n").replace("\r", "\n") if "\r" in cell else cell)

    safe = frame.copy(deep=False)
    for at, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU" and any(guard(cell) is not cell for cell in column.unique()):
            safe.isetitem(at, pd.Series(map(guard, column), column.index, dtype=object))
    return safe.set_axis([guard(name) for name in frame.columns], axis="columns")


def _write_workbook(frame: pd.DataFrame, target: Path, name: PathLike) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(
            f"Cannot write {name}: {len(frame):,} rows by {frame.shape[1]:,} columns do not fit "
            "on a sheet. Write CSV or Parquet."
        )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, float):
            exact = WriteOnlyCell(sheet, repr(float(value)))  # openpyxl would drop the 17th digit
            exact.data_type = "n" if math.isfinite(value) else "s"
            return exact
        if isinstance(value, str) or (isinstance(value, int) and abs(value) >= 10**15):
            text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
            text.data_type = "s"
            if guarded(str(value)) != str(value):
                text.quotePrefix = True  # stays text when the cell is edited
            return text
        return value

    sheet.append([cell(header) for header in frame.columns])
    for row in frame.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    book.save(target)


def _write_statistical(frame: pd.DataFrame, target: Path, kind: str, name: PathLike) -> None:
    import pyreadstat

    plain = frame.reset_index(drop=True)
    for header, column in plain.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            plain[header] = column.astype("str")
        elif column.dtype.kind in "iu" and (column.abs() >= 2**31).any():
            # These formats have no 64-bit integers, and a double is exact only so far.
            plain[header] = column.astype(float if (column.abs() < 2**53).all() else "str")
    try:
        getattr(pyreadstat, f"write_{kind}")(plain, str(target))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        cause = re.sub(r"\s+", " ", str(error)).rstrip(". ")
        raise InputError(
            f"Cannot write {name}: {cause}. Rename that column, or write CSV or Parquet."
        ) from None
