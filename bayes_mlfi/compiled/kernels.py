"""The decorators that compile a function of arrays with Numba, and keep it on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import codegen, compiler, event

from bayes_mlfi.compiled.cache import KernelCache
from bayes_mlfi.compiled.interpreted import INTERPRETED, interpreted
from bayes_mlfi.compiled.progress import CompileProgress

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
    compiled = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no cache folder can be written
        compiled._cache = KernelCache(function)
    return compiled


event.register("numba:compile", CompileProgress())
