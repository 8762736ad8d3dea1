"""A hidden-care forecast from Laplace's approximation: seconds, where a fit takes minutes.

The parameters are normal about the mode that is reached from the prior's median. It need not be the
heaviest, and for French men up to 2023 it is not. Their posterior is a curved ridge, which a normal
draw would leave, so they reach the log death rates only through the slope at the mode. The residual,
the future and the noise of counting are drawn as a fit draws them.
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.results.forecast import observed_rates
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.sampler.modes import first_peak, modes_uphill_of
from bayes_mlfi.hidden.sampler.problem import Problem

DRAWS, STEP = 600, 1e-3


def death_rates(model: mlfi.Model, deaths: pd.DataFrame, until: int) -> np.ndarray:
    """Draws (year, age, draw) of the rates observed after those fitted. It needs a frailty model."""
    data = read_deaths(spec_of(model), [deaths])
    spec, rng = data.settled(spec_of(model)), np.random.default_rng(0)
    fitted, ages = spec.population.years, np.arange(np.ptp(spec.population.ages))
    asked, span = range(fitted[-1] + 1, until + 1), until + 1 - fitted[0]
    age, year = np.tile(ages, len(asked)), np.repeat(asked, len(ages)) - fitted[0]

    def draws_at(points: np.ndarray) -> dict[str, np.ndarray]:
        whole = np.hstack([points, residuals])
        draws = dict(zip(spec.terms, np.exp(points.T), strict=False))
        draws["factor"] = np.exp(points[:, problem.terms :])
        if spec.has_residual:
            draws["residual"] = np.array([problem.innovations(one) for one in whole])
        return draws

    def future(draws: dict[str, np.ndarray]) -> Future:
        return Future.of(spec, draws, span, np.random.default_rng(1))

    def steady(draws: dict[str, np.ndarray]) -> np.ndarray:
        """The log rates with no noise in the factor, whose random numbers depend on the parameters."""
        others = {name: values for name, values in draws.items() if name != "sigma"}
        return np.log(future(others).mortality(age, year)).T.reshape(len(asked), len(ages), -1)

    with threadpool_limits(1):
        problem = Problem.of(spec, data)
        peak = first_peak(problem)
        if spec.has_residual:
            problem = problem.whitened_at(spec, data, peak)
        mode = modes_uphill_of(problem, [peak])[0]
        away = rng.multivariate_normal(np.zeros(len(peak)), mode.covariance, DRAWS // 2)
        residuals = rng.standard_normal((DRAWS // 2, problem.residuals))
        away, residuals = np.vstack([away, -away]), np.vstack([residuals, -residuals])
        at_mode, nearby = (draws_at(mode.point + size * away) for size in (0, STEP))
        rates = observed_rates(future(at_mode), asked, data.cells, rng)
        return rates * np.exp((steady(nearby) - steady(at_mode)) / STEP)
