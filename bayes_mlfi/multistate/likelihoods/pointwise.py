"""The log-likelihood of each cell or person under each draw, for cross-validation."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import (
    dispersion_of,
    log_rates_by_block,
)
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.counts import log_density
from bayes_mlfi.posterior.draws import Draws

_MOST_NUMBERS = 1e9


def log_likelihood(posterior: MultiStatePosterior, data: Dataset | None) -> xr.DataArray:
    """The log-likelihood (chain, draw, unit): by person for Poisson histories, or else by cell."""
    draws, spec, predictor = posterior.unadjusted.arrays(), posterior.spec, posterior.predictor
    if data is not None and data.stays is not None and spec.noise == "poisson":
        _check_size(posterior.size, data.stays.person.max())
        unit, values = "person", observation_model(data).pointwise(predictor, data, draws)
    else:
        cells = posterior.totals() if data is None else data.cells
        if needs_people(posterior, cells):
            raise InputError("A saved fit holds no person's rows. Give the data too (--data).")
        _check_size(posterior.size, len(cells))
        unit, values = "cell", by_cell(predictor, draws, cells)
    return posterior.by_chain(values, unit)


def needs_people(posterior: MultiStatePosterior, cells: pd.DataFrame) -> bool:
    """Whether these cells fall short of the fit's likelihood."""
    spec = posterior.spec
    unseen = posterior.scheme.sums_over_paths or spec.person_effect
    return unseen or not set(spec.covariates) <= set(cells)


def by_cell(predictor: Predictor, draws: Draws, cells: pd.DataFrame) -> np.ndarray:
    """The log-likelihood (draw, cell) of each cell's events."""
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    values, low = np.empty((len(draws["intercept"]), len(cells))), 0
    for some, logs in log_rates_by_block(draws, predictor.design, cells):
        block, low = slice(low, low + len(logs)), low + len(logs)
        values[block] = log_density(
            events, exposure * np.exp(np.minimum(logs, 600)), dispersion_of(some, cells)
        )
    return values


def _check_size(draws: int, units: int) -> None:
    if draws * units > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {units:,} scores would not fit in memory. Fit fewer draws."
        )
