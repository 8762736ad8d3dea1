"""Rows of the design matrix, in which a group effect keeps each row's group and not a row of zeros."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from bayes_mlfi.limits import LIMITS, enforce

FEWER_COLUMNS = "Merge some groups, or give fewer slopes to each."


@dataclass(frozen=True)
class Columns:
    """A matrix (row, column) in two parts: the columns of group effects, and the `plain` ones."""

    plain: np.ndarray
    groups: csr_array
    is_group: np.ndarray  # (column,)

    @classmethod
    def of(cls, plain: np.ndarray) -> "Columns":
        """A matrix with no group effects."""
        return cls(plain, csr_array((len(plain), 0)), np.zeros(plain.shape[1], dtype=bool))

    def __len__(self) -> int:
        return len(self.plain)

    def dense(self) -> np.ndarray:
        """The whole matrix, unless it has many columns and is more than memory holds."""
        if not self.is_group.any():
            return self.plain
        check_entries(len(self), len(self.is_group), "distinct rows")
        matrix = np.empty((len(self), len(self.is_group)))
        matrix[:, ~self.is_group], matrix[:, self.is_group] = self.plain, self.groups.toarray()
        return matrix

    def take(self, rows: np.ndarray) -> "Columns":
        """Some of the rows."""
        return replace(self, plain=self.plain[rows], groups=self.groups[rows])

    def times(self, effects: np.ndarray) -> np.ndarray:
        """Each row's linear predictor (..., row), from `effects` (column,) or (draw, column)."""
        product = effects[..., ~self.is_group] @ self.plain.T
        if self.is_group.any():
            product += (self.groups @ effects[..., self.is_group].T).T
        return product

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum (column,), from `weights` (row,)."""
        sums = np.empty(len(self.is_group))
        sums[~self.is_group], sums[self.is_group] = weights @ self.plain, weights @ self.groups
        return sums

    def cross_products(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sums (column, column) of each pair of columns' products."""
        plain, groups = np.flatnonzero(~self.is_group), np.flatnonzero(self.is_group)
        sums, weighted = np.empty((len(self.is_group),) * 2), self.plain * weights[:, None]
        sums[np.ix_(plain, plain)] = self.plain.T @ weighted
        sums[np.ix_(groups, plain)] = mixed = self.groups.T @ weighted
        sums[np.ix_(plain, groups)] = mixed.T
        sums[np.ix_(groups, groups)] = (self.groups.T @ (self.groups * weights[:, None])).toarray()
        return sums


def check_entries(rows: int, columns: int, kind_of_row: str) -> None:
    """Refuse a dense array with many columns, if it is more than memory holds."""
    if columns > LIMITS["terms"]:
        why = f"There are {columns:,} columns for {rows:,} {kind_of_row}."
        enforce("design entries", rows * columns, f"{why} {FEWER_COLUMNS}")
