"""How fast a book is valued when every policy has its own value of a continuous covariate.

    python benchmarks/continuous_book.py [--policies 100000] [--cap MONTHS]

The five-state model is fitted to a synthetic survey with a covariate `bmi`. The book has ages to the
day, both sexes, every state and its own benefits, and runs as a whole ``bayes-mlfi portfolio``
command at 1,000 draws. The exit status is 1 if a target is missed or an answer is wrong.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Scorecard, machine
from measure import mlfi as command
from projection import synthetic_policies

import bayes_mlfi as mlfi

YEAR, DRAWS, CHECKED = 2014, 1000, 40
EFFECTS = {"H -> M": 0.3, "H -> D": 0.25, "M -> MD": 0.2, "D -> H": -0.15, "H -> Dead": 0.1}


def fitted() -> mlfi.Fit:
    """The trend model, with an effect of `bmi` on every transition."""
    truth = mlfi.published("sherris-wei-5", "trend")
    survey = truth.simulate(10_000, exact=True, continuous={"bmi": EFFECTS})
    model = truth.model.replace(formula="age + female + bmi", likelihood="exact")
    return model.fit(survey, draws=DRAWS // 2, chains=2, progress=False)


def largest_gap(fit: mlfi.Fit, book: pd.DataFrame, values: pd.Series, cap: int | None) -> float:
    """The relative gap between some policies' values, the extremes among them, and their prices."""
    rows = book.loc[[*book.index[:CHECKED], book["bmi"].idxmin(), book["bmi"].idxmax()]]
    life = fit.project(profiles=rows[["age", "female", "state", "bmi"]], year=YEAR, draws=DRAWS)
    units = life.price(mlfi.LongTermCare(1, 3, cap=cap) + mlfi.Annuity(1)).mean().to_numpy()
    prices = (units[:, :2] * rows[["ltc", "annuity"]]).sum(axis=1)
    return (values[rows.index] / prices - 1).abs().max()


def main() -> int:
    """Fit the model, and value the book."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=int, default=100_000)
    parser.add_argument("--cap", type=int, help="the most months of care paid")
    given, card = parser.parse_args(), Scorecard()
    warnings.simplefilter("ignore", mlfi.ModelWarning)  # about those left alive at 100
    print(machine(), flush=True)
    fit, book = fitted(), synthetic_policies(given.policies)
    book["bmi"] = np.random.default_rng(1).normal(size=len(book))
    with tempfile.TemporaryDirectory() as folder:
        saved, policies, out = (Path(folder, name) for name in ("fit.nc", "in.csv", "out.csv"))
        fit.save(saved)
        terms = ("--year", YEAR, "--draws", DRAWS, *(("--cap", given.cap) if given.cap else ()))
        for count in (10, given.policies):  # the first compiles the kernels
            book[:count].to_csv(policies, index=False)
            cost = command("portfolio", saved, "--policies", policies, "--out", out, *terms)
        values = pd.read_csv(out)["mean"]
    card.add(f"{given.policies:,} policies, each with its own bmi: seconds", cost.seconds, most=180)
    card.add("  CPU seconds", cost.cpu_seconds)
    card.add("  peak GB", cost.gigabytes, most=2)
    gap = largest_gap(fit, book, values, given.cap)
    card.add("  largest relative gap from a policy's own price", gap, most=1e-6)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
