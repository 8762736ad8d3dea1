"""Writing files so that a failure never costs the user an earlier one."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_mlfi.errors import InputError, MachineError

type PathLike = str | os.PathLike[str]


_OF_THE_MACHINE = ("ENOSPC", "EDQUOT", "EFBIG", "EIO", "ENOMEM", "EMFILE", "ENFILE", "ESTALE")


def failure(error: OSError, message: str) -> InputError:
    """An error with this `message`, of the machine if the path itself was not at fault."""
    of_the_machine = errno.errorcode.get(error.errno or 0) in _OF_THE_MACHINE
    return MachineError(message) if of_the_machine else InputError(message)


def _scratch_beside(path: Path) -> Path:
    """A new empty file next to `path`, with its suffix, which some writers go by."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: it is read-only, or not an ordinary file.")
    scratch = path.with_name(f".{os.urandom(6).hex()}.partial{path.suffix}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise failure(
            error, f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    return scratch


def check_writable(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a path that cannot be written, or is one of the `inputs`, before any long work."""
    target = Path(path).expanduser()
    _scratch_beside(target).unlink()
    if target.resolve() in [Path(one).expanduser().resolve() for one in inputs if one]:
        raise InputError(f"That would write over {path}, which is an input. Name another file.")


def make_folder(path: PathLike) -> Path:
    """Create an output folder if need be, and check that it takes files."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise failure(error, f"Cannot make the folder {folder}: {error.strerror}.") from None
    check_writable(folder / os.urandom(6).hex())
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch file to write, which takes the place of `path` only once it is whole."""
    target = Path(path).expanduser()
    if target.is_symlink():
        target = target.resolve()
    scratch = _scratch_beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise failure(
            error,
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged.",
        ) from None
    finally:
        scratch.unlink(missing_ok=True)
