"""What was read from a user's data, in a form that holds no person's rows."""

import html
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_mlfi.display import marked_up, plain

POINTER = " For example, "  # what follows in a note names rows and people, and is never saved
UNWEIGHED = "How far this moves the answer is not known."  # ends a warning that a fit cannot size


def without_rows(note: str) -> str:
    """A note as it is saved, naming nobody."""
    return note.partition(POINTER)[0]


@dataclass(frozen=True, repr=False)
class DataSummary:
    """What was read from the data, from `Model.check`. It holds no person's rows.

    Attributes
    ----------
    facts
        The source, the layout, and the numbers of people, person-years and so on.
    table
        ``from, to, events, exposure, rate``: totals and crude yearly rates. For panel data each
        row is a pair of states seen at consecutive visits.
    notes
        Whatever was found doubtful, set aside or assumed, with the most serious first.
    warnings
        Those of the notes that could change a result. A fit keeps them in its verdict.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> mlfi.model("sherris-wei-3", likelihood="exact").check(study).table.columns.tolist()
    ['from', 'to', 'events', 'exposure', 'rate']
    """

    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def heading(self) -> str:
        """The facts, a line each."""
        return "\n".join(f"{name + ':':<15}{fact}" for name, fact in self.facts.items())

    def to_record(self) -> dict[str, Any]:
        """As plain data, for a saved fit."""
        table = self.table.astype(object).where(self.table.notna(), None)
        record = {"facts": self.facts, "table": table.to_dict("list")}
        record["notes"] = list(map(without_rows, self.notes))
        return record | (
            {"warnings": list(map(without_rows, self.warnings))} if self.warnings else {}
        )

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "DataSummary":
        """The reverse of `to_record`."""
        notes, warnings = tuple(record["notes"]), tuple(record.get("warnings", ()))
        return cls(record["facts"], pd.DataFrame(record["table"]), notes, warnings)

    def __repr__(self) -> str:
        return f"{self.heading}\n\n{plain(self.table, self.notes)}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.heading)}</pre>{marked_up(self.table, self.notes)}"
