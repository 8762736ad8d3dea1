"""A workbook made to be read and printed: headed sheets, formatted numbers, and text that stays text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import pandas as pd

from bayes_mlfi.outputs import PathLike, replacing
from bayes_mlfi.tables.formulas import guarded

_INK, _PALE, _GREY = "1F3A5F", "DCE6F1", "666666"
_NARROWEST, _WIDEST, _PAGE = 10, 90, 110  # in characters
_LINE = 15  # points


@dataclass(frozen=True)
class Formatted:
    """A number with a format of its own."""

    value: float
    format: str


@dataclass(frozen=True)
class Page:
    """One sheet: a heading, a table, and some sentences, of which the first goes above the table."""

    name: str
    heading: str
    sentences: Sequence[str]
    table: pd.DataFrame
    formats: Mapping[Any, str] = field(default_factory=dict)  # by column
    groups: Sequence[str] = ()  # a second header above each column; equal neighbours are merged


def write_workbook(path: PathLike, pages: Sequence[Page]) -> None:
    """Write the pages as the sheets of a workbook. A failure leaves any earlier file whole."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for page in pages:
        _lay_out(book.create_sheet(page.name), page)
    with replacing(path) as scratch:
        book.save(scratch)


def _lay_out(sheet: Any, page: Page) -> None:
    from openpyxl.styles import Alignment
    from openpyxl.utils import get_column_letter

    widths = [_width(name, column, page) for name, column in page.table.items()]
    widths += [max(_PAGE - sum(widths), 1)]  # an empty column, so that sentences have room
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width

    def say(row: int, sentence: str) -> None:
        _put(sheet, row, 1, sentence).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
        sheet.row_dimensions[row].height = _LINE * _lines(sentence, sum(widths))

    _put(sheet, 1, 1, page.heading).font = _font(bold=True, size=14, color=_INK)
    for sentence in page.sentences[:1]:
        say(2, sentence)
    head = 5 if page.groups else 4
    _head(sheet, page, head, widths)
    for row, values in enumerate(page.table.itertuples(index=False, name=None), head + 1):
        for column, (name, value) in enumerate(zip(page.table.columns, values, strict=True), 1):
            cell = _put(sheet, row, column, value, page.formats.get(name))
            side = "right" if name in page.formats else "left"
            cell.alignment = Alignment(horizontal=side, vertical="top", wrap_text=True)
            if page.groups and name in page.formats:
                cell.font = _font(bold=True) if name == "premium" else _font(color=_GREY)
        texts = [_lines(v, w) for v, w in zip(values, widths, strict=False) if isinstance(v, str)]
        sheet.row_dimensions[row].height = _LINE * max(texts, default=1)
    for row, sentence in enumerate(page.sentences[1:], head + len(page.table) + 2):
        say(row, sentence)

    sheet.freeze_panes, sheet.print_title_rows = f"A{head + 1}", f"4:{head}"
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.oddFooter.center.text = "&A, page &P of &N"


def _head(sheet: Any, page: Page, row: int, widths: Sequence[float]) -> None:
    from openpyxl.styles import Alignment, PatternFill

    for column, name in enumerate(page.table.columns if len(page.table) else (), 1):
        cell = _put(sheet, row, column, str(name))
        cell.font, cell.fill = _font(bold=True, color="FFFFFF"), PatternFill("solid", fgColor=_INK)
        side = "right" if name in page.formats else "left"
        cell.alignment = Alignment(horizontal=side, wrap_text=True)
    heads = zip(page.table.columns, widths, strict=False)
    sheet.row_dimensions[row].height = _LINE * max(_lines(str(name), w) for name, w in heads)
    first, lines = 1, 1
    for name, run in groupby(page.groups):
        last = first + len(list(run)) - 1
        if name:
            cell = _put(sheet, row - 1, first, name)
            cell.font, cell.fill = _font(bold=True), PatternFill("solid", fgColor=_PALE)
            cell.alignment = Alignment(horizontal="center", wrap_text=True)
            sheet.merge_cells(
                start_row=row - 1, end_row=row - 1, start_column=first, end_column=last
            )
            lines = max(lines, _lines(name, sum(widths[first - 1 : last])))
        first = last + 1
    sheet.row_dimensions[row - 1].height = _LINE * lines


def _font(size: int = 11, **style: Any) -> Any:
    from openpyxl.styles import Font

    return Font(name="Calibri", size=size, family=2, **style)  # the face of the cells with no style


def _put(sheet: Any, row: int, column: int, value: Any, number_format: str | None = None) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    cell = sheet.cell(row, column)
    if isinstance(value, Formatted):
        value, number_format = value.value, value.format
    if isinstance(value, str):
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
        cell.data_type = "s"  # even if it reads as a formula or an error
        cell.quotePrefix = guarded(value) != value  # and it stays text when the cell is edited
    elif not pd.isna(value):
        cell.value, cell.number_format = value, number_format or "General"
    return cell


def _width(name: Any, column: pd.Series, page: Page) -> float:
    if name in page.formats:
        longest = len(f"{column.abs().max():,.2f}")
    else:
        longest = max((len(value) for value in column if isinstance(value, str)), default=0)
    word = max(map(len, str(name).split()), default=0)
    return min(max(longest + 3, word + 3, _NARROWEST), _WIDEST)


def _lines(text: str, width: float) -> int:
    """How many lines some text takes. A spreadsheet does not work that out for joined cells."""
    return sum(max(math.ceil(len(line) / (width - 2)), 1) for line in text.split("\n"))
