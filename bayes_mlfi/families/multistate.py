"""The multi-state latent factor intensity family. `Family` says what each function gives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.dataset import Dataset, Source, read_dataset
from bayes_mlfi.errors import InputError
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.rates import labelled
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.published import published as published
from bayes_mlfi.posterior.totals import stored_totals
from bayes_mlfi.projection.intensities import MultiStateDynamics
from bayes_mlfi.projection.survey import simulate_survey
from bayes_mlfi.spec.mlfi import Spec

if TYPE_CHECKING:
    from bayes_mlfi.inference.nuts import PyMCModel

dynamics = MultiStateDynamics
simulate = simulate_survey


def read(
    spec: Spec, sources: Sequence[Source], prevalence: Source | None = None, **options: Any
) -> Dataset:
    if prevalence is not None:
        raise InputError("Prevalence counts are for the hidden-care model, which cannot see care.")
    return read_dataset(spec, sources, **options)


def fit(spec: Spec, data: Dataset, sampling: Sampling) -> Posterior:
    if sampling.method == "shortcut" and data.likelihood != "panel":
        raise InputError("The shortcut is for the panel likelihood. Leave out method.")
    design = Design.of(spec, data)  # a bad formula shows before PyMC's slow import
    from bayes_mlfi.posterior import fitted

    return fitted.fit(design, data, sampling)


def to_pymc(spec: Spec, data: Dataset) -> "PyMCModel":
    from bayes_mlfi.inference.ordinary import ordinary_model

    return ordinary_model(spec, data)


def goodness_of_fit(posterior: Posterior) -> pd.DataFrame:
    if posterior.record["likelihood"] == "panel":
        return posterior.table("pairs")
    totals, spec = stored_totals(posterior), posterior.spec
    source, target = (np.array(spec.states)[end[totals["transition"]]] for end in spec.ends)
    labels = totals.drop(columns=["transition", "events", "expected"])
    ends = pd.DataFrame({"from": source, "to": target})
    return ends.join(labels).assign(observed=totals["events"], expected=totals["expected"])


def log_likelihood(posterior: Posterior, data: Dataset | None) -> xr.DataArray:
    from bayes_mlfi.posterior.pointwise import pointwise

    return pointwise(posterior, design_of(posterior), data)


def draw_prior(posterior: Posterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    values = design_of(posterior).draw_prior(draws, rng)
    return labelled(posterior.basis, {name: array[None] for name, array in values.items()})


def log_prior(posterior: Posterior) -> xr.DataArray:
    template = posterior.idata["posterior"].to_dataset()["intercept"].isel(transition=0, drop=True)
    return template.copy(
        data=design_of(posterior).log_prior(posterior.arrays()).reshape(template.shape)
    )


def design_of(posterior: Posterior) -> Design:
    """The scales and priors that a fit was made with."""
    return Design.from_record(posterior.basis, posterior.record["design"])
