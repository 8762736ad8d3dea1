"""The bands into which an experience study divides a column of numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError

_EDGES = 60  # of equal bands, after which a clock has its usual steps
_WHOLE = ("age", "year", "policy_year", "issue_age")  # whose band of 60 up to 65 is "60-64"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Bands:
    """Bands of a column. One number is their width, and several are where they start."""

    name: str
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, name: str, text: str) -> "Bands":
        """The bands that are written as ``5``, or as ``60/65/80``."""
        numbers = np.array(pd.to_numeric(text.split("/"), errors="coerce"), dtype=float)
        widths = np.diff(numbers) if len(numbers) > 1 else numbers
        if not (np.isfinite(widths) & (widths > 0)).all():
            raise InputError(
                f"'{name}:{text}' should be a column and a band's width, as in age:5, or each band's "
                "start in rising order, as in policy_year:1/2/3/6."
            )
        return cls(name, tuple(numbers.tolist()))

    @property
    def edges(self) -> np.ndarray:
        """Where one band ends and the next starts."""
        numbers = np.array(self.numbers)
        return numbers if len(numbers) > 1 else numbers * np.arange(1, _EDGES + 1)

    def firsts(self, values: pd.Series) -> pd.Series:
        """The start of each value's band. Values below the first start make a band of their own."""
        if values.dtype.kind not in "iuf":
            raise InputError(f"{self.name} does not hold numbers, so it has no bands.")
        if len(self.numbers) == 1:
            first, width = int(self.name == "policy_year"), self.numbers[0]
            return np.floor((values - first) / width + _ROUNDING) * width + first
        starts = np.r_[np.floor(values.min()), self.numbers]
        found = starts[np.searchsorted(self.numbers, values + _ROUNDING, side="right")]
        return pd.Series(found, values.index).where(values.notna())

    def named(self, firsts: pd.Series) -> list[tuple[float, str]]:
        """Each of the bands that have these `firsts`, with its span in words, such as ``60-64``."""
        found = []
        for first in np.unique(firsts.dropna()).tolist():
            later = [first + self.numbers[0]] if len(self.numbers) == 1 else self.numbers
            end = next((one for one in later if one > first), np.inf)
            last = end - 1 if self.name in _WHOLE and end % 1 == 0 else end
            rest = "+" if np.isinf(end) else f"-{last:.10g}" if last > first else ""
            found.append((first, f"{first:.10g}{rest}"))
        return found
