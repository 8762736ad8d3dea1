"""The short way through a large panel: NUTS on a surrogate, corrected by the exact likelihood.

NUTS samples the whole model with a quadratic in the log-likelihood's place,
at almost no cost a step. Each draw is then weighed by the exact
likelihood over the surrogate, and the draws are resampled by those weights, Pareto-smoothed.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.graph import run_nuts
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.model import Run
from bayes_mlfi.multistate.sampler.surrogate import fitted_to
from bayes_mlfi.sampling.importance import smoothed
from bayes_mlfi.sampling.settings import Sampling

_PILOT_DRAWS = 200
_LARGEST_K, _LEAST_EFFICIENCY = 0.7, 0.2


def attempt(
    coordinates: Coordinates, exact: PanelLikelihood, cells: pd.DataFrame, sampling: Sampling
) -> tuple[Run | None, str]:
    """Corrected draws, or None if the correction cannot be trusted; and a word on either."""
    space = LinearSpace.of_model(coordinates.predictor)
    places = coordinates.predictor.places(cells)
    own = LinearSpace.of_coefficients(coordinates.predictor)
    points = space.points(
        *own.terms(coordinates.predictor.coefficients(coordinates.mode)[own.free])
    )[None]
    pilot = replace(sampling, chains=2, tune=400, draws=_PILOT_DRAWS // 2, progress=False)
    # A surrogate at the mode finds where the posterior lies, and a better one is then made there.
    run = run_nuts(coordinates, fitted_to(points, space, exact, cells, places).likelihood(), pilot)
    points = space.points(run.terms["effects"], run.terms["levels"]).reshape(_PILOT_DRAWS, -1)
    surrogate = fitted_to(points, space, exact, cells, places)
    run = run_nuts(coordinates, surrogate.likelihood(), sampling)

    points = space.points(run.terms["effects"], run.terms["levels"])
    flat = points.reshape(-1, points.shape[-1])
    values = np.array(list(in_threads(lambda point: exact.value(*space.terms(point)), flat)))
    weights, k = smoothed(values - surrogate.value(flat))
    efficiency = 1 / (len(weights) * (weights**2).sum())
    figures = f"Pareto k is {k:.2f}, and the weights are {efficiency:.0%} efficient"
    if not (k <= _LARGEST_K and efficiency >= _LEAST_EFFICIENCY):
        said = f"It was not accurate enough here ({figures}), so plain NUTS was run instead."
        return None, said
    said = f"NUTS ran on a surrogate, and the exact likelihood corrected its draws. {figures}."
    rng = np.random.default_rng([sampling.seed, 1])
    return _resampled(run, weights.reshape(points.shape[:2]), rng), said


def _resampled(run: Run, weights: np.ndarray, rng: np.random.Generator) -> Run:
    """Systematic resampling of each chain in its own order.

    Repeats then sit side by side, where the usual ESS and R-hat count their cost.
    """
    chains, draws = weights.shape
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)
    picks = np.array(
        [np.searchsorted(row, (np.arange(draws) + rng.random()) / draws) for row in edges]
    )
    picks = np.minimum(picks, draws - 1)
    terms = {name: values[np.arange(chains)[:, None], picks] for name, values in run.terms.items()}
    return Run(terms, run.stats, run.points[np.arange(chains)[:, None], picks])
