"""What every format gives the reader: its headers at once, and its cells on request."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Stored:
    """A table as its format holds it, before any cell is interpreted."""

    names: list[str]
    load: Callable[[list[int]], pd.DataFrame]  # the columns at these positions, indexed by row
    delimiter: str | None = None
    typed_by_hand: bool = False  # may hold notes, blank rows and a repeated header
