"""For each model family: draw a truth from the prior, simulate a user's design under it, and fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.assessment import likelihoods
from bayes_mlfi.assessment.refitting import as_posterior, refit
from bayes_mlfi.assessment.schedule import Schedule
from bayes_mlfi.data.dataset import WEIGHTED, Dataset
from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.errors import InputError
from bayes_mlfi.families import family_of
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.hidden import rates
from bayes_mlfi.inference.rates import Draws, log_rates_by_block
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.verdict import Verdict
from bayes_mlfi.spec.hidden import HiddenCareSpec
from bayes_mlfi.spec.mlfi import Spec

_TRIES = 1000


@dataclass(frozen=True)
class MultiStateExperiment:
    """`design` is fitted to data from `source`. Both keep the user's scales in every replication."""

    design: Design
    source: Design
    data: Dataset
    schedule: Schedule | None  # None where events are drawn on the cells' own exposure

    @classmethod
    def of(cls, spec: Spec, source: Spec, data: Dataset) -> "MultiStateExperiment":
        """Refuse what has no model to simulate from."""
        if WEIGHTED in data.caveats:
            raise InputError(
                "Survey weights give a pseudo-posterior, which has no model to simulate from. "
                "Calibrate without the 'weight' column."
            )
        if spec.hrs.equation_6:
            raise InputError("equation_6 has no model to simulate from. Calibrate without it.")
        by_cell = data.stays is None or "negative-binomial" in (spec.noise, source.noise)
        if by_cell:
            data = replace(data, stays=None, visits=None)
        schedule = None if by_cell else Schedule.of(data, spec)
        return cls(Design.of(spec, data), Design.of(source, data), data, schedule)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Everything about the data that a replication depends on."""
        cells, schedule = self.data.cells.drop(columns="events"), self.schedule
        if schedule is None:
            return [cells]
        return [cells, schedule.windows, schedule.visits, pd.DataFrame(schedule.states)]

    @property
    def typical(self) -> dict[str, Any]:
        """A profile within the data: 65 or the nearest age, at the start of the last period."""
        spec, seen, cells = self.design.spec, self.design.basis.seen, self.data.cells
        ages = seen.get("age", {"low": 65, "high": 65})
        profile = {"age": min(max(65, ages["low"]), ages["high"])}
        if spec.time is not None and "period" in cells:
            profile["year"] = float(spec.time.start(len(self.design.shares)))
        for name in spec.covariates:
            exposure = cells.groupby(name, observed=True)["exposure"].sum()
            profile[name] = exposure.index.tolist()[
                np.argmax(exposure.cumsum() >= exposure.sum() / 2)
            ]
        return profile

    def draw(self, rng: np.random.Generator) -> Posterior:
        """One truth."""
        values = self.source.draw_prior(1, rng)
        return as_posterior(self.source, {name: array[None] for name, array in values.items()})

    def simulate(self, truth: Posterior, rng: np.random.Generator) -> Dataset:
        """Synthetic data on the user's design."""
        if self.schedule is not None:
            return self.schedule.simulate(self.data, truth, rng)
        draws, cells = truth.arrays(), self.data.cells
        (log_rates,) = next(log_rates_by_block(draws, truth.basis, cells))
        expected = np.exp(log_rates) * cells["exposure"].to_numpy()
        if "dispersion" in draws:
            size = draws["dispersion"][0, cells["transition"]] ** -2
            expected = rng.gamma(size, expected / size)
        return replace(self.data, cells=cells.assign(events=rng.poisson(expected).astype(float)))

    def fit(self, data: Dataset, sampling: Sampling) -> Posterior:
        """The posterior."""
        return refit(self.design, data, sampling)

    def log_likelihood(self, data: Dataset, draws: Draws) -> np.ndarray:
        """(draw,)."""
        return likelihoods.of_transitions(self.design, data, draws)


@dataclass(frozen=True)
class HiddenCareExperiment:
    """`spec` is fitted to deaths from `source`, and to a survey if the user has one."""

    spec: HiddenCareSpec
    source: HiddenCareSpec
    data: Deaths

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Everything about the data that a replication depends on."""
        return [self.data.cells.drop(columns="deaths"), self.data.survey.drop(columns="cases")]

    @property
    def typical(self) -> dict[str, Any]:
        """A profile within the data: 65 or the nearest age, in the last year."""
        youngest, end = self.spec.population.ages
        return {"age": min(max(65, youngest), end - 1), "year": self.spec.population.years[-1]}

    def draw(self, rng: np.random.Generator) -> Posterior:
        """One truth. A fit takes the factor to be above zero in the data's years, so this does too."""
        for _ in range(_TRIES):
            values = rates.draw_prior(self.source, 1, rng)
            if np.all(values.get("factor", 1)):
                draws = rates.labelled(self.source, {k: v[None] for k, v in values.items()})
                groups = {"posterior": draws}
                return Posterior.build(self.source, groups, verdict=Verdict(()), record={})
        raise InputError("Under these priors the factor always dies out. Lower sigma's median.")

    def simulate(self, truth: Posterior, rng: np.random.Generator) -> Deaths:
        """Synthetic deaths on the user's exposure, and cases among the people surveyed."""
        draws, cells, survey = truth.arrays(), self.data.cells, self.data.survey
        expected = rates.cell_rates(self.source, draws, cells)[0] * cells["exposure"].to_numpy()
        cells = cells.assign(deaths=rates.draw_deaths(draws, expected, rng)[0].astype(float))
        if len(survey):
            (share,) = rates.cell_rates(self.source, draws, survey)[1]
            people = survey["people"].round()
            survey = survey.assign(cases=rng.binomial(people.to_numpy(int), share), people=people)
        return replace(self.data, cells=cells, survey=survey)

    def fit(self, data: Deaths, sampling: Sampling) -> Posterior:
        """The posterior."""
        return family_of(self.spec).fit(self.spec, data, sampling)

    def log_likelihood(self, data: Deaths, draws: Draws) -> np.ndarray:
        """(draw,)."""
        return likelihoods.of_deaths(self.spec, data, draws)
