"""Fits whose draws are from the normal approximation at the mode, for studies of the checks.

Everything but the sampler runs as usual. A model that the approximation cannot serve is sampled.
"""

from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr

import bayes_mlfi as mlfi
from bayes_mlfi.multistate import fitting
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler import counts, panel
from bayes_mlfi.sampling.route import Route
from bayes_mlfi.sampling.settings import Sampling

SHORT = {"draws": 150, "tune": 150, "chains": 2, "progress": False}
_BY_NUTS = fitting._sample


def fit(rows: Any, **keys: Any) -> mlfi.Fit:
    """The fit of the model with these keys."""
    with patch.object(fitting, "_sample", _sample):
        return mlfi.Model(**keys).fit(rows, **SHORT)


def _sample(
    predictor: Predictor, data: Dataset, sampling: Sampling
) -> tuple[xr.Dataset, xr.Dataset, Route]:
    spec = predictor.spec
    if spec.has_factor or spec.shocks or spec.noise != "poisson" or predictor.blocks.penalised:
        return _BY_NUTS(predictor, data, sampling)
    if observation_model(data).is_costly(spec, data):
        found = panel.at_mode(predictor, data)[0]
    else:
        found = counts.approximate(predictor, data.cells, predictor.places(data.cells))
    white = np.random.default_rng(0).standard_normal((sampling.draws, len(found.mode)))
    white = np.stack([white, -white])  # so that the mean is the mode
    points = found.mode + white @ np.linalg.inv(np.linalg.cholesky(found.precision))
    parameters, own = np.split(points, [predictor.size], axis=-1)
    values = predictor.natural(predictor.coefficients(parameters)) | predictor.natural_own(own)
    stats = xr.Dataset({"diverging": (("chain", "draw"), np.zeros(white.shape[:2], dtype=bool))})
    return labelled(predictor.design, values), stats, Route()
