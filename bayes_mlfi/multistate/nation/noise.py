"""How far a source's rows may lie from what the model expects of them.

A source is fitted in bands of five years of age. The error in a band's log rate or log share is normal.
It is the sum of its sampling error and of four more: its own, its calendar year's, and a level and a
drift that are shared by that band and sex in all years. Without those, millions of deaths would bend
the unseen rates to any detail that a formula misses. The shared errors are integrated out by Woodbury's
identity, so the sampler moves only their sds.

What a source learns beyond the least sds sums to zero over its bands, and over its years. Otherwise a
survey that missed deaths could move the nation's whole level, and have that put down to noise.
"""

from math import exp, log
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.nation.terms import CEILING

type Array = np.ndarray

# The least sd of each of `NOISES`. A row's is high since cohorts and epidemics leave patterns among rows.
FLOORS = (0.04, 0.02, 0.01, 0.02)
_SHRINKAGE = (
    30.0  # events, at which a row's own figure counts for as much as its band's in all years
)


class Observed(NamedTuple):
    """The pooled rows, in order of source. Each source's shared errors are numbered from 0."""

    value: Array  # (row,): the logarithm
    variance: Array  # (row,): of its sampling error
    shared: Array  # (row, 3): which level, year and drift it has
    loading: Array  # (row, 3): what each of those is multiplied by
    ends: Array  # (source + 1,): where each source's rows start
    kind: Array  # (source, shared error): its place in `NOISES`, or 0 past the source's last


def observed_of(nation: Nation) -> Observed:
    """The pooled rows as normal observations."""
    parts, kinds, pooled = [], [], nation.pooled
    for name, states in nation.states.items():
        rows = pooled[pooled["source"] == name]
        band, year = (
            rows.groupby(["sex", "band"]).ngroup().to_numpy(),
            pd.factorize(rows["year"])[0],
        )
        bands, years = band.max() + 1, year.max() + 1
        decades = (rows["year"] - rows["year"].mean()).to_numpy() / 10
        shared = np.c_[band, bands + year, bands + years + band]
        parts.append(
            (*_working(rows, band, bool(states)), shared, np.c_[np.ones((len(rows), 2)), decades])
        )
        kinds.append(np.repeat([1, 2, 3], [bands, years, bands]))
    value, variance, shared, loading = map(np.concatenate, zip(*parts, strict=True))
    ends, widest = np.cumsum([0, *(len(part[0]) for part in parts)]), max(map(len, kinds))
    kind = np.array([np.pad(one, (0, widest - len(one))) for one in kinds])
    return Observed(
        value,
        variance,
        np.array(shared, np.uint32, order="C"),
        np.ascontiguousarray(loading),
        ends,
        kind,
    )


def _working(rows: pd.DataFrame, band: Array, is_share: bool) -> tuple[Array, Array]:
    """Each row's working response and its variance, as in a GLM's weighted least squares.

    The logarithm of a small count is biased, and that of none is undefined. So the Poisson or binomial
    likelihood is expanded about the row's figure shrunk towards its band's in all years.
    """
    value, size = rows["value"].to_numpy(), rows["size"].to_numpy()
    events, people = (np.bincount(band, np.nan_to_num(one))[band] for one in (value * size, size))
    usual = (events + 0.5) / (people + 1)
    pull, counted = _SHRINKAGE / (usual * (1 - is_share * usual)), ~np.isnan(size)
    about = np.where(counted, (value * size + pull * usual) / (size + pull), value)
    variance = np.where(counted, (1 - is_share * about) / (size * about), 0.0)
    return np.log(about) + value / about - 1, variance


@kernel
def normal_errors(
    errors: Array, logits: Array, observed: Observed
) -> tuple[float, Array, Array, Array]:
    """The log density of the rows' `errors`, without its constant, given `logits` (source x noise,).

    Also the precision matrix times the errors, that matrix's diagonal, and the slopes in `logits`.
    """
    weight, pulls, diagonal = np.empty(len(errors)), np.empty(len(errors)), np.empty(len(errors))
    shared, loading, noises = observed.shared, observed.loading, len(FLOORS)
    value, slopes, variance = 0.0, np.zeros(len(logits)), np.empty(noises)
    sds = np.empty(len(logits))
    for i in range(len(sds)):
        sds[i] = CEILING / (1 + exp(-logits[i]))
    for k in range(len(observed.kind)):
        low, high, kind, size = observed.ends[k], observed.ends[k + 1], observed.kind[k], 0
        while size < len(kind) and kind[size]:
            size += 1
        for i in range(noises):
            variance[i] = FLOORS[i] ** 2 + sds[noises * k + i] ** 2
        matrix, sums, effects = np.zeros((size, size)), np.zeros(size), np.zeros(size)
        count = np.zeros(noises)
        for a in range(size):
            count[kind[a]] += 1
        for a in range(size):
            i = kind[a]
            of_mean = (FLOORS[i] ** -2 - 1 / variance[i]) / count[i]
            for b in range(size):
                matrix[a, b] = of_mean if kind[b] == i else 0.0
            matrix[a, a] += 1 / variance[i]
        for i in range(1, noises):
            value -= (count[i] - 1) * log(variance[i]) / 2 + log(FLOORS[i])
        for r in range(low, high):
            w = weight[r] = 1 / (observed.variance[r] + variance[0])
            value += log(w) / 2
            for i in range(3):
                sums[shared[r, i]] += w * loading[r, i] * errors[r]
                for j in range(3):
                    matrix[shared[r, i], shared[r, j]] += w * loading[r, i] * loading[r, j]
        value -= _invert(matrix) / 2
        for a in range(size):
            for b in range(size):
                effects[b] += matrix[a, b] * sums[a]
        for a in range(size):
            i, with_all = kind[a], 0.0
            for b in range(size):
                with_all += (effects[a] * effects[b] + matrix[a, b]) * (kind[b] == i)
            spread = effects[a] ** 2 + matrix[a, a] - with_all / count[i]
            slopes[noises * k + i] += (spread / variance[i] - 1 + 1 / count[i]) / variance[i]
        for r in range(low, high):
            left, doubt, w = errors[r], 0.0, weight[r]
            for i in range(3):
                left -= loading[r, i] * effects[shared[r, i]]
                for j in range(3):
                    doubt += loading[r, i] * loading[r, j] * matrix[shared[r, i], shared[r, j]]
            pulls[r], diagonal[r] = w * left, w - w * w * doubt
            value -= errors[r] * pulls[r] / 2
            slopes[noises * k] += pulls[r] ** 2 - diagonal[r]
    for i in range(len(slopes)):
        slopes[i] *= sds[i] ** 2 * (1 - sds[i] / CEILING)
    return value, pulls, diagonal, slopes


@kernel
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by Gauss and Jordan. Gives its log determinant."""
    total, size, row = 0.0, len(matrix), np.empty(len(matrix))
    for k in range(size):
        pivot = matrix[k, k]
        total += log(pivot) if pivot > 0 else np.nan
        matrix[k, k] = 1.0
        for j in range(size):
            row[j] = matrix[k, j] / pivot
        for i in range(size):
            factor = matrix[i, k]
            if i != k:
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = row[j]
    return total
