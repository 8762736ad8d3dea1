"""Sampling under the panel likelihood: plain NUTS, or the shortcut where the data are large."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.intervals import intervals_of
from bayes_mlfi.inference import counted, fast
from bayes_mlfi.inference.coordinates import Coordinates
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.panel import shortcut
from bayes_mlfi.inference.panel.exact import ARRAYS, PanelLikelihood, arrays_of
from bayes_mlfi.inference.panel.linear import LinearSpace, without_upward_bends
from bayes_mlfi.inference.panel.op import PanelLogLikelihood
from bayes_mlfi.inference.settings import Sampling

_LARGE = 20_000  # steps. Below this a gradient is so cheap that the shortcut saves little


def fit_panel(design: Design, dataset: Dataset, sampling: Sampling) -> tuple[fast.Run, str | None]:
    """The draws, and how the shortcut fared if it was tried."""
    assert dataset.visits is not None
    intervals = intervals_of(dataset.visits, design.spec)
    exact = PanelLikelihood(intervals, design.places(intervals.cells))
    rough, _ = counted.approximate(design, dataset.cells, design.places(dataset.cells))
    said = None
    with threadpool_limits(1):  # the kernel has the cores
        coordinates = _at_mode(rough, exact)
        if sampling.method == "shortcut" or (
            sampling.method == "auto" and len(intervals.matrix) > _LARGE
        ):
            run, said = shortcut.attempt(coordinates, exact, dataset.cells, sampling)
            if run is not None:
                return run, said
    return fast.run(coordinates, likelihood_of(exact), sampling), said


def likelihood_of(exact: PanelLikelihood) -> fast.Likelihood:
    """The exact likelihood, for NUTS."""
    places = exact.places
    arrays = {"rows": places.rows[places.profile], "period": places.period}
    return fast.Likelihood(_logp_for(exact.intervals.nodes), arrays | arrays_of(exact.intervals))


@cache
def _logp_for(nodes: int) -> Any:
    def logp(terms: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        log_rates = data["rows"] @ terms["effects"].T + terms["levels"].T[data["period"]]
        return PanelLogLikelihood(nodes)(log_rates, *(data[name] for name in ARRAYS))[0]

    return logp


def _at_mode(rough: Coordinates, exact: PanelLikelihood) -> Coordinates:
    """Move from the halfway rule's mode and curvature to the panel likelihood's, without the factor."""
    design, free = rough.design, rough.design.free
    space = LinearSpace.of_coefficients(design)
    mean, sd = (array[free] for array in design.prior())
    root = solve_triangular(np.linalg.cholesky(rough.precision), np.eye(len(mean)), lower=True)

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        point = rough.mode[free] + white @ root
        value, gradient = space.gradient(exact, point)
        scores = (point - mean) / sd
        return scores @ scores / 2 - max(value, -1e30), root @ (scores / sd - gradient)

    options = {"maxiter": 300, "maxcor": 50, "gtol": 0.02, "ftol": 0}
    found = minimize(loss, np.zeros(len(mean)), jac=True, method="L-BFGS-B", options=options)
    mode = np.zeros(free.shape)
    mode[free] = rough.mode[free] + found.x @ root
    precision = without_upward_bends(space.derivatives(exact, mode[free])[1]) + np.diag(sd**-2)
    return replace(rough, mode=mode, precision=precision)
