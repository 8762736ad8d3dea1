"""A few of many policies, from whose values those of the rest follow.

A value is a smooth function of a person's log rates. So where policies differ only in continuous
covariates, some are valued exactly, under every draw, and each other is a weighted sum of those.
This is interpolation with a Gaussian kernel. Its points are chosen by a pivoted Cholesky
factorisation, each time taking the policy that the earlier ones predict least well.
"""

from typing import NamedTuple

import numpy as np

_LENGTH = 8.0  # of the kernel, in the distances of `Posterior.log_rates_of`
_TOLERANCE = 1e-6  # the kernel's own measure of the error that is left
_MOST_SHARE = 0.7  # of the policies. With more pivots than this, all are valued exactly


class Pivots(NamedTuple):
    """The rows that are valued exactly, and how to combine their values."""

    rows: np.ndarray  # (pivot,)
    weights: np.ndarray  # (row, pivot)
    check: np.ndarray  # (pivot,): gives the last pivot's value, less what the others predict for it


def pivots_of(points: np.ndarray) -> Pivots | None:
    """The pivots among some `points` (row, any), or None if too many would be needed."""
    most = int(_MOST_SHARE * len(points))
    factor, left, rows = np.zeros((most, len(points))), np.ones(len(points)), list[int]()
    row = int(np.square(points - points.mean(axis=0)).sum(axis=1).argmax())
    while left[row] > _TOLERANCE**2:
        if (count := len(rows)) == most:
            return None
        kernel = np.exp(-0.5 * np.square((points - points[row]) / _LENGTH).sum(axis=1))
        factor[count] = (kernel - factor[:count, row] @ factor[:count]) / np.sqrt(left[row])
        left -= factor[count] ** 2
        rows.append(row)
        row = int(left.argmax())
    factor = factor[: len(rows)]
    square = np.triu(factor[:, rows])
    weights = np.linalg.solve(square, factor).T
    weights /= weights.sum(axis=1, keepdims=True)  # so that a constant is exact
    check = np.zeros(len(rows))
    if len(rows) > 1:
        earlier = np.linalg.solve(square[:-1, :-1], square[:-1, -1])
        check = np.r_[-earlier / earlier.sum(), 1.0]
    return Pivots(np.array(rows), weights, check)
