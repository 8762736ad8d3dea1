"""The multi-state latent factor intensity family. `Family` says what each function gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.multistate.checks.prevalence import prevalence as prevalence
from bayes_mlfi.multistate.data.dataset import Dataset, read_dataset
from bayes_mlfi.multistate.fitting import fit as fit
from bayes_mlfi.multistate.fitting import from_idata as from_idata
from bayes_mlfi.multistate.fitting import prior as prior
from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.likelihoods.pointwise import log_likelihood as log_likelihood
from bayes_mlfi.multistate.pooling import pool as pool
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Functions, Predictor
from bayes_mlfi.multistate.predictor.shocks import check_seen
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.published import published as published
from bayes_mlfi.multistate.simulation.survey import simulate_survey
from bayes_mlfi.multistate.spec import Spec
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
    check_seen(spec, data.cells)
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
    return replace(data, sources=tuple(sources))


def to_pymc(spec: Spec, data: Dataset, priors: Functions | None = None) -> "PyMCModel":
    from bayes_mlfi.multistate.to_pymc import full_model

    return full_model(Predictor.of(spec, data, priors), data)


def goodness_of_fit(posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
    return model_of_scheme(posterior.scheme).goodness_of_fit(posterior, prevalence)


def replicates(posterior: MultiStatePosterior, data: Dataset | None) -> "Replicates":
    return model_of_scheme(posterior.scheme).replicates(posterior, data)


def draw_prior(posterior: MultiStatePosterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    if posterior.design.own_priors:
        return posterior.idata["prior"].to_dataset()
    from bayes_mlfi.multistate.prior import draw_prior as by_pymc

    return by_pymc(posterior.predictor, draws, rng)


def log_prior(posterior: MultiStatePosterior) -> xr.DataArray:
    if posterior.design.own_priors:
        return posterior.by_chain(posterior.idata["log_prior"]["stated"].to_numpy().ravel())
    from bayes_mlfi.multistate.prior import log_prior as by_pymc

    return posterior.by_chain(by_pymc(posterior.predictor, posterior.arrays()))
