"""The likelihoods of events and exposure, and their curvature. Constant terms are left out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Places, Predictor
from bayes_mlfi.multistate.sampler.coordinates import Coordinates
from bayes_mlfi.multistate.sampler.model import Likelihood

type Tensors = Mapping[str, Any]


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

    # The events enter only through these sums.
    arrays = {
        "rows": places.rows,
        "effect_events": _sum(by_profile, events, (shape[0], shape[2])) @ places.rows,
        "level_events": _sum(by_period, events, shape[:2]),
    }
    if predictor.spec.noise == "poisson" and np.prod(shape, dtype=float) <= 10 * len(cells):
        grid = _sum(by_period * shape[2] + places.profile, exposure, shape)
        return coordinates, Likelihood(_factorised, arrays | {"exposure": grid})

    arrays |= {"by_profile": by_profile, "by_period": by_period, "exposure": exposure}
    if predictor.spec.noise == "poisson":
        return coordinates, Likelihood(_per_cell, arrays)

    # Log-gamma is the costly part, and many cells share a transition and a number of events.
    tally = cells.groupby(["transition", "events"]).size()
    mean, sd = predictor.log_dispersion_prior()
    arrays |= {
        "transition": transition,
        "events": events,
        "tally": tally.to_numpy(float),
        "tally_transition": tally.index.get_level_values(0).to_numpy(),
        "tally_events": tally.index.get_level_values(1).to_numpy(),
        "dispersion_mean": mean,
        "dispersion_sd": sd,
    }
    return coordinates, Likelihood(
        _negative_binomial, arrays, {"log_dispersion": np.log(dispersion)}
    )


def _events_part(terms: Tensors, data: Tensors) -> Any:
    effects = (terms["effects"] * data["effect_events"]).sum()
    return effects + (terms["levels"] * data["level_events"]).sum()


def _factorised(terms: Tensors, data: Tensors) -> Any:
    """A rate is exp(profile's part) x exp(period's part): profiles + periods exponentials."""
    by_profile = pt.exp(terms["effects"] @ data["rows"].T)
    at_risk = (data["exposure"] * by_profile[:, None, :]).sum(axis=2)
    return _events_part(terms, data) - (at_risk * pt.exp(terms["levels"])).sum()


def _expected(terms: Tensors, data: Tensors) -> Any:
    by_profile = pt.exp(terms["effects"] @ data["rows"].T).ravel()[data["by_profile"]]
    return data["exposure"] * by_profile * pt.exp(terms["levels"]).ravel()[data["by_period"]]


def _per_cell(terms: Tensors, data: Tensors) -> Any:
    return _events_part(terms, data) - _expected(terms, data).sum()


def _negative_binomial(terms: Tensors, data: Tensors) -> Any:
    """Variance = mean + (dispersion x mean)^2. The dispersion's prior is here too."""
    log_size = -2 * terms["log_dispersion"]
    size, which = pt.exp(log_size), data["tally_transition"]
    gammas = pt.gammaln(data["tally_events"] + size[which]) - pt.gammaln(size)[which]
    gammas -= data["tally_events"] * log_size[which]
    size = size[data["transition"]]
    means = (data["events"] + size) * pt.log1p(_expected(terms, data) / size)
    prior = ((terms["log_dispersion"] - data["dispersion_mean"]) / data["dispersion_sd"]) ** 2
    return (
        _events_part(terms, data) + (data["tally"] * gammas).sum() - means.sum() - prior.sum() / 2
    )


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
    return Coordinates(predictor, mode, curvature), dispersion


def _newton(
    regressions: Sequence[tuple[np.ndarray, ...]],
    mean: np.ndarray,
    sd: np.ndarray,
    dispersion: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the curvature there. A transition's regression starts with its parameters."""
    point = np.zeros(len(mean))
    for used, _, events, exposure in regressions:
        point[used[INTERCEPT]] = np.log((events.sum() + 0.5) / (exposure.sum() + 0.5))
    for _ in range(200):
        curvature, slope = np.diag(sd**-2), (mean - point) / sd**2
        for (used, matrix, events, exposure), extra in zip(regressions, dispersion, strict=True):
            expected = exposure * np.exp(matrix @ point[used])
            damping = 1 / (1 + extra**2 * expected)
            curvature[np.ix_(used, used)] += matrix.T @ (matrix * (expected * damping)[:, None])
            slope[used] += matrix.T @ ((events - expected) * damping)
        step = np.linalg.solve(curvature, slope)
        moves = (np.abs(matrix @ step[used]).max(initial=1) for used, matrix, *_ in regressions)
        point += step / max(moves)  # no rate moves more than e-fold
        if step @ slope < 1e-6:
            break
    return point, curvature


def _sum(index: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.bincount(index, values, minlength=int(np.prod(shape))).reshape(shape)
