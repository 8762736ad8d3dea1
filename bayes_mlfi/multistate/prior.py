"""Draws from a multi-state model's prior, and its log density, both by PyMC."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob import conditional_logp
from pytensor.graph.traversal import ancestors

from bayes_mlfi.multistate.predictor import free
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.pymc_model import Definition
from bayes_mlfi.posterior.draws import Draws, one_chain
from bayes_mlfi.sampling.program import at_draws


def draw_prior(predictor: Predictor, draws: int, rng: np.random.Generator) -> xr.Dataset:
    """Draws of every reported term and of any variables of the user's, as one chain."""
    definition = Definition(predictor)
    variables = [*definition.terms.values(), *definition.added]
    drawn = pm.draw(variables, max(draws, 2), random_seed=rng, mode="FAST_COMPILE")
    ours = dict(zip(definition.terms, (one[:draws] for one in drawn), strict=False))
    added = {
        variable.name: values[:draws]
        for variable, values in zip(definition.added, drawn[len(ours) :], strict=True)
    }
    reported = labelled(predictor.design, one_chain(definition.reported(ours)))
    return reported.merge(labelled_by(definition.model, one_chain(added)))


def log_prior(predictor: Predictor, draws: Draws) -> np.ndarray:
    """The log density (draw,) of the stated priors, at the reported terms and the user's variables.

    The factors' walks, and whatever is drawn given a learnt scale, are the model and not a prior.
    """
    model = Definition(predictor).model
    process = [free.STEPS]
    if predictor.factor and predictor.factor.scale_sd:
        process.append(free.SCORES)
    stated = {
        variable: variable.type()
        for variable in model.free_RVs
        if variable.name not in process
        and not set(ancestors(variable.owner.inputs)) & set(model.free_RVs)
    }
    values = {**draws, **free.free_values(predictor, draws)}
    total = sum(one.sum() for one in conditional_logp(stated).values())
    return at_draws([total], {stated[one]: values[one.name] for one in stated})[0]


def labelled_by(model: pm.Model, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Draws (chain, draw, ...) of a model's variables, with the dimensions that it gives them."""
    labelled = xr.Dataset()
    for name, draws in values.items():
        stated = model.named_vars_to_dims.get(name) or [None] * (draws.ndim - 2)
        dimensions = [one or f"{name}_dim_{i}" for i, one in enumerate(stated)]
        coords = {
            dimension: list(model.coords.get(dimension) or range(size))
            for dimension, size in zip(("chain", "draw", *dimensions), draws.shape, strict=True)
        }
        labelled[name] = xr.DataArray(draws, coords, list(coords))
    return labelled
