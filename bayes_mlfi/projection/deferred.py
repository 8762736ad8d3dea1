"""Draws too many to hold, which are worked out a block at a time when they are read.

The chance of each state in each month is 67 MB for one profile of 4,000 draws, and its summary is
67 kB. So a large result keeps the means to compute its draws, and not the draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError

_HELD = 4e7  # numbers that a result keeps
_BLOCK = 2e7  # numbers worked out at once, if it has more
_PIECE = 1e6  # numbers summarised at once, since NumPy makes several copies
_MOST_NUMBERS = 1e9  # that `Result.draws` will give


@dataclass(frozen=True, eq=False)
class Deferred:
    """Labelled entries, each of which has so many `draws`."""

    entries: xr.DataArray  # each one's number, with a last dimension ``draw`` of length 1
    draws: int
    compute: Callable[[np.ndarray], np.ndarray]  # from some numbers to (entry, draw)
    cells: int  # so many consecutive numbers, those of one profile, come from one computation
    batch: np.ndarray | None = None  # (profile,): alike for those that are quicker together

    @cached_property
    def whole(self) -> xr.DataArray:
        """All the draws."""
        size = self.entries.size * self.draws
        too_large = InputError(
            f"That result's draws would take {8e-9 * size:.1f} GB of memory. Take its summary(), "
            "or part of it with sel(), or use fewer profiles or draws."
        )
        if size > _MOST_NUMBERS:
            raise too_large
        try:
            values = self.compute(self.entries.to_numpy().ravel())
        except MemoryError:
            raise too_large from None
        shape = (*self.entries.shape[:-1], self.draws)
        return xr.DataArray(values.reshape(shape), self.entries.coords, self.entries.dims)

    def settled(self) -> "Values":
        """The draws themselves, if they are few or are at hand."""
        at_hand = "whole" in vars(self)
        return self.whole if at_hand or self.entries.size * self.draws <= _HELD else self


type Values = xr.DataArray | Deferred


def whole_of(values: Values) -> xr.DataArray:
    """All the draws, labelled."""
    return values.whole if isinstance(values, Deferred) else values


def frame_of(values: Values) -> xr.DataArray:
    """An array with every label but ``draw``."""
    return (values.entries if isinstance(values, Deferred) else values).isel(draw=0, drop=True)


def selected(values: Values, labels: dict[str, Any]) -> Values:
    """The entries with these labels."""
    if isinstance(values, Deferred) and "draw" not in labels and values.settled() is values:
        return replace(values, entries=values.entries.sel(labels, drop=True)).settled()
    return whole_of(values).sel(labels, drop=True)


def mapped(values: Values, function: Callable[[Any], Any]) -> Values:
    """An elementwise function of the draws."""
    if isinstance(values, Deferred):
        return replace(values, compute=lambda entries: function(values.compute(entries)))
    return function(values)


def spans(values: Values) -> list[slice]:
    """Runs of the entries, in their flat order, whose draws can be held at once."""
    if not isinstance(values, Deferred):
        return [slice(None)]
    size, count = max(int(_BLOCK // values.draws), 1), values.entries.size
    of_one = count // len(np.unique(values.entries.to_numpy() // values.cells))
    if size > of_one:
        size -= size % of_one
    return [slice(low, low + size) for low in range(0, count, size)]


def rows_of(values: Values, span: slice) -> np.ndarray:
    """The draws of some entries: (entry, draw)."""
    if isinstance(values, Deferred):
        if values.settled() is values:
            return values.compute(values.entries.to_numpy().ravel()[span])
        values = values.whole
    return values.to_numpy().reshape(-1, values.shape[-1])[span]


def reduced(values: Values, figures: Callable[[np.ndarray], Any]) -> np.ndarray:
    """Some `figures` (figure, entry) of each entry's draws, found a piece at a time."""

    def of_span(span: slice) -> Iterator[Any]:
        rows = rows_of(values, span)
        size = max(int(_PIECE // rows.shape[1]), 1)
        for low in range(0, max(len(rows), 1), size):
            yield figures(rows[low : low + size])

    back: np.ndarray | slice = slice(None)
    if isinstance(values, Deferred) and values.batch is not None and values.settled() is values:
        numbers = values.entries.to_numpy().ravel()
        order = np.argsort(values.batch[numbers // values.cells], kind="stable")
        values = replace(values, entries=xr.DataArray(numbers[order, None]))
        back = np.argsort(order)
    pieces = [piece for span in spans(values) for piece in of_span(span)]
    return np.concatenate(pieces, axis=-1)[..., back]
