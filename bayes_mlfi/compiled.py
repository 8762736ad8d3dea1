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
    if imported:
        index = compiled._cache._cache_file
        index._source_stamp = (index._source_stamp, *imported)
    return compiled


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
