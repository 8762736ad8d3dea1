"""The hidden-care family's part of `compare` and `calibrate`. `Assessment` says what each gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry, Joint
from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.data.shocks import standing_out
from bayes_mlfi.hidden.fitting import fit
from bayes_mlfi.hidden.model import laplace, rates
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.sampler.density import path_density
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws, in_blocks, one_chain
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.sampling.settings import Sampling

MAY_DIFFER = ("priors", "noise")  # the variants give one name to different weights
_TRIES = 1000


@dataclass(frozen=True)
class HiddenCareExperiment:
    """A calibration experiment: `spec` is fitted to deaths, and any survey, simulated from `source`."""

    spec: HiddenCareSpec
    source: HiddenCareSpec
    data: Deaths
    method = "Events were drawn on the exposure of the data's cells."

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Everything about the data that a replication depends on."""
        return [self.data.cells.drop(columns="deaths"), self.data.survey.drop(columns="cases")]

    @property
    def typical(self) -> dict[str, Any]:
        """A profile within the data: 65 or the nearest age, in the last year."""
        youngest, end = self.spec.population.ages
        return {"age": min(max(65, youngest), end - 1), "year": self.spec.population.years[-1]}

    def draw(self, rng: np.random.Generator) -> HiddenCarePosterior:
        """One draw from the prior, with the factor above zero in the data's years, as a fit assumes."""
        for _ in range(_TRIES):
            values = rates.draw_prior(self.source, 1, rng, self.data.surveyed)
            if np.all(values.get("factor", 1)):
                groups = rates.as_groups(self.source, one_chain(values))
                return HiddenCarePosterior.build(self.source, groups, Record())
        raise InputError("Under these priors the factor always dies out. Lower sigma's median.")

    def simulate(self, truth: HiddenCarePosterior, rng: np.random.Generator) -> Deaths:
        """Synthetic deaths on the user's exposure, and cases among the people surveyed."""
        draws, cells, survey = truth.arrays(), self.data.cells, self.data.survey
        expected = rates.cell_rates(self.source, draws, cells)[0] * cells["exposure"].to_numpy()
        cells = cells.assign(deaths=rates.draw_deaths(draws, expected, rng)[0].astype(float))
        if self.data.surveyed:
            share, people = rates.survey_shares(self.source, draws, survey, cells), survey["people"]
            cases = rates.draw_cases(draws, people.to_numpy(), share, rng)[0]
            survey = survey.assign(cases=cases, people=people.round())
        return replace(self.data, cells=cells, survey=survey)

    def fit(self, data: Deaths, sampling: Sampling) -> HiddenCarePosterior:
        """The posterior given one simulated data set."""
        return fit(self.spec, data, sampling)

    def log_likelihood(self, data: Deaths, draws: Draws) -> np.ndarray:
        """The total log-likelihood under each draw, (draw,)."""
        return _total_log_likelihood(self.spec, data, draws)

    def ranked(self, posterior: HiddenCarePosterior, draws: int) -> dict[str, np.ndarray]:
        """The terms to rank. The factor and any residual give their last step, where projections start."""
        return {k: v if v.ndim == 1 else v[:, -1] for k, v in posterior.arrays(draws).items()}


def experiment(
    spec: HiddenCareSpec, source: HiddenCareSpec, read: Callable[[Any], Deaths]
) -> HiddenCareExperiment:
    data = read(spec)
    return HiddenCareExperiment(data.settled(spec), data.settled(source), data)


def observed(posterior: HiddenCarePosterior) -> str:
    return "the deaths likelihood"


def comparable(entries: list[Entry]) -> list[Entry]:
    return [replace(entry, data=entry.posterior.deaths()) for entry in entries]


def pointwise(posterior: HiddenCarePosterior, data: Deaths) -> np.ndarray:
    return rates.pointwise(posterior.spec, posterior.arrays(), data)


def clusters(entries: Sequence[Entry], cutoff: float | None) -> None:
    return None


def maximised(entry: Entry) -> float:
    return np.nan


def period_starts(entries: Sequence[Entry]) -> np.ndarray:
    return np.unique(entries[0].data.cells["year"])


def forecast(
    entry: Entry, cutoff: float, sampling: Sampling, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    data = entry.data
    refit = fit(*as_of(entry.posterior.spec, data, int(cutoff) - 1), sampling)
    cells, survey = (table[table["year"] >= cutoff] for table in (data.cells, data.survey))
    later = replace(data, cells=cells, survey=survey)
    spec, draws = refit.spec, refit.arrays()
    # Where no survey came before the cutoff, the terms that only a survey has are as in the prior.
    draws = rates.draw_prior(spec, refit.size, rng, later.surveyed) | draws
    return rates.pointwise(spec, draws, later, rng), refit.verdict.converged


def as_of(spec: HiddenCareSpec, data: Deaths, last: int) -> tuple[HiddenCareSpec, Deaths]:
    """A fitted model and its data up to the year `last`. Shocks are sought again, without hindsight."""
    people = spec.population
    cohorts = (people.cohorts[0], min(people.cohorts[1], last - people.ages[0]))
    people = people.model_copy(update={"cohorts": cohorts, "last_year": last})
    declared = tuple(year for year in spec.shocks if year <= last and year not in data.found)
    spec = spec.model_copy(update={"population": people, "shocks": declared})
    cells, survey = (t[t["year"] <= last].reset_index(drop=True) for t in (data.cells, data.survey))
    found = tuple(standing_out(spec, cells)) if spec.find_shocks else ()
    return spec, replace(data, cells=cells, survey=survey, population=people, found=found)


def joint_density(entry: Entry) -> Joint:
    """The joint density of the parameters and the data, for bridge sampling.

    A point is the logarithm of each term, and then of any factor's path. Any residual is integrated
    out, since bridge sampling fails with its hundreds of innovations.
    """
    spec, draws, data = entry.posterior.spec, entry.posterior.arrays(), entry.data
    terms, random = spec.terms_for(data.surveyed), spec.variant == "frailty"
    mean, sd = np.array([(np.log(prior.median), prior.sd) for prior in terms.values()]).T

    def density(points: np.ndarray) -> np.ndarray:
        values = dict(zip(terms, np.exp(points.T), strict=False))
        prior = norm.logpdf(points[:, : len(terms)], mean, sd).sum(axis=1)
        if random:
            values["factor"] = np.exp(points[:, len(terms) :])
            paths = zip(values["factor"], values["m"], values["sigma"], strict=True)
            prior += [path_density(np.r_[1.0, path], m, sigma)[0] for path, m, sigma in paths]
        if spec.has_residual:
            values["residual"], correction = laplace.at_the_mode(spec, values, data.cells)
            prior += correction
        return prior + _total_log_likelihood(spec, data, values)

    names = [*terms, "factor"] if random else list(terms)
    return np.log(np.column_stack([draws[name] for name in names])), density, ()


def _total_log_likelihood(spec: HiddenCareSpec, data: Deaths, draws: Draws) -> np.ndarray:
    """The log-likelihood of the deaths and of any survey, with every constant, (draw,)."""
    blocks = in_blocks(draws, len(data.cells))
    return np.concatenate([rates.pointwise(spec, some, data).sum(axis=1) for some in blocks])
