"""Compiled kernels on disk. A cache that is full, cut short or stale costs a compilation, and no more.

Numba keeps an index beside the machine code, writes the index first, and watches only the file that
defines a function. So a failed write can leave old code under a new index, and a change in another
file goes unseen. Here each signature has one file, which starts with a hash of its own contents and
of all that was compiled into it. A file whose hash does not match is compiled again.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, dispatcher, serialize, types
from numba.core.types.containers import BaseTuple

_HASH_BYTES = 32
# Every kernel depends on these: the options, and vector operations that are reached by operators.
_ALWAYS = ("cache.py", "kernels.py", "lanes.py")


class SafeCache(caching.FunctionCache):
    """A function's machine code on disk. Nothing that befalls the files is an error."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):  # whatever is wrong with the file, compiling cures it
            path, stamp = self._entry(signature, context.codegen())
            content = path.read_bytes()
            if content[:_HASH_BYTES] == _hashed(stamp, content[_HASH_BYTES:]):
                return self._impl.rebuild(context, pickle.loads(content[_HASH_BYTES:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        path, stamp = self._entry(signature, compiled.codegen)
        content = serialize.dumps(self._impl.reduce(compiled))
        scratch = path.with_name(f"{os.urandom(8).hex()}.partial")
        with suppress(OSError):
            try:
                self._impl.locator.ensure_cache_path()
                scratch.write_bytes(_hashed(stamp, content) + content)
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file for a signature on this processor, and the stamp that its code must have."""
        _, processor, code = self._index_key(signature, codegen)
        name = hashlib.sha256(f"{signature} {processor}".encode()).hexdigest()[:16]
        arguments = getattr(signature, "args", signature)
        stamp = (numba.__version__, code, self._stamp, [*map(_described, arguments)])
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc"), repr(stamp).encode()

    @property
    def source(self) -> Any:
        """The stamp of the function's file, as it was when the function was defined."""
        return self._cache_file._source_stamp

    @cached_property
    def _stamp(self) -> Any:
        return self.source


class KernelCache(SafeCache):
    """The cache of one of our kernels, which any change to what it uses renews."""

    @cached_property
    def _stamp(self) -> Any:  # at first use, when the kernel's module has all its names
        always = [_checksum(str(Path(__file__).with_name(name))) for name in _ALWAYS]
        used = sorted(set(_ingredients(self._py_func, set())))
        return self.source, always, used


@contextmanager
def safely_cached() -> Iterator[None]:
    """Give a `SafeCache` to each cached function that another library defines inside this block."""
    module: Any = dispatcher
    usual, module.FunctionCache = module.FunctionCache, SafeCache
    try:
        yield
    finally:
        module.FunctionCache = usual


def _ingredients(function: Callable, seen: set[Callable]) -> Iterator[str]:
    """The files and the constants that Numba compiles into a function, with those of its callees."""
    seen.add(function)
    names, ours = set(_names(function.__code__)), ("bayes_mlfi", _package(function))
    scopes = [function.__globals__]
    for scope in scopes:
        for name in sorted(names & scope.keys()):
            value = scope[name]
            if isinstance(value, dispatcher.Dispatcher):
                file = _checksum(value.py_func.__code__.co_filename)
                yield str(getattr(vars(value)["_cache"], "source", file))
                if value.py_func not in seen:
                    yield from _ingredients(value.py_func, seen)
            elif isinstance(value, ModuleType):  # as in `calendar.TOLERANCE`
                if value.__name__.partition(".")[0] in ours and not any(
                    vars(value) is s for s in scopes
                ):
                    scopes.append(vars(value))
            elif (constant := _described(value)) is not None:
                yield f"{function.__qualname__}: {name} = {constant}"
            elif _package(value) in ours:  # an intrinsic, an overload or a named tuple
                yield _checksum(str(sys.modules[value.__module__].__file__))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _described(value: Any) -> str | None:
    """A constant or a type in words that are the same in every process; None for anything else."""
    if isinstance(value, BaseTuple):  # its own name leaves out the fields
        return f"{getattr(value, 'fields', '')}{[*map(_described, value)]}"
    if isinstance(value, tuple):
        return str([*map(_described, value)])
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    is_plain = isinstance(
        value, int | float | complex | str | bytes | np.generic | types.Type | None
    )
    return repr(value) if is_plain else None


@cache
def _checksum(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # code that was generated, or typed at a prompt
        return ""


def _hashed(stamp: bytes, content: bytes) -> bytes:
    return hashlib.sha256(stamp + content).digest()
