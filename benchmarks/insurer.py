"""From an insurer's extracts to a premium: whether its interval holds the truth, and at what cost.

    python benchmarks/insurer.py coverage [--books 20] [--policies 30000] [--ignore-reports]
    python benchmarks/insurer.py size [--policies 1000000]
    python benchmarks/insurer.py delays [--books 1000]

The books are synthetic, from plain_books.py. `coverage` fits each with a static model, and another
set, whose incidence rises by 1% a year, under `trend`. `size` times the command from files to a fit.
`delays` measures what is lost by taking the estimated delays of report as known.
The exit status is 1 if a target is missed.
"""

import argparse
import csv
import io
import math
import sys
import tempfile
import warnings
from pathlib import Path

from measure import Scorecard, afresh, machine, mlfi

MODEL = """
states = ["Active", "Claim", "Dead", "Lapsed"]
transitions = [
    "Active -> Claim", "Active -> Dead", "Active -> Lapsed", "Claim -> Active", "Claim -> Dead",
]
exits = ["Lapsed"]
formula = "age + female"
variant = "static"

[formulas]
"Active -> Lapsed" = "C(minimum(policy_year, 5))"
"Claim -> Active" = "1"

[standard]
"Active -> Claim" = "standard.csv"

[groups]
disabled = ["Claim"]

[time]
origin = 2012

[data]
since = 2012
until = 2024
elimination_days = 91
"""
TRENDS = {"static": 0.0, "trend": 0.01}


def write_model(folder: Path) -> Path:
    """Write the model file and its standard."""
    from plain_books import standard_table

    standard_table().to_csv(folder / "standard.csv", index=False)
    (folder / "model.toml").write_text(MODEL)
    return folder / "model.toml"


def write_book(folder: Path, policies: int) -> list[int]:
    """Write the model and the two extracts, and give their numbers of rows."""
    from plain_books import Book

    write_model(folder)
    book, claims = Book(trend=TRENDS["trend"]).extracts(round(1.1 * policies), seed=1)
    book = book[:policies]  # some ended before the study, and are not on file
    claims = claims[claims["id"].isin(book["id"])]
    book.to_csv(folder / "policies.csv", index=False)
    claims.to_csv(folder / "claims.csv", index=False)
    return [len(book), len(claims)]


def coverage(folder: Path, card: Scorecard, arguments: argparse.Namespace) -> None:
    """Fit each book, and count the intervals that hold the true premium of a woman of 65."""
    import numpy as np
    from plain_books import EXTRACT, Book

    import bayes_mlfi

    warnings.simplefilter("ignore", bayes_mlfi.ModelWarning)
    cover, path = bayes_mlfi.LongTermCare(3000, waiting=3), write_model(folder)
    for k, (variant, trend) in enumerate(TRENDS.items()):
        model, book, rows = bayes_mlfi.model(path, variant=variant), Book(trend=trend), []
        for seed in range(arguments.books or 20):
            policies, claims = book.extracts(arguments.policies or 30_000, 1000 * k + seed)
            if arguments.ignore_reports:
                claims = claims.drop(columns="reported_date")
            fit = model.fit(policies, claims, draws=500, tune=500, chains=2, progress=False)
            life = fit.project(65, EXTRACT, female=1, max_age=110, draws=500)
            premium = life.level_premium(cover, 0.03).summary().iloc[0]
            rows.append([*premium[["mean", "lower", "upper"]], fit.diagnose().converged])
        (mean, lower, upper, converged), truth = np.array(rows).T, book.premium(65, 1)
        card.add(f"{variant}: true monthly premium", truth)
        card.add("  mean estimate", mean.mean())
        card.add("  sd of the estimates", mean.std(ddof=1))
        card.add("  mean width of the 95% intervals", (upper - lower).mean())
        card.add("  fits that converged", converged.sum())
        held = ((lower <= truth) & (truth <= upper)).sum()
        card.add("  intervals that hold the truth", held, least=math.ceil(0.85 * len(rows)))


def size(folder: Path, card: Scorecard, arguments: argparse.Namespace) -> None:
    """Time the whole command on a large book, with the compile caches full."""
    files = [folder / name for name in ("model.toml", "policies.csv", "claims.csv")]
    command = ("fit", *files, "--variant", "trend", "--out", folder / "fit.nc", "--csv")
    afresh(write_book, folder, 5000)
    mlfi(*command, "--draws", 50, "--tune", 50, allow=(3,))
    policies, claims = afresh(write_book, folder, arguments.policies or 1_000_000)
    cost = mlfi(*command)
    rows = [row for row in csv.DictReader(io.StringIO(cost.stdout)) if row["r_hat"]]
    card.add(f"{policies:,} policies and {claims:,} claims: whole fit (s)", cost.seconds, most=120)
    card.add("  CPU time (s)", cost.cpu_seconds)
    card.add("  peak memory (GB)", cost.gigabytes, most=4)
    card.add("  largest R-hat", max(float(row["r_hat"]) for row in rows), most=1.01)
    card.add("  least bulk ESS", min(float(row["ess_bulk"]) for row in rows), least=400)


def delays(folder: Path, card: Scorecard, arguments: argparse.Namespace) -> None:
    """The real spread of a level and a trend of incidence, over the spread that known delays give."""
    import numpy as np

    from bayes_mlfi.multistate.data.late_reports import Reports

    rng, claims = np.random.default_rng(0), 1500
    for years, months in ((12, 6), (3, 6), (12, 12), (5, 12)):
        stops, scores = np.arange(1.0 - years, 1), []
        for _ in range(arguments.books or 1000):
            incurred = rng.uniform(-years, 0, rng.poisson(claims))
            late = np.maximum(rng.gamma(1.3, months / 12 / 1.3, len(incurred)), 0.25)
            incurred, late = (one[incurred + late < 0] for one in (incurred, late))
            seen = Reports.of(incurred, late, 0.0, np.ones(1)).seen(stops, np.ones(years))
            expected = seen * claims / years
            excess = np.histogram(incurred, np.r_[-years, stops])[0] - expected
            terms = np.array([np.ones(years), stops - np.average(stops, weights=expected)])
            scores.append(terms @ excess / np.sqrt(terms**2 @ expected))  # each has sd 1 if known
        for name, errors in zip(("level", "trend"), np.transpose(scores), strict=True):
            title = f"{years} years, {months} months late: the {name}'s real error over its stated"
            card.add(title, np.sqrt(np.mean(errors**2)))


def main() -> int:
    """Run one of the studies."""
    studies = {one.__name__: one for one in (coverage, size, delays)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--books", type=int)
    parser.add_argument("--policies", type=int)
    parser.add_argument("--ignore-reports", action="store_true", help="drop the dates of report")
    arguments, card = parser.parse_args(), Scorecard()
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        studies[arguments.study](Path(folder), card, arguments)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
