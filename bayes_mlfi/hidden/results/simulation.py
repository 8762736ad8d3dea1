"""Synthetic deaths and surveys from one draw of a hidden-care model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import exprel

from bayes_mlfi.errors import InputError, whole
from bayes_mlfi.hidden.model.rates import (
    cell_rates,
    draw_cases,
    draw_deaths,
    draw_prior,
    survey_shares,
)
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws

_MOST_PEOPLE = 10**10


def synthetic_deaths(posterior: HiddenCarePosterior, people: int, seed: int = 0) -> pd.DataFrame:
    """A synthetic table of ``year, age, deaths, exposure``, for cohorts that start with `people` each.

    The exposure is the expected one, and the deaths vary with the model's noise.
    """
    spec, truth, rng = _truth(posterior, people, seed)
    cells = _cells(spec)
    rate = pd.Series(cell_rates(spec, truth, cells)[0][0])
    lived = rate.groupby(cells["year"] - cells["age"]).cumsum() - rate
    exposure = (people * np.exp(-lived) * exprel(-rate)).to_numpy()
    deaths = draw_deaths(truth, (exposure * rate.to_numpy())[None], rng)[0]
    return cells.assign(deaths=deaths, exposure=exposure, synthetic=1)


def synthetic_survey(
    posterior: HiddenCarePosterior, people: int, years: Sequence[int], seed: int = 0
) -> pd.DataFrame:
    """A synthetic survey of ``year, age, cases, people``, at each age at which the model has care.

    So many `people` are asked at each age in each of the `years`. With the same `seed`, it is of the
    same draw as `synthetic_deaths`.
    """
    spec, truth, rng = _truth(posterior, people, seed)
    cells = _cells(spec)
    cells = cells[cells["age"] >= spec.knots.onset[0]]
    if not len(years) or not np.isin(years, cells["year"]).all():
        span = f"{cells['year'].min()} to {cells['year'].max()}"
        raise InputError(
            f"A survey's years must be from {span}, when the model has people in care."
        )
    cells = cells[cells["year"].isin(years)].reset_index(drop=True)
    (rng,) = rng.spawn(1)
    # A fit that had no survey knows only the prior of the terms that a survey needs.
    truth = draw_prior(spec, 1, rng.spawn(1)[0], surveyed=True) | dict(truth)
    cases = draw_cases(truth, np.array(people), survey_shares(spec, truth, cells, cells), rng)[0]
    return cells.assign(cases=cases, people=people, synthetic=1)


def _truth(
    posterior: HiddenCarePosterior, people: int, seed: int
) -> tuple[HiddenCareSpec, Draws, np.random.Generator]:
    if whole("people", people, 1) > _MOST_PEOPLE:
        raise InputError(f"{people:,} people is more than any population has. Ask for fewer.")
    rng = np.random.default_rng(whole("seed", seed))
    chosen = [rng.integers(posterior.size)]
    return posterior.spec, {name: one[chosen] for name, one in posterior.arrays().items()}, rng


def _cells(spec: HiddenCareSpec) -> pd.DataFrame:
    return pd.DataFrame(spec.population.cells, columns=["year", "age"])
