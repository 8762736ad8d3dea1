"""Forecasts of 2010 to 2019 from hidden-care fits of French men up to 2009, beside Lee-Carter's.

    python benchmarks/hidden_care_forecast.py DEATHS EXPOSURES FIT...

Each is scored on the death rates at ages 50 to 94, by the mean absolute error of its median as a
share of the observed rate, and by how often its 95% predictive interval holds that rate.
"""

import argparse

import numpy as np
import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.deaths import read_deaths
from bayes_mlfi.hidden.rates import cell_rates, draw_deaths
from bayes_mlfi.hidden.spec import HiddenCareSpec

AGES, FITTED, SCORED = range(50, 95), range(1950, 2010), range(2010, 2020)
PATHS = 4000


def lee_carter(past: np.ndarray, years: int, rng: np.random.Generator) -> np.ndarray:
    """Death rates, (path, year, age), in so many `years` after the `past` rates (year, age).

    log rate = a(age) + b(age) k(year), by singular values. k is a random walk whose drift is itself
    uncertain. Each cell also gets its age's residual, which includes the Poisson noise.
    """
    level = np.log(past).mean(axis=0)
    left, sizes, right = np.linalg.svd(np.log(past) - level, full_matrices=False)
    index, loading = left[:, 0] * sizes[0], right[0]
    residual = (np.log(past) - level - np.outer(index, loading)).std(axis=0, ddof=2)
    steps = np.diff(index)
    drift = rng.normal(steps.mean(), steps.std(ddof=1) / len(steps) ** 0.5, (PATHS, 1))
    future = index[-1] + rng.normal(drift, steps.std(ddof=1), (PATHS, years)).cumsum(axis=1)
    return np.exp(rng.normal(level + future[..., None] * loading, residual))


def hidden_care(fit: mlfi.Fit, cells: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Death rates, (path, cell), with the model's own noise."""
    spec, draws = fit._posterior.spec, fit._posterior.arrays(PATHS)
    if not isinstance(spec, HiddenCareSpec) or spec.population != HiddenCareSpec().population:
        raise SystemExit("Give fits of gourieroux-lu with its default [population].")
    exposure = cells["exposure"].to_numpy()
    return draw_deaths(draws, cell_rates(spec, draws, cells, rng)[0] * exposure, rng) / exposure


def score(forecast: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """`forecast` is (path, cell)."""
    lower, median, upper = np.quantile(forecast, [0.025, 0.5, 0.975], axis=0)
    return {
        "error": np.abs(median / observed - 1).mean(),
        "bias": (median / observed - 1).mean(),
        "coverage": ((lower <= observed) & (observed <= upper)).mean(),
        "width": ((upper - lower) / observed).mean(),
    }


def main() -> None:
    """Print each forecast's scores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs=2, metavar="FILE")
    parser.add_argument("fits", nargs="+", metavar="FIT")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    population = {
        "ages": [50, 95],
        "cohorts": [FITTED[0] - 94, SCORED[-1] - 50],
        "last_year": SCORED[-1],
    }
    cells = read_deaths(HiddenCareSpec.model_validate({"population": population}), args.data).cells
    cells["rate"] = cells["deaths"] / cells["exposure"]
    past = cells.loc[cells["year"].isin(FITTED), "rate"].to_numpy().reshape(-1, len(AGES))
    future = cells[cells["year"].isin(SCORED)]
    forecasts = {"Lee-Carter": lee_carter(past, len(SCORED), rng).reshape(PATHS, -1)}
    forecasts |= {
        fit.model.variant: hidden_care(fit, future, rng) for fit in map(mlfi.load, args.fits)
    }
    scores = {name: score(rates, future["rate"].to_numpy()) for name, rates in forecasts.items()}
    print(pd.DataFrame(scores).T.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
