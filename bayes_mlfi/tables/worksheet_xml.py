"""What a worksheet's values do not show: formulas that were never calculated, and merged cells."""

import posixpath
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

from bayes_mlfi.tables.stored import Unread

UNCALCULATED = (
    "holds a formula with no stored value. Open the workbook in a spreadsheet and save it, so that "
    "its formulas are calculated"
)
MERGED = "is part of a merged cell. Unmerge it, and give each row its own value"
_FORMULA_OR_MERGE = re.compile(rb"[<:](?:f[ >/]|mergeCell )")


def unread_cells(path: Path, title: str, rows: range) -> list[Unread]:
    """The uncalculated and merged cells in a sheet's `rows`, which would read as blank or zero."""
    from openpyxl.utils.cell import range_boundaries

    found: dict[tuple[int, str], list[int]] = defaultdict(list)
    with zipfile.ZipFile(path) as book:
        member, stale = _locate(book, title)
        if not _has_formulas_or_merges(book, member):
            return []
        row, column = 1, 0
        for _, element in ElementTree.iterparse(book.open(member)):
            match element.tag.rpartition("}")[2]:
                case "c":
                    name = element.get("r")
                    column, row = range_boundaries(name)[:2] if name else (column + 1, row)
                    if row in rows and _is_uncalculated(element, stale):
                        found[column - 1, UNCALCULATED].append(row)
                case "row":
                    row, column = int(element.get("r", row)) + 1, 0
                    element.clear()
                case "mergeCell":
                    left, top, right, bottom = range_boundaries(element.get("ref"))
                    within = range(max(top, rows.start), min(bottom + 1, rows.stop))
                    for at in range(left, right + 1):
                        found[at - 1, MERGED] += [r for r in within if (at, r) != (left, top)]
    return [
        Unread(column, some, problem, in_empty_rows=problem == UNCALCULATED)
        for (column, problem), some in found.items()
    ]


def _is_uncalculated(cell: ElementTree.Element, stale: bool) -> bool:
    """Whether a cell is a formula with no stored result.

    A formula whose result is empty text has the type ``str``. Some writers store 0 for every
    formula, so a 0 does not count as a result in a `stale` workbook.
    """
    if cell.find("{*}f") is None or cell.get("t") in ("str", "inlineStr"):
        return False
    value = cell.findtext("{*}v")
    return not value or (stale and value == "0")


def _locate(book: zipfile.ZipFile, title: str) -> tuple[str, bool]:
    """A sheet's file, and whether the workbook was written without calculating it."""
    package = ElementTree.fromstring(book.read("_rels/.rels"))
    main = next(r.attrib["Target"] for r in package if r.attrib["Type"].endswith("/officeDocument"))
    folder, name = posixpath.split(main.lstrip("/"))
    about = ElementTree.fromstring(book.read(main.lstrip("/")))
    sheet = next(one for one in about.iterfind("{*}sheets/{*}sheet") if one.get("name") == title)
    key = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(book.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    stale = about.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    return posixpath.normpath(posixpath.join(folder, target)).lstrip("/"), stale


def _has_formulas_or_merges(book: zipfile.ZipFile, member: str) -> bool:
    """Whether a sheet may have formulas or merged cells. A scan is far quicker than parsing."""
    with book.open(member) as file:
        tail = b""
        while block := file.read(2**20):
            if _FORMULA_OR_MERGE.search(tail + block):
                return True
            tail = block[-16:]
    return False
