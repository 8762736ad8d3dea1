"""How much a survey of prevalence narrows the split into care, on synthetic data with a known truth.

    python benchmarks/hidden_care_survey.py

The truth is the paper's semi-Markov model. Each cohort has 25,000 people at age 50, and the survey
asks 500 at each age in 1998 and in 2008.
"""

import argparse
import warnings

import pandas as pd

import bayes_mlfi as mlfi

BORN = 1920


def main() -> None:
    """Fit with and without the survey, and print both beside the truth."""
    warnings.simplefilter("ignore", mlfi.ModelWarning)  # the verdicts are printed
    truth = mlfi.published("gourieroux-lu", variant="semi-markov")
    deaths, survey = truth.simulate(25_000), mlfi.hidden.simulate_survey(truth, 500, [1998, 2008])
    model = truth.model.replace(noise="poisson")
    fits = {
        "deaths alone": model.fit(deaths, progress=False),
        "with the survey": model.fit(deaths, prevalence=survey, progress=False),
    }
    for name, fit in fits.items():
        print(f"{name}: {fit.diagnose().headline}")
    tables = {
        name: mlfi.hidden.cohorts(fit).expectancy(BORN).summary().set_index("quantity")
        for name, fit in ({"truth": truth} | fits).items()
    }
    print(pd.concat(tables).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
