"""France's later counts of people in care homes, predicted by `hidden-care` from a fit up to 2011.

    python benchmarks/hidden_care_homes.py DEATHS EXPOSURES CARE_HOMES [--keep FOLDER]

The first two files are the HMD's 1x1 period files. The third has ``year, age, sex, cases, people``.
"""

import argparse
import warnings
from pathlib import Path

import measure
import pandas as pd

import bayes_mlfi as mlfi

LAST_YEAR = 2011


def scores(rows: pd.DataFrame) -> pd.Series:
    """The share of rows inside their intervals, and the error of the medians, in percent."""
    predicted = rows["median"] * rows["people"]
    found = {
        "coverage": rows["observed"].between(rows["lower"], rows["upper"]).mean(),
        "mean error": (predicted / rows["cases"] - 1).abs().mean(),
        "error of the total": predicted.sum() / rows["cases"].sum() - 1,
        "width": ((rows["upper"] - rows["lower"]) / rows["observed"]).mean(),
    }
    return 100 * pd.Series(found)


def main() -> None:
    """Fit each sex, and score each year of the survey."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deaths", nargs=2, metavar="FILE")
    parser.add_argument("homes", metavar="CARE_HOMES")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the fits")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mlfi.ModelWarning)  # the verdicts are printed
    homes = pd.read_csv(args.homes)
    print(measure.machine())
    for sex in "male", "female":
        people = {"sex": sex, "cohorts": [1900, LAST_YEAR - 50], "last_year": LAST_YEAR}
        model = mlfi.model("hidden-care", population=people, survey={"counts": "care-homes"})
        model = model.replace(residual={"trend": 0.005}, find_shocks=False)  # as in the docs
        fit = model.fit(*args.deaths, prevalence=homes[homes["year"] <= LAST_YEAR], progress=False)
        if args.keep:
            fit.save(args.keep / f"care-homes-{sex}.nc")
        table = mlfi.hidden.cohorts(fit).survey(homes).groupby("year").apply(scores)
        print(f"\n{sex}\n{fit.diagnose()}\n{table.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    main()
