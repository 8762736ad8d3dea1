"""The multi-state model for PyMC's users: its definition, with the reported terms and the data."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood
from bayes_mlfi.multistate.names import FACTOR_TERMS
from bayes_mlfi.multistate.nation.likelihood import NationLikelihood
from bayes_mlfi.multistate.nation.mode import at_mode
from bayes_mlfi.multistate.predictor import bands, free
from bayes_mlfi.multistate.predictor.columns import check_entries
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, levels_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.pymc_model import Definition
from bayes_mlfi.multistate.sampler import counts, panel
from bayes_mlfi.sampling.distributions import negative_binomial_logp, poisson_logp
from bayes_mlfi.sampling.transforms import given, normal, normal_image


def full_model(predictor: Predictor, dataset: Dataset) -> pm.Model:
    """The model that `fit` samples, with its likelihood in a form that PyMC's own tools can use."""
    observed, spec = observation_model(dataset), predictor.spec
    cells, survey = observed.cells(spec, dataset), predictor.of_survey
    coordinates = exact = nation = None
    if cells is not None:
        coordinates = counts.approximate(survey, dataset.cells, survey.places(dataset.cells))
    elif predictor.nation.has_survey:
        coordinates, exact = panel.at_mode(survey, dataset)
    if dataset.nation is not None:
        nation = NationLikelihood.of(predictor, dataset.nation)
        coordinates = at_mode(nation, coordinates)
    definition = _ForUsers(predictor, coordinates)
    with definition.model as model:
        pm.Data("fingerprint", predictor.fingerprint(dataset))
        inner = _inner_terms(definition)
        terms = {
            name: values if name in model else pm.Deterministic(name, values, dims=DIMENSIONS[name])
            for name, values in definition.reported(inner).items()
        }
        effects, levels = _from_reported(predictor, terms)
        own = inner["own"]
        if nation is not None:
            pm.Potential("nation", PanelLogLikelihood(nation)(effects, levels, own)[0])
            levels, own = predictor.nation.for_survey(levels, own, predictor.survey_size)
        if exact is not None:
            pm.Potential(observed.potential, PanelLogLikelihood(exact)(effects, levels, own)[0])
        elif cells is not None:
            _observe(predictor, cells, effects, levels, not observed.is_costly(spec, dataset))
    return model


class _ForUsers(Definition):
    """The same priors, with the reported terms as the free variables wherever that can be.

    A fit's draws then need no others for PyMC to go on from them. Each such term is linear in the
    normals that `Definition` states, so its distribution follows from theirs.
    """

    def _steps(self, zeros: Any, coordinates: tuple[Any, ...]) -> Any:
        periods = len(self.predictor.shares)
        image = (
            given(np.zeros(periods)),
            given(np.ones(periods)),
            np.triu(np.ones((periods, periods))),
        )
        if self.predictor.spec.factors > 1:
            steps = super()._steps(zeros, coordinates)
        else:
            steps = self._shown("factor", image, zeros, pt.as_tensor(1.0), *coordinates)
        names = (path.replace("factor", "steps") for _, path in _factor_terms(self.predictor))
        return pt.stack(
            [pm.Deterministic(one, steps[k], dims="period") for k, one in enumerate(names)]
        )

    def _scores(self, zeros: Any, sd: Any, coordinates: tuple[Any, ...]) -> Any:
        size = len(self.predictor.free)
        if self.predictor.spec.factors > 1:
            scores = super()._scores(zeros, sd, coordinates)
        else:
            image = given(np.zeros(size)), sd, np.eye(size)
            scores = self._shown("loading", image, zeros, pt.as_tensor(1.0), *coordinates)
        names = (f"scaled_{loading}" for loading, _ in _factor_terms(self.predictor))
        columns = [
            pm.Deterministic(one, scores[:, k], dims="transition") for k, one in enumerate(names)
        ]
        return pt.stack(columns, axis=1)

    def _normals(self, known: np.ndarray, parts: list[Any], shifts: Any) -> tuple[np.ndarray, Any]:
        predictor, parts = self.predictor, list(parts)
        if len(places := free.unshown(predictor)):
            parts.append(normal(free.NORMAL, *self._normal_prior(places, known, parts, shifts)))
            known = np.r_[known, places]
        size = predictor.size
        slopes = predictor.natural(predictor.coefficients(np.eye(size)))  # each (parameter, entry)
        for name, places in free.shown(predictor).items():
            offset = pt.concatenate(parts) @ slopes[name][known] if parts else pt.zeros(len(places))
            image = offset, given(np.ones(len(places))), slopes[name][places]
            parts.append(
                self._shown(name, image, *self._normal_prior(places, known, parts, shifts))
            )
            known = np.r_[known, places]
        places, added = np.split(
            predictor.normal[predictor.normal >= size], [predictor.survey_size]
        )
        if predictor.latent.size:
            parts.append(normal("latent", *self._normal_prior(places, known, parts, shifts)))
        elif len(places):
            prior = predictor.of_survey.own_prior()
            parts.append(pt.log(pm.LogNormal("dispersion", *prior, dims="transition")))
        known = np.r_[known, places]
        if len(added):
            parts.append(normal(free.NATION, *self._normal_prior(added, known, parts, shifts)))
        return np.r_[known, added], pt.concatenate(parts)

    def _shown(self, name: str, *arguments: Any) -> Any:
        normals = normal_image(name, *arguments)
        self.model.named_vars_to_dims[name] = (DIMENSIONS[name],)
        return normals


