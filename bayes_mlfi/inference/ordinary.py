"""The multi-state model as one would write it by hand in PyMC, for users to extend."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.intervals import intervals_of
from bayes_mlfi.inference.design import EFFECTS, INTERCEPT, TREND, Design
from bayes_mlfi.inference.panel.exact import arrays_of
from bayes_mlfi.inference.panel.op import PanelLogLikelihood
from bayes_mlfi.spec.mlfi import Spec


def ordinary_model(spec: Spec, dataset: Dataset) -> pm.Model:
    """The model, with the reported terms under the names that a fit gives them."""
    design = Design.of(spec, dataset)
    coords = {"transition": spec.transitions, "coefficient": design.basis.labels}
    with pm.Model(coords=coords | {"period": range(1, len(design.shares) + 1)}) as model:
        effects, levels = _terms(design)
        if dataset.likelihood == "panel" and dataset.visits is not None:
            intervals = intervals_of(dataset.visits, spec)
            places = design.places(intervals.cells)
            rows = pm.Data("columns", places.rows[places.profile])
            log_rates = rows @ effects.T + levels.T[places.period]
            arrays = [pm.Data(name, values) for name, values in arrays_of(intervals).items()]
            pm.Potential("panel", PanelLogLikelihood(intervals.nodes)(log_rates, *arrays)[0])
        else:
            _observe(design, dataset.cells, effects, levels)
    return model


def _terms(design: Design) -> tuple[Any, Any]:
    """Standardised effects (transition, column), and the levels (transition, period)."""
    spec, (mean, sd) = design.spec, design.prior()
    centred = pm.Normal(
        "centred_intercept", mean[:, INTERCEPT], sd[:, INTERCEPT], dims="transition"
    )
    intercept, levels = centred, centred[:, None] + np.zeros(len(design.shares))

    used = design.free[:, EFFECTS]
    effects = pt.zeros(used.shape)
    if used.any():
        prior = (mean[:, EFFECTS][used], sd[:, EFFECTS][used])
        effects = effects[used.nonzero()].set(
            pm.Normal("scaled_effect", *prior, dims="coefficient")
        )
        natural = effects @ design.transform.T
        pm.Deterministic("effect", natural[used.nonzero()], dims="coefficient")
        intercept -= natural @ design.centre
    if spec.variant != "static":
        trend = pm.Normal("trend", mean[:, TREND], sd[:, TREND], dims="transition")
        levels += trend[:, None] * design.elapsed
        intercept -= trend * design.middle
    if spec.variant == "frailty":
        loading = pm.Normal("loading", 0, design.loading_sd, dims="transition")
        steps = pm.Normal("steps", 0, 1, dims="period")
        levels += loading[:, None] * pm.Deterministic("factor", steps.cumsum(), dims="period")
    pm.Deterministic("intercept", intercept, dims="transition")
    return effects, levels


def _observe(design: Design, cells: pd.DataFrame, effects: Any, levels: Any) -> None:
    pm.modelcontext(None).add_coord("cell", np.arange(len(cells)))
    places, transition = design.places(cells), cells["transition"].to_numpy()
    columns = pm.Data("columns", places.rows[places.profile])
    exposure = pm.Data("exposure", cells["exposure"].to_numpy(), dims="cell")
    log_rate = (columns * effects[transition]).sum(axis=1) + levels[transition, places.period]
    mean = exposure * pt.exp(log_rate)
    events = cells["events"].to_numpy()
    whole = not (events % 1).any()  # weighted events are not, and PyMC's counts would round them

    if design.spec.noise == "poisson" and whole:
        pm.Poisson("events", mean, observed=events.astype(int), dims="cell")
    elif design.spec.noise == "poisson":
        pm.Potential("events", events * pt.log(mean) - mean - pt.gammaln(events + 1), dims="cell")
    else:
        dispersion = pm.LogNormal("dispersion", *design.log_dispersion_prior(), dims="transition")
        size = dispersion[transition] ** -2
        if whole:
            pm.NegativeBinomial(
                "events", mu=mean, alpha=size, observed=events.astype(int), dims="cell"
            )
        else:
            ways = pt.gammaln(events + size) - pt.gammaln(size) - pt.gammaln(events + 1)
            logp = ways - events * pt.log1p(size / mean) - size * pt.log1p(mean / size)
            pm.Potential("events", logp, dims="cell")
