"""The parts of a report: exhibits, and chapters of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

FIRST_CHAPTER = "The projection against the data"  # which a family fills if it can


@dataclass(frozen=True)
class Exhibit:
    """A figure, a table, a list of facts or some verbatim text, and how to read it."""

    title: str
    reading: str
    content: Figure | pd.DataFrame | dict[str, str] | str
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Chapter:
    """A numbered part of the page."""

    title: str
    exhibits: Sequence[Exhibit]
