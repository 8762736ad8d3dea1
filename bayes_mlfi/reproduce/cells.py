"""A printed figure beside ours, and how near the two must be."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, Literal

import pandas as pd

from bayes_mlfi._fit import Fit

type Kind = Literal["level", "spread", "change"]
type Source = tuple[str, str]  # a built-in model's name, and a variant

COLUMNS = ["table", "row", "column", "kind", "published", "computed", "note"]
SEXES = ("male", "female")
VARIANTS = ("static", "trend", "frailty")


@dataclass(frozen=True)
class Cell:
    """One number of a paper's table."""

    table: str
    row: str
    column: str
    kind: Kind
    published: float
    computed: float
    sources: tuple[Source, ...]  # the estimates that it rests on
    note: str = ""
    widths: tuple[float, float] | None = None  # of a bound's interval, published and computed

    @property
    def agrees(self) -> bool:
        """Whether the computed value is within the tolerance of its kind."""
        return near(self.kind, *(self.widths or (self.published, self.computed)))


def near(kind: Kind, published: float, computed: float) -> bool:
    """Whether two values agree: within 4% for a level, 4 points for a change, and 15% for a spread."""
    allowed = {"level": 0.04 * abs(published), "spread": 0.15 * abs(published), "change": 4.0}
    return bool(abs(computed - published) <= allowed[kind])


def printed(paper: str) -> dict[str, Any]:
    """The paper's tables of results."""
    return tomllib.loads((files(__package__) / f"{paper}.toml").read_text(encoding="utf-8"))


def bounds(mean: Cell, published: Sequence[float], computed: Sequence[float]) -> Iterator[Cell]:
    """The two cells of the interval beside a mean."""
    widths = (published[1] - published[0], computed[1] - computed[0])
    for name, printed_bound, computed_bound in zip(
        ("lower", "upper"), published, computed, strict=True
    ):
        yield replace(
            mean,
            column=f"{mean.column} {name}",
            kind="spread",
            published=printed_bound,
            computed=computed_bound,
            widths=widths,
        )


def from_fits(
    before: Iterable[Cell], after: Iterable[Cell], fits: Mapping[Source, Fit]
) -> Iterator[Cell]:
    """The cells `after` some fits took the published estimates' place, with notes that say so."""
    for old, new in zip(before, after, strict=True):
        used = [fits[source] for source in new.sources if source in fits]
        if not used:
            yield old
            continue
        note = f"From the given fit; the published estimates give {figure(old.computed)}."
        if new.kind == "spread":
            note += " A fit adds the parameters' uncertainty, which the paper leaves out."
        yield replace(new, note=note + unconverged(used))


def unconverged(fits: Iterable[Fit]) -> str:
    """What to add to the note of a cell that rests on these fits."""
    return "" if all(fit.diagnose().converged for fit in fits) else " The fit did not converge."


def figure(value: float) -> str:
    """A number as it is written in a note."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.2f}" if abs(value) >= 1 else f"{value:.3f}"


def table_of(cells: Iterable[Cell], notes: Iterable[str]) -> pd.DataFrame:
    """The cells as rows, with the `notes` and a count of those that agree in its ``attrs``."""
    cells = list(cells)
    table = pd.DataFrame(
        [[getattr(cell, name) for name in COLUMNS] for cell in cells], columns=COLUMNS
    )
    count = (
        f"{sum(cell.agrees for cell in cells)} of {len(cells)} cells agree: within 4% for a level, 4 "
        "points for a change, and 15% for an sd or an interval's width. The rest have notes."
    )
    table.attrs["notes"] = tuple(dict.fromkeys([*notes, count]))
    return table
