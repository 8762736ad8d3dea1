"""What a layout must provide, to be turned into counts, visits or spells."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import Sheet

type Found = dict[str, str | None]

FACT = "Layout"  # the fact that a reshaped sheet carries into the summary
IN_WAVE = " in wave "  # between a column's name and its wave's number


@dataclass(frozen=True)
class Layout:
    """A shape of table that is reshaped before it is read. `recognition.LAYOUTS` lists them.

    `find` takes one file's headers, and gives None if they are not in this layout. Otherwise it gives
    the header of each column that it needs, by a name of its own. The standard columns, such as
    ``id`` and the covariates, are read too, unless it gives None for one that it will supply.

    `reshape` takes a sheet for each kind of table, and gives counts, visits or spells. Their times are
    dates, or numbers from `times.in_unit`. Rows should keep the labels of those that they came from.
    """

    name: str
    find: Callable[[Sequence[str], Spec], Found | None]
    reshape: Callable[[Sequence[Sheet], Spec, Findings], Sheet]
    has_several_tables: bool = False  # whether its files may differ in their columns


def was_reshaped(sheet: Sheet) -> bool:
    """Whether a `Layout` made this sheet, so that its rows are not the user's own."""
    return FACT in sheet.facts


def header_among(headers: Iterable[str], names: Iterable[str]) -> str | None:
    """The header that spells the first of the `names`, whatever its letter case and separators."""
    spelled = {squeezed(header): header for header in headers}
    return next((spelled[key] for key in map(squeezed, names) if key in spelled), None)


def squeezed(name: str) -> str:
    """A header's letters and digits, so that ``Birth date`` and ``birth_date`` compare equal."""
    return "".join(filter(str.isalnum, name.casefold()))
