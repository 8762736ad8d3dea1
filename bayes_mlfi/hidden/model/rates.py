"""From draws of a hidden-care model to the deaths and the cases that it expects."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaln, xlog1py, xlogy

from bayes_mlfi.hidden.data.deaths import Deaths
from bayes_mlfi.hidden.data.survey import band_cells
from bayes_mlfi.hidden.model.factor import factor_paths
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.counts import log_density, noisy
from bayes_mlfi.posterior.draws import Draws


def labelled(spec: HiddenCareSpec, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Arrays of (chain, draw, ...) as a labelled dataset. A period is a calendar year."""
    last = {"factor": ("period",), "residual": ("innovation",)}
    draws = xr.Dataset({n: (("chain", "draw", *last.get(n, ())), v) for n, v in values.items()})
    labels = {dim: np.arange(size) for dim, size in draws.sizes.items()}
    if "factor" in values:
        labels["period"] = np.array(spec.population.years[1:])
    return draws.assign_coords(labels)


def as_groups(spec: HiddenCareSpec, values: Mapping[str, np.ndarray]) -> dict[str, xr.Dataset]:
    """The ``posterior`` group of reported terms, and one for any residual's many innovations."""
    draws = labelled(spec, values)
    if "residual" not in draws:
        return {"posterior": draws}
    reported = draws.drop_dims("innovation")
    if spec.shocks:
        sizes = Residual(spec).shock_sizes(values["residual"]) * values["residual_scale"][..., None]
        reported["shock"] = ("chain", "draw", "year"), sizes
        reported = reported.assign_coords(year=list(spec.shocks))
    return {"posterior": reported, "residual": draws[["residual"]]}


def draw_prior(
    spec: HiddenCareSpec, draws: int, rng: np.random.Generator, surveyed: bool = False
) -> dict[str, np.ndarray]:
    """Draws of every parameter from the prior, each as (draw, ...)."""
    terms = spec.terms_for(surveyed)
    values = {name: rng.lognormal(np.log(p.median), p.sd, draws) for name, p in terms.items()}
    if "sigma" in values:
        values["factor"] = factor_paths(values, len(spec.population.years), rng)[:, 1:]
    if spec.has_residual:
        values["residual"] = rng.standard_normal((draws, Residual(spec).size))
    return values


def positions(spec: HiddenCareSpec, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's age and cohort, counted from the model's first."""
    age, year = cells["age"].to_numpy(int), cells["year"].to_numpy(int)
    return age - spec.population.ages[0], year - age - spec.population.cohorts[0]


def cell_rates(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, rng: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The death rate and the prevalence of care, (draw, cell), at each row's year and age.

    `rng` gives the future, in any years after those fitted.
    """
    age, cohort = positions(spec, cells)
    year = age + cohort
    future = Future.of(spec, draws, year.max() + 1, rng or np.random.default_rng(0))
    mortality, prevalence = future.smooth(age, year)
    if not spec.is_smooth:
        mortality *= np.exp(future.residual(age, year))
    return mortality, prevalence


def survey_shares(
    spec: HiddenCareSpec,
    draws: Draws,
    survey: pd.DataFrame,
    cells: pd.DataFrame,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """The expected share of cases in each row of the `survey`, (draw, row).

    The deaths' `cells` weigh the ages in a band. `rng` is as in `cell_rates`.
    """
    covered, shares = band_cells(survey, cells)
    prevalence = (shares @ cell_rates(spec, draws, covered, rng)[1].T).T
    if "care_home_odds" in draws:
        return prevalence / (1 + 1 / draws["care_home_odds"][:, None])
    return prevalence


def draw_cases(
    draws: Draws, people: np.ndarray, share: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Random cases among so many `people`, of whom the `share`, (draw, row), is expected."""
    if "survey_dispersion" in draws:
        share = rng.beta(*_beta(draws, share))
    return rng.binomial(np.rint(people).astype(int), share)


def case_variance(draws: Draws, people: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The variance of `draw_cases`, (draw, row)."""
    binomial = people * share * (1 - share)
    if "survey_dispersion" not in draws:
        return binomial
    return binomial * (1 + (people - 1) / (1 + np.add(*_beta(draws, share))))


def _beta(draws: Draws, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes of a beta with mean `share`, whose log odds have about the dispersion as their sd."""
    size = draws["survey_dispersion"][:, None] ** -2
    return size / (1 - share), size / share


def dispersion_of(draws: Draws) -> np.ndarray | None:
    """The negative binomial's dispersion, (draw, 1), or None under Poisson noise."""
    return draws["dispersion"][:, None] if "dispersion" in draws else None


def draw_deaths(draws: Draws, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random deaths around the `expected` ones, (draw, cell)."""
    return rng.poisson(noisy(expected, dispersion_of(draws), rng))


def log_likelihood(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, rng: np.random.Generator | None = None
) -> np.ndarray:
    """The log-likelihood of each cell's ``deaths``, (draw, cell). `rng` is as in `cell_rates`."""
    expected = cell_rates(spec, draws, cells, rng)[0] * cells["exposure"].to_numpy()
    return log_density(cells["deaths"].to_numpy(), expected, dispersion_of(draws))


def pointwise(
    spec: HiddenCareSpec, draws: Draws, data: Deaths, rng: np.random.Generator | None = None
) -> np.ndarray:
    """The log-likelihood of each cell's deaths and then of each row of any survey, (draw, unit)."""
    of_deaths = log_likelihood(spec, draws, data.cells, rng)
    if not data.surveyed:
        return of_deaths
    return np.hstack([of_deaths, survey_log_likelihood(spec, draws, data, rng)])


def survey_log_likelihood(
    spec: HiddenCareSpec, draws: Draws, data: Deaths, rng: np.random.Generator | None = None
) -> np.ndarray:
    """The log-likelihood of each row of the survey, with every constant, (draw, row)."""
    cases, people = data.survey[["cases", "people"]].to_numpy(float).T
    share, others = survey_shares(spec, draws, data.survey, data.cells, rng), people - cases
    log_choose = -np.log1p(people) - betaln(cases + 1, others + 1)
    if "survey_dispersion" not in draws:
        return log_choose + xlogy(cases, share) + xlog1py(others, -share)
    alpha, beta = _beta(draws, share)
    return log_choose + betaln(cases + alpha, others + beta) - betaln(alpha, beta)
