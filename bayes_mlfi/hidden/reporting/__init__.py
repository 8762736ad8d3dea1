"""The hidden-care family's part of the report. `Reporting` says what each function gives."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.reporting.figures import (
    cohort_expectancy,
    cohort_mortality,
    hidden_rates,
    mortality_factor,
    mortality_forecast,
    prior_movement,
    survey_fit,
)
from bayes_mlfi.hidden.results.by_cohort import Cohorts

factor = mortality_factor


def typical_profile(posterior: HiddenCarePosterior) -> dict[str, list[Any]]:
    return {"year": [posterior.spec.population.years[-1]]}


def ratio_units(posterior: HiddenCarePosterior) -> dict[str, tuple[str, float]]:
    return {}  # the weights add to rates, so none is a hazard ratio


def drawn_apart(posterior: HiddenCarePosterior) -> set[str]:
    return set()


def chapters(posterior: HiddenCarePosterior) -> dict[str, list[Exhibit]]:
    found = [
        Exhibit(
            "Mortality by cohort",
            "Deaths are all that the model sees, so its line should run through the points. Past "
            "the last point it is a forecast.",
            cohort_mortality(posterior),
        ),
        Exhibit(
            "Death rates to come",
            "The fan holds the rates that will be observed, with the noise of counting. Prices and "
            "expectancies rest on the same futures.",
            mortality_forecast(posterior),
        ),
        Exhibit(
            "The hidden rates",
            "None of these is observed: they are one way of explaining the deaths. The rate of "
            "death in care is the mean over those in care.",
            hidden_rates(posterior),
        ),
        Exhibit(
            "Life with and without care",
            "Each cohort is followed from the first age, when all are autonomous, to the last. The "
            "bands widen where more of a life lies in the future.",
            cohort_expectancy(posterior),
        ),
        Exhibit(
            "The factor",
            "It scales the part of each rate that can improve. If it reaches zero it stays there, "
            "and rates improve no further.",
            mortality_factor(posterior),
        ),
    ]
    if posterior.is_published:
        return {"Hidden care": found}
    if posterior.spec.shocks:
        found.append(
            Exhibit(
                "Shocks",
                "Each year's death rates as a multiple of an ordinary year's, averaged over the "
                "ages, with a 95% interval. That includes what is left of earlier shocks.",
                _shocks(posterior),
            )
        )
    if posterior.surveyed:
        found.append(
            Exhibit(
                "The survey of prevalence",
                "The band holds 95% of the surveys that the fit simulates, and the dots are the real "
                "one. A band of ages is drawn at its middle.",
                survey_fit(posterior),
            )
        )
    shifts = Cohorts(posterior).sensitivity(posterior.spec.population.cohorts[0])
    found += [
        Exhibit(
            "What the data changed",
            "Where the posterior is as wide as the prior, the data said nothing. A narrow interval "
            "for care from deaths alone still depends on the splines' shapes.",
            prior_movement(posterior),
        ),
        Exhibit(
            "Care under other priors",
            "The mean that each other prior would give, and its shift in posterior sds. Where ess "
            "is under 100, fit again with that prior to be sure.",
            shifts[shifts["quantity"] != "years_in:Autonomous"].reset_index(drop=True),
            shifts.attrs["notes"],
        ),
    ]
    return {"Hidden care": found}


def _shocks(posterior: HiddenCarePosterior) -> pd.DataFrame:
    ends = np.exp(np.quantile(posterior.arrays()["shock"], [0.5, 0.025, 0.975], axis=0))
    table = pd.DataFrame(ends.T, columns=["ratio", "lower", "upper"])
    table.insert(0, "year", posterior.spec.shocks)
    return table
