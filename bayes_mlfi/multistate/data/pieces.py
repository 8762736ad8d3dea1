"""Cutting spans of time at birthdays and period ends, within which rates are constant."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import cores, in_threads, kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.rows import distinct, ranked

INSTANT = 1e-9  # the length of a span of none, so that no event is left without exposure
FEWER_CELLS = (
    "Use longer periods or fewer categories. A continuous covariate makes cells only under Dask, "
    "under negative-binomial noise, or in a term with age or time."
)
_MOST_PIECES = 5e8  # they take about 30 bytes each
_WORTH_A_THREAD = 100_000  # spans


@dataclass(frozen=True)
class Pieces:
    """Span i is pieces ``first[i]`` up to ``first[i + 1]``, in order of time."""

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
    counts, empty = np.empty(len(start), dtype=np.int64), np.empty(0, dtype=np.int16)

    def walk(*pieces: np.ndarray) -> None:
        def some(spans: slice) -> None:
            own = (start[spans], stop[spans], ages[spans])
            _walk(*own, origin, step, first[spans.start], counts[spans], *pieces)

        size = max(-(-len(start) // cores()), _WORTH_A_THREAD)
        list(in_threads(some, [slice(at, at + size) for at in range(0, len(start), size)]))

    walk(np.empty(0), empty, empty)
    np.cumsum(counts, out=first[1:])
    # A span's pieces all lie in different cells, so this refuses before their memory is taken.
    longest = np.zeros(kind.max() + 1, dtype=np.int64)
    np.maximum.at(longest, kind, counts)
    enforce("cells", longest.sum(), FEWER_CELLS)
    length = np.empty(first[-1])
    at_age, in_period = np.empty((2, first[-1]), dtype=np.int16)
    walk(length, at_age, in_period)

    shape = (int(kind.max()) + 1, int(at_age.max()) + 1, int(in_period.max()) + 1)
    # Pieces are many, so their keys are as small as will do, and are built in place.
    whole = np.int32 if math.prod(shape) < 2**31 else np.int64
    key = np.repeat(kind.astype(whole) * shape[1], counts)
    key += at_age
    key *= shape[2]
    key += in_period
    cell, keys = ranked(key)
    cells = pd.DataFrame(
        dict(zip(("kind", "age", "period"), np.unravel_index(keys, shape), strict=True))
    )
    unknown = ["age"] * (age is None) + ["period"] * (calendar is None)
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
def _walk(
    start: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray,
    origin: float,
    step: float,
    first: int,
    counts: np.ndarray,
    length: np.ndarray,
    at_age: np.ndarray,
    in_period: np.ndarray,
) -> None:
    """Put each span's pieces in `counts`, and fill the (piece,) arrays, if given, from `first` on.

    An empty `age` means no birthdays, and a `step` of zero no periods.
    """
    n = first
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
                at_age[n], in_period[n] = years, period
            n += 1
            now = end
            if done:
                break
        counts[i] = n - before
