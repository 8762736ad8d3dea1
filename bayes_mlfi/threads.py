"""Running work on every core."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import batched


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
