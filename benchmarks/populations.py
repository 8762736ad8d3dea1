"""What a survey's design adds to a fit, and the time and error of an average over people.

    python benchmarks/populations.py

The surveys are synthetic, with 35,000 people. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measure import Scorecard, timed

import bayes_mlfi as mlfi

PEOPLE = 35_000
CONTINUOUS = {"bmi": [0.3, 0.05, -0.15, 0.05], "income": -0.2, "grip": [-0.3, -0.2, 0.2, -0.1]}
FORMULA = " + ".join(["age", "female", *CONTINUOUS])
PROFILE = {"age": 65, "state": "observed"}


def survey(likelihood: str) -> pd.DataFrame:
    """A survey with three continuous covariates, uneven weights, and 100 clusters in 50 strata."""
    truth = mlfi.published("sherris-wei-3", variant="static")
    rows = truth.simulate(PEOPLE, seed=1, exact=likelihood == "exact", continuous=CONTINUOUS)
    return rows.assign(wt=1 + rows["id"] % 7, psu=rows["id"] % 100, region=rows["id"] % 50)


def main() -> int:
    """Fit without the design and with it, and then average over the survey's people."""
    card, design = Scorecard(), {"weight": "wt", "cluster": "psu", "stratum": "region"}
    for likelihood in ("exact", "panel"):
        data = survey(likelihood)
        model = mlfi.model(
            "sherris-wei-3", variant="static", likelihood=likelihood, formula=FORMULA
        )
        model.fit(data.head(5000), draws=100, tune=100, progress=False)  # compiles
        _, plain = timed(partial(model.fit, data, progress=False))
        fit, whole = timed(partial(model.replace(survey=design).fit, data, progress=False))
        card.add(f"{likelihood}: the fit, seconds", whole.seconds)
        card.add("  over that without the design", whole.seconds / plain.seconds, most=1.5)

    _, cost = timed(lambda: fit.project(**PROFILE, over=data).expectancy())
    card.add("an average over the people, 4,000 draws: seconds", cost.seconds, most=30)
    people = data.groupby("id")[["female", *CONTINUOUS]].first()
    sums = ["life_expectancy", "years_in:H", "years_in:D", "ever_in:D"]
    each = fit.project(**PROFILE, profiles=people, draws=4).expectancy().sel(quantity=sums)
    ours = fit.project(**PROFILE, over=data, draws=4).expectancy().sel(quantity=sums)
    error = np.abs(ours.draws / each.draws.mean("profile") - 1).max()
    card.add("its largest error against projecting everyone, %", 100 * float(error))
    return card.missed


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    sys.exit(main())
