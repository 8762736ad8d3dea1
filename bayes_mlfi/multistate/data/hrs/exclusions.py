"""What was dropped from a survey or filled in, and why."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.data.hrs.names import WAVE
from bayes_mlfi.multistate.data.hrs.states import DEAD

_HEADINGS = {
    "person": "People dropped",
    "interview": "Interviews dropped",
    "death": "Deaths not counted, so that the person is censored",
    "filled": "Filled in",
}


@dataclass
class Exclusions:
    """The account of a survey's reading. Entries are added as it is read, each under a heading."""

    source: str
    found: str
    entries: list[pd.DataFrame] = field(default_factory=list)

    def add(self, what: str, why: str, ids: np.ndarray, waves: np.ndarray | None = None) -> None:
        """Record these people, or their interviews in these `waves`."""
        if len(ids):
            wave = pd.array([None] * len(ids) if waves is None else waves, dtype="Int64")
            self.entries.append(pd.DataFrame({"id": ids, "wave": wave, "what": what, "why": why}))

    def table(self) -> pd.DataFrame:
        """Every entry, as a table of ``id, wave, what, why``."""
        if not self.entries:
            return pd.DataFrame(columns=["id", "wave", "what", "why"])
        return pd.concat(self.entries, ignore_index=True)

    def summary(self) -> str:
        """The totals found and dropped, in one line that gives no person's id."""
        lost = self.table()["what"].value_counts().reindex(list(_HEADINGS), fill_value=0)
        return (
            f"{self.found}; dropped {lost['person']:,} people, {lost['interview']:,} interviews "
            f"and {lost['death']:,} deaths"
        )

    def text(self, visits: pd.DataFrame) -> str:
        """The full account: what was found, what was lost, and the `visits` that are left."""
        lines = [f"{self.source}: {self.found}."]
        table = self.table()
        for what, heading in _HEADINGS.items():
            reasons = table[table["what"] == what].groupby("why", sort=False)["id"]
            if len(reasons):
                lines.append(f"{heading}:")
            for why, ids in reasons:
                lines.append(f"{len(ids):>9,}  {why} (id {listing(ids.unique(), most=2)})")
        if not table["what"].isin(["person", "interview", "death"]).any():
            lines.append("Nothing was dropped.")
        dead = visits["state"] == DEAD
        open_ = int(visits["state"].str.contains("|", regex=False).sum())
        waves = f" in waves {visits[WAVE].min()} to {visits[WAVE].max()}" if len(visits) else ""
        lines.append(
            f"Kept {visits['id'].nunique():,} people, with {(~dead).sum():,} visits and "
            f"{dead.sum():,} deaths{waves}."
        )
        if open_:
            lines.append(f"At {open_:,} of the visits the state is open, which `panel` can use.")
        return "\n".join(lines)
