"""What the midpoint rule costs, on synthetic surveys whose truth is Sherris and Wei's estimates.

    python benchmarks/midpoint_bias.py

Surveys of 35,000 people are fitted both ways, with the `static` model that made them. One survey's
errors are partly luck, so this gives the mean error over twelve, and how often the 95% interval held
the truth.
"""

import argparse
import warnings

import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.demonstration import MODEL, side_by_side

SURVEYS = 12
LIKELIHOODS = ("midpoint", "panel")
SUMS = {"error, %": ["mean", "sem"], "held": ["sum"]}


def errors(seed: int) -> pd.DataFrame:
    """The errors of one survey's fits, for each likelihood and quantity."""
    fits = {"truth": mlfi.published(MODEL, "static")}
    survey = fits["truth"].simulate(35_000, seed=seed)
    for likelihood in LIKELIHOODS:
        model = mlfi.model(MODEL, variant="static", likelihood=likelihood)
        fits[likelihood] = model.fit(survey, draws=250, tune=300, progress=False)
    table = side_by_side(fits).set_index("quantity")
    truth, found = table["truth"], {}
    for name in LIKELIHOODS:
        found[f"{name} error, %"] = 100 * (table[name] / truth - 1)
        found[f"{name} held"] = truth.between(table[f"{name}_lower"], table[f"{name}_upper"])
    return pd.DataFrame(found)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.filterwarnings("ignore", "midpoint rule|People with a single visit|R-hat")
    surveys = pd.concat(map(errors, range(1, SURVEYS + 1))).groupby("quantity", sort=False)
    how = {f"{name} {what}": sums for name in LIKELIHOODS for what, sums in SUMS.items()}
    print(surveys.agg(how).round(1).to_string())
