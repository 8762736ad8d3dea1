"""The hidden-care fit with default settings: its time, memory, convergence and accuracy.

    python benchmarks/hidden_care.py DEATHS EXPOSURES [--others] [--keep FOLDER]

The two files are the HMD's 1x1 period files for France. Each fit is the whole `fit` command, in a
fresh process. `--others` fits women, other cohorts and a Poisson model in place of the paper's men.
The exit status is 1 if a target is missed.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi.compiled import cores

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


def measure(name: str, changes: dict[str, Any], data: list[str], folder: Path) -> dict[str, Any]:
    """Run one fit, and read its figures back from the saved file."""
    model, saved = folder / f"{name}.toml", folder / f"{name}.nc"
    model.write_text(mlfi.model("gourieroux-lu", **changes).to_toml(), encoding="utf-8")
    command = [sys.executable, "-m", "bayes_mlfi", "fit", model, *data, "--out", saved]
    with (folder / f"{name}.log").open("w+") as log:
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)
        seconds = time.perf_counter() - started
        if os.waitstatus_to_exitcode(status) not in (0, 3):
            log.seek(0)
            sys.exit(log.read())
    fit = mlfi.load(saved)
    summary, cohorts = fit.summary(), mlfi.hidden.cohorts(fit)
    cells = cohorts.mortality()
    younger, oldest = cells[cells["age"] < 95], cells[cells["cohort"] == cells["cohort"].min()]
    # The first cohort's years up to its last age seen, from its observed and its fitted rates.
    observed, fitted = (life_expectancy(oldest[rate].to_numpy()) for rate in ("observed", "fitted"))
    return {
        "fit": name,
        "variant": fit.model.variant,
        "seconds": seconds,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "r_hat": summary["r_hat"].max(),
        "ess": summary["ess_bulk"].min(),
        "diverged": float(fit.idata["sample_stats"]["diverging"].mean()),
        "error_below_95": (younger["fitted"] / younger["observed"] - 1).abs().mean(),
        "e50": fitted,
        "e50_of_data": observed,
        "care_1960": float(cohorts.expectancy(1960).sel(quantity="ever_in:LTC").mean()),
    }


def life_expectancy(rates: np.ndarray) -> float:
    """From one cohort's yearly death rates, each constant over its year."""
    alive = np.exp(rates - rates.cumsum())
    return float(
        alive @ np.divide(-np.expm1(-rates), rates, out=np.ones(len(rates)), where=rates > 0)
    )


def misses(row: dict[str, Any]) -> list[str]:
    """The targets that a fit did not meet."""
    most = {"seconds": 300 if row["variant"] == "frailty" else 120, "gigabytes": 2, "r_hat": 1.01}
    met = {name: row[name] <= limit for name, limit in most.items()}
    met |= {"ess": row["ess"] >= 400, "diverged": row["diverged"] < 0.001}
    if row["fit"] == "frailty":
        met["error_below_95"] = row["error_below_95"] <= 0.03
        met["e50"] = abs(row["e50"] / row["e50_of_data"] - 1) <= 0.02
    return [f"{row['fit']}: {name} is {row[name]:.4g}" for name, good in met.items() if not good]


def main() -> int:
    """Run the fits, and print their figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs=2, metavar="FILE")
    parser.add_argument("--others", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the fits")
    args = parser.parse_args()
    print(f"{platform.machine()}, {cores()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        fits = OTHERS if args.others else MEN
        rows = [measure(name, changes, args.data, folder) for name, changes in fits.items()]
    print(
        pd.DataFrame(rows)
        .drop(columns="variant")
        .to_string(index=False, float_format="{:.4g}".format)
    )
    missed = [miss for row in rows for miss in misses(row)]
    print("\n".join(f"Missed: {miss}" for miss in missed) or "Every target was met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
