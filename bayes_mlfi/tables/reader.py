"""The one way from a file or a DataFrame to a tidy table."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.outputs import PathLike, failure
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import columnar, delimited, statistical, workbooks
from bayes_mlfi.tables.archives import unpacked
from bayes_mlfi.tables.cells import Kind, tidy
from bayes_mlfi.tables.encoding import is_utf8
from bayes_mlfi.tables.formats import format_of
from bayes_mlfi.tables.header import clean_name, folded
from bayes_mlfi.tables.margins import without_margins
from bayes_mlfi.tables.missing import refuse_cells, refuse_errors
from bayes_mlfi.tables.stored import Stored

_DEFAULT_READING = Reading()


@dataclass(frozen=True)
class OpenTable:
    """A table whose headers are known and whose cells are not yet read."""

    source: str
    stored: Stored
    reading: Reading

    @property
    def names(self) -> list[str]:
        """The headers, without those that are blank."""
        return [name for name in map(clean_name, self.stored.names) if name]

    def read(
        self,
        wanted: Collection[str] | None = None,
        *,
        only: bool = False,
        ids: Collection[str] = ("id",),
        labels: bool = True,
        kinds: Mapping[str, Kind] | None = None,
    ) -> pd.DataFrame:
        """Read the cells: `only` the `wanted` columns, and with or without their value `labels`.

        `kinds` says what some columns hold, where their cells alone could mislead.
        """
        kinds = {clean_name(name).casefold(): kind for name, kind in (kinds or {}).items()}
        names = [clean_name(name) for name in self.stored.names]
        keys = None if wanted is None else folded(wanted)
        used = {name for name in names if keys is None or name.casefold() in keys}
        for name, count in Counter(names).items():
            if name and count > 1 and name in used:
                raise InputError(
                    f"{self.source} has {count} columns named {name!r}. Keep one, or rename them."
                )
        kept = {name: at for at, name in enumerate(names) if name and (name in used or not only)}
        frame = self.stored.load(sorted(kept.values()))
        frame = frame.set_axis(sorted(kept, key=kept.__getitem__), axis="columns")
        frame = without_margins(frame, self.source, self.stored.typed_by_hand)
        outcomes = [name for name in kept if kinds.get(name.casefold()) == "outcome"]
        for name in outcomes:
            refuse_errors(frame[name], self.source)
        for cells in self.stored.unread([kept[name] for name in outcomes]):
            if cells.position < len(names) and names[cells.position] in used & set(kept):
                rows = cells.rows if cells.in_empty_rows else frame.index.intersection(cells.rows)
                refuse_cells(self.source, names[cells.position], rows, cells.problem)
        if labels:
            frame = statistical.labelled(
                frame, [n for n in kept if kinds.get(n.casefold()) == "number"]
            )
        kinds |= dict.fromkeys(folded(ids), "id")
        result = tidy(frame, self.source, self.reading, self.stored, used, kinds)
        result.attrs = {**frame.attrs, "source": self.source}
        if not self.stored.typed_by_hand:
            terms = [name for name in kept if kinds.get(name.casefold()) == "term"]
            result.attrs["doubts"] = tuple(_text_as_numbers(frame, result, terms))
        return result


@contextmanager
def open_table(
    source: PathLike | pd.DataFrame,
    reading: Reading = _DEFAULT_READING,
    wanted: Collection[str] | None = None,
    *,
    beside_data: bool = False,
) -> Iterator[OpenTable]:
    """Look at a table's headers before choosing which of its columns to read.

    In a table `beside_data`, the data's encoding and the name of their sheet hold only if they fit.
    """
    keys = folded(wanted or ())
    if isinstance(source, pd.DataFrame):
        yield OpenTable("the DataFrame", columnar.open_frame(source, keys), reading)
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Data must be a pandas DataFrame or the path of a file, not a {type(source).__name__}."
        )
    name = os.fspath(source)
    path = _existing(name)
    if path.is_dir():
        yield OpenTable(name, columnar.open_parquet(path, name), reading)
        return
    try:
        with unpacked(path, name) as path:
            yield OpenTable(name, _open_file(path, name, reading, keys, beside_data), reading)
    except OSError as error:
        raise failure(error, f"Cannot read {name}: {error.strerror or error}.") from None


def read_table(
    source: PathLike | pd.DataFrame,
    reading: Reading = _DEFAULT_READING,
    wanted: Collection[str] | None = None,
    *,
    ids: Collection[str] = ("id",),
    kinds: Mapping[str, Kind] | None = None,
) -> pd.DataFrame:
    """Read a table in any format, however it was saved or typed.

    Parameters
    ----------
    source
        A DataFrame, which is left unchanged, or a CSV, TSV, xlsx, Parquet, Stata, SAS or SPSS
        file, zipped or not, or a folder of Parquet files.
    reading
        Settles what the file leaves ambiguous.
    wanted
        The columns that will be used, in any letter case. They help to find the header, and an
        ambiguity in any other column is no error.
    ids
        Columns of identifiers, in which ``007`` and ``7`` stay apart.
    kinds
        What other columns hold, where their cells alone could mislead.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and stripped text, indexed by the row numbers that the user sees.
        ``attrs["source"]`` names the file.
    """
    with open_table(source, reading, wanted) as table:
        return table.read(wanted, ids=ids, kinds=kinds)


def _text_as_numbers(stored: pd.DataFrame, read: pd.DataFrame, names: list[str]) -> Iterator[str]:
    """A warning for each of these columns whose format held it as text, and that now has one slope."""
    for name in names:
        if stored[name].dtype.kind != "O" or read[name].dtype.kind not in "iuf":
            continue
        if pd.api.types.infer_dtype(stored[name]) == "string" and read[name].nunique() > 2:
            yield (
                f"{name!r} is stored as text, and was read as numbers with one slope. If they are "
                f'codes, write C({name}) in the formula. If not, give {name} = "number" under '
                "[data.types] in the model."
            )


def _existing(name: str) -> Path:
    path = Path(name).expanduser()
    if not path.exists():
        beside = [other.name for other in path.parent.glob("*.*")]
        hint = nearest(path.name, beside)
        hint = hint if hint.startswith("Did") else "Check the path."
        raise InputError(f"There is no file {name}. {hint}")
    return path


def _open_file(
    path: Path, name: str, reading: Reading, wanted: set[str], beside_data: bool
) -> Stored:
    match format_of(path, name):
        case "text":
            encoding = None if beside_data and is_utf8(path) else reading.encoding
            return delimited.open_text(path, name, encoding, wanted)
        case "xlsx":
            return workbooks.open_workbook(path, name, reading.sheet, wanted, beside_data)
        case "parquet":
            return columnar.open_parquet(path, name)
        case other:
            return statistical.open_statistical(path, name, other, reading.encoding)
