"""The log-likelihood of each cell or person under each draw, for cross-validation."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import gammaln

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.intervals import intervals_of
from bayes_mlfi.data.stays import count_by_person
from bayes_mlfi.data.visits import Visits
from bayes_mlfi.errors import InputError
from bayes_mlfi.inference.design import EFFECTS, Design
from bayes_mlfi.inference.panel.exact import PanelLikelihood
from bayes_mlfi.inference.rates import Draws, effects_of, levels_of, log_rates_by_block
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.totals import stored_totals

_MOST_NUMBERS = 1e9


def pointwise(posterior: Posterior, design: Design, data: Dataset | None) -> xr.DataArray:
    """(chain, draw, person) where `data` have people and Poisson events, or else (..., cell)."""
    draws, spec = posterior.arrays(), design.spec
    if data is not None and data.stays is not None and spec.noise == "poisson":
        _check_size(posterior.size, data.stays.person.max())
        unit, values = "person", by_person(design, draws, data)
    else:
        cells = stored_totals(posterior) if data is None else data.cells
        if posterior.record["likelihood"] == "panel" or not set(spec.covariates) <= set(cells):
            raise InputError("A saved fit holds no person's rows. Give the data too (--data).")
        _check_size(posterior.size, len(cells))
        unit, values = "cell", by_cell(design, draws, cells)
    group = posterior.idata["posterior"]
    coords = {"chain": group["chain"], "draw": group["draw"], unit: np.arange(values.shape[1])}
    return xr.DataArray(values.reshape(group.sizes["chain"], group.sizes["draw"], -1), coords)


def by_cell(design: Design, draws: Draws, cells: pd.DataFrame) -> np.ndarray:
    """(draw, cell)."""
    events, exposure = cells["events"].to_numpy(), cells["exposure"].to_numpy()
    transition, constant = cells["transition"].to_numpy(), gammaln(events + 1)
    values, low = np.empty((len(draws["intercept"]), len(cells))), 0
    for log_rates in log_rates_by_block(draws, design.basis, cells):
        block, low = slice(low, low + len(log_rates)), low + len(log_rates)
        log_mean = log_rates + np.log(exposure)
        if "dispersion" in draws:
            sizes = draws["dispersion"][block] ** -2
            size = sizes[:, transition]
            rest = gammaln(events + size) - gammaln(sizes)[:, transition] - events * np.log(size)
            rest -= (events + size) * np.log1p(np.exp(log_mean) / size)
        else:
            rest = -np.exp(log_mean)
        values[block] = events * log_mean + rest - constant
    return values


def by_person(design: Design, draws: Draws, data: Dataset) -> np.ndarray:
    """(draw, person), for those with some time at risk."""
    if data.likelihood == "panel" and data.visits is not None:
        exact, terms = panel_terms(design, draws, data.visits)
        person, _ = pd.factorize(exact.intervals.person, sort=True)
        owners = csr_array((exact.intervals.own_weight, (person, exact.intervals.episode)))
        rows = in_threads(lambda pair: owners @ exact.episodes(*pair), terms)
        return np.fromiter(rows, np.dtype((float, (owners.shape[0],))), len(terms))
    assert data.stays is not None
    events, exposure = count_by_person(data.stays, design.spec)
    most = 4_000_000 * len(data.cells) // max(events.shape)
    blocks = log_rates_by_block(draws, design.basis, data.cells, most)
    return np.vstack([block @ events.T - np.exp(block) @ exposure.T for block in blocks])


def panel_terms(
    design: Design, draws: Draws, visits: Visits
) -> tuple[PanelLikelihood, list[tuple[np.ndarray, np.ndarray]]]:
    """The visits' likelihood, and the effects and levels that it takes at each draw."""
    intervals = intervals_of(visits, design.spec)
    exact = PanelLikelihood(intervals, design.places(intervals.cells))
    levels = levels_of(draws, exact.places.period.max() + 1)
    levels += (effects_of(draws, design.basis) @ design.centre)[..., None]
    return exact, list(zip(design.inner(draws)[..., EFFECTS], levels, strict=True))


def _check_size(draws: int, units: int) -> None:
    if draws * units > _MOST_NUMBERS:
        raise InputError(
            f"{draws:,} draws of {units:,} scores would not fit in memory. Fit fewer draws."
        )
