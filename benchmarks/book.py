"""How fast a book in force is valued: different policies, with a cap, lapses and premiums.

    python benchmarks/book.py [--policies 100000] [--model sherris-wei-5]

Each size runs as a whole ``bayes-mlfi portfolio`` command at 1,000 draws, on a synthetic book, and
writes each policy's value. The exit status is 1 if a target is missed or an answer is wrong.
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

import bayes_mlfi as mlfi

CAP, WAITING, YEAR, DRAWS = 60, 3, 2014, 1000
BASIS = mlfi.Assumptions(lapse=[0.05, 0.02, 0.007], premium_expense=0.1, claim_expense=0.05)


def synthetic_book(count: int, model: mlfi.Model) -> pd.DataFrame:
    """Synthetic policies in every state, aged 50 to 90, each with its own history and amounts."""
    rng = np.random.default_rng(0)
    living = [state for state in model.states if state != "Dead"]
    care = np.isin(living, model.groups["disabled"])
    state = rng.choice(len(living), count, p=np.where(care, 0.15 / care.sum(), 0.85 / sum(~care)))
    year = rng.integers(1, 21, count)
    stay = rng.integers(0, np.minimum(12 * year - 11, 80))
    paid = care[state] * np.maximum(stay + 1 - WAITING, 0)
    book = {
        "id": np.arange(count),
        "age": 50 + rng.integers(0, 14610, count) / 365.25,
        "state": np.array(living)[state],
        "in_state": stay,
        "policy_year": year,
        "ltc": rng.lognormal(np.log(3000), 0.4, count).round(),
        "annuity": rng.lognormal(np.log(1000), 0.6, count).round(),
        "premium": rng.lognormal(np.log(900), 0.5, count).round(2),
    }
    if "H" in living:  # a model with sexes, and with recovery from earlier claims
        book["female"] = rng.integers(0, 2, count)
        paid += (rng.random(count) < 0.1) * rng.integers(0, 12 * year - 11 - stay)
    return pd.DataFrame(book | {"months_paid": np.minimum(paid, CAP)})


def largest_gap(model: str, book: pd.DataFrame, values: pd.Series) -> float:
    """The gap between some first-year policies' values and their reserves, as a share of a benefit."""
    fit, gaps = mlfi.published(model), []
    for row, one in book.query("policy_year == 1").groupby("state").head(1).iterrows():
        who = {"female": one["female"]} if "female" in one else {}
        product = mlfi.LongTermCare(one["ltc"], WAITING, cap=CAP) + mlfi.Annuity(one["annuity"])
        life = fit.project(one["age"], YEAR, draws=DRAWS, **who)
        reserves = life.reserves(product, premium=one["premium"], assumptions=BASIS)
        reserve = float(reserves.sel(month=0, state=one["state"]).mean())
        gaps.append(abs(values[row] - reserve) / one["ltc"])
    return max(gaps)


def main() -> int:
    """Value a tenth of the book, and then all of it."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--policies", type=int, default=100_000)
    parser.add_argument("--model", default="sherris-wei-5", help="a built-in one")
    given, card, costs = parser.parse_args(), Scorecard(), []
    warnings.simplefilter("ignore", mlfi.ModelWarning)  # about those left alive at 100
    print(machine(), flush=True)
    book = synthetic_book(given.policies, mlfi.model(given.model))
    with tempfile.TemporaryDirectory() as folder:
        basis, policies, out = (Path(folder, name) for name in ("a.toml", "in.csv", "out.csv"))
        BASIS.save(basis)
        for count in (10, given.policies // 10, given.policies):  # the first compiles the kernels
            book[:count].to_csv(policies, index=False)
            options = ("--policies", policies, "--assumptions", basis, "--out", out)
            terms = ("--year", YEAR, "--cap", CAP, "--waiting", WAITING, "--draws", DRAWS)
            costs.append(command("portfolio", given.model, *options, *terms))
        values = pd.read_csv(out)["mean"]
    _, tenth, whole = costs
    card.add(f"{given.policies:,} policies in force, capped: seconds", whole.seconds, most=120)
    card.add("  CPU seconds", whole.cpu_seconds)
    card.add("  peak GB", whole.gigabytes, most=2)
    card.add("  its time over that of a tenth of them", whole.seconds / tenth.seconds, most=12)
    card.add("  largest gap from a reserve", largest_gap(given.model, book, values), most=1e-9)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
