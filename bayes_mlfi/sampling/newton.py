"""Newton's method, for the mode of a regression's log posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np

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
