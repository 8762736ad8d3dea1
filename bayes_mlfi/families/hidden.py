"""The hidden-care family. `Family` says what each function gives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.data.deaths import Deaths, read_deaths
from bayes_mlfi.errors import InputError
from bayes_mlfi.inference.hidden import rates
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.hidden.published import published as published
from bayes_mlfi.posterior.totals import stored_totals
from bayes_mlfi.projection.hidden.cohorts import hidden_spec
from bayes_mlfi.projection.hidden.dynamics import HiddenCareDynamics
from bayes_mlfi.projection.hidden.synthetic import synthetic_deaths
from bayes_mlfi.spec.hidden import HiddenCareSpec

if TYPE_CHECKING:
    from bayes_mlfi.inference.nuts import PyMCModel

dynamics = HiddenCareDynamics


def read(
    spec: HiddenCareSpec, sources: Sequence[Any], prevalence: Any = None, **options: Any
) -> Deaths:
    _refuse(options, "is for people's histories, and this model reads a table of deaths")
    return read_deaths(spec, sources, prevalence)


def fit(spec: HiddenCareSpec, data: Deaths, sampling: Sampling) -> Posterior:
    if sampling.method == "shortcut":
        raise InputError("The shortcut is for the panel likelihood. Leave out method.")
    from bayes_mlfi.posterior.hidden import fitted

    return fitted.fit(spec, data, sampling)


def to_pymc(spec: HiddenCareSpec, data: Deaths) -> "PyMCModel":
    from bayes_mlfi.inference.hidden.ordinary import ordinary_model

    return ordinary_model(spec, data)


def simulate(posterior: Posterior, people: int, seed: int, **options: Any) -> pd.DataFrame:
    _refuse(options, "is for a survey's interviews, and this model simulates a table of deaths")
    return synthetic_deaths(posterior, people, seed)


def goodness_of_fit(posterior: Posterior) -> pd.DataFrame:
    cells = stored_totals(posterior).rename(columns={"events": "observed"})
    cells = cells.assign(period=cells["year"], cohort=cells["year"] - cells["age"])
    return cells[["age", "year", "period", "cohort", "exposure", "observed", "expected"]]


def log_likelihood(posterior: Posterior, data: Deaths | None) -> xr.DataArray:
    spec, draws, cells = hidden_spec(posterior), posterior.arrays(), stored_totals(posterior)
    expected = rates.cell_rates(spec, draws, cells)[0] * cells["exposure"].to_numpy()
    values = rates.log_likelihood(draws, expected, cells["events"].to_numpy())
    template = posterior.idata["posterior"]["m"]
    coords = {"chain": template["chain"], "draw": template["draw"], "cell": np.arange(len(cells))}
    return xr.DataArray(values.reshape(*template.shape, -1), coords, list(coords), name="events")


def draw_prior(posterior: Posterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    values = rates.draw_prior(hidden_spec(posterior), draws, rng)
    return rates.labelled(
        hidden_spec(posterior), {name: array[None] for name, array in values.items()}
    )


def log_prior(posterior: Posterior) -> xr.DataArray:
    # On the log scale, where the priors are stated: a power of one is then a change of its sd.
    draws = posterior.idata["posterior"]
    scores = [
        xr.ufuncs.log(draws[name] / p.median) / p.sd
        for name, p in hidden_spec(posterior).terms.items()
    ]
    return -(xr.concat(scores, "term") ** 2).sum("term").rename(None) / 2


def _refuse(options: dict[str, Any], why: str) -> None:
    for name in options:
        raise InputError(f"The option {name!r} {why}. Leave it out.")
