"""Events and exposure, made ready for the sampler: their likelihood, its mode and its curvature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_mlfi.multistate.likelihoods import counts
from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Places, Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.model import Likelihood
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.newton import inverse_diagonal, maximise, solve_in_blocks
from bayes_mlfi.tables.rows import distinct

_SD_ROUNDS = 3
_FEW_ROWS = 300  # of the design matrix, with which a clock gains nothing by being set apart
_OWN_SD = 0.2  # a guess at the posterior sd of a log dispersion


def prepare(predictor: Predictor, cells: pd.DataFrame) -> tuple[Coordinates, Likelihood]:
    """Whitened coordinates, and the quickest form of the likelihood that these cells allow."""
    places = predictor.places(cells)
    coordinates = approximate(predictor, cells, places)
    design, apart = predictor.design, np.zeros(places.columns.plain.shape[1], dtype=bool)
    if design.columns and len(places.columns) > _FEW_ROWS:
        of_clocks = [bool(names) and names <= {*design.spec.stepped} for names in design.variables]
        apart = (of_clocks & ~np.isin(design.columns, design.offsets))[~design.is_group]
        apart &= not apart.all()
    if not design.is_group.any() and not apart.any():
        return coordinates, _likelihood(predictor, cells, places, len(predictor.shares))
    if predictor.spec.variant == "static":  # every period has the same level
        places = replace(places, period=np.zeros_like(places.period))
    strata, within = _stratified(places, apart)
    inner = _likelihood(predictor, cells, within, len(strata.period), strata.plain)
    return coordinates, Likelihood(counts.with_groups(inner.kernel), (strata, inner.data))


def _stratified(places: Places, apart: np.ndarray) -> tuple[counts.Strata, Places]:
    """The strata, and the cells' places with their other columns alone and strata for periods.

    A stratum has the group effects, and those plain columns that are set `apart`.
    """
    columns, groups = places.columns, places.columns.groups
    rows, plain = len(columns), np.flatnonzero(~columns.is_group)
    of_groups = np.flatnonzero(columns.is_group)[groups.indices].reshape(rows, -1)
    column = np.c_[of_groups, np.tile(plain[apart], (rows, 1))]
    value = np.c_[groups.data.reshape(of_groups.shape), columns.plain[:, apart]]
    _, example, kind = np.unique(np.c_[column, value], True, True, axis=0)
    periods = places.period.max() + 1
    keys, stratum = np.unique(kind[places.profile] * periods + places.period, return_inverse=True)
    own = example[keys // periods]
    kept, profile = np.unique(columns.plain[:, ~apart], return_inverse=True, axis=0)
    entries = (np.ascontiguousarray(one[own]) for one in (column, value))
    strata = counts.Strata(plain[~apart], keys % periods, *entries)
    return strata, Places(Columns.of(kept), profile[places.profile], stratum)


def _without_offsets(
    design: DesignMatrix,
    places: Places,
    plain: np.ndarray | slice,
    transition: np.ndarray,
    exposure: np.ndarray,
) -> tuple[Places, np.ndarray]:
    """The same Poisson likelihood, with the offsets in the exposure and far fewer distinct rows.

    A standard's table gives each of its cells a row, and its multiplier needs only their sum.
    """
    used = design.used[:, plain]
    is_offset = np.isin(design.columns, design.offsets)[plain]
    pairs, pair = np.unique(transition * len(places.rows) + places.profile, return_inverse=True)
    owner, row = np.divmod(pairs, len(places.rows))
    rows = places.rows[row] * used[owner]
    exposure = exposure * np.exp(rows[:, is_offset].sum(axis=1))[pair]
    profile, kept = distinct(pd.DataFrame(rows * ~is_offset))
    return Places(Columns.of(kept.to_numpy()), profile[pair], places.period), exposure


def _likelihood(
    predictor: Predictor,
    cells: pd.DataFrame,
    places: Places,
    periods: int,
    plain: np.ndarray | slice = slice(None),
) -> Likelihood:
    """The quickest kernel for these cells, whose `places` have the design's `plain` columns."""
    transition, events, exposure = (
        cells[n].to_numpy() for n in ("transition", "events", "exposure")
    )
    if predictor.design.offsets and predictor.spec.noise == "poisson":
        places, exposure = _without_offsets(predictor.design, places, plain, transition, exposure)
    shape = (len(predictor.free), periods, len(places.rows))
    by_profile = transition * shape[2] + places.profile
    by_period = transition * shape[1] + places.period

    sums = counts.Sums(
        np.ascontiguousarray(places.rows.T),
        _sum(by_profile, events, (shape[0], shape[2])) @ places.rows,
        _sum(by_period, events, shape[:2]),
    )
    if predictor.spec.noise == "poisson" and np.prod(shape, dtype=float) <= 10 * len(cells):
        grid = _sum(by_period * shape[2] + places.profile, exposure, shape)
        return Likelihood(counts.poisson_on_grid, (sums, grid))

    each = counts.Cells(
        *(np.array(one, np.int64) for one in (transition, places.profile, places.period)),
        *(np.array(one, float) for one in (events, exposure)),
    )
    if predictor.spec.noise == "poisson":
        return Likelihood(counts.poisson_by_cell, (sums, each))

    alike = cells.groupby(["transition", "events"]).size().reset_index(name="cells")
    tally = counts.Tally(
        np.array(alike["transition"], np.int64),
        *(np.array(alike[name], float) for name in ("events", "cells")),
    )
    return Likelihood(counts.negative_binomial, (sums, each, tally))


