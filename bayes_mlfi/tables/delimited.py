"""CSV and its relatives, read as text: Arrow for a regular file, `csv` for a ragged one."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayes_mlfi.errors import InputError, naming, warn
from bayes_mlfi.progress import each, watched
from bayes_mlfi.tables.encoding import encoding_of
from bayes_mlfi.tables.formulas import unguarded
from bayes_mlfi.tables.header import ROWS_SEARCHED, clean_name, find_header
from bayes_mlfi.tables.stored import Stored

_DELIMITERS = ",;\t| "
_SAMPLE_CHARACTERS = 400_000
_BLOCK = 2**22  # bytes


def open_text(path: Path, name: str, encoding: str | None, wanted: set[str]) -> Stored:
    """Find a text file's encoding, delimiter and header."""
    encoding = encoding_of(path, name, encoding)
    with path.open(encoding=encoding, newline="") as file:
        lines = file.readlines(_SAMPLE_CHARACTERS)[:ROWS_SEARCHED]
        if len(lines) < 3:
            lines += islice(file, 2)
    if not "".join(lines).strip():
        raise InputError(f"{name} starts with nothing but blank lines. Put the table at its top.")
    lines[0] = lines[0].removeprefix("\ufeff")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])  # Excel's own hint
    samples = {
        delimiter: _sample(lines, delimiter)
        for delimiter in (declared[1] if declared else _DELIMITERS)
        if declared or delimiter == "," or any(delimiter in line for line in lines)
    }
    found = {key: find_header([row for _, row in rows], wanted) for key, rows in samples.items()}
    # Spaces also occur inside titles and cells, so they must do better than the others.
    delimiter = max(
        found,
        key=lambda key: (found[key][1][0], key != " " and found[key][1][1] > 0, found[key][1][1]),
    )
    at = found[delimiter][0]
    if not samples[delimiter]:
        raise InputError(f"{name} does not start like a table. Save it as CSV, with a header row.")
    line, names = samples[delimiter][at]
    below = [row for _, row in samples[delimiter][at + 1 :] if row]
    if below and all(len(row) == len(names) + 1 and row[-1].strip() for row in below):
        labels = [row[0] for row in below]
        if len(set(labels)) == len(labels) and lines[line].startswith('"'):
            names = ["", *names]  # R's write.table gives its row names no header
    text = _Text(path, name, encoding, delimiter, line, len(names))
    return Stored([unguarded(name) for name in names], text.load, delimiter, typed_by_hand=True)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the number of its last line."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _sample(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    try:
        rows.extend(_split(lines, delimiter))
    except csv.Error:  # with the wrong delimiter, a wide row is one cell too long for `csv`
        return rows
    return rows


@dataclass(frozen=True)
class _Text:
    """A text file whose encoding, delimiter and header have been found."""

    path: Path
    name: str
    encoding: str
    delimiter: str
    header_line: int
    width: int

    def load(self, positions: list[int]) -> pd.DataFrame:
        if self.delimiter != " ":
            try:
                frame = self._regular(positions)
            except pa.ArrowInvalid:
                frame = None
            if frame is not None:
                return frame
        return self._ragged(positions)

    def _regular(self, positions: list[int]) -> pd.DataFrame | None:
        """The columns as Arrow reads them, or None if a cell holds a quote or a line break."""
        names = [str(position) for position in range(self.width)]
        chosen = [names[position] for position in positions]
        # The streaming reader holds a few blocks at a time, however wide the file is.
        blocks = pyarrow.csv.open_csv(
            pa.OSFile(str(self.path)),
            pyarrow.csv.ReadOptions(
                skip_rows=self.header_line,
                column_names=names,
                encoding=self.encoding,
                block_size=_BLOCK,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, ignore_empty_lines=False, newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=chosen,
                column_types=dict.fromkeys(chosen, pa.large_string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        counted = each(f"Reading {self.name}", blocks, self.path.stat().st_size // _BLOCK + 1)
        table = pa.Table.from_batches(counted, blocks.schema)
        if any(_holds(column, b'"\n\r') for column in table.columns):
            return None
        frame = table.select(chosen).to_pandas()
        frame.index = pd.RangeIndex(self.header_line + 1, self.header_line + 1 + len(frame))
        return frame

    def _ragged(self, positions: list[int]) -> pd.DataFrame:
        """The columns as the slower `csv` module reads them, with short rows padded."""
        numbers, rows, short = [], [], []
        last = self.header_line
        with watched(f"Reading {self.name}", self.path) as (raw, _):
            file = io.TextIOWrapper(raw, self.encoding, newline="")
            try:
                for end, row in _split(islice(file, self.header_line, None), self.delimiter):
                    line, last = last + 1, self.header_line + end
                    row = self._within_width(row, line, last)
                    if 1 < len(row) < self.width and any(map(clean_name, row[1:])):
                        short.append(line)
                    row += [""] * (self.width - len(row))
                    numbers.append(line)
                    rows.append([row[position] or None for position in positions])
            except csv.Error:
                raise self._open_quote(last + 1) from None
        frame = pd.DataFrame(rows, index=numbers, columns=positions, dtype="str")
        if short:
            warning = (
                f"{self.name} has fewer cells than headers on {naming('line', 'lines', short)}. "
                "The cells at the end were taken as empty."
            )
            warn(warning)
            frame.attrs["doubts"] = (warning,)
        return frame

    def _within_width(self, row: list[str], line: int, last: int) -> list[str]:
        """A row cut to the header's width, or an error if that would lose a value."""
        if last > line and any(
            cell.count(self.delimiter) >= self.width - 1 and "\n" in cell for cell in row
        ):
            raise self._open_quote(line)
        if row and row[0].startswith("#") and len(row) != self.width:
            return [self.delimiter.join(row)]
        if any(cell.strip() for cell in row[self.width :]):
            raise InputError(
                f"{self.name}, line {line:,}: there are {len(row)} cells under {self.width} "
                f"headers. Put quotes around any cell that holds {self.delimiter!r}, or add the "
                "missing header."
            )
        return row[: self.width]

    def _open_quote(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line:,}: a quotation mark is opened and not closed, so it "
            "swallows the rows below. Close it or remove it."
        )


def _holds(column: pa.ChunkedArray, characters: bytes) -> bool:
    """Whether any cell has one of these characters, by a scan of the bytes themselves."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    blocks = (buffer.to_pybytes() for buffer in buffers if buffer is not None)
    return any(character in block for block in blocks for character in characters)
