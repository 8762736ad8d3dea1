"""Events and exposure, made ready for the sampler: their likelihood, its mode and its curvature."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_mlfi.multistate.likelihoods import counts
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Places, Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.model import Likelihood
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.newton import maximise

_SD_ROUNDS = 3
_OWN_SD = 0.2  # a guess at the posterior sd of a log dispersion


def prepare(predictor: Predictor, cells: pd.DataFrame) -> tuple[Coordinates, Likelihood]:
    """Whitened coordinates, and the quickest form of the likelihood that these cells allow."""
    places = predictor.places(cells)
    coordinates = approximate(predictor, cells, places)
    transition, events, exposure = (
        cells[n].to_numpy() for n in ("transition", "events", "exposure")
    )
    shape = (len(predictor.free), len(predictor.shares), len(places.rows))
    by_profile = transition * shape[2] + places.profile
    by_period = transition * shape[1] + places.period

    sums = counts.Sums(
        np.ascontiguousarray(places.rows.T),
        _sum(by_profile, events, (shape[0], shape[2])) @ places.rows,
        _sum(by_period, events, shape[:2]),
    )
    if predictor.spec.noise == "poisson" and np.prod(shape, dtype=float) <= 10 * len(cells):
        grid = _sum(by_period * shape[2] + places.profile, exposure, shape)
        return coordinates, Likelihood(counts.poisson_on_grid, (sums, grid))

    each = counts.Cells(
        *(np.array(one, np.int64) for one in (transition, places.profile, places.period)),
        *(np.array(one, float) for one in (events, exposure)),
    )
    if predictor.spec.noise == "poisson":
        return coordinates, Likelihood(counts.poisson_by_cell, (sums, each))

    alike = cells.groupby(["transition", "events"]).size().reset_index(name="cells")
    tally = counts.Tally(
        np.array(alike["transition"], np.int64),
        *(np.array(alike[name], float) for name in ("events", "cells")),
    )
    return coordinates, Likelihood(counts.negative_binomial, (sums, each, tally))


@stage("Finding the mode")
def approximate(predictor: Predictor, cells: pd.DataFrame, places: Places) -> Coordinates:
    """The cells' mode and curvature without the factor. Of the likelihood's own they are rough."""
    regressions, dispersion = [], np.zeros(len(predictor.free))
    transition, events, exposure = (
        cells[n].to_numpy() for n in ("transition", "events", "exposure")
    )
    for s, free in enumerate(predictor.free):
        own = transition == s
        matrix = np.empty((own.sum(), len(free)))
        matrix[:, INTERCEPT], matrix[:, TREND] = 1.0, predictor.elapsed[places.period[own]]
        matrix[:, EFFECTS] = places.rows[places.profile[own]]
        regressions.append(
            (predictor.parameter[s, free], matrix[:, free], events[own], exposure[own])
        )
    (mean, sd), own = predictor.prior(), predictor.own_prior()[0]
    mode, curvature = _newton(regressions, mean, sd, dispersion)
    if predictor.spec.noise == "negative-binomial":
        for s, (used, matrix, events, exposure) in enumerate(regressions):
            expected = exposure * np.exp(matrix @ mode[used])
            excess = ((events - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1.0)
            dispersion[s] = np.sqrt(np.clip(excess, 0.02**2, 1.0))
        own = np.log(dispersion)
        mode, curvature = _newton(regressions, mean, sd, dispersion)
    if predictor.blocks.penalised:
        for _ in range(_SD_ROUNDS):
            sd = _with_learnt_sds(predictor, mode, curvature, sd)
            mode, curvature = _newton(regressions, mean, sd, dispersion)
    residuals = np.zeros((len(regressions), len(predictor.shares)))
    for s, (used, matrix, events, exposure) in enumerate(regressions):
        expected, period = exposure * np.exp(matrix @ mode[used]), places.period[transition == s]
        excess, variance = (
            _sum(period, one, residuals.shape[1:])
            for one in (events - expected, expected + (dispersion[s] * expected) ** 2)
        )
        residuals[s] = excess / np.sqrt(variance + 1)
    precision = block_diag(curvature, np.eye(len(own)) / _OWN_SD**2)
    sd = np.r_[sd, predictor.own_prior()[1]]
    return Coordinates(predictor, np.r_[mode, own], precision, sd, residuals)


def _with_learnt_sds(
    predictor: Predictor, mode: np.ndarray, curvature: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The priors' sds, with those of penalised terms updated as by Fellner and Schall."""
    variances, sd = np.diag(np.linalg.inv(curvature)), sd.copy()
    for block in predictor.blocks.penalised:
        at = block.parameters
        freedom = max((1 - variances[at] / sd[at] ** 2).sum(), 1e-6)
        sd[at] = np.clip(np.sqrt(mode[at] @ mode[at] / freedom), block.scale / 50, 3 * block.scale)
    return sd


def _newton(
    regressions: Sequence[tuple[np.ndarray, ...]],
    mean: np.ndarray,
    sd: np.ndarray,
    dispersion: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the curvature there. A transition's regression starts with its parameters."""

    def derivatives(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curvature, slope = np.diag(sd**-2), (mean - point) / sd**2
        for (used, matrix, events, exposure), extra in zip(regressions, dispersion, strict=True):
            expected = exposure * np.exp(matrix @ point[used])
            damping = 1 / (1 + extra**2 * expected)
            curvature[np.ix_(used, used)] += matrix.T @ (matrix * (expected * damping)[:, None])
            slope[used] += matrix.T @ ((events - expected) * damping)
        return slope, curvature

    def shorten(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        moves = (np.abs(matrix @ step[used]).max(initial=1) for used, matrix, *_ in regressions)
        return step / max(moves)  # no rate moves more than e-fold

    start = np.zeros(len(mean))
    for used, _, events, exposure in regressions:
        start[used[INTERCEPT]] = np.log((events.sum() + 0.5) / (exposure.sum() + 0.5))
    return maximise(derivatives, start, tolerance=1e-6, most_steps=200, shorten=shorten)


def _sum(index: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.bincount(index, values, minlength=int(np.prod(shape))).reshape(shape)
