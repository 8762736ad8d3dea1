"""The death rates and the survey's shares that will be observed, with the noise of counting."""

import numpy as np
import pandas as pd

from bayes_mlfi.hidden.model.rates import draw_cases, draw_prior, survey_shares
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.draws import Draws


def observed_rates(
    future: Future, asked: range, cells: pd.DataFrame | None, rng: np.random.Generator
) -> np.ndarray:
    """Predicted crude death rates, (year, age, draw), in the calendar years `asked`.

    The fitted `cells` say how many people there will be. Without them, there is no Poisson noise.
    """
    people, draws = future.spec.population, future.draws
    ages = np.arange(people.ages[1] - people.ages[0])
    fitted = len(people.years)
    # Exposure is aged on from the last fitted year, so no year after that is skipped.
    first, skipped = min(asked[0], people.years[-1] + 1), max(asked[0] - people.years[-1] - 1, 0)
    years = np.arange(first, asked[-1] + 1) - people.years[0]
    age, year = np.tile(ages, len(years)), np.repeat(years, len(ages))
    rates = future.mortality(age, year).T.reshape(len(years), len(ages), -1)
    variance = draws.get("dispersion", np.zeros(1)) ** 2
    if cells is not None:
        typical = np.median(rates, axis=2)
        latest = cells.sort_values("year").groupby("age")["exposure"].last()
        exposure = cells.pivot_table("exposure", "year", "age")
        exposure = exposure.reindex(people.years[0] + years, columns=people.ages[0] + ages)
        deaths = typical * exposure.fillna(0).to_numpy()
        if (later := years >= fitted).any():
            start = latest.reindex(people.ages[0] + ages).to_numpy()
            deaths[later] = typical[later] * _exposure(start, typical[later])
        # Where under one death is expected, a crude rate says nothing, and the interval is that of one.
        variance = variance + 1 / np.maximum(deaths, 1)[..., None]
    rates *= np.exp(np.sqrt(np.log1p(variance)) * rng.standard_normal(rates.shape))
    return rates[skipped:]


def observed_shares(
    spec: HiddenCareSpec,
    draws: Draws,
    survey: pd.DataFrame,
    cells: pd.DataFrame,
    future: np.random.Generator,
    noise: np.random.Generator,
) -> np.ndarray:
    """The predicted share of cases in each row of a `survey`, with sampling noise, (draw, row)."""
    # A fit that had no survey knows only the prior of the terms that a survey needs.
    draws = draw_prior(spec, len(draws["m"]), noise, surveyed=True) | dict(draws)
    people = np.maximum(survey["people"].round().to_numpy(), 1)
    return (
        draw_cases(draws, people, survey_shares(spec, draws, survey, cells, future), noise) / people
    )


def intervals(values: np.ndarray) -> dict[str, np.ndarray]:
    """The ``median``, and the ``lower`` and ``upper`` ends of the 95% interval, of (draw, row)."""
    ends = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
    return dict(zip(("median", "lower", "upper"), ends, strict=True))


def _exposure(latest: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Future exposure, (year, age): the `latest` at each age, aged on under the death `rates`.

    The first age keeps its exposure. An age that was never seen starts with the survivors of the
    age before.
    """
    surviving = np.exp(-(rates[:, :-1] + rates[:, 1:]) / 2)
    now, found = latest.copy(), []
    now[0] = now[np.isfinite(now)][0]
    for age in np.flatnonzero(np.isnan(now)):
        now[age] = now[age - 1] * surviving[0, age - 1]
    for chance in surviving:
        now = np.r_[now[0], now[:-1] * chance]
        found.append(now)
    return np.array(found)
