"""Showing how far Numba has got with compiling our kernels."""

from contextlib import ExitStack

from numba.core import event
from numba.core.dispatcher import Dispatcher

from bayes_mlfi.progress import Stage, stage

_COMPILING = "Compiling, on first use only"
_ALL_WORK = 1.25  # over the kernels' own, since the outermost optimises the others again
_LEAST_SHARE_SHOWN = 0.1  # until then Numba is compiling its own parts, so the pace misleads


class CompileProgress(event.Listener):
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
