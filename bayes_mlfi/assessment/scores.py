"""Each cell's or person's log predictive density: when left out, or when forecast."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayes_mlfi.assessment.entries import Entry
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.families import family_of
from bayes_mlfi.families.multistate import design_of
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.rates import Draws
from bayes_mlfi.posterior.pointwise import by_cell, by_person

_MOST_NUMBERS = 36_000_000  # draws x units, about 300 MB. Past it the draws are thinned
_FEWEST_DRAWS = 400
_BLOCK = 500  # units worked on together
_FEWEST_EFFECTIVE = 10


@dataclass(frozen=True)
class Scores:
    """`elpd` and `unreliable` are (unit,)."""

    elpd: np.ndarray
    unreliable: np.ndarray
    draws: int
    parameters: float | None = None  # their effective number
    converged: bool = True  # of any refit


def leave_one_out(entry: Entry) -> Scores:
    """PSIS-LOO, a block of units at a time."""
    from arviz_stats.base import array_stats

    posterior = entry.posterior
    if isinstance(entry.data, Dataset):
        draws = posterior.arrays(affordable(posterior.size, entry.data))
        values = pointwise(design_of(posterior), entry.data, draws)
    else:
        values = family_of(posterior.spec).log_likelihood(posterior, None).to_numpy()
        values = values.reshape(posterior.size, -1)
    size = len(values)
    terms = [one.to_numpy() for one in posterior.idata["posterior"].data_vars.values()]
    ess = [
        np.ravel(array_stats.ess(one, chain_axis=0, draw_axis=1, method="mean")) for one in terms
    ]
    efficiency = min(float(np.nanmean(np.concatenate(ess))) / size, 1.0)

    elpd, within, k = np.zeros((3, values.shape[1]))
    for low in range(0, values.shape[1], _BLOCK):
        own = slice(low, low + _BLOCK)
        block = np.ascontiguousarray(values[:, own].T)
        weights = np.full(block.shape, -np.log(size))
        # ArviZ refuses weights whose tail is level, as it is for someone who adds no information.
        varies = np.quantile(block, 0.01, axis=1) > block.min(axis=1)
        if varies.any():
            with np.errstate(all="ignore"):
                weights[varies], k[own][varies] = array_stats.psislw(block[varies], efficiency)
        weights[~varies] = -block[~varies] - logsumexp(-block[~varies], axis=1, keepdims=True)
        elpd[own], within[own] = logsumexp(block + weights, axis=1), logsumexp(block, axis=1)
    parameters = float((within - np.log(size) - elpd).sum())
    return Scores(elpd, ~(k <= highest_k(size)), size, parameters)


def highest_k(draws: int) -> float:
    """The Pareto k above which so many draws cannot be trusted, as in ArviZ."""
    return min(1 - 1 / np.log10(draws), 0.7)


def predictive(values: np.ndarray, converged: bool) -> Scores:
    """From the log-likelihood (draw, unit) of data that the draws have not seen."""
    blocks = np.array_split(values, -(-values.shape[1] // _BLOCK), axis=1)
    total, squares = (
        np.concatenate([logsumexp(power * block, axis=0) for block in blocks]) for power in (1, 2)
    )
    unreliable = ~(2 * total - squares >= np.log(_FEWEST_EFFECTIVE))
    return Scores(total - np.log(len(values)), unreliable, len(values), converged=converged)


def pointwise(design: Design, data: Dataset, draws: Draws) -> np.ndarray:
    """(draw, unit): by person if the data have people, and otherwise by cell."""
    if data.stays is None:
        return by_cell(design, draws, data.cells)
    return by_person(design, draws, data)


def affordable(draws: int, data: Dataset) -> int:
    """How many of the draws to score these data under."""
    units = len(data.cells) if data.stays is None else len(np.unique(data.stays.person))
    return min(draws, max(_MOST_NUMBERS // units, _FEWEST_DRAWS))
