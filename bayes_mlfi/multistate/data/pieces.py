"""Cutting spans of time wherever a clock enters a new step, so that rates are constant in each piece."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.predictor.clocks import steps_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.spec.clocks import Steps
from bayes_mlfi.tables.rows import distinct, ranked
from bayes_mlfi.threads import cores, in_threads

INSTANT = 1e-9  # years given to a span of no length, so that no event is left without exposure
FEWER_CELLS = (
    "Use longer periods or fewer categories. A continuous covariate makes cells only under Dask, "
    "under negative-binomial noise, or in a term with age or time."
)
_MOST_PIECES = 5e8  # they take 20 to 36 bytes each
_SPANS_A_THREAD = (100_000, 1_000_000)  # the least and the most at a time


class Running(NamedTuple):
    """A clock, with its reading at the start of each span."""

    name: str
    steps: Steps
    readings: np.ndarray


@dataclass(frozen=True)
class Pieces:
    """Spans of time in pieces. Span i is pieces ``first[i]`` up to ``first[i + 1]``, in order of time."""

    first: np.ndarray
    length: np.ndarray
    cell: np.ndarray  # row of `cells`
    cells: pd.DataFrame  # ``kind``, ``age`` and ``period`` where known, and other clocks; sorted

    @property
    def span(self) -> np.ndarray:
        """The span that each piece is part of."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    @property
    def last(self) -> np.ndarray:
        """Each span's last piece. An event on a boundary belongs to the cell that just ended."""
        return self.first[1:] - 1


def running(spec: Spec, time: np.ndarray, origins: np.ndarray | None) -> list[Running]:
    """The model's ``[clocks]`` at these times (span,), from their `origins` (span, clock)."""
    if not spec.clocks:
        return []
    assert origins is not None
    return [
        Running(name, steps_of(spec, name), time - origins[:, k])
        for k, name in enumerate(spec.clocks)
    ]


def cut(
    start: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray | None,
    calendar: Time | None,
    kind: np.ndarray,
    others: Sequence[Running] = (),
) -> Pieces:
    """Cut spans, and gather the pieces into cells that share a `kind` and each clock's step."""
    clocks = [] if age is None else [Running("age", Steps.whole_years(), age)]
    clocks += [Running("period", Steps.periods(calendar), start)] if calendar else []
    clocks += others
    if (stop - start).sum() * sum(1 / clock.steps.width for clock in clocks) > _MOST_PIECES:
        raise InputError(
            f"The data hold {(stop - start).sum():,.0f} person-years, too many to cut up at once. If "
            "time is not in years, set its unit. Otherwise give a folder of Parquet files, for Dask."
        )
    edges = np.array([edge for clock in clocks for edge in clock.steps.edges], dtype=float)
    bounds = np.cumsum([0, *(len(clock.steps.edges) for clock in clocks)])
    widths = np.array([clock.steps.width for clock in clocks], dtype=float)
    first = np.zeros(len(start) + 1, dtype=np.int64)
    counts, kind = np.empty(len(start), dtype=np.int64), kind.astype(np.int64, copy=False)

    def cut_all(length: np.ndarray, key: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        def cut_some(spans: slice) -> np.ndarray:
            years = stop[spans] - start[spans]
            readings = np.array([clock.readings[spans] for clock in clocks], dtype=float)
            of_spans = (years, readings.reshape(len(clocks), len(years)), kind[spans].copy())
            filled = (counts[spans], first[spans.start], length, key)
            return _cut_spans(*of_spans, edges, bounds, widths, sizes, *filled)

        size = int(np.clip(-(-len(start) // cores()), *_SPANS_A_THREAD))
        parts = [slice(at, at + size) for at in range(0, len(start), size)]
        return np.max(list(in_threads(cut_some, parts)), axis=0)

    # The first pass only counts the pieces, and the second fills them in.
    sizes = cut_all(np.empty(0), np.empty(0, dtype=np.int64), np.zeros(len(clocks), np.int64)) + 1
    np.cumsum(counts, out=first[1:])
    # A span's pieces all lie in different cells, so this refuses before their memory is taken.
    longest = np.zeros(kind.max() + 1, dtype=np.int64)
    np.maximum.at(longest, kind, counts)
    enforce("cells", longest.sum(), FEWER_CELLS)
    length, key = np.empty(first[-1]), np.empty(first[-1], dtype=np.int64)
    cut_all(length, key, sizes)
    cell, keys = ranked(key)
    kinds, *steps = np.unravel_index(keys, (len(longest), *sizes))
    cells = pd.DataFrame({"kind": kinds})
    for clock, step in zip(clocks, steps, strict=True):
        numbered = {"age": step, "period": step + 1}
        cells[clock.name] = numbered.get(clock.name, clock.steps.value(step))
    return Pieces(first, length, cell, cells)


def uncut(
    length: np.ndarray,
    age: np.ndarray | None,
    period: np.ndarray | None,
    kind: np.ndarray,
    others: Sequence[Running] = (),
) -> Pieces:
    """Each span as one piece, in the cell of the `age`, `period` and steps at which it starts."""
    keys = {
        "kind": kind,
        "age": None if age is None else (age + TOLERANCE).astype(int),
        "period": period,
    } | {clock.name: clock.steps.at(clock.readings) for clock in others}
    cell, cells = distinct(pd.DataFrame({k: v for k, v in keys.items() if v is not None}))
    return Pieces(np.arange(len(kind) + 1), np.maximum(length, INSTANT), cell, cells)


@kernel
def _cut_spans(
    years: np.ndarray,
    readings: np.ndarray,
    kind: np.ndarray,
    edges: np.ndarray,
    bounds: np.ndarray,
    widths: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    first: int,
    length: np.ndarray,
    key: np.ndarray,
) -> np.ndarray:
    """Put each span's number of pieces in `counts`, and give each clock's highest step among them.

    `readings` is (clock, span), and clock c has the `edges` from ``bounds[c]`` up to the next. If
    they are not empty, `length` and `key` (piece,) are filled from `first` on. A key is a flat index
    into (kind, *`sizes`).
    """
    n, highest = first, np.zeros(len(widths), dtype=np.int64)
    for i in range(len(years)):
        now, before = 0.0, n
        instant = years[i] <= TOLERANCE
        nudge = -2 * TOLERANCE if instant else TOLERANCE
        while True:
            end, place = years[i], kind[i]
            for c in range(len(widths)):
                reading, at, last = readings[c, i] + now + nudge, bounds[c], bounds[c + 1] - 1
                if reading >= edges[last] or at == last:
                    beyond = math.floor(max(reading - edges[last], 0.0) / widths[c])
                    step, edge = last - at + beyond, edges[last] + (beyond + 1) * widths[c]
                else:
                    while edges[at + 1] <= reading:
                        at += 1
                    step, edge = at - bounds[c], edges[at + 1]
                end, place = min(end, edge - readings[c, i]), place * sizes[c] + step
                highest[c] = max(highest[c], step)
            done = instant or end >= years[i] - TOLERANCE
            if len(length):
                length[n] = INSTANT if instant else (years[i] if done else end) - now
                key[n] = place
            n += 1
            now = end
            if done:
                break
        counts[i] = n - before
    return highest
