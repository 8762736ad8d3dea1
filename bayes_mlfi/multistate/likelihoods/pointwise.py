"""The log-likelihood of each cell or person under each draw, for cross-validation."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import gammaln, xlogy

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import count_by_person
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import (
    dispersion_of,
    log_rates_by_block,
    period_index,
)
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.counts import log_density
from bayes_mlfi.posterior.draws import Draws, in_blocks

_MOST_NUMBERS = 1e9


def log_likelihood(posterior: MultiStatePosterior, data: Dataset | None) -> xr.DataArray:
    """(chain, draw, person) where `data` have people and Poisson events, or else (..., cell)."""
    draws, spec, predictor = posterior.unadjusted.arrays(), posterior.spec, posterior.predictor
    if data is not None and data.stays is not None and spec.noise == "poisson":
        _check_size(posterior.size, data.stays.person.max())
        unit, values = "person", by_person(predictor, draws, data)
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
    unseen = posterior.record.likelihood == "panel" or spec.person_effect
    return unseen or not set(spec.covariates) <= set(cells)


def by_cell(predictor: Predictor, draws: Draws, cells: pd.DataFrame) -> np.ndarray:
    """(draw, cell)."""
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    values, low = np.empty((len(draws["intercept"]), len(cells))), 0
    for some, logs in log_rates_by_block(draws, predictor.design, cells):
        block, low = slice(low, low + len(logs)), low + len(logs)
        values[block] = log_density(
            events, exposure * np.exp(np.minimum(logs, 600)), dispersion_of(some, cells)
        )
    return values


def by_person(predictor: Predictor, draws: Draws, data: Dataset) -> np.ndarray:
    """(draw, person), for those with some time at risk."""
    if data.likelihood == "panel" and data.visits is not None:
        exact, terms = _panel_terms(predictor, draws, data.visits)
        person, _ = pd.factorize(exact.intervals.person, sort=True)
        owners = csr_array((exact.intervals.own_weight, (person, exact.intervals.episode)))
        rows = exact.sums(owners, terms)
        return np.fromiter(rows, np.dtype((float, (owners.shape[0],))), len(terms))
    assert data.stays is not None
    if data.by_stay(predictor.spec):
        stays = StayLikelihood.of(predictor, data.stays)
        row = np.dtype((float, (stays.person.max() + 1,)))
        return np.fromiter(stays.at_draws(stays.by_person, draws), row, len(draws["intercept"]))
    events, exposure = count_by_person(data.stays, predictor.spec)
    most = 4_000_000 * len(data.cells) // max(events.shape)
    blocks = log_rates_by_block(draws, predictor.design, data.cells, most)
    return np.vstack([block @ events.T - np.exp(block) @ exposure.T for _, block in blocks])


def of_all(predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
    """(draw,), with every constant that sampling drops.

    For histories it is their own density, which no choice of cells alters.
    """
    if data.likelihood == "panel" and data.visits is not None:
        exact, terms = _panel_terms(predictor, draws, data.visits)
        return np.fromiter(exact.values(terms), float)
    if data.stays is not None and data.by_stay(predictor.spec):
        stays = StayLikelihood.of(predictor, data.stays)
        return np.fromiter(stays.at_draws(stays.value, draws), float)
    cells = data.cells
    blocks = in_blocks(draws, len(cells))
    total = np.concatenate([by_cell(predictor, some, cells).sum(axis=1) for some in blocks])
    if data.likelihood == "counts":
        return total
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    return total - (xlogy(events, exposure) - gammaln(events + 1)).sum()


def _panel_terms(
    predictor: Predictor, draws: Draws, visits: Visits
) -> tuple[PanelLikelihood, list[tuple[np.ndarray, ...]]]:
    """The visits' likelihood, and the terms that it takes at each draw."""
    exact = PanelLikelihood.of(predictor, visits)
    terms = predictor.terms(draws, period_index(exact.intervals.cells).max() + 1)
    return exact, list(zip(*terms, predictor.latent.inner(draws), strict=True))


def _check_size(draws: int, units: int) -> None:
    if draws * units > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {units:,} scores would not fit in memory. Fit fewer draws."
        )
