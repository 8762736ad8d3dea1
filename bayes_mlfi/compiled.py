"""Compiling array kernels, and running them on every core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import batched

import numba

# Reordering sums lets loops vectorise. Infinities and NaNs keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel[R](function: Callable[..., R]) -> Callable[..., R]:
    """Compile with Numba on first use, and keep the result on disk where that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no cache folder can be written
        return numba.njit(**_OPTIONS)(function)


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