@dataclass(frozen=True)
class _Regression:
    """One transition's Poisson regression. Its cells' products are summed by profile first."""

    parameters: np.ndarray  # the places of the coefficients that are `free`
    free: np.ndarray
    columns: Columns
    profile: np.ndarray
    period: np.ndarray
    elapsed: np.ndarray
    events: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor, cells: pd.DataFrame, places: Places, s: int) -> "_Regression":
        own, free = cells["transition"].to_numpy() == s, predictor.free[s]
        rows, profile = np.unique(places.profile[own], return_inverse=True)
        events, exposure = (cells[name].to_numpy()[own] for name in ("events", "exposure"))
        columns, period = places.columns.take(rows), places.period[own]
        return cls(
            predictor.parameter[s, free],
            free,
            columns,
            profile,
            period,
            predictor.elapsed[period],
            events,
            exposure,
        )

    def log_rates(self, point: np.ndarray) -> np.ndarray:
        row = np.zeros(len(self.free))
        row[self.free] = point[self.parameters]
        effects = self.columns.times(row[EFFECTS])
        return row[INTERCEPT] + row[TREND] * self.elapsed + effects[self.profile]

    def expected(self, point: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(self.log_rates(point))

    def derivatives(self, point: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the expected information, over `parameters`."""
        expected = self.expected(point)
        damping = 1 / (1 + dispersion**2 * expected)
        weights, information = expected * damping, np.empty((len(self.free),) * 2)
        information[INTERCEPT] = information[:, INTERCEPT] = self._sums(weights)
        information[TREND] = information[:, TREND] = self._sums(weights * self.elapsed)
        information[EFFECTS, EFFECTS] = self.columns.cross_products(self._by_profile(weights))
        slope = self._sums((self.events - expected) * damping)
        return slope[self.free], information[np.ix_(self.free, self.free)]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        by_column = self.columns.sums(self._by_profile(values))
        return np.r_[values.sum(), values @ self.elapsed, by_column]

    def _by_profile(self, values: np.ndarray) -> np.ndarray:
        return _sum(self.profile, values, (len(self.columns),))


@stage("Finding the mode")
def approximate(predictor: Predictor, cells: pd.DataFrame, places: Places) -> Coordinates:
    """The cells' mode and curvature without the factor. Of the likelihood's own they are rough."""
    regressions = [_Regression.of(predictor, cells, places, s) for s in range(len(predictor.free))]
    (mean, sd), own = predictor.prior(), predictor.own_prior()[0]
    mode, dispersion = np.zeros(len(mean)), np.zeros(len(regressions))
    mode[predictor.blocks.offsets] = 1.0
    for one in regressions:
        crude = (one.events.sum() + 0.5) / (one.expected(mode).sum() + 0.5)
        mode[one.parameters[INTERCEPT]] = np.log(crude)
    mode, curvature = _newton(regressions, mode, mean, sd, dispersion)
    if predictor.spec.noise == "negative-binomial":
        for s, one in enumerate(regressions):
            expected = one.expected(mode)
            excess = ((one.events - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1.0)
            dispersion[s] = np.sqrt(np.clip(excess, 0.02**2, 1.0))
        own = np.log(dispersion)
        mode, curvature = _newton(regressions, mode, mean, sd, dispersion)
    if predictor.blocks.penalised:
        for _ in range(_SD_ROUNDS):
            sd = with_learnt_sds(predictor, mode, curvature, sd)
            mode, curvature = _newton(regressions, mode, mean, sd, dispersion)
    residuals = np.zeros((len(regressions), len(predictor.shares)))
    for s, one in enumerate(regressions):
        expected = one.expected(mode)
        excess, variance = (
            _sum(one.period, values, residuals.shape[1:])
            for values in (one.events - expected, expected + (dispersion[s] * expected) ** 2)
        )
        residuals[s] = excess / np.sqrt(variance + 1)
    precision = block_diag(curvature, np.eye(len(own)) / _OWN_SD**2)
    sd = np.r_[sd, predictor.own_prior()[1]]
    return Coordinates(predictor, np.r_[mode, own], precision, sd, residuals)


def with_learnt_sds(
    predictor: Predictor, mode: np.ndarray, curvature: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The priors' sds, with those of penalised terms updated as by Fellner and Schall."""
    variances, sd = inverse_diagonal(curvature), sd.copy()
    for block in predictor.blocks.penalised:
        at = block.parameters
        freedom = max((1 - variances[at] / sd[at] ** 2).sum(), 1e-6)
        sd[at] = np.clip(np.sqrt(mode[at] @ mode[at] / freedom), block.scale / 50, 3 * block.scale)
    return sd


def _newton(
    regressions: Sequence[_Regression],
    start: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    dispersion: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the curvature there, under normal priors with this `mean` and `sd`."""

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curvature, slope = np.diag(sd**-2), (mean - point) / sd**2
        for one, extra in zip(regressions, dispersion, strict=True):
            its_slope, information = one.derivatives(point, extra)
            slope[one.parameters] += its_slope
            curvature[np.ix_(one.parameters, one.parameters)] += information
        return slope, curvature

    def shorten(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        moves = (np.abs(one.log_rates(step)).max(initial=1) for one in regressions)
        return step / max(moves)  # no rate moves more than e-fold

    return maximise(
        derivatives, start, tolerance=1e-6, most_steps=200, shorten=shorten, solve=solve_in_blocks
    )


def _sum(index: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.bincount(index, values, minlength=int(np.prod(shape))).reshape(shape)
