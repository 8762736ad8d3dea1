"""The multi-state model as one would write it by hand in PyMC, for users to extend."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood
from bayes_mlfi.multistate.predictor.log_rates import DIMENSIONS, levels_of
from bayes_mlfi.multistate.predictor.parameters import EFFECTS, INTERCEPT, TREND, Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.sampling.distributions import negative_binomial_logp, poisson_logp


def pymc_model(spec: Spec, dataset: Dataset) -> pm.Model:
    """The model, with the reported terms under the names that a fit gives them."""
    predictor, observed = Predictor.of(spec, dataset), observation_model(dataset)
    coords = {"transition": spec.transitions, "coefficient": predictor.design.labels}
    with pm.Model(coords=coords | {"period": range(1, len(predictor.shares) + 1)}) as model:
        pm.Data("fingerprint", predictor.fingerprint(dataset))
        effects, levels = _terms(predictor)
        if (cells := observed.cells(spec, dataset)) is None:
            exact = PanelLogLikelihood(observed.of_people(predictor, dataset)[0])
            pm.Potential(observed.potential, exact(effects, levels, _latent(predictor))[0])
        else:
            _observe(predictor, cells, effects, levels)
    return model


def _terms(predictor: Predictor) -> tuple[Any, Any]:
    """Standardised effects (transition, column), and the levels (transition, period)."""
    centred = _normal("centred_intercept", predictor, INTERCEPT, "transition")
    terms, intercept = {"intercept": centred}, centred
    used = predictor.free[:, EFFECTS]
    effects = pt.zeros(used.shape)
    if used.any():
        scaled = _normal("scaled_effect", predictor, EFFECTS, "coefficient")
        effects = effects[used.nonzero()].set(scaled)
        natural = effects @ predictor.transform.T
        pm.Deterministic("effect", natural[used.nonzero()], dims="coefficient")
        intercept -= natural @ predictor.centre
    if predictor.spec.variant != "static":
        terms["trend"] = _normal("trend", predictor, TREND, "transition")
        intercept -= terms["trend"] * predictor.middle
    if predictor.factor is not None:
        terms |= predictor.factor.in_pymc()
    pm.Deterministic("intercept", intercept, dims="transition")
    return effects, levels_of(terms, np.arange(len(predictor.shares)) + 1, predictor.elapsed)


def _latent(predictor: Predictor) -> Any:
    """The latent states' parameters as one vector, with their reported terms beside it."""
    latent = predictor.latent
    if not latent.size:
        return np.zeros(0)
    for dimension, labels in latent.labels.items():
        pm.modelcontext(None).add_coord(dimension, labels)
    vector = pm.Normal("latent", *latent.prior(), initval=latent.start)
    for name, values in latent.natural(vector).items():
        pm.Deterministic(name, values, dims=DIMENSIONS[name])
    return vector


def _normal(name: str, predictor: Predictor, kind: int | slice, dimension: str) -> Any:
    """The normal prior of one `kind` of coefficient. If any are shared, ``free_<name>`` has each once."""
    used = predictor.parameter[:, kind][predictor.free[:, kind]]
    (mean, sd), (free, place) = predictor.prior(), np.unique(used, return_inverse=True)
    if len(free) == len(used):
        return pm.Normal(name, mean[used], sd[used], dims=dimension)
    return pm.Deterministic(
        name, pm.Normal(f"free_{name}", mean[free], sd[free])[place], dims=dimension
    )


def _observe(predictor: Predictor, cells: pd.DataFrame, effects: Any, levels: Any) -> None:
    """Add the likelihood of the cells' events to the open PyMC model."""
    pm.modelcontext(None).add_coord("cell", np.arange(len(cells)))
    places, transition = predictor.places(cells), cells["transition"].to_numpy()
    columns = pm.Data("columns", places.rows[places.profile])
    exposure = pm.Data("exposure", cells["exposure"].to_numpy(), dims="cell")
    log_rate = (columns * effects[transition]).sum(axis=1) + levels[transition, places.period]
    mean = exposure * pt.exp(log_rate)
    events = cells["events"].to_numpy()
    whole = not (events % 1).any()  # weighted events are not, and PyMC's counts would round them

    if predictor.spec.noise == "poisson" and whole:
        pm.Poisson("events", mean, observed=events.astype(int), dims="cell")
    elif predictor.spec.noise == "poisson":
        pm.Potential("events", poisson_logp(events, mean), dims="cell")
    else:
        dispersion = pm.LogNormal(
            "dispersion", *predictor.log_dispersion_prior(), dims="transition"
        )
        size = dispersion[transition] ** -2
        if whole:
            pm.NegativeBinomial(
                "events", mu=mean, alpha=size, observed=events.astype(int), dims="cell"
            )
        else:
            pm.Potential("events", negative_binomial_logp(events, mean, size), dims="cell")
