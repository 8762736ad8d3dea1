"""What every format gives the reader: its headers at once, and its cells on request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Unread:
    """Cells of one column that load as blank or as zero, though they are not."""

    position: int
    rows: Sequence[int]
    problem: str  # what such a cell holds, and the cure
    in_empty_rows: bool = False  # whether it matters even where the rest of the row is empty


@dataclass(frozen=True)
class Stored:
    """A table as its format holds it, before any cell is interpreted."""

    names: list[str]
    load: Callable[[list[int]], pd.DataFrame]  # the columns at these positions, indexed by row
    delimiter: str | None = None
    typed_by_hand: bool = False  # may hold notes, blank rows and a repeated header
    # Finds the `Unread` cells, given the positions of the columns in which a blank has a meaning.
    unread: Callable[[list[int]], list[Unread]] = lambda positions: []
