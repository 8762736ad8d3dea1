"""Telling how a text file is encoded."""

import codecs
from pathlib import Path

from bayes_mlfi.errors import InputError, UnsettledError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OPTION = 'with --encoding, or as encoding = "..." in the model\'s [data] table'


def encoding_of(path: Path, name: str, given: str | None = None) -> str:
    """An encoding that reads the whole file: its byte order mark's, `given`, UTF-8 or cp1252."""
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next(
        (encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )
    known = marked or given
    if not known and start.count(0) > len(start) // 20:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) < len(start) // 4:
            raise InputError(
                f"{name} is not text, nor xlsx, Parquet, Stata, SAS or SPSS. Save it as one."
            )
        known = "utf-16-be" if even > odd else "utf-16-le"
    fault = _first_fault(path, known or "utf-8")
    if fault is None:
        return known or "utf-8"
    if known or _mostly_utf8(path) or _first_fault(path, "cp1252"):
        raise UnsettledError(
            f"{name} is not valid {known or 'UTF-8'} at line {fault[0]:,}. Save it as UTF-8, or "
            f"name its encoding {_OPTION}."
        )
    warn(
        f"{name} is not UTF-8, so it was read as Windows-1252: line {fault[0]:,} has "
        f"{fault[1]!r}. If that looks wrong, name the encoding {_OPTION}."
    )
    return "cp1252"


def is_utf8(path: Path) -> bool:
    """Whether a whole file is valid UTF-8, as text in a code page almost never is."""
    return _first_fault(path, "utf-8") is None


def _mostly_utf8(path: Path) -> bool:
    """Whether a file is UTF-8 but for stray bytes, so that a code page would garble its letters."""
    with path.open("rb") as file:
        text = file.read(2**22).decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults > faults


def _first_fault(path: Path, encoding: str) -> tuple[int, str] | None:
    """The first line that is not valid, and how the place looks in Windows-1252."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        while True:
            before, block = file.tell(), file.read(2**20)
            try:
                decoder.decode(block, final=not block)
            except UnicodeError as error:
                at = getattr(error, "start", 0)
                near = block[max(at - 12, 0) : at].split(b"\n")[-1]
                near += block[at : at + 12].split(b"\n")[0]
                file.seek(0)
                lines = sum(file.read(2**20).count(b"\n") for _ in range(before // 2**20))
                line = lines + block[:at].count(b"\n") + 1
                return line, near.decode("cp1252", "replace").strip()
            if not block:
                return None
