"""Telling a file's format from its first bytes, since names are often wrong."""

from pathlib import Path

from bayes_mlfi.errors import InputError

BY_SUFFIX = {
    ".csv": "text",
    ".tsv": "text",
    ".tab": "text",
    ".txt": "text",
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_BY_START = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "xlsx",  # any other zip has been unpacked by now
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x89HDF": "a saved fit or another HDF5 file",
    b"%PDF": "a PDF",
    b"RDX": "an R workspace",
    b"X\n\x00\x00": "an R object",
    b"ARROW1": "a Feather file",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
CHOICES = "CSV, TSV, xlsx, Parquet, Stata, SAS or SPSS"


def first_bytes(path: Path, count: int = 32) -> bytes:
    """The start of a file."""
    with path.open("rb") as file:
        return file.read(count)


def format_of(path: Path, name: str) -> str:
    """A file's format, as one of the values of `BY_SUFFIX`."""
    start = first_bytes(path)
    if not start:
        raise InputError(f"{name} is empty. Save or download it again.")
    for mark, kind in _BY_START.items():
        if start.startswith(mark):
            return kind
    for mark, what in _UNREADABLE.items():
        if start.startswith(mark):
            raise InputError(f"{name} is {what}, which cannot be read as data. Give {CHOICES}.")
    kind = BY_SUFFIX.get(path.suffix.lower(), "text")
    return "text" if kind == "xlsx" else kind  # some programs export text under Excel's suffix


def damaged(name: str, kind: str, error: Exception) -> InputError:
    """The error for a file that its format's library cannot parse."""
    cause = str(error).strip().rstrip(".").splitlines() or [type(error).__name__]
    return InputError(
        f"{name} cannot be read as {kind} ({cause[0][:200]}). It may be cut short or damaged: "
        "save or download it again."
    )
