"""Calendar time, and the periods that it is cut into."""

from typing import Any

import numpy as np
from pydantic import PositiveFloat

from bayes_mlfi.spec.base import Table

# Times closer than this, three seconds, are the same time: twelfths of a year do not add exactly.
TOLERANCE = 1e-7


class Time(Table):
    """The ``[time]`` table: period 1 starts at `origin`, and each lasts `step` years."""

    origin: float
    step: PositiveFloat = 1.0

    def period(self, time: Any) -> np.ndarray:
        """The period that holds each calendar time."""
        return 1 + np.floor((np.asarray(time) - self.origin + TOLERANCE) / self.step).astype(int)

    def start(self, period: Any) -> np.ndarray:
        """The calendar time at which each period starts."""
        return self.origin + (np.asarray(period) - 1) * self.step
