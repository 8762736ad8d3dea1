"""Clocks: quantities that gain one a year, and the steps within which rates are constant.

Age, the calendar, a policy's year, the time since diagnosis and the time in a state differ only in
where they start and in their `Steps`. Exposure is cut, lives are simulated and projections advance
by those alone.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_mlfi.spec.calendar import TOLERANCE, Time

type Kind = Literal["anniversaries", "years", "entry"]

# Risk changes fastest just after the event that starts a clock, so the steps widen from two days.
_FINE_MONTHS = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 1.5, 2, 3, 4, 6, 9, *range(12, 61, 6))
# Visits date a change less closely, and a panel's cost grows with the number of steps.
_PANEL_MONTHS = (0, 1 / 4, 1 / 2, 1, 2, 3, 6, 12)


@dataclass(frozen=True)
class Steps:
    """Step i of a clock starts at the reading ``edges[i]``, and a formula sees ``values[i]`` in it.

    From the last edge on, the steps are `width` years long, and their values rise by as much. A
    reading before the first edge is in the first step.
    """

    edges: tuple[float, ...]
    values: tuple[float, ...]
    width: float = 1.0

    @classmethod
    def whole_years(cls, first: float = 0.0) -> "Steps":
        """The steps of age last birthday, or from 1, of a policy's year."""
        return cls((first,), (first,))

    @classmethod
    def periods(cls, calendar: Time) -> "Steps":
        """The steps of the calendar, each with the year in which it starts."""
        return cls((calendar.origin,), (calendar.origin,), calendar.step)

    @classmethod
    def fine(cls, also: Iterable[float] = (), of_panel: bool = False) -> "Steps":
        """Steps that widen from days to a year, and `also` end at these readings. Each has its middle."""
        listed = [*(months / 12 for months in (_PANEL_MONTHS if of_panel else _FINE_MONTHS)), *also]
        edges = np.unique([*listed, *range(math.ceil(max(listed)) + 1)])
        edges = edges[np.diff(edges, prepend=-1) > 10 * TOLERANCE]
        middles = edges + np.diff(edges, append=edges[-1] + 1) / 2
        return cls(tuple(edges.tolist()), tuple(middles.tolist()))

    @classmethod
    def tabulated(cls, values: Sequence[float], zero: float) -> "Steps":
        """The steps of a table that has these rising `values` of a clock, which starts at `zero`.

        Each value is where its step starts, unless they are the middles of steps that start at 0.
        """
        edges = [0.0]
        for value in values:
            edges.append(2 * value - edges[-1])
        if zero == 0 and (np.diff(edges) > TOLERANCE).all():
            return cls(tuple(edges[:-1]), tuple(values), edges[-1] - edges[-2])
        gaps = np.diff(values).tolist() or [1.0]
        earlier = np.arange(values[0] - gaps[0], zero - TOLERANCE, -gaps[0])[::-1].clip(zero)
        starts = (*earlier.tolist(), *values)
        return cls(starts, starts, gaps[-1])

    def index(self, readings: Any) -> np.ndarray:
        """The step that holds each reading, counted from zero."""
        readings = np.asarray(readings) + TOLERANCE
        listed = np.maximum(np.searchsorted(self.edges, readings, side="right") - 1, 0)
        return listed + (np.maximum(readings - self.edges[-1], 0) / self.width).astype(int)

    def start(self, index: Any) -> np.ndarray:
        """The reading at which each step starts."""
        return self._continued(self.edges, index)

    def value(self, index: Any) -> np.ndarray:
        """What a formula sees in each step."""
        return self._continued(self.values, index)

    def at(self, readings: Any) -> np.ndarray:
        """What a formula sees at each reading."""
        return self.value(self.index(readings))

    def crossed(self, low: float, high: float) -> np.ndarray:
        """The readings at which a clock enters a new step on its way from `low` to `high`."""
        first, last = self.index([low, high - 2 * TOLERANCE]).tolist()
        return self.start(np.arange(first, last) + 1)

    def _continued(self, listed: tuple[float, ...], index: Any) -> np.ndarray:
        last = len(listed) - 1
        return np.take(listed, np.minimum(index, last)) + np.maximum(index - last, 0) * self.width


def start_of(kind: Kind) -> float:
    """What a clock of this kind reads when it starts."""
    return 1.0 if kind == "anniversaries" else 0.0
