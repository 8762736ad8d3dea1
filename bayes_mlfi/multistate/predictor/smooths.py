"""The basis of a smooth: a natural cubic spline, penalised by its integrated squared curvature.

It is in mixed-model form (Wood 2017, Generalized Additive Models, sections 5.3.1 and 5.8). The penalty
leaves a straight line alone, so the line is an ordinary term. The rest is written in columns whose
penalty is the sum of their squared coefficients, which is an independent normal prior on each.
"""

import numpy as np

_SOON = 1 / 24  # years, within which a clock's curve is no freer for being earlier


def learn_basis(x: np.ndarray, knots: int, is_clock: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The knots (knot,), and each penalised column's values at them (knot, column).

    The knots are at even quantiles of the distinct `x`. Over those, the columns are orthogonal to a
    line and to each other, the smoothest first, and coefficients of sd 1 give a curve of sd 1.

    If `x` is the years since an event, the penalty grows with their cube. The curve is then as free to
    bend in the first weeks as in the first years, like a smooth of their log.
    """
    x = np.unique(x)
    at = np.quantile(x, np.linspace(0, 1, min(knots, len(x))))
    differences, weights = _curvature(at)
    # The penalty is |inverse(root) @ differences @ values|², with root @ root.T = weights.
    values = np.linalg.pinv(differences) @ np.linalg.cholesky(weights)
    if is_clock:
        stiff = _integrals(np.diff(at) * ((at[1:] + at[:-1]) / 2 + _SOON) ** 3)
        values = np.linalg.pinv(differences) @ weights @ np.linalg.inv(np.linalg.cholesky(stiff)).T
    columns = basis(x, at, values)
    line, at_knots = (np.c_[np.ones(len(v)), (v - x.mean()) / x.std()] for v in (x, at))
    slopes = np.linalg.lstsq(line, columns)[0]
    _, sizes, rotation = np.linalg.svd(columns - line @ slopes, full_matrices=False)
    values = (values - at_knots @ slopes) @ rotation.T * np.sqrt(len(x) / (sizes**2).sum())
    return at, values * np.where(values[0] < 0, -1, 1)


def basis(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The natural splines (row, column) through `values` (knot, column), straight past the knots."""
    differences, weights = _curvature(knots)
    second = np.pad(np.linalg.solve(weights, differences @ values), [(1, 1), (0, 0)])
    inside = np.clip(x, knots[0], knots[-1])
    left = np.clip(np.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
    width = np.diff(knots)[left, None]
    ahead = (inside - knots[left])[:, None] / width
    behind, beyond = 1 - ahead, (x - inside)[:, None] / width
    return (
        values[left] * (behind - beyond)
        + values[left + 1] * (ahead + beyond)
        + second[left] * width**2 / 6 * (behind**3 - behind - beyond * (3 * behind**2 - 1))
        + second[left + 1] * width**2 / 6 * (ahead**3 - ahead + beyond * (3 * ahead**2 - 1))
    )


def _curvature(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wood's D and B: the second derivatives at the inner knots solve B @ second = D @ values."""
    width = np.diff(knots)
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / width[:, None], axis=0)
    return differences, _integrals(width)


def _integrals(width: np.ndarray) -> np.ndarray:
    """The integral of a squared second derivative, as a quadratic form in its values at inner knots."""
    beside = np.diag(width[1:-1] / 6, 1)
    return np.diag((width[:-1] + width[1:]) / 3) + beside + beside.T
