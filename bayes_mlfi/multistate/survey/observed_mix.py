"""The survey's own mix of living states, smoothed by a weighted multinomial logit.

The logits have a natural spline in age, the columns of the model's covariates, and those columns
times age. Visits count once each, and exact histories count by their person-years. A fit keeps only
draws of the coefficients.
"""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import softmax

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.row_kinds import mask_of
from bayes_mlfi.multistate.predictor.covariates import columns_at
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.sampling.newton import maximise
from bayes_mlfi.tables.rows import distinct

# Prior sds on the logit scale, for columns of unit spread. They matter only where a state is rare.
_LEVEL, _EFFECT, _INTERACTION = 4.0, 1.5, 0.25
_STEPS_A_YEAR = 4  # ages are rounded to these, so that many rows are alike


@dataclass(frozen=True)
class Basis:
    """The map from ages and the formulas' columns to the logit's columns, as plain data."""

    ages: list[float]  # the lowest and the highest; empty if the data have none
    knots: list[float]
    centre: list[float]
    transform: list[list[float]]  # whitens the spline, and then the formulas' columns
    splines: int  # how many of the whitened columns are the spline's

    @classmethod
    def learn(cls, age: np.ndarray | None, columns: np.ndarray, weight: np.ndarray) -> "Basis":
        """The basis that suits some cells, given the `weight` of each."""
        ages, knots, shares = [], np.empty(0), weight / weight.sum()
        if age is not None:
            ages, levels = [float(age.min()), float(age.max())], [0.05, 0.35, 0.65, 0.95]
            knots = np.unique(np.quantile(age, levels, weights=shares, method="inverted_cdf"))
        spline = _spline(np.zeros(len(weight)) if age is None else age, list(knots))
        first, second = (_whitener(block, shares) for block in (spline, columns))
        transform = np.zeros((len(first) + len(second), first.shape[1] + second.shape[1]))
        transform[: len(first), : first.shape[1]] = first
        transform[len(first) :, first.shape[1] :] = second
        centre = np.r_[shares @ spline, shares @ columns].tolist()
        return cls(ages, [float(k) for k in knots], centre, transform.tolist(), first.shape[1])

    def matrix(self, age: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The logit's design matrix, (row, column)."""
        raw = np.hstack([_spline(age, self.knots), columns]) - self.centre
        white = raw @ np.array(self.transform).reshape(len(self.centre), -1 if raw.size else 0)
        parts = [np.ones((len(age), 1)), white]
        if self.splines:
            parts.append(white[:, self.splines :] * raw[:, :1] / 10)
        return np.hstack(parts)

    def prior_sd(self, columns: int) -> np.ndarray:
        """The prior sd of each column's coefficient."""
        effects = len(self.transform[0]) if self.transform else 0
        return np.r_[_LEVEL, [_EFFECT] * effects, [_INTERACTION] * (columns - effects - 1)]


@dataclass(frozen=True)
class Prevalence:
    """The logit at its mode. Its coefficients are (living state after the first, column), flat."""

    basis: Basis
    mode: np.ndarray
    influence: np.ndarray  # (person, coefficient): how far each person moves the mode
    from_prior: np.ndarray  # (coefficient, coefficient): the prior's part of its covariance

    def as_group(self, draws: np.ndarray, living: int) -> xr.Dataset:
        """`draws` (chain, draw, coefficient), as a fit stores them."""
        logits = draws.reshape(*draws.shape[:2], living - 1, -1).astype(np.float32)
        dims = ("chain", "draw", "mix_state", "mix_column")
        return xr.Dataset(
            {"logit": (dims, logits)}, attrs={"basis": json.dumps(asdict(self.basis))}
        )


def fit_prevalence(
    design: DesignMatrix, data: Dataset, people: int, every: int
) -> Prevalence | None:
    """The logit, fitted to one in `every` of the `people`. None if there is no mix to fit."""
    spec = design.spec
    living = np.flatnonzero(spec.members(spec.living))
    if len(living) < 2:
        return None
    rows, profiles = _years(data, every) if data.scheme.dates_changes else _visits(design, data)
    rows = rows[(rows["weight"] > 0) & (rows["person"] % every == 0)]
    if rows.empty:
        return None
    if "age" in rows:
        rows = rows.assign(age=(rows["age"] * _STEPS_A_YEAR).round() / _STEPS_A_YEAR)
    cell, cells = distinct(rows.drop(columns=["person", "weight"]))
    weight, age = (
        np.bincount(cell, rows["weight"]),
        cells["age"].to_numpy() if "age" in cells else None,
    )
    used, profile = np.unique(cells["profile"], return_inverse=True)
    columns = columns_at(design, profiles.take(used)).plain[profile]
    basis = Basis.learn(age, columns, weight)
    matrix = basis.matrix(np.zeros(len(cells)) if age is None else age, columns)
    possible = cells["states"].to_numpy()[:, None] >> living & 1 > 0
    precision = np.tile(basis.prior_sd(matrix.shape[1]) ** -2, len(living) - 1)
    mode, residuals, curvature = _maximise(matrix, possible, weight, precision)

    shape = (-(-people // every), len(cells))
    owners = csr_array((rows["weight"], (rows["person"] // every, cell)), shape=shape)
    scores = np.hstack([owners @ (matrix * one[:, None]) for one in residuals.T])
    inverse = np.linalg.inv(curvature)
    return Prevalence(basis, mode, scores @ inverse, inverse * precision @ inverse)


def mixes_of(
    group: xr.Dataset,
    design: DesignMatrix,
    ages: np.ndarray,
    rows: pd.DataFrame,
    picked: np.ndarray,
) -> tuple[np.ndarray, list[str]]:
    """The mixes (row, living state, draw) at the `picked` draws, and any warning on their ages."""
    basis, logits = Basis(**json.loads(group.attrs["basis"])), group["logit"].to_numpy()
    logits = logits.reshape(-1, *logits.shape[2:])[picked].astype(float)
    later = np.tensordot(basis.matrix(ages, columns_at(design, rows).plain), logits.T, 1)
    mixes = softmax(np.concatenate([np.zeros_like(later[:, :1]), later], axis=1), axis=1)
    if not basis.ages:
        return mixes, ["The data have no ages, so the observed mix is the same at every age."]
    low, high = basis.ages
    return mixes, [
        f"The survey saw people from age {low:.0f} to {high:.0f}, so its mix of states at {age:g} is "
        "an extrapolation."
        for age in ages[(ages < low - 2) | (ages > high + 2)][:1]
    ]


def _visits(design: DesignMatrix, data: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The visits that say something of a living person's state, and their covariates' profiles."""
    visits, spec = data.visits, design.spec
    assert visits is not None
    living, states, opens = mask_of(spec.members(spec.living)), visits.states, visits.opens
    kept = (states & ~living == 0) & (states != living)
    # A row that is there because a change happened is no sample of the time.
    kept[opens + 1] &= ~visits.timed_entries(spec)
    # A person's last row need not give what no rate uses, so it takes that from the row before.
    taken_from, last = np.arange(len(states)), np.setdiff1d(opens + 1, opens)
    weight = np.ones(len(states)) if visits.weight is None else visits.weight
    lacking = visits.covariates.isna().any(axis=1).to_numpy() | np.isnan(weight)
    taken_from[last] -= lacking[last]
    profile, profiles = distinct(visits.covariates.take(taken_from))
    known = profiles.notna().all(axis=1)
    for name, seen in design.seen.items():
        if "levels" in seen and name in profiles:
            known &= profiles[name].isin(seen["levels"])
    rows = {
        "person": visits.person,
        "weight": weight[taken_from],
        "states": states,
        "profile": profile,
    }
    table = pd.DataFrame(rows | ({} if visits.age is None else {"age": visits.age}))
    return table[kept & known.to_numpy()[profile]].dropna(), profiles


def _years(data: Dataset, every: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each stay's years, put at three ages by Gauss's rule."""
    assert data.stays is not None
    stays = data.stays.take(data.stays.person % every == 0)
    places, parts = np.polynomial.legendre.leggauss(1 if stays.age is None else 3)
    years, stay = stays.stop - stays.start, np.arange(len(stays.start)).repeat(len(parts))
    rows = {
        "person": stays.person[stay],
        "weight": np.outer(
            years * (1 if stays.weight is None else stays.weight), parts / 2
        ).ravel(),
        "states": 1 << stays.state[stay].astype(np.int64),
        "profile": stays.profile[stay],
    }
    if stays.age is not None:
        rows["age"] = (stays.age[:, None] + np.outer(years, (places + 1) / 2)).ravel()
    return pd.DataFrame(rows), stays.profiles


def _maximise(
    matrix: np.ndarray, possible: np.ndarray, weight: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mode, the residuals (cell, state after the first) there, and the curvature.

    `possible` (cell, state) flags the states that a record allows, which is usually one.
    """
    others = range(possible.shape[1] - 1)

    @lru_cache(1)  # each step starts at the last point that was tried
    def at(*coefficients: float) -> tuple[float, np.ndarray, np.ndarray]:
        point = np.array(coefficients)
        logits = np.vstack([np.zeros(len(matrix)), point.reshape(len(others), -1) @ matrix.T])
        odds = np.exp(np.maximum(logits - logits.max(axis=0), -600))
        allowed = odds * possible.T
        total, held = odds.sum(axis=0), allowed.sum(axis=0)
        value = weight @ np.log(held / total) - precision @ point**2 / 2
        return value, (odds / total)[1:], (allowed / held)[1:]

    def information(p: np.ndarray) -> np.ndarray:
        def block(i: int, j: int) -> np.ndarray:
            return matrix.T * (weight * p[i] * ((i == j) - p[j])) @ matrix

        return np.block([[block(i, j) for j in others] for i in others])

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, fitted, seen = at(*point)
        gradient = ((seen - fitted) * weight @ matrix).ravel() - precision * point
        return gradient, information(fitted) + np.diag(precision)

    def halve(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        value = at(*point)[0]
        while at(*(point + step))[0] < value and np.abs(step).max() > 1e-9:
            step = step / 2
        return step

    start = np.zeros(len(precision))
    point, curvature = maximise(derivatives, start, tolerance=1e-4, most_steps=200, shorten=halve)
    _, fitted, seen = at(*point)
    if (possible.sum(axis=1) > 1).any():  # a set of states tells less than one state would
        lessened = curvature - information(seen)
        curvature = lessened if np.linalg.eigvalsh(lessened)[0] > 0 else curvature
    return point, (seen - fitted).T, curvature


def _spline(age: np.ndarray, knots: list[float]) -> np.ndarray:
    """A natural spline (row, column): age, then cubics that are straight beyond the outer knots."""
    if len(knots) < 3:
        return age[:, None] if len(knots) > 1 else np.empty((len(age), 0))
    cubes = np.maximum(age[:, None] - knots, 0) ** 3
    bends = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - np.array(knots[:-1]))
    return np.column_stack([age, bends[:, :-1] - bends[:, -1:]])


def _whitener(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The map (column, direction) to uncorrelated columns of unit spread, less any constant ones."""
    centred = columns - shares @ columns
    varies = np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)
    scale = np.divide(1, np.sqrt(shares @ centred**2), out=np.zeros(len(varies)), where=varies)
    variances, axes = np.linalg.eigh((centred * scale).T * shares @ (centred * scale))
    kept = variances > 1e-8
    return scale[:, None] * axes[:, kept] / np.sqrt(variances[kept])
