"""The hidden-care fit with default settings: its time, memory, convergence and accuracy.

    python benchmarks/hidden_care.py DEATHS EXPOSURES [--others] [--keep FOLDER]

The two files are the HMD's 1x1 period files for France. Each fit is the whole `fit` command, in a
fresh process. `--others` fits women, other cohorts and a Poisson model in place of the paper's men.
The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import measure
import numpy as np

import bayes_mlfi as mlfi

MEN = {variant: {"variant": variant} for variant in ("markov", "semi-markov", "frailty")}
OTHERS: dict[str, dict[str, Any]] = {
    "women": {"population": {"sex": "female"}},
    "women markov": {"variant": "markov", "population": {"sex": "female"}},
    "women 1920-1968": {
        "population": {"sex": "female", "cohorts": [1920, 1968], "last_year": 2019}
    },
    "men 1870-1930": {"population": {"cohorts": [1870, 1930], "last_year": 1990}},
    "all 1900-1970": {"population": {"sex": "total", "cohorts": [1900, 1970], "last_year": 2023}},
    "men poisson": {"noise": "poisson"},
}


def score(
    card: measure.Scorecard, name: str, changes: dict[str, Any], data: list[str], folder: Path
) -> None:
    """Run one fit, and read its figures back from the saved file."""
    model, saved = folder / f"{name}.toml", folder / f"{name}.nc"
    model.write_text(mlfi.model("gourieroux-lu", **changes).to_toml(), encoding="utf-8")
    cost = measure.mlfi("fit", model, *data, "--out", saved, allow=(3,))  # 3: did not converge
    fit = mlfi.load(saved)
    summary, cohorts = fit.summary(), mlfi.hidden.cohorts(fit)
    cells = cohorts.mortality()
    younger, oldest = cells[cells["age"] < 95], cells[cells["cohort"] == cells["cohort"].min()]
    # The first cohort's years up to its last age seen, from its observed and its fitted rates.
    observed, fitted = (life_expectancy(oldest[rate].to_numpy()) for rate in ("observed", "fitted"))
    error = (younger["fitted"] / younger["observed"] - 1).abs().mean()
    diverged = float(fit.idata["sample_stats"]["diverging"].mean())
    care = float(cohorts.expectancy(1960).sel(quantity="ever_in:LTC").mean())
    held = name == "frailty"  # only this fit has targets for accuracy
    card.add(f"{name}: seconds", cost.seconds, most=300 if fit.model.variant == "frailty" else 120)
    card.add("  CPU seconds", cost.cpu_seconds)
    card.add("  peak GB", cost.gigabytes, most=2)
    card.add("  largest R-hat", summary["r_hat"].max(), most=1.01)
    card.add("  least bulk ESS", summary["ess_bulk"].min(), least=400)
    card.add("  share of draws that diverged", diverged, most=0.000999)  # under 1 in 1,000
    card.add("  mean error of the death rates below 95", error, most=0.03 if held else None)
    card.add("  the first cohort's life expectancy at 50", fitted)
    card.add("  the same from the data", observed)
    card.add("  their relative gap", abs(fitted / observed - 1), most=0.02 if held else None)
    card.add("  chance of ever needing care, born 1960", care)


def life_expectancy(rates: np.ndarray) -> float:
    """Life expectancy from one cohort's yearly death rates, each constant over its year."""
    alive = np.exp(rates - rates.cumsum())
    return float(
        alive @ np.divide(-np.expm1(-rates), rates, out=np.ones(len(rates)), where=rates > 0)
    )


def main() -> int:
    """Run the fits, and print their figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs=2, metavar="FILE")
    parser.add_argument("--others", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the fits")
    args = parser.parse_args()
    print(measure.machine())
    card = measure.Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name, changes in (OTHERS if args.others else MEN).items():
            score(card, name, changes, args.data, folder)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
