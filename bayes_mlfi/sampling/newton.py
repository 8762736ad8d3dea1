"""Newton's method, for the mode of a regression's log posterior."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

type Array = np.ndarray


def maximise(
    derivatives: Callable[[Array], tuple[Array, Any]],
    start: Array,
    *,
    tolerance: float,
    most_steps: int,
    shorten: Callable[[Array, Array], Array] = lambda point, step: step,
    solve: Callable[[Any, Array], Array] = np.linalg.solve,
) -> tuple[Array, Any]:
    """The point where Newton's steps from `start` end, and the curvature used for the last step.

    Parameters
    ----------
    derivatives
        From a point to the gradient and a positive definite curvature, which is minus the Hessian
        or, for Fisher scoring, the expected information.
    tolerance, most_steps
        The search ends after a step whose full squared length, in standard errors, is under
        `tolerance`; or after `most_steps`, without a warning.
    shorten
        From a point and its full step to the step that is taken, where a full one could overshoot.
    solve
        From the curvature and the gradient to the full step. With ``cho_solve``, the curvature is
        a Cholesky factor.
    """
    point = start
    for _ in range(most_steps):
        gradient, curvature = derivatives(point)
        step = solve(curvature, gradient)
        point = point + shorten(point, step)
        if step @ gradient < tolerance:
            break
    return point, curvature


def solve_in_blocks(curvature: Array, gradient: Array) -> Array:
    """Newton's step, found apart for each set of parameters that is independent of the rest."""
    step = np.empty(len(gradient))
    for at, block in _blocks(curvature):
        step[at] = np.linalg.solve(block, gradient[at])
    return step


def inverse_diagonal(curvature: Array) -> Array:
    """The variances of the normal approximation, found in the same way."""
    variances = np.empty(len(curvature))
    for at, block in _blocks(curvature):
        variances[at] = np.diag(np.linalg.inv(block))
    return variances


def _blocks(matrix: Array) -> Iterator[tuple[Array, Array]]:
    count, block = connected_components(csr_array(matrix != 0), directed=False)
    for at in (np.flatnonzero(block == k) for k in range(count)):
        yield at, matrix[np.ix_(at, at)]
