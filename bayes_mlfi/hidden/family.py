"""The hidden-care family. `Family` says what each function gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError
from bayes_mlfi.hidden.data.deaths import Deaths, read_deaths
from bayes_mlfi.hidden.fitting import fit as fit
from bayes_mlfi.hidden.fitting import from_idata as from_idata
from bayes_mlfi.hidden.model import rates
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.published import published as published
from bayes_mlfi.hidden.results.dynamics import HiddenCareDynamics
from bayes_mlfi.hidden.results.simulation import synthetic_deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec, Survey
from bayes_mlfi.posterior.draws import Draws, as_group, one_chain, totals_as_groups
from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.replicates import Replicates, draws_to_replicate, replicate_counts

if TYPE_CHECKING:
    from bayes_mlfi.sampling.nuts import PyMCModel

posterior_type = HiddenCarePosterior
dynamics = HiddenCareDynamics


def read(
    spec: HiddenCareSpec,
    sources: Sequence[Any],
    prevalence: Any = None,
    to_fit: bool = True,
    **options: Any,
) -> Deaths:
    _refuse(options, "is for people's histories, and this model reads a table of deaths")
    return read_deaths(spec, sources, prevalence)


def prior(spec: HiddenCareSpec, data: Deaths, draws: int, seed: int) -> HiddenCarePosterior:
    spec = data.settled(spec)
    values = rates.draw_prior(spec, draws, np.random.default_rng(seed), data.surveyed)
    groups = rates.as_groups(spec, one_chain(values))
    groups |= totals_as_groups(data.cells.rename(columns={"deaths": "events"}))
    if data.surveyed:
        groups["survey"] = as_group(data.survey, "surveyed")
    facts = Facts(prior=True, synthetic=data.facts.synthetic)
    record = Record(facts=facts, likelihood="deaths", data=data.summary, data_hash=data.digest)
    return HiddenCarePosterior.build(spec, groups, record)


def pool(posteriors: Sequence[HiddenCarePosterior]) -> HiddenCarePosterior:
    raise InputError("Pooling is for imputed covariates, and a hidden-care model has none.")


def to_pymc(spec: HiddenCareSpec, data: Deaths) -> "PyMCModel":
    from bayes_mlfi.hidden.pymc_model import pymc_model

    return pymc_model(data.settled(spec), data)


def profiles_from(posterior: HiddenCarePosterior, *_: Any) -> NoReturn:
    raise InputError("Hidden care is fitted to a nation's deaths, and takes no one's histories.")


def simulate(
    posterior: HiddenCarePosterior, people: int, seed: int, **options: Any
) -> pd.DataFrame:
    _refuse(options, "is for a survey's interviews, and this model simulates a table of deaths")
    return synthetic_deaths(posterior, people, seed)


def goodness_of_fit(posterior: HiddenCarePosterior, prevalence: bool) -> pd.DataFrame:
    if prevalence:
        return _survey_totals(posterior)
    cells = posterior.totals().rename(columns={"events": "observed"})
    cells = cells.assign(period=cells["year"], cohort=cells["year"] - cells["age"])
    return cells[["age", "year", "period", "cohort", "exposure", "observed", "expected"]]


def prevalence(
    posterior: HiddenCarePosterior, data: Deaths | None, times: Sequence[float] | None
) -> pd.DataFrame:
    raise InputError(
        "That needs people who are followed, and this model has totals. To set its survey beside "
        "the fit, use hidden.cohorts(fit).survey(), or cohorts --show survey."
    )


def log_likelihood(posterior: HiddenCarePosterior, data: Deaths | None) -> xr.DataArray:
    spec, draws, data = posterior.spec, posterior.arrays(), posterior.deaths()
    if spec.survey == Survey():  # programs written for the paper's model expect its cells alone
        values = rates.log_likelihood(spec, draws, data.cells)
    else:
        values = rates.pointwise(spec, draws, data)
    return posterior.by_chain(values, "cell").rename("events")


def replicates(posterior: HiddenCarePosterior, data: Deaths | None) -> Replicates:
    cells = posterior.totals()
    draws = draws_to_replicate(posterior, len(cells))
    expected = rates.cell_rates(posterior.spec, draws, cells)[0] * cells["exposure"].to_numpy()
    labelled = cells.assign(series="Deaths", period=cells["year"])
    deaths = replicate_counts(labelled, [(expected, rates.dispersion_of(draws))], posterior.caveats)
    return _with_survey(deaths, posterior, draws) if posterior.surveyed else deaths


def draw_prior(posterior: HiddenCarePosterior, draws: int, rng: np.random.Generator) -> xr.Dataset:
    values = rates.draw_prior(posterior.spec, draws, rng, posterior.surveyed)
    return rates.as_groups(posterior.spec, one_chain(values))["posterior"]


def log_prior(posterior: HiddenCarePosterior) -> xr.DataArray:
    # On the log scale, where the priors are stated: a power of one is then a change of its sd.
    draws, terms = posterior.idata["posterior"], posterior.spec.terms_for(posterior.surveyed)
    scores = [xr.ufuncs.log(draws[name] / p.median) / p.sd for name, p in terms.items()]
    return -(xr.concat(scores, "term") ** 2).sum("term").rename(None) / 2


def _survey_totals(posterior: HiddenCarePosterior) -> pd.DataFrame:
    if not posterior.surveyed:
        raise InputError("This fit had no survey of prevalence. Give one beside the deaths.")
    survey = posterior.table("survey")
    labels = survey[["age", "year"]].assign(period=survey["year"])
    counts = survey[["cases", "expected"]].rename(columns={"cases": "observed"})
    names = ("in care", "not in care")
    if posterior.spec.survey.counts == "care-homes":
        names = ("in a care home", "not in a care home")
    both = zip(names, (counts, counts.rsub(survey["people"], axis=0)), strict=True)
    return pd.concat([labels.assign(state=name).join(table) for name, table in both])


def _with_survey(deaths: Replicates, posterior: HiddenCarePosterior, draws: Draws) -> Replicates:
    """The replicates with the survey as a second series. An age band is labelled by its first age."""
    survey, people = posterior.table("survey"), posterior.table("survey")["people"].to_numpy()
    share = rates.survey_shares(posterior.spec, draws, survey, posterior.totals())
    drawn = rates.draw_cases(draws, people, share, np.random.default_rng(0))
    labels = {"year": "period", "people": "at_risk", "cases": "observed"}
    rows = survey.rename(columns=labels).assign(series="Share surveyed in care")
    return replace(
        deaths,
        cells=pd.concat([deaths.cells, rows[deaths.cells.columns]], ignore_index=True),
        expected=np.vstack([deaths.expected, (people * share).T]),
        drawn=np.vstack([deaths.drawn, drawn.T]),
    )


def _refuse(options: dict[str, Any], why: str) -> None:
    for name in options:
        raise InputError(f"The option {name!r} {why}. Leave it out.")
