"""The hidden-care family. `Family` says what each function gives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden import rates
from bayes_mlfi.hidden.deaths import Deaths, read_deaths
from bayes_mlfi.hidden.dynamics import HiddenCareDynamics
from bayes_mlfi.hidden.fitting import fit as fit
from bayes_mlfi.hidden.fitting import from_idata as from_idata
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.published import published as published
from bayes_mlfi.hidden.simulation import synthetic_deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.posterior.replicates import Replicates, draws_to_replicate, replicate_counts

if TYPE_CHECKING:
    from bayes_mlfi.sampling.nuts import PyMCModel

posterior_type = HiddenCarePosterior
dynamics = HiddenCareDynamics


def read(
    spec: HiddenCareSpec, sources: Sequence[Any], prevalence: Any = None, **options: Any
) -> Deaths:
    _refuse(options, "is for people's histories, and this model reads a table of deaths")
    return read_deaths(spec, sources, prevalence)


def to_pymc(spec: HiddenCareSpec, data: Deaths) -> "PyMCModel":
    from bayes_mlfi.hidden.pymc_model import pymc_model

    return pymc_model(spec, data)


def simulate(
    posterior: HiddenCarePosterior, people: int, seed: int, **options: Any
) -> pd.DataFrame:
    _refuse(options, "is for a survey's interviews, and this model simulates a table of deaths")
    return synthetic_deaths(posterior, people, seed)


def goodness_of_fit(posterior: HiddenCarePosterior, prevalence: bool) -> pd.DataFrame:
    if prevalence:
        raise InputError("Prevalence is checked at visits, so it needs the panel likelihood.")
    cells = posterior.totals().rename(columns={"events": "observed"})
    cells = cells.assign(period=cells["year"], cohort=cells["year"] - cells["age"])
    return cells[["age", "year", "period", "cohort", "exposure", "observed", "expected"]]


def log_likelihood(posterior: HiddenCarePosterior, data: Deaths | None) -> xr.DataArray:
    values = rates.log_likelihood(posterior.spec, posterior.arrays(), posterior.deaths().cells)
    return posterior.by_chain(values, "cell").rename("events")


def replicates(posterior: HiddenCarePosterior, data: Deaths | None) -> Replicates:
    cells = posterior.totals()
    draws = draws_to_replicate(posterior, len(cells))
    expected = rates.cell_rates(posterior.spec, draws, cells)[0] * cells["exposure"].to_numpy()
    labelled = cells.assign(series="Deaths", period=cells["year"])
    return replicate_counts(labelled, [(expected, rates.dispersion_of(draws))], posterior.caveats)


def draw_prior(posterior: HiddenCarePosterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    return rates.labelled(posterior.spec, one_chain(rates.draw_prior(posterior.spec, draws, rng)))


def log_prior(posterior: HiddenCarePosterior) -> xr.DataArray:
    # On the log scale, where the priors are stated: a power of one is then a change of its sd.
    draws = posterior.idata["posterior"]
    scores = [
        xr.ufuncs.log(draws[name] / p.median) / p.sd for name, p in posterior.spec.terms.items()
    ]
    return -(xr.concat(scores, "term") ** 2).sum("term").rename(None) / 2


def _refuse(options: dict[str, Any], why: str) -> None:
    for name in options:
        raise InputError(f"The option {name!r} {why}. Leave it out.")
