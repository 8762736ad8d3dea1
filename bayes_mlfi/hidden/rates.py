"""From draws of the hidden-care model to its rates, and to the deaths that it expects."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.hidden.factor import factor_paths
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.hidden.splines import basis
from bayes_mlfi.hidden.survival import observables, survive
from bayes_mlfi.posterior.counts import log_density, noisy
from bayes_mlfi.posterior.draws import Draws


def labelled(spec: HiddenCareSpec, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The ``posterior`` group, from arrays of (chain, draw, ...). A period is a calendar year."""
    dims = ("chain", "draw", "period")
    draws = xr.Dataset({name: (dims[: value.ndim], value) for name, value in values.items()})
    labels = {dim: np.arange(size) for dim, size in draws.sizes.items()}
    if "factor" in values:
        labels["period"] = np.array(spec.population.years[1:])
    return draws.assign_coords(labels)


def draw_prior(spec: HiddenCareSpec, draws: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draws of every reported term from the prior, each as (draw, ...)."""
    values = {name: rng.lognormal(np.log(p.median), p.sd, draws) for name, p in spec.terms.items()}
    if "sigma" in values:
        values["factor"] = factor_paths(values, len(spec.population.years), rng)[:, 1:]
    return values


def splines(spec: HiddenCareSpec, draws: Draws, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a and b of equation 10 at these exact ages, each (draw, 4, age), as `survive` takes them."""
    weights = np.column_stack([draws[weight.name] for weight in spec.weights])
    a, b = (np.tensordot(weights, part, 1) for part in basis(spec.weights, ages).swapaxes(0, 1))
    return a, b * np.exp(draws["m"][:, None, None] * (np.floor(ages) - spec.population.ages[0]))


def yearly_splines(spec: HiddenCareSpec, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """`splines` for each of the model's years of age, which has the rates of its middle."""
    return splines(spec, draws, np.arange(*spec.population.ages) + 0.5)


def positions(spec: HiddenCareSpec, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each row's age and cohort, counted from the model's first."""
    age, year = cells["age"].to_numpy(int), cells["year"].to_numpy(int)
    return age - spec.population.ages[0], year - age - spec.population.cohorts[0]


def cell_rates(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, rng: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The death rate and the prevalence of care, (draw, cell), at each row's year and age.

    `rng` gives the factor's steps in any years after those fitted.
    """
    age, cohort = positions(spec, cells)
    paths = factor_paths(draws, (age + cohort).max() + 1, rng or np.random.default_rng(0))
    found = np.empty((2, len(paths), len(cells)))
    for i, (a, b, path) in enumerate(zip(*yearly_splines(spec, draws), paths, strict=True)):
        mortality, prevalence = observables(survive(a, b, path, cohort.max() + 1), len(path))
        found[:, i] = mortality[age, cohort], prevalence[age, cohort]
    return found[0], found[1]


def dispersion_of(draws: Draws) -> np.ndarray | None:
    """(draw, 1), under negative binomial noise."""
    return draws["dispersion"][:, None] if "dispersion" in draws else None


def draw_deaths(draws: Draws, expected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random deaths around the `expected` ones, (draw, cell)."""
    return rng.poisson(noisy(expected, dispersion_of(draws), rng))


def log_likelihood(
    spec: HiddenCareSpec, draws: Draws, cells: pd.DataFrame, rng: np.random.Generator | None = None
) -> np.ndarray:
    """(draw, cell): of the cells' ``deaths``. `rng` is as in `cell_rates`."""
    expected = cell_rates(spec, draws, cells, rng)[0] * cells["exposure"].to_numpy()
    return log_density(cells["deaths"].to_numpy(), expected, dispersion_of(draws))
