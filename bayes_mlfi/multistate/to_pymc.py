"""The multi-state model for PyMC's users: its definition, with the reported terms and the data."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood
from bayes_mlfi.multistate.predictor import bands, free
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, levels_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.pymc_model import Definition
from bayes_mlfi.multistate.sampler import counts, panel
from bayes_mlfi.multistate.spec import FACTOR_TERMS
from bayes_mlfi.sampling.distributions import negative_binomial_logp, poisson_logp


def full_model(predictor: Predictor, dataset: Dataset) -> pm.Model:
    """The model that `fit` samples, with its likelihood in a form that PyMC's own tools can use."""
    observed, spec = observation_model(dataset), predictor.spec
    if (cells := observed.cells(spec, dataset)) is None:
        coordinates, exact = panel.at_mode(predictor, dataset)
    else:
        coordinates = counts.approximate(predictor, dataset.cells, predictor.places(dataset.cells))
    definition = Definition(predictor, coordinates)
    with definition.model as model:
        pm.Data("fingerprint", predictor.fingerprint(dataset))
        inner = _inner_terms(definition)
        for name, values in definition.reported(inner).items():
            if name not in model:
                pm.Deterministic(name, values, dims=DIMENSIONS[name])
        effects, levels = _from_reported(predictor, model)
        if cells is None:
            likelihood = PanelLogLikelihood(exact)(effects, levels, inner["own"])
            pm.Potential(observed.potential, likelihood[0])
        else:
            _observe(predictor, cells, effects, levels, not observed.is_costly(spec, dataset))
    return model


def inner_names(predictor: Predictor) -> list[str]:
    """The model's variables that a fit does not report. Any other is the user's own."""
    shared = predictor.free & ~predictor.alone
    present = {
        "centred_intercept": True,
        "log_rate": True,
        "scaled_effect": predictor.design.used.any(),
        "free_trend": shared[:, TREND].any(),
        "free_scaled_effect": shared[:, EFFECTS].any(),
        "latent": predictor.latent.size > 0,
    }
    names = [name for name in present if present[name]]
    for loading, path in _factor_terms(predictor):
        names += [f"scaled_{loading}", path.replace("factor", "steps")]
    return [*names, *(one.name for one in Definition(predictor).model.free_RVs)]


def _factor_terms(predictor: Predictor) -> tuple[tuple[str, str], ...]:
    return FACTOR_TERMS[: predictor.factor.count] if predictor.factor else ()


def _inner_terms(definition: Definition) -> dict[str, Any]:
    """The definition's terms, with the parts on the priors' scale named as deterministics."""
    predictor, terms, model = definition.predictor, dict(definition.terms), definition.model
    table, used = terms["coefficients"], predictor.free[:, EFFECTS].nonzero()
    centred = pm.Deterministic("centred_intercept", table[:, INTERCEPT], dims="transition")
    table = table[:, INTERCEPT].set(centred)
    shared = predictor.free & ~predictor.alone
    for name, kind in (("free_trend", TREND), ("free_scaled_effect", EFFECTS)):
        if shared[:, kind].any():
            places = predictor.parameter[:, kind][predictor.free[:, kind]]
            values = table[:, kind][predictor.free[:, kind].nonzero()]
            pm.Deterministic(name, values[np.unique(places, return_index=True)[1]])
    if len(used[0]):
        scaled = pm.Deterministic("scaled_effect", table[:, EFFECTS][used], dims="coefficient")
        table = table[used[0], used[1] + EFFECTS.start].set(scaled)
    if predictor.latent.size:
        terms["own"] = pm.Deterministic("latent", terms["own"])
    for k, (loading, path) in enumerate(_factor_terms(predictor)):
        pm.Deterministic(f"scaled_{loading}", model[free.SCORES][:, k], dims="transition")
        pm.Deterministic(path.replace("factor", "steps"), model[free.STEPS][k], dims="period")
    return terms | {"coefficients": table}


def _from_reported(predictor: Predictor, model: pm.Model) -> tuple[Any, Any]:
    """The effects and levels, computed from the reported terms so that ``pm.do`` on those acts."""
    terms = {name: model[name] for name in DIMENSIONS if name in model}
    levels = levels_of(terms, np.arange(len(predictor.shares)) + 1)
    effects = pt.zeros(predictor.free[:, EFFECTS].shape)
    if "effect" not in terms:
        return effects, levels
    effects = effects[predictor.design.used.nonzero()].set(terms["effect"])
    levels += (effects @ predictor.centre)[:, None]
    return effects @ np.linalg.inv(predictor.transform).T, levels


def _observe(
    predictor: Predictor, cells: pd.DataFrame, effects: Any, levels: Any, are_few: bool
) -> None:
    """Add the likelihood of the cells' events. A trace has room for their rates if they `are_few`."""
    model = pm.modelcontext(None)
    model.add_coord("cell", _labels(predictor, cells) if are_few else np.arange(len(cells)))
    places, transition = predictor.places(cells), cells["transition"].to_numpy()
    columns = pm.Data("columns", places.rows[places.profile])
    exposure = pm.Data("exposure", cells["exposure"].to_numpy(), dims="cell")
    log_rate = (columns * effects[transition]).sum(axis=1) + levels[transition, places.period]
    if are_few:
        log_rate = pm.Deterministic("log_rate", log_rate, dims="cell")
    mean, events = exposure * pt.exp(log_rate), cells["events"].to_numpy()
    whole = not (events % 1).any()  # weighted events are not, and PyMC's counts would round them

    if "dispersion" not in model and whole:
        pm.Poisson("events", mean, observed=events.astype(int), dims="cell")
    elif "dispersion" not in model:
        pm.Potential("events", poisson_logp(events, mean), dims="cell")
    elif whole:
        size = model["dispersion"][transition] ** -2
        pm.NegativeBinomial("events", mu=mean, alpha=size, observed=events.astype(int), dims="cell")
    else:
        size = model["dispersion"][transition] ** -2
        pm.Potential("events", negative_binomial_logp(events, mean, size), dims="cell")


def _labels(predictor: Predictor, cells: pd.DataFrame) -> list[str]:
    """Each cell in words, such as ``H -> D, female=1, age=65, period=3``."""
    labels = pd.Series(np.array(predictor.spec.transitions)[cells["transition"]], cells.index)
    keys = bands.named(predictor.spec, cells).drop(columns=["transition", "events", "exposure"])
    for name, values in keys.items():
        labels += f", {name}=" + values.astype(str).str.removesuffix(".0")
    repeat = labels.groupby(labels).cumcount()
    return labels.where(repeat == 0, labels + " (" + (repeat + 1).astype(str) + ")").tolist()
