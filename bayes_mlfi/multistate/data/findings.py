"""What a reading set aside or found doubtful, in a form that adds up across partitions."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from bayes_mlfi.tables.data_summary import POINTER
from bayes_mlfi.tables.sheet import Sheet

DUPLICATES = "Duplicate rows, whose copies were set aside: {}."
ZERO_WEIGHTS = "Rows with a weight of zero, whose time and transitions count for nothing: {}."


@dataclass
class Findings:
    """Counts, each under the sentence that explains it, with ``{}`` where the count goes."""

    routine: Counter[str] = field(default_factory=Counter)
    doubtful: Counter[str] = field(default_factory=Counter)
    places: dict[str, str] = field(default_factory=dict)

    def note(self, sentence: str, count: int | np.integer) -> None:
        """Record something that is usual, if it happened at all."""
        if count:
            self.routine[sentence] += int(count)

    def doubt(self, sentence: str, sheet: Sheet, rows: np.ndarray) -> None:
        """Record a likely mistake in these rows of the sheet, given by position."""
        if len(rows):
            self.doubtful[sentence] += len(rows)
            self.places.setdefault(sentence, f"{POINTER}{sheet.place(np.sort(rows)[:3])}.")

    def update(self, other: "Findings") -> None:
        """Add another partition's findings."""
        self.routine += other.routine
        self.doubtful += other.doubtful
        self.places = other.places | self.places

    @property
    def notes(self) -> list[str]:
        """The sentences with their counts, and where to look for each likely mistake."""
        return [
            sentence.replace("{}", f"{count:,}") + self.places.get(sentence, "")
            for sentence, count in (self.routine + self.doubtful).items()
        ]
