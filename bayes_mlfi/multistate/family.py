"""The multi-state latent factor intensity family. `Family` says what each function gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.multistate.checks.prevalence import prevalence as prevalence_since_entry
from bayes_mlfi.multistate.data.dataset import Dataset, read_dataset
from bayes_mlfi.multistate.fitting import fit as fit
from bayes_mlfi.multistate.fitting import from_idata as from_idata
from bayes_mlfi.multistate.fitting import prior as prior
from bayes_mlfi.multistate.likelihoods import pointwise
from bayes_mlfi.multistate.likelihoods.choice import model_of_scheme
from bayes_mlfi.multistate.nation import results as national
from bayes_mlfi.multistate.nation.reading import read_with_nation
from bayes_mlfi.multistate.pooling import pool as pool
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Functions, Predictor
from bayes_mlfi.multistate.predictor.shocks import check_seen
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.published import published as published
from bayes_mlfi.multistate.simulation.survey import simulate_survey
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.tables.sheet import Source

if TYPE_CHECKING:
    from bayes_mlfi.posterior.replicates import Replicates
    from bayes_mlfi.sampling.nuts import PyMCModel

posterior_type = MultiStatePosterior
dynamics = MultiStateDynamics
simulate = simulate_survey


def read(
    spec: Spec,
    sources: Sequence[Source],
    prevalence: Source | None = None,
    to_fit: bool = True,
    **options: Any,
) -> Dataset:
    data = read_with_nation(
        spec, sources, prevalence, partial(_read_survey, to_fit=to_fit, **options)
    )
    if to_fit:
        check_seen(spec, data.cells if data.extent is None else data.extent)
    return data


def _read_survey(spec: Spec, sources: Sequence[Source], **options: Any) -> Dataset:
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
    return replace(data, sources=tuple(sources))


def profiles_from(
    posterior: MultiStatePosterior, histories: Source, given: Mapping[str, Any], setting: Setting
) -> Profiles:
    from bayes_mlfi.multistate.projecting.histories import profiles_from as of_histories

    return of_histories(posterior, histories, given, setting)


def to_pymc(spec: Spec, data: Dataset, priors: Functions | None = None) -> "PyMCModel":
    from bayes_mlfi.multistate.to_pymc import full_model

    return full_model(Predictor.of(spec, data, priors), data)


def goodness_of_fit(posterior: MultiStatePosterior, prevalence: bool) -> pd.DataFrame:
    table = None
    if posterior.has_survey or prevalence:
        table = model_of_scheme(posterior.scheme).goodness_of_fit(posterior.as_surveyed, prevalence)
        if posterior.nation is None or prevalence:
            return table
    return national.goodness_of_fit(posterior, table)


def prevalence(
    posterior: MultiStatePosterior, data: Dataset | None, times: Sequence[float] | None
) -> pd.DataFrame:
    return prevalence_since_entry(posterior.as_surveyed, data, times)


def log_likelihood(posterior: MultiStatePosterior, data: Dataset | None) -> xr.DataArray:
    if posterior.nation is None:
        return pointwise.log_likelihood(posterior, data)
    survey = None
    if posterior.has_survey:
        survey = (
            pointwise.log_likelihood(posterior.as_surveyed, data)
            .to_numpy()
            .reshape(posterior.size, -1)
        )
    scores = posterior.by_chain(national.with_scores(posterior, survey, posterior.size), "unit")
    return scores.assign_coords(source=("unit", posterior.sources_of_units(scores.shape[-1])))


def replicates(posterior: MultiStatePosterior, data: Dataset | None) -> "Replicates":
    if not posterior.has_survey:
        return national.replicates(posterior, None)
    survey = model_of_scheme(posterior.scheme).replicates(posterior.as_surveyed, data)
    return survey if posterior.nation is None else national.replicates(posterior, survey)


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
