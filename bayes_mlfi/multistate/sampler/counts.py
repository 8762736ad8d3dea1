"""Events and exposure, made ready for the sampler: their likelihood, its mode and its curvature."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.likelihoods import counts
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Places, Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.model import Likelihood, Own
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.newton import maximise


def prepare(predictor: Predictor, cells: pd.DataFrame) -> tuple[Coordinates, Likelihood]:
    """Whitened coordinates, and the quickest form of the likelihood that these cells allow."""
    places = predictor.places(cells)
    coordinates, dispersion = approximate(predictor, cells, places)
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
    own = Own("log_dispersion", *predictor.log_dispersion_prior(), np.log(dispersion))
    return coordinates, Likelihood(counts.negative_binomial, (sums, each, tally), own)


@stage("Finding the mode")
def approximate(
    predictor: Predictor, cells: pd.DataFrame, places: Places
) -> tuple[Coordinates, np.ndarray]:
    """The mode and curvature without the factor, and a rough dispersion for each transition."""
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
    mode, curvature = _newton(regressions, *predictor.prior(), dispersion)
    if predictor.spec.noise == "negative-binomial":
        for s, (used, matrix, events, exposure) in enumerate(regressions):
            expected = exposure * np.exp(matrix @ mode[used])
            excess = ((events - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1.0)
            dispersion[s] = np.sqrt(np.clip(excess, 0.02**2, 1.0))
        mode, curvature = _newton(regressions, *predictor.prior(), dispersion)
    residuals = np.zeros((len(regressions), len(predictor.shares)))
    for s, (used, matrix, events, exposure) in enumerate(regressions):
        expected, period = exposure * np.exp(matrix @ mode[used]), places.period[transition == s]
        excess, variance = (
            _sum(period, one, residuals.shape[1:])
            for one in (events - expected, expected + (dispersion[s] * expected) ** 2)
        )
        residuals[s] = excess / np.sqrt(variance + 1)
    return Coordinates(predictor, mode, curvature, residuals), dispersion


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
