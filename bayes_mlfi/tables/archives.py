"""Unpacking a compressed file to a scratch folder, within the limit on its size."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.limits import enforce
from bayes_mlfi.tables.formats import BY_SUFFIX, CHOICES, damaged, first_bytes

_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BROKEN = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


@contextmanager
def unpacked(path: Path, name: str) -> Iterator[Path]:
    """Give the data file inside `path`, or `path` itself if it is an ordinary file."""
    start = first_bytes(path) if path.is_file() else b""
    opener = next((opener for mark, opener in _STREAMS.items() if start.startswith(mark)), None)
    if path.is_file() and not opener and not start.startswith(b"PK"):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="bayes-mlfi-") as scratch:
        try:
            if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                inner = _from_zip(path, name, Path(scratch))
            elif opener or not path.is_file():  # a pipe can be read only once, so it is copied
                inner = _from_stream(opener or open, path, name, Path(scratch))
            else:
                inner = path
        except _BROKEN as error:
            raise damaged(name, "a compressed file", error) from None
        yield inner


def _from_zip(path: Path, name: str, scratch: Path) -> Path:
    cure = f"Unpack {name} yourself and give the data file."
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            size = sum(member.file_size for member in archive.infolist())
            enforce("unpacked bytes", size, f"Save {name} as CSV or Parquet.")
            return path
        member = _data_member(archive, name)
        enforce("unpacked bytes", member.file_size, cure)  # zipfile stops at the declared size
        # The member's own path is never used, so it cannot point outside the scratch folder.
        target = scratch / f"table{PurePosixPath(member.filename).suffix}"
        try:
            with archive.open(member) as packed, target.open("wb") as plain:
                shutil.copyfileobj(packed, plain, 2**20)
        except RuntimeError:
            raise InputError(f"{name} has a password or an unusual compression. {cure}") from None
    return _from_zip(target, name, scratch) if _is_workbook(target) else target


def _is_workbook(path: Path) -> bool:
    if not first_bytes(path).startswith(b"PK\x03\x04"):
        return False
    with zipfile.ZipFile(path) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _data_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """The one table in an archive, which may also hold notes, programs and SAS formats."""
    paths = {member: PurePosixPath(member.filename.lower()) for member in archive.infolist()}
    tables = [
        member
        for member, path in paths.items()
        if path.suffix in BY_SUFFIX and not path.name.startswith(".") and not member.is_dir()
    ]
    likely = [
        member
        for member in tables
        if paths[member].suffix != ".txt" and paths[member].stem not in ("sasfmts", "formats")
    ]
    tables = likely or tables
    if not tables:
        raise InputError(f"{name} holds no data file. Give {CHOICES}.")
    tables.sort(key=lambda member: -member.file_size)
    # RAND ships its longitudinal file beside smaller ones.
    longitudinal = [member for member in tables if paths[member].name.startswith("randhrs1992")]
    if len(longitudinal) == 1:
        return longitudinal[0]
    if len(tables) > 1:
        raise InputError(
            f"{name} holds several data files: {listing(member.filename for member in tables)}. "
            "Unpack it and give the one you want."
        )
    return tables[0]


def _from_stream(opener: Callable[..., Any], path: Path, name: str, scratch: Path) -> Path:
    target = scratch / f"table{Path(path.stem).suffix}"
    with opener(path, "rb") as packed, target.open("wb") as plain:
        while block := packed.read(2**20):  # a stream does not declare its size
            size = plain.tell() + len(block)
            enforce("unpacked bytes", size, f"Unpack {name} yourself and give the data file.")
            plain.write(block)
    return _from_zip(target, name, scratch) if _is_workbook(target) else target
