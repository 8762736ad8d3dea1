"""How far a source's rows may lie from what the model expects of them.

A source is fitted in bands of five years of age. The error in a band's log rate or log share is normal.
It is the sum of its sampling error and of four more: its own, its calendar year's, and a level and a
drift that are shared by that band and sex in all years. Without those, millions of deaths would bend
the unseen rates to any detail that a formula misses. The shared errors are integrated out, so the
sampler moves only their sds.

What a source learns beyond the least sds sums to zero over its bands, and over its years. Otherwise a
survey that missed deaths could move the nation's whole level, and have that put down to noise.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import inlined, kernel
from bayes_mlfi.compiled.lanes import WIDTH, filled, load, store
from bayes_mlfi.multistate.nation.cohorts import in_blocks
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.nation.terms import CEILING

type Array = np.ndarray

# The least sd of each of `NOISES`. A row's is high since cohorts and epidemics leave patterns among rows.
FLOORS = (0.04, 0.02, 0.01, 0.02)
_SHRINKAGE = 30.0  # events, at which a row's figure counts as much as its band's in all years


class Observed(NamedTuple):
    """The pooled rows, in order of source. Each source's bands and years are numbered from 0."""

    value: Array  # (row,): the logarithm
    variance: Array  # (row,): of its sampling error
    band: Array  # (row,): of one sex
    year: Array  # (row,)
    ends: Array  # (source + 1,): where each source's rows start
    counts: Array  # (source, 2): of bands and of years
    decades: Array  # (source, year): since the source's middle year, in whole blocks


