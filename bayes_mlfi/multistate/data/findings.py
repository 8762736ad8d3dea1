"""What a reading set aside or found doubtful, in a form that adds up across partitions."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.doubts import Doubt, cures_of
from bayes_mlfi.multistate.data.late_reports import Reports
from bayes_mlfi.tables.data_summary import POINTER
from bayes_mlfi.tables.sheet import Sheet

DUPLICATES = "Duplicate rows, whose copies were set aside: {}."
ZERO_WEIGHTS = "Rows with a weight of zero, whose time and transitions count for nothing: {}."


@dataclass
class Findings:
    """Counts of what was found, each under the sentence that explains it, with ``{}`` for the count.

    What is `routine` changes no result. What is `doubtful` may be a mistake in some rows, and what
    is `serious` would bias every rate. `tallies` are for checks that need all the partitions.
    """

    routine: Counter[str] = field(default_factory=Counter)
    doubtful: Counter[str] = field(default_factory=Counter)
    serious: Counter[str] = field(default_factory=Counter)
    tallies: dict[str, pd.Series] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    among: Counter[str] = field(default_factory=Counter)  # the rows in which each doubt was sought
    reports: Reports | None = None  # where some claims are not yet on file

    def note(self, sentence: str, count: int | np.integer) -> None:
        """Record something that is usual, if it happened at all."""
        if count:
            self.routine[sentence] += int(count)

    def doubt(self, sentence: str, sheet: Sheet, rows: np.ndarray) -> None:
        """Record a likely mistake in these rows of the sheet, given by position."""
        if sentence not in self.doubtful:  # of several sheets, only those that have it count
            self.among[sentence] = 0 if len(rows) else len(sheet)
        if len(rows):
            self.among[sentence] += len(sheet)
            self.doubtful[sentence] += len(rows)
            self.places.setdefault(sentence, f"{POINTER}{sheet.place(np.sort(rows)[:3])}.")

    def suspect(self, sentence: str, count: int | np.integer) -> None:
        """Record a likely mistake that has no one place."""
        if count:
            self.doubtful[sentence] += int(count)

    def alarm(self, sentence: str, count: int | np.integer) -> None:
        """Record a sign that the data as a whole are misread."""
        if count:
            self.serious[sentence] += int(count)

    def tally(self, name: str, totals: pd.Series) -> None:
        """Add to totals that are indexed by whole numbers, in order."""
        known = self.tallies.get(name)
        self.tallies[name] = totals if known is None else known.add(totals, fill_value=0)

    def update(self, other: "Findings") -> None:
        """Add another partition's findings."""
        self.routine += other.routine
        self.doubtful += other.doubtful
        self.serious += other.serious
        self.among += other.among
        for name, totals in other.tallies.items():
            self.tally(name, totals)
        self.places = other.places | self.places

    @property
    def notes(self) -> list[str]:
        """Every sentence, with the most serious first."""
        return [
            *self.sentences(self.serious),
            *self.sentences(self.doubtful),
            *self.sentences(self.routine),
        ]

    def sentences(self, counts: Counter[str]) -> list[str]:
        """The sentences with their counts, and for a mistake in some rows, their share and place."""
        found: list[str] = []
        for sentence, count in counts.items():
            share = f" of {rows:,} rows" if (rows := self.among[sentence]) else ""
            text = sentence.replace("{}", f"{count:,}{share}") + self.places.get(sentence, "")
            found.append(Doubt(text, *cures) if (cures := cures_of(sentence)) else text)
        return found
