"""The decorators that compile a function of arrays with Numba, and keep it on disk."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import codegen, compiler, event

from bayes_mlfi.compiled.interpreted import INTERPRETED, interpreted
from bayes_mlfi.compiled.progress import CompileProgress

_LANES = "bayes_mlfi.compiled.lanes"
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
    """Numba's usual pipeline, which puts its machine code in a `_SelfContained` library."""

    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _SelfContained(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
    "fastmath": {"contract", "reassoc", "nsz"},
    "pipeline_class": _Compiler,
}


def kernel[R](function: Callable[..., R]) -> Callable[..., R]:
    """Compile with Numba on first use, and keep the result on disk where that is possible."""
    return _compiled(function, _OPTIONS)


def inlined[R](function: Callable[..., R]) -> Callable[..., R]:
    """Compile a large kernel as part of its one caller. By itself, it would be optimised twice."""
    return _compiled(function, _OPTIONS | {"inline": "always"})


def _compiled[R](function: Callable[..., R], options: dict[str, Any]) -> Callable[..., R]:
    if INTERPRETED:
        return interpreted(function)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(**options)(function)
    index = compiled._cache._cache_file
    index._source_stamp = (index._source_stamp, *_stamps_of_imports(function))
    return compiled


def _stamps_of_imports(function: Callable) -> list[Any]:
    """Stamps of the other files whose code is compiled into a kernel.

    Numba's cache watches only the file that defines a kernel, so after an upgrade one that calls
    into another file would keep the old code.
    """
    # Asking a module such as pymc for an attribute can make it import all of its parts.
    imported = [one for one in function.__globals__.values() if not isinstance(one, ModuleType)]
    stamps = [
        other._cache._cache_file._source_stamp
        for other in imported
        if getattr(other, "__module__", None) != function.__module__
        and hasattr(getattr(other, "_cache", None), "_cache_file")
    ]
    # Vector operations, and the steps made of them, have no cache and so no stamp.
    # A change to this file, which holds the options, renews every kernel.
    modules = {__name__} | {
        one.__module__
        for one in imported
        if getattr(one, "__module__", None) == _LANES
        or getattr(one, "targetoptions", {}).get("forceinline")
    }
    return stamps + [_checksum(name) for name in sorted(modules)]


@cache
def _checksum(module: str) -> int:
    return zlib.crc32(Path(str(sys.modules[module].__file__)).read_bytes())


event.register("numba:compile", CompileProgress())
