"""The likelihoods of events and exposure, and their curvature. Constant terms are left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayes_mlfi.inference.coordinates import Coordinates
from bayes_mlfi.inference.design import EFFECTS, INTERCEPT, TREND, Design, Places
from bayes_mlfi.inference.fast import Likelihood

type Tensors = Mapping[str, Any]


def prepare(design: Design, cells: pd.DataFrame) -> tuple[Coordinates, Likelihood]:
    """Whitened coordinates, and the quickest form of the likelihood that these cells allow."""
    places = design.places(cells)
    coordinates, dispersion = approximate(design, cells, places)
    transition, events, exposure = (
        cells[n].to_numpy() for n in ("transition", "events", "exposure")
    )
    shape = (len(design.free), len(design.shares), len(places.rows))
    by_profile = transition * shape[2] + places.profile
    by_period = transition * shape[1] + places.period

    # The events enter only through these sums.
    arrays = {
        "rows": places.rows,
        "effect_events": _sum(by_profile, events, (shape[0], shape[2])) @ places.rows,
        "level_events": _sum(by_period, events, shape[:2]),
    }
    if design.spec.noise == "poisson" and np.prod(shape, dtype=float) <= 10 * len(cells):
        grid = _sum(by_period * shape[2] + places.profile, exposure, shape)
        return coordinates, Likelihood(_factorised, arrays | {"exposure": grid})

    arrays |= {"by_profile": by_profile, "by_period": by_period, "exposure": exposure}
    if design.spec.noise == "poisson":
        return coordinates, Likelihood(_per_cell, arrays)

    # Log-gamma is the costly part, and many cells share a transition and a number of events.
    tally = cells.groupby(["transition", "events"]).size()
    mean, sd = design.log_dispersion_prior()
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
    design: Design, cells: pd.DataFrame, places: Places
) -> tuple[Coordinates, np.ndarray]:
    """The mode and curvature without the factor, and a rough dispersion for each transition."""
    mode, prior_sd = design.prior()
    blocks, dispersion = [], np.zeros(len(mode))
    transition, all_events, all_exposure = (
        cells[n].to_numpy() for n in ("transition", "events", "exposure")
    )
    for s, free in enumerate(design.free):
        own = transition == s
        events, exposure = all_events[own], all_exposure[own]
        matrix = np.empty((len(events), len(free)))
        matrix[:, INTERCEPT], matrix[:, TREND] = 1.0, design.elapsed[places.period[own]]
        matrix[:, EFFECTS] = places.rows[places.profile[own]]
        glm = (matrix[:, free], events, exposure, mode[s, free], prior_sd[s, free])
        mode[s, free], curvature, expected = _newton(*glm, dispersion=0.0)
        if design.spec.noise == "negative-binomial":
            excess = ((events - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1.0)
            dispersion[s] = np.sqrt(np.clip(excess, 0.02**2, 1.0))
            mode[s, free], curvature, _ = _newton(*glm, dispersion=dispersion[s])
        blocks.append(curvature)
    return Coordinates(design, mode, block_diag(*blocks)), dispersion


def _newton(
    matrix: np.ndarray,
    events: np.ndarray,
    exposure: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    dispersion: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One transition's regression: the mode, the curvature there, and the expected events."""
    point = np.zeros(len(mean))
    point[INTERCEPT] = np.log((events.sum() + 0.5) / (exposure.sum() + 0.5))
    for _ in range(200):
        expected = exposure * np.exp(matrix @ point)
        damping = 1 / (1 + dispersion**2 * expected)
        curvature = matrix.T @ (matrix * (expected * damping)[:, None]) + np.diag(sd**-2)
        slope = matrix.T @ ((events - expected) * damping) - (point - mean) / sd**2
        step = np.linalg.solve(curvature, slope)
        point += step / max(
            np.abs(matrix @ step).max(initial=0), 1
        )  # no rate moves more than e-fold
        if step @ slope < 1e-6:
            break
    return point, curvature, expected


def _sum(index: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.bincount(index, values, minlength=int(np.prod(shape))).reshape(shape)