def observed_of(nation: Nation) -> Observed:
    """The pooled rows as normal observations."""
    parts, counts, pooled = [], [], nation.pooled
    decades = np.zeros((len(nation.states), len(nation.years)))
    for k, (name, states) in enumerate(nation.states.items()):
        rows = pooled[pooled["source"] == name]
        band = rows.groupby(["sex", "band"]).ngroup().to_numpy(np.uint32)
        years, year = np.unique(rows["year"], return_inverse=True)
        decades[k, : len(years)] = (years - rows["year"].mean()) / 10
        parts.append((*_working(rows, band, bool(states)), band, year.astype(np.uint32)))
        counts.append((band.max() + 1, len(years)))
    value, variance, band, year = map(np.concatenate, zip(*parts, strict=True))
    ends = np.cumsum([0, *(len(part[0]) for part in parts)]).astype(np.uint32)
    return Observed(
        value, variance, band, year, ends, np.array(counts, np.int64), in_blocks(decades, float)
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


def drawn_errors(observed: Observed, sds: Array, rng: np.random.Generator) -> Array:
    """Fresh errors (row, draw) beyond those of sampling, from draws of the learnt `sds`."""
    found, draws = [], len(sds)
    for k, learnt in enumerate(sds.T.reshape(-1, len(FLOORS), draws)):
        rows = slice(observed.ends[k], observed.ends[k + 1])
        band, year = observed.band[rows], observed.year[rows]
        errors = np.hypot(learnt[0], FLOORS[0]) * rng.standard_normal((len(band), draws))
        shared = (band, 1.0), (year, 1.0), (band, observed.decades[k, year, None])
        for (which, loading), sd, floor in zip(shared, learnt[1:], FLOORS[1:], strict=True):
            least, more = rng.standard_normal((2, which.max() + 1, draws))
            errors += loading * (floor * least + sd * (more - more.mean(axis=0)))[which]
        found.append(errors)
    return np.vstack(found)


@kernel
def normal_errors(
    errors: Array, logits: Array, observed: Observed
) -> tuple[float, Array, Array, Array]:
    """The log density of the rows' `errors`, without its constant, given `logits` (source x noise,).

    Also the precision matrix times the errors, that matrix's diagonal, and the slopes in `logits`.
    """
    pulls, diagonal = np.empty(len(errors)), np.empty(len(errors))
    value, slopes, sds = 0.0, np.empty(len(logits)), np.empty(len(FLOORS))
    for k in range(len(observed.counts)):
        for i in range(len(sds)):
            sds[i] = CEILING / (1 + exp(-logits[len(sds) * k + i]))
        more, by_variance = _one_source(errors, sds, observed, k, pulls, diagonal)
        value += more
        for i in range(len(sds)):
            slopes[len(sds) * k + i] = by_variance[i] * sds[i] ** 2 * (1 - sds[i] / CEILING)
    return value, pulls, diagonal, slopes


@inlined
def _one_source(
    errors: Array, sds: Array, observed: Observed, k: int, pulls: Array, diagonal: Array
) -> tuple[float, tuple[float, float, float, float]]:
    """Source `k`'s log density, and twice its slope in each variance. It fills its `pulls` and `diagonal`.

    The rows are laid in a table of (band, year), with no weight where there is none. Without the years'
    errors the bands are independent, and each has the precision P = diag(weight) - q'q, where q has a
    row for its level and one for its drift. The years' estimates then have the covariance S + G, where
    S is the inverse of the sum of P, and G is that of their own errors, less what sums to zero.
    """
    bands, years, t = observed.counts[k, 0], observed.counts[k, 1], observed.decades[k]
    row, level = FLOORS[0] ** 2 + sds[0] ** 2, FLOORS[1] ** 2 + sds[1] ** 2
    year, drift = FLOORS[2] ** 2 + sds[2] ** 2, FLOORS[3] ** 2 + sds[3] ** 2
    weight, left = np.zeros((bands, len(t))), np.zeros((bands, len(t)))
    log_det, product = bands * log(level * drift), 1.0
    for r in range(observed.ends[k], observed.ends[k + 1]):
        variance = observed.variance[r] + row
        weight[observed.band[r], observed.year[r]] = 1 / variance
        left[observed.band[r], observed.year[r]] = errors[r]
        product *= variance
        if r % 16 == 0:  # one logarithm for several rows
            log_det, product = log_det + log(product), 1.0
    log_det += log(product)

    q, root, sums = np.empty((2 * bands, len(t))), np.empty((bands, 3)), np.zeros((1, len(t)))
    for b in range(bands):
        s0, s1, s2 = 1 / level, 0.0, 1 / drift
        for y in range(len(t)):
            w = weight[b, y]
            s0, s1, s2 = s0 + w, s1 + w * t[y], s2 + w * t[y] ** 2
        middle, rest = s1 / s0, s2 - s1**2 / s0
        first, second = 1 / sqrt(s0), 1 / sqrt(rest)
        root[b, 0], root[b, 1], root[b, 2] = first, -middle * second, second
        log_det += log(s0 * rest)
        for y in range(len(t)):
            q[2 * b, y] = weight[b, y] * first
            q[2 * b + 1, y] = weight[b, y] * (t[y] - middle) * second
    within = _within_bands(left, weight, q)
    spread = _product(q.T[:years], q, -1.0)
    for b in range(bands):
        for y in range(years):
            spread[y, y] += weight[b, y]
            sums[0, y] += within[b, y]
    log_det += _invert(spread)
    precision, of_level = spread.copy(), sds[1] ** 2 / bands + sds[2] ** 2 / years
    for y in range(years):
        for z in range(years):
            precision[y, z] -= of_level + sds[3] ** 2 / bands * t[y] * t[z]
        precision[y, y] += year
    log_det += _invert(precision)
    estimates = _product(sums, spread, 1.0)
    by_year = _product(estimates, precision, 1.0)
    shrinkage = _product(by_year, spread, 1.0)
    doubt = _product(spread, _product(precision, spread, 1.0), -1.0)  # in the years' errors
    for y in range(years):
        for z in range(len(t)):
            doubt[y, z] += spread[y, z]
    for b in range(bands):
        for y in range(len(t)):
            left[b, y] -= estimates[0, y] - shrinkage[0, y]
    within, carried = _within_bands(left, weight, q), _product(q, doubt, 1.0)

    d_row = d_level = d_year = d_drift = 0.0
    for b in range(bands):
        h00, h01, h11, total, tilt = 1.0, 0.0, 1.0, 0.0, 0.0
        for y in range(len(t)):
            h00 += q[2 * b, y] * carried[2 * b, y]
            h01 += q[2 * b, y] * carried[2 * b + 1, y]
            h11 += q[2 * b + 1, y] * carried[2 * b + 1, y]
            total, tilt = total + within[b, y], tilt + within[b, y] * t[y]
        a0, a1, a2 = root[b, 0], root[b, 1], root[b, 2]
        d_level += total**2 - 1 / level + (a0**2 * h00 + 2 * a0 * a1 * h01 + a1**2 * h11) / level**2
        d_drift += tilt**2 - 1 / drift + a2**2 * h11 / drift**2
        for y in range(years):  # the diagonal of P - P doubt P, in the place of the errors
            w, q0, q1 = weight[b, y], q[2 * b, y], q[2 * b + 1, y]
            crossed = 2 * (q0 * carried[2 * b, y] + q1 * carried[2 * b + 1, y])
            shared = q0**2 * h00 + 2 * q0 * q1 * h01 + q1**2 * h11
            left[b, y] = w * (1 - w * doubt[y, y] + crossed) - shared
    for y in range(years):
        d_year += by_year[0, y] ** 2 - precision[y, y]
        total = tilt = 0.0
        for z in range(len(t)):
            excess = by_year[0, y] * by_year[0, z] - precision[y, z]
            total, tilt = total + excess, tilt + excess * t[z]
        d_level, d_year = d_level - total / bands, d_year - total / years
        d_drift -= tilt * t[y] / bands
    value = -log_det / 2
    for r in range(observed.ends[k], observed.ends[k + 1]):
        at = observed.band[r], observed.year[r]
        pulls[r], diagonal[r] = within[at], left[at]
        value -= errors[r] * within[at] / 2
        d_row += within[at] ** 2 - left[at]
    return value, (d_row, d_level, d_year, d_drift)


@kernel
def _within_bands(errors: Array, weight: Array, q: Array) -> Array:
    """Each band's precision times its errors: (band, year)."""
    found = np.empty(errors.shape)
    for b in range(len(errors)):
        level = drift = 0.0
        for y in range(errors.shape[1]):
            level += q[2 * b, y] * errors[b, y]
            drift += q[2 * b + 1, y] * errors[b, y]
        for y in range(errors.shape[1]):
            found[b, y] = (
                weight[b, y] * errors[b, y] - level * q[2 * b, y] - drift * q[2 * b + 1, y]
            )
    return found


@kernel
def _product(first: Array, second: Array, scale: float) -> Array:
    """``scale * first @ second``. The second's rows are whole blocks, and the first's may be longer."""
    found, blocks = np.empty((len(first), second.shape[1])), second.shape[1] // WIDTH
    for i in range(len(first)):
        for b in range(blocks):
            total = filled(0.0)
            for k in range(len(second)):
                total += load(second, k * blocks + b) * first[i, k]
            store(found, i * blocks + b, total * scale)
    return found


@kernel
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by Gauss and Jordan. Gives its log determinant.

    Zeros fill its rows to whole blocks.
    """
    total, blocks, column = 0.0, matrix.shape[1] // WIDTH, np.empty(len(matrix))
    for k in range(len(matrix)):
        for i in range(len(matrix)):
            column[i], matrix[i, k] = matrix[i, k], 0.0
        pivot, column[k], matrix[k, k] = column[k], 0.0, 1.0
        total += log(pivot) if pivot > 0 else np.nan
        for b in range(blocks):
            row = load(matrix, k * blocks + b) * (1 / pivot)
            store(matrix, k * blocks + b, row)
            for i in range(len(matrix)):
                store(matrix, i * blocks + b, load(matrix, i * blocks + b) - row * column[i])
    return total
