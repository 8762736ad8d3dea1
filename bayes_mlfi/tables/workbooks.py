"""Excel workbooks."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.progress import watched
from bayes_mlfi.tables.date_formats import EXCEL, EXCEL_DAYS, since
from bayes_mlfi.tables.formats import damaged
from bayes_mlfi.tables.header import ROWS_SEARCHED, clean_name, find_header, folded
from bayes_mlfi.tables.stored import Stored, Unread
from bayes_mlfi.tables.worksheet_xml import unread_cells

_MOST_ROWS = 2**20  # that a sheet can have
_EARLIEST_SERIAL = 3000  # a smaller number may be a year


def open_workbook(
    path: Path, name: str, sheet: str | None, wanted: set[str], may_lack: bool = False
) -> Stored:
    """The named sheet, which the workbook `may_lack`, or else the one with the wanted columns."""
    with _workbook(path, name) as book:
        tops = {page.title: list(islice(_rows(page), ROWS_SEARCHED)) for page in book.worksheets}
    if may_lack and not folded([sheet]) & folded(tops):
        sheet = None
    title = _named(sheet, list(tops), name) if sheet else _likeliest(tops, wanted, name)
    if not any(clean_name(cell) for row in tops[title] for cell in row):
        raise InputError(f"The sheet {title!r} of {name} is empty. Put the table at its top.")
    header, _ = find_header(tops[title], wanted)

    def load(positions: list[int]) -> pd.DataFrame:
        with _workbook(path, name) as book:
            rows = {
                number: [row[at] if at < len(row) else None for at in positions]
                for number, row in enumerate(_rows(book[title]), start=1)
                if number > header + 1 and any(map(clean_name, row))
            }
        frame = pd.DataFrame(list(rows.values()), list(rows), positions, dtype=object)
        for position in positions:
            frame[position] = _with_serials_as_dates(frame[position])
        return frame

    def unread(_: list[int]) -> list[Unread]:
        try:
            return unread_cells(path, title, range(header + 2, _MOST_ROWS + 1))
        except (KeyError, ValueError, TypeError, SyntaxError, StopIteration) as error:
            raise damaged(name, "an Excel workbook", error) from None

    names = [clean_name(cell) for cell in tops[title][header]]
    return Stored(names, load, typed_by_hand=True, unread=unread)


def _with_serials_as_dates(column: pd.Series) -> pd.Series:
    """A column of dates in which any number is read as a date whose cell lost its format."""
    kinds = column.map(type)
    numbers = column[kinds.isin([int, float])]
    if numbers.empty or not (kinds == datetime.datetime).any():
        return column
    serials = numbers[numbers.between(_EARLIEST_SERIAL, EXCEL_DAYS[1])]
    return column.mask(
        column.index.isin(serials.index), since(EXCEL, serials, "days").astype(object)
    )


@contextmanager
def _workbook(path: Path, name: str) -> Iterator[Any]:
    import openpyxl

    with watched(f"Reading {name}", path) as (file, bar), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            bar.restart()  # it has been through each sheet that does not declare its size
            yield book
        except (KeyError, ValueError, TypeError, SyntaxError, OSError) as error:
            raise damaged(name, "an Excel workbook", error) from None


def _rows(page: Any) -> Iterator[tuple[object, ...]]:
    page.reset_dimensions()  # some writers declare a size that would cut the table short
    return page.iter_rows(values_only=True)


def _named(sheet: str, titles: list[str], name: str) -> str:
    for title in titles:
        if title.strip().casefold() == sheet.strip().casefold():
            return title
    raise InputError(f"{name} has no sheet {sheet!r}. {nearest(sheet, titles)}")


def _likeliest(tops: dict[str, list[tuple[object, ...]]], wanted: set[str], name: str) -> str:
    """The title of the sheet most likely to hold the data, or an error if several tie."""
    scores = {title: find_header(rows, wanted)[1] for title, rows in tops.items()}
    # A sheet with three of the names may be the data, even if another has more.
    ranks = {title: (min(hits, 3), size > 0) for title, (hits, size) in scores.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and any(ranks[best[0]]):
        raise InputError(
            f"{name} has a table on several sheets: {listing(map(repr, best))}. Choose one with "
            '--sheet, or as sheet = "..." in the model\'s [data] table.'
        )
    return best[0]
