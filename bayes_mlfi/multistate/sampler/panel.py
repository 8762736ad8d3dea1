"""Sampling under the panel likelihood: plain NUTS, or the shortcut where the data are large."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.intervals import intervals_of
from bayes_mlfi.multistate.likelihoods.panel.exact import ARRAYS, PanelLikelihood, arrays_of
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood
from bayes_mlfi.multistate.predictor.log_rates import log_rates
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler import shortcut
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.counts import approximate
from bayes_mlfi.multistate.sampler.graph import Likelihood, run_nuts
from bayes_mlfi.multistate.sampler.linear import LinearSpace, without_upward_bends
from bayes_mlfi.multistate.sampler.model import Run
from bayes_mlfi.sampling.settings import Sampling

_LARGE = 20_000  # steps. Below this a gradient is so cheap that the shortcut saves little


def fit_panel(predictor: Predictor, dataset: Dataset, sampling: Sampling) -> tuple[Run, str | None]:
    """The draws, and how the shortcut fared if it was tried."""
    assert dataset.visits is not None
    intervals = intervals_of(dataset.visits, predictor.spec)
    exact = PanelLikelihood(intervals, predictor.places(intervals.cells))
    rough, _ = approximate(predictor, dataset.cells, predictor.places(dataset.cells))
    said = None
    with threadpool_limits(1):  # the kernel has the cores
        coordinates = _at_mode(rough, exact)
        if sampling.method == "shortcut" or (
            sampling.method == "auto" and len(intervals.matrix) > _LARGE
        ):
            run, said = shortcut.attempt(coordinates, exact, dataset.cells, sampling)
            if run is not None:
                return run, said
    return run_nuts(coordinates, likelihood_of(exact), sampling), said


def likelihood_of(exact: PanelLikelihood) -> Likelihood:
    """The exact likelihood, for NUTS."""
    places = exact.places
    arrays = {"rows": places.rows[places.profile], "period": places.period}
    return Likelihood(_logp_for(exact.intervals.nodes), arrays | arrays_of(exact.intervals))


@cache
def _logp_for(nodes: int) -> Any:
    def logp(terms: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        logs = log_rates(data["rows"], data["period"], terms["effects"], terms["levels"])
        return PanelLogLikelihood(nodes)(logs, *(data[name] for name in ARRAYS))[0]

    return logp


def _at_mode(rough: Coordinates, exact: PanelLikelihood) -> Coordinates:
    """Move from the halfway rule's mode and curvature to the panel likelihood's, without the factor."""
    predictor = rough.predictor
    space, (mean, sd) = LinearSpace.of_coefficients(predictor), predictor.prior()
    spread = predictor.spread[:, space.free.ravel()]
    root = solve_triangular(np.linalg.cholesky(rough.precision), np.eye(len(mean)), lower=True)

    def loss(white: np.ndarray) -> tuple[float, np.ndarray]:
        point = rough.mode + white @ root
        value, gradient = space.gradient(exact, point @ spread)
        scores = (point - mean) / sd
        return scores @ scores / 2 - max(value, -1e30), root @ (scores / sd - spread @ gradient)

    options = {"maxiter": 300, "maxcor": 50, "gtol": 0.02, "ftol": 0}
    found = minimize(loss, np.zeros(len(mean)), jac=True, method="L-BFGS-B", options=options)
    mode = rough.mode + found.x @ root
    curvature = spread @ space.derivatives(exact, mode @ spread)[1] @ spread.T
    return replace(rough, mode=mode, precision=without_upward_bends(curvature) + np.diag(sd**-2))