def inner_names(predictor: Predictor, dataset: Dataset) -> list[str]:
    """The model's variables that a fit does not report. Any other is the user's own."""
    shared = predictor.free & ~predictor.alone
    present = {
        "centred_intercept": True,
        "log_rate": not observation_model(dataset).is_costly(predictor.spec, dataset)
        and predictor.nation.has_survey,
        "scaled_effect": predictor.design.used.any(),
        "free_trend": shared[:, TREND].any(),
        "free_scaled_effect": shared[:, EFFECTS].any(),
        "latent": predictor.latent.size > 0,
        free.NATION: predictor.nation.size > 0,
    }
    names = [name for name in present if present[name]]
    for loading, path in _factor_terms(predictor):
        names += [f"scaled_{loading}", path.replace("factor", "steps")]
    return [*names, *(one.name for one in Definition(predictor).model.free_RVs)]


def _factor_terms(predictor: Predictor) -> tuple[tuple[str, str], ...]:
    return FACTOR_TERMS[: predictor.factor.count] if predictor.factor else ()


def _inner_terms(definition: Definition) -> dict[str, Any]:
    """The definition's terms, with the parts on the priors' scale named as deterministics."""
    predictor, terms = definition.predictor, definition.terms
    table, used = terms["coefficients"], predictor.free[:, EFFECTS].nonzero()
    centred = pm.Deterministic("centred_intercept", table[:, INTERCEPT], dims="transition")
    table = table[:, INTERCEPT].set(centred)
    shared = predictor.free & ~predictor.alone
    for name, kind in (("free_trend", TREND), ("free_scaled_effect", EFFECTS)):
        if shared[:, kind].any():
            chosen = np.zeros_like(shared)
            chosen[:, kind] = predictor.free[:, kind]
            _, first, place = np.unique(predictor.parameter[chosen], True, True)
            once = pm.Deterministic(name, table[chosen.nonzero()][first])
            table = table[chosen.nonzero()].set(once[place])
    if len(used[0]):
        scaled = pm.Deterministic("scaled_effect", table[:, EFFECTS][used], dims="coefficient")
        table = table[used[0], used[1] + EFFECTS.start].set(scaled)
    return terms | {"coefficients": table}


def _from_reported(predictor: Predictor, terms: dict[str, Any]) -> tuple[Any, Any]:
    """The effects and levels, computed from the reported terms so that ``pm.do`` on those acts."""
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
    check_entries(len(cells), len(predictor.centre), "cells")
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
