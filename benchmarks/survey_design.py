"""How often 95% intervals hold the truth, over synthetic clustered and weighted surveys.

python benchmarks/survey_design.py [SURVEYS] [exact|panel]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from clustered_surveys import MODEL, healthy_years, survey

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of

DESIGN = {"cluster": "psu", "stratum": "region"}
SIZES = {"exact": (80, 750, 300), "panel": (40, 250, 150)}  # births a cluster; draws and tuning
STARTS = [(65, "H"), (65, "stable"), (65, "observed"), (80, "observed")]


def intervals(likelihood: str, seed: int) -> list[dict]:
    """A woman's healthy years from each start, with and without the design."""
    size, draws, tune = SIZES[likelihood]
    data = survey(seed, size=size)[likelihood == "panel"]
    model = mlfi.Model(**MODEL, likelihood=likelihood, survey=DESIGN)
    fit = model.fit(data, seed=seed, chains=2, draws=draws, tune=tune, progress=False)
    starts, rows = pd.DataFrame(STARTS, columns=["age", "state"]), []
    fits = {
        "adjusted": (fit, starts),
        # The observed mix has its own sandwich in any fit, so it has no unadjusted interval.
        "unadjusted": (mlfi.Fit(posterior_of(fit).unadjusted), starts.query("state != 'observed'")),
    }
    for name, (one, profiles) in fits.items():
        table = one.project(profiles=profiles, female=1, draws=min(750, 2 * draws)).health_table()
        years = table.result.sel(quantity="healthy").summary().assign(intervals=name)
        rows += years.rename(columns={"start_age": "age", "start_state": "start"}).to_dict(
            "records"
        )
    return rows


def coverage(likelihood: str, surveys: int) -> pd.DataFrame:
    """The coverage, the bias, and the mean sd over the true one, by start and kind of interval."""
    found = pd.DataFrame(row for seed in range(surveys) for row in intervals(likelihood, seed))
    truths = {(age, state): healthy_years(1, age, state != "H") for age, state in STARTS}
    truth = np.array([truths[key] for key in zip(found["age"], found["start"], strict=True)])
    found["held"] = (found["lower"] <= truth) & (truth <= found["upper"])
    found["error"] = found["mean"] - truth
    groups = found.groupby(["age", "start", "intervals"], sort=False)
    table = groups.agg(coverage=("held", "mean"), bias=("error", "mean"), sd=("sd", "mean"))
    return table.assign(true_sd=groups["error"].std())


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", type=int, nargs="?", default=200)
    parser.add_argument("likelihoods", nargs="*", default=["exact", "panel"])
    arguments = parser.parse_args()
    count = arguments.surveys
    for kind in arguments.likelihoods:
        print(f"\n{count} synthetic surveys, {kind} likelihood")
        print(coverage(kind, count).round(3).to_string(), flush=True)
