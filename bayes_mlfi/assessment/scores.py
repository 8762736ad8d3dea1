"""Each cell's or person's log predictive density: when left out, or when forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import assessment_of
from bayes_mlfi.family import Entry
from bayes_mlfi.progress import shown, stage
from bayes_mlfi.sampling.importance import largest_k

_BLOCK = 500  # units worked on together
_FEWEST_EFFECTIVE = 10  # effective draws behind a forecast's score, for it to be reliable


@dataclass(frozen=True)
class Scores:
    """A fit's log predictive density for each cell, person or cluster."""

    elpd: np.ndarray
    unreliable: np.ndarray
    draws: int
    parameters: float | None = None  # their effective number
    converged: bool = True  # of any refit


def leave_one_out(entry: Entry, cluster: np.ndarray | None = None) -> Scores:
    """PSIS-LOO, a block of units at a time. Given each unit's `cluster`, those are left out whole."""
    from arviz_stats.base import array_stats

    posterior = entry.posterior
    values = assessment_of(posterior.spec).pointwise(posterior, entry.data)
    if cluster is not None:
        members = csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        values = values @ members[np.unique(cluster)].T
    size = len(values)
    terms = [one.to_numpy() for one in posterior.reported.data_vars.values()]
    ess = [
        np.ravel(array_stats.ess(one, chain_axis=0, draw_axis=1, method="mean")) for one in terms
    ]
    efficiency = min(float(np.nanmean(np.concatenate(ess))) / size, 1.0)

    elpd, within, k = np.zeros((3, values.shape[1]))
    for low in range(0, values.shape[1], _BLOCK):
        units = slice(low, low + _BLOCK)
        block = np.ascontiguousarray(values[:, units].T)
        weights = np.full(block.shape, -np.log(size))
        # ArviZ refuses weights whose tail is level, as it is for someone who adds no information.
        varies = np.quantile(block, 0.01, axis=1) > block.min(axis=1)
        if varies.any():
            with np.errstate(all="ignore"):
                weights[varies], k[units][varies] = array_stats.psislw(block[varies], efficiency)
        weights[~varies] = -block[~varies] - logsumexp(-block[~varies], axis=1, keepdims=True)
        elpd[units], within[units] = logsumexp(block + weights, axis=1), logsumexp(block, axis=1)
    unreliable = ~(k <= largest_k(size))
    if cluster is not None:
        # No draw may be far enough out for a whole cluster. If its log-likelihood is normal over the
        # draws, as a sum over many people nearly is, this is the score that the weights would tend to.
        limit = values.mean(axis=0) - values.var(axis=0, ddof=1) / 2
        elpd = np.where(unreliable, np.minimum(elpd, limit), elpd)
    return Scores(elpd, unreliable, size, float((within - np.log(size) - elpd).sum()))


def cutoff_for(entries: Sequence[Entry], periods: int) -> float:
    """The calendar time at which the last so many periods start."""
    starts = assessment_of(entries[0].posterior.spec).period_starts(entries)
    if len(starts) - periods < 2:
        raise InputError(
            f"The data have {len(starts)} periods, and a refit needs two, so {periods} cannot be "
            "held out. Forecast fewer."
        )
    return float(starts[-periods])


def forecast_scores(entry: Entry, cutoff: float, seed: int, progress: bool) -> Scores:
    """The score of what came after `cutoff`, under a refit with the fit's own sampler settings."""
    sampling = replace(entry.posterior.record.sampling, seed=seed, progress=progress)
    try:
        with shown(progress), stage(f"Refitting and scoring {entry.name}"):
            values, converged = assessment_of(entry.posterior.spec).forecast(
                entry, cutoff, sampling, np.random.default_rng(seed)
            )
    except InputError as error:
        raise InputError(f"{entry.name}, refitted to the data before {cutoff:g}: {error}") from None
    blocks = np.array_split(values, -(-values.shape[1] // _BLOCK), axis=1)
    total, squares = (
        np.concatenate([logsumexp(power * block, axis=0) for block in blocks]) for power in (1, 2)
    )
    unreliable = ~(2 * total - squares >= np.log(_FEWEST_EFFECTIVE))
    return Scores(total - np.log(len(values)), unreliable, len(values), converged=converged)
