"""Cutting spans of time at birthdays and period ends, within which rates are constant."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.rows import distinct, ranked
from bayes_mlfi.threads import cores, in_threads

INSTANT = 1e-9  # years given to a span of no length, so that no event is left without exposure
FEWER_CELLS = (
    "Use longer periods or fewer categories. A continuous covariate makes cells only under Dask, "
    "under negative-binomial noise, or in a term with age or time."
)
_MOST_PIECES = 5e8  # they take 20 to 36 bytes each
_LEAST_SPANS_A_THREAD = 100_000


@dataclass(frozen=True)
class Pieces:
    """Spans of time in pieces. Span i is pieces ``first[i]`` up to ``first[i + 1]``, in order of time."""

    first: np.ndarray
    length: np.ndarray
    cell: np.ndarray  # row of `cells`
    cells: pd.DataFrame  # ``kind``, and ``age`` and ``period`` where known; sorted

    @property
    def span(self) -> np.ndarray:
        """The span that each piece is part of."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @property
    def last(self) -> np.ndarray:
        """Each span's last piece. An event on a boundary belongs to the cell that just ended."""
        return self.first[1:] - 1


def cut(
    start: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray | None,
    calendar: Time | None,
    kind: np.ndarray,
) -> Pieces:
    """Cut spans, and gather the pieces into cells that share a `kind`, an age and a period."""
    cuts_a_year = (age is not None) + (1 / calendar.step if calendar else 0)
    if (stop - start).sum() * cuts_a_year > _MOST_PIECES:
        raise InputError(
            f"The data hold {(stop - start).sum():,.0f} person-years, too many to cut up at once. If "
            "time is not in years, set its unit. Otherwise give a folder of Parquet files, for Dask."
        )
    origin, step = (calendar.origin, calendar.step) if calendar else (0.0, 0.0)
    ages = np.empty(0) if age is None else age
    first = np.zeros(len(start) + 1, dtype=np.int64)
    counts, kind = np.empty(len(start), dtype=np.int64), kind.astype(np.int64, copy=False)

    def cut_all(length: np.ndarray, key: np.ndarray, sizes: tuple[int, int]) -> np.ndarray:
        def cut_some(spans: slice) -> tuple[int, int]:
            arrays = (start[spans], stop[spans], ages[spans], kind[spans], counts[spans])
            return _cut_spans(*arrays, origin, step, first[spans.start], length, key, *sizes)

        size = max(-(-len(start) // cores()), _LEAST_SPANS_A_THREAD)
        parts = [slice(at, at + size) for at in range(0, len(start), size)]
        return np.max(list(in_threads(cut_some, parts)), axis=0)

    # The first pass only counts the pieces, and the second fills them in.
    oldest, latest = cut_all(np.empty(0), np.empty(0, dtype=np.int64), (0, 0)).tolist()
    np.cumsum(counts, out=first[1:])
    # A span's pieces all lie in different cells, so this refuses before their memory is taken.
    longest = np.zeros(kind.max() + 1, dtype=np.int64)
    np.maximum.at(longest, kind, counts)
    enforce("cells", longest.sum(), FEWER_CELLS)
    shape = (len(longest), oldest + 1, latest + 1)
    length, key = np.empty(first[-1]), np.empty(first[-1], dtype=np.int64)
    cut_all(length, key, shape[1:])
    cell, keys = ranked(key)
    cells = pd.DataFrame(
        dict(zip(("kind", "age", "period"), np.unravel_index(keys, shape), strict=True))
    )
    unknown = [name for name, clock in (("age", age), ("period", calendar)) if clock is None]
    return Pieces(first, length, cell, cells.drop(columns=unknown))


def uncut(
    length: np.ndarray, age: np.ndarray | None, period: np.ndarray | None, kind: np.ndarray
) -> Pieces:
    """Each span as one piece, in the cell of the `age` and `period` at which it starts."""
    keys = {
        "kind": kind,
        "age": None if age is None else (age + TOLERANCE).astype(int),
        "period": period,
    }
    cell, cells = distinct(pd.DataFrame({k: v for k, v in keys.items() if v is not None}))
    return Pieces(np.arange(len(kind) + 1), np.maximum(length, INSTANT), cell, cells)


@kernel
def _cut_spans(
    start: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray,
    kind: np.ndarray,
    counts: np.ndarray,
    origin: float,
    step: float,
    first: int,
    length: np.ndarray,
    key: np.ndarray,
    ages: int,
    periods: int,
) -> tuple[int, int]:
    """Put each span's number of pieces in `counts`, and give the greatest age and period among them.

    If they are not empty, `length` and `key` (piece,) are filled from `first` on. A key is a flat
    index into (kind, `ages`, `periods`). An empty `age` means no birthdays, and a `step` of zero no
    periods.
    """
    n, oldest, latest = first, 0, 0
    for i in range(len(start)):
        now, before = start[i], n
        instant = stop[i] - now <= TOLERANCE
        nudge = -2 * TOLERANCE if instant else TOLERANCE
        while True:
            end, years, period = stop[i], 0, 1
            if len(age):
                years = max(math.floor(age[i] + (now - start[i]) + nudge), 0)
                end = min(end, start[i] + (years + 1 - age[i]))
            if step:
                period = max(1 + math.floor((now - origin + nudge) / step), 1)
                end = min(end, origin + period * step)
            done = instant or end >= stop[i] - TOLERANCE
            if len(length):
                length[n] = INSTANT if instant else (stop[i] if done else end) - now
                key[n] = (kind[i] * ages + years) * periods + period
            n += 1
            now = end
            if done:
                break
        counts[i], oldest, latest = n - before, max(oldest, years), max(latest, period)
    return oldest, latest
