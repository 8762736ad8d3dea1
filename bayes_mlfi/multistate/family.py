"""The multi-state latent factor intensity family. `Family` says what each function gives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.multistate.checks.prevalence import prevalence as prevalence
from bayes_mlfi.multistate.data.dataset import Dataset, read_dataset
from bayes_mlfi.multistate.fitting import fit as fit
from bayes_mlfi.multistate.fitting import from_idata as from_idata
from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.likelihoods.pointwise import log_likelihood as log_likelihood
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.published import published as published
from bayes_mlfi.multistate.simulation.survey import simulate_survey
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.tables.sheet import Source

if TYPE_CHECKING:
    from bayes_mlfi.posterior.replicates import Replicates
    from bayes_mlfi.sampling.nuts import PyMCModel

posterior_type = MultiStatePosterior
dynamics = MultiStateDynamics
simulate = simulate_survey


def read(
    spec: Spec, sources: Sequence[Source], prevalence: Source | None = None, **options: Any
) -> Dataset:
    if prevalence is not None:
        raise InputError("Prevalence counts are for the hidden-care model, which cannot see care.")
    data = read_dataset(spec, sources, **options)
    if spec.has_unseen_states and not data.scheme.sums_over_paths:
        raise InputError(
            "Wrong answers and phases are unseen, so they need visits under the panel likelihood. For "
            "time in a state with exact times or counts, give duration.bands instead."
        )
    if spec.person_effect and data.stays is None:
        raise InputError(
            "person_effect needs each person's history, and these data were reduced to counts. Give "
            "spells or visits that fit in memory, or leave it out."
        )
    seen = data.visits
    if data.scheme.sums_over_paths and spec.has_latent_states and seen and seen.weight is not None:
        later = seen.opens[1:][np.diff(seen.opens) == 1]
        if (seen.weight[later] != seen.weight[later - 1]).any():
            warn(
                "Weights change within people's histories. With unseen states, visits are not "
                "independent, so a run of them takes the weight of its first row. Give each person "
                "one longitudinal weight."
            )
    return data


def to_pymc(spec: Spec, data: Dataset) -> "PyMCModel":
    from bayes_mlfi.multistate.pymc_model import pymc_model

    return pymc_model(spec, data)


def goodness_of_fit(posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
    return model_of_scheme(posterior.scheme).goodness_of_fit(posterior, prevalence)


def replicates(posterior: MultiStatePosterior, data: Dataset | None) -> "Replicates":
    return model_of_scheme(posterior.scheme).replicates(posterior, data)


def draw_prior(posterior: MultiStatePosterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    return labelled(posterior.design, one_chain(posterior.predictor.draw_prior(draws, rng)))


def log_prior(posterior: MultiStatePosterior) -> xr.DataArray:
    predictor, draws = posterior.predictor, posterior.arrays()
    loadings = predictor.factor.log_prior(draws) if predictor.factor else 0.0
    return posterior.by_chain(predictor.log_prior(draws) + loadings)
