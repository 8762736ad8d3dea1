"""The survey's cells as numbers, whether they hold codes, labels or lettered missing values."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming

_MISSING = re.compile(r"\.?[a-z_]?|\.[a-z_]\W.*")  # .d, a bare D from SAS, or ".d=DK"
_CODE = re.compile(r"(-?\d+(?:\.\d+)?)|(-?\d+)\s*[.:=)\s].*")  # 1, or "1.male"
_WORDS = {"no": 0, "yes": 1, "male": 1, "man": 1, "female": 2, "woman": 2}
_STATA_EPOCH = pd.Timestamp("1960-01-01")


@dataclass(frozen=True)
class Answers:
    """The survey's table, with a row for each person. A column that the file lacks reads as missing."""

    table: pd.DataFrame  # with headers in lower case
    source: str

    def __contains__(self, name: str) -> bool:
        return name in self.table

    def numbers(self, name: str, codes: Collection[int] | None = None) -> np.ndarray:
        """A column as floats, shape (people,), checked against its possible `codes`."""
        if name not in self.table:
            return np.full(len(self.table), np.nan)
        column = self.table[name]
        if column.dtype.kind == "M":
            values = ((column - _STATA_EPOCH) / pd.Timedelta(days=1)).to_numpy(float)
        elif column.dtype.kind in "iuf":
            values = column.to_numpy(float)
        else:
            values = _decoded(column)
        wrong = np.isinf(values)
        if codes is not None:
            wrong |= ~np.isnan(values) & ~np.isin(values, list(codes))
        if wrong.any():
            raise self._unknown(name, wrong, codes)
        return values

    def stacked(self, names: Iterable[str], codes: Collection[int] | None = None) -> np.ndarray:
        """Several columns as floats, shape (people, columns)."""
        return np.column_stack([self.numbers(name, codes) for name in names])

    def first(self, names: Iterable[str], codes: Collection[int] | None = None) -> np.ndarray:
        """The first of these columns that the file has."""
        return self.numbers(next((name for name in names if name in self), ""), codes)

    def is_text(self, name: str) -> bool:
        """Whether a column holds words that are not the labels of numbers."""
        column = self.table.get(name)
        if column is None or column.dtype.kind != "O":
            return False
        return bool(np.isinf(_decoded(column)).any())

    def _unknown(self, name: str, wrong: np.ndarray, codes: Collection[int] | None) -> InputError:
        if codes is None:
            expected = "a number"
        elif isinstance(codes, range):
            expected = f"from {codes[0]} to {codes[-1]}"
        else:
            expected = f"one of {listing(map(int, codes))}"
        return InputError(
            f"{self.source}, {naming('row', 'rows', self.table.index[wrong])}: {name.upper()} is "
            f"{self.table[name][wrong].iloc[0]}, but should be {expected}. Recode it, or leave it "
            "empty if it is unknown."
        )


def _decoded(column: pd.Series) -> np.ndarray:
    """The number in each cell, and infinity for a cell that has none."""
    codes, cells = column.factorize()
    return np.array([*map(_number, cells), np.nan])[codes]


def _number(cell: object) -> float:
    text = str(cell).strip().lower()
    if _MISSING.fullmatch(text):
        return np.nan
    if match := _CODE.fullmatch(text):
        return float(match[1] or match[2])
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):  # a date among lettered missing values
        return (pd.Timestamp(text) - _STATA_EPOCH).days
    return _WORDS.get(text, np.inf)
