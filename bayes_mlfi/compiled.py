"""Compiling array kernels, and running them on every core."""

import os
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import batched
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, compiler, event
from numba.core.dispatcher import Dispatcher

from bayes_mlfi.progress import Stage, stage

_LANES = "bayes_mlfi.lanes"
_COMPILING = "Compiling, on first use only"
_ALL_WORK = 1.25  # over the kernels' own, since the outermost optimises the others again
_LEAST_SHARE_SHOWN = 0.1  # until then Numba is compiling its own parts, so the pace misleads
_SHARED = "linkonce_odr"  # in LLVM, a function of which any copy will do


class _SelfContained(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of other kernels.

    Numba gives each caller a copy, optimised again, which may round differently. It then calls
    whichever copy was loaded first, so draws would depend on what had run before.
    """

    def _finalize_specific(self) -> None:
        copies = [one for one in self._final_module.functions if one.linkage.name == _SHARED]
        for one in copies:
            one.linkage = "internal"
        super()._finalize_specific()
        for one in copies:  # or this kernel's own callers would compile many copies of each
            one.linkage = _SHARED


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _SelfContained(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    "pipeline_class": _Compiler,
}


def kernel[R](function: Callable[..., R]) -> Callable[..., R]:
    """Compile with Numba on first use, and keep the result on disk where that is possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(**_OPTIONS)(function)
    # Numba watches only a kernel's own file, so after an upgrade one that calls into another file
    # would keep the old code. Add the stamps of the kernels that its module imports.
    imported = [
        other._cache._cache_file._source_stamp
        for other in function.__globals__.values()
        if getattr(other, "__module__", None) != function.__module__
        and hasattr(getattr(other, "_cache", None), "_cache_file")
    ]
    # Vector operations, and the steps made of them, are compiled into each kernel that uses them.
    # A change to this file, which holds the options, renews every kernel.
    sources = {__name__} | {
        one.__module__
        for one in function.__globals__.values()
        if getattr(one, "__module__", None) == _LANES
        or getattr(one, "targetoptions", {}).get("forceinline")
    }
    imported += [
        zlib.crc32(Path(str(sys.modules[name].__file__)).read_bytes()) for name in sorted(sources)
    ]
    index = compiled._cache._cache_file
    index._source_stamp = (index._source_stamp, *imported)
    return compiled


def inlined[R](function: Callable[..., R]) -> Callable[..., R]:
    """A large kernel with one caller. Compiled by itself, it would be optimised twice."""
    compiled: Any = kernel(function)
    compiled.targetoptions["inline"] = "always"
    return compiled


class _Compiling(event.Listener):
    """Shows a stage while one of our kernels is compiled. Numba compiles in one thread at a time."""

    def __init__(self) -> None:
        self._depth, self._stages = 0, ExitStack()
        self._bar, self._size = Stage(_COMPILING), 1
        self._sizes: dict[Dispatcher, int] = {}  # of those still to come

    def on_start(self, happening: event.Event) -> None:
        function = happening.data["dispatcher"]
        if not self._depth and (function.py_func.__module__ or "").startswith("bayes_mlfi."):
            self._sizes = _to_compile(function, {})
            self._size = sum(self._sizes.values())
            self._bar = self._stages.enter_context(stage(_COMPILING, _ALL_WORK))
        self._depth += 1

    def on_end(self, happening: event.Event) -> None:
        self._depth -= 1
        self._sizes.pop(happening.data["dispatcher"], None)
        done = 1 - sum(self._sizes.values()) / self._size
        if done > _LEAST_SHARE_SHOWN:
            self._bar.reach(done)
        if not self._depth:
            self._stages.close()


def _to_compile(function: Dispatcher, sizes: dict[Dispatcher, int]) -> dict[Dispatcher, int]:
    """The bytecode sizes of a kernel and of the uncompiled ones that it calls, as a guide to time."""
    code = function.py_func.__code__
    sizes[function] = len(code.co_code)
    for called in map(function.py_func.__globals__.get, code.co_names):
        if isinstance(called, Dispatcher) and not called.signatures and called not in sizes:
            _to_compile(called, sizes)
    return sizes


event.register("numba:compile", _Compiling())


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads[A, B](function: Callable[[A], B], items: Iterable[A]) -> Iterator[B]:
    """Map in order across the cores, a batch at a time so that results do not pile up."""
    with ThreadPoolExecutor(cores()) as pool:
        for batch in batched(items, 8 * cores()):
            yield from pool.map(function, batch)
