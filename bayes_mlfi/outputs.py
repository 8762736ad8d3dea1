"""Writing files so that a failure never costs the user an earlier one."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_mlfi.errors import InputError

type PathLike = str | os.PathLike[str]


def _beside(path: Path) -> Path:
    """A new empty file next to `path`, with its suffix, which some writers go by."""
    scratch = path.with_name(f".{secrets.token_hex(6)}.partial{path.suffix}")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it is read-only, or not an ordinary file.")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    return scratch


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written, before any long work is spent on it."""
    _beside(Path(path).expanduser()).unlink()


def make_folder(path: PathLike) -> Path:
    """Create an output folder if need be, and check that it takes files."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    check_writable(folder / "output")
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch file to write, which takes the place of `path` only once it is whole."""
    target = Path(path).expanduser()
    if target.is_symlink():
        target = target.resolve()
    scratch = _beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)
