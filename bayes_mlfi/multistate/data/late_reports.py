"""Claims that are incurred and not yet on file, which thin the incidence near the extract's date.

A claim is on file once it is reported and has outlasted the elimination period. The files can hold
only the delays that had ended by the extract's date, so the chance of each is the product-limit
estimate for right truncation: Kaplan and Meier's, with time reversed.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Reports:
    """The chance that a claim is on file, by the years from its start to the `extract` date.

    It is ``chances[k]`` from ``delays[k]`` on, and zero before the first.
    """

    extract: float
    delays: np.ndarray
    chances: np.ndarray
    onsets: np.ndarray  # (transition,): whether it starts a claim

    @classmethod
    def of(
        cls, incurred: np.ndarray, delays: np.ndarray, extract: float, onsets: np.ndarray
    ) -> "Reports":
        """The estimate from the claims on file. The longest delay among them is taken as the longest."""
        values, counts = np.unique(delays, return_counts=True)
        room = np.sort(np.maximum(extract - incurred, delays))
        too_recent = np.searchsorted(room, values)  # to have shown each delay
        at_risk = counts.cumsum() - too_recent
        # Where a small file leaves only that claim at risk, it must not rule out all shorter delays.
        earlier = 1 - counts / np.maximum(at_risk, counts + 1)
        # Nor may a delay that hardly a claim had time for, which a slip in one date can make.
        earlier[len(delays) - too_recent < np.sqrt(len(delays))] = 1.0
        return cls(extract, values, np.r_[np.cumprod(earlier[:0:-1])[::-1], 1.0], onsets)

    def seen(self, stop: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The part of the `years` up to each `stop` whose claims would be on file."""
        edges = np.r_[0.0, self.delays]
        unseen = np.r_[0.0, np.cumsum(np.diff(edges) * (1 - np.r_[0.0, self.chances[:-1]]))]
        ago = self.extract - stop
        near = np.flatnonzero(ago < edges[-1])
        lost = np.interp(ago[near] + years[near], edges, unseen) - np.interp(
            ago[near], edges, unseen
        )
        seen = years.copy()
        seen[near] -= lost
        return seen
