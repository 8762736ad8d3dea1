"""The panel likelihood at survey scale, beside R's msm; and the demo from cold.

    python benchmarks/panel.py [msm] [growth] [demo]

The survey is synthetic: 35,000 people, five states, nine waves, times in months. `msm` needs Rscript
with that package (Debian's r-cran-msm), and is stopped at 15 times our time. The exit status is 1
if a target is missed.
"""

import csv
import io
import sys
import tempfile
from pathlib import Path

from measure import Cost, Scorecard, mlfi, run

# The trend model's point estimate. Whole years of age, held between visits, let msm merge intervals.
MSM = """
library(msm)
d <- read.csv(commandArgs(TRUE)[1])
d$state <- match(d$state, c("H", "M", "D", "MD", "Dead"))
d$age <- (floor(d$age) - 70) / 10
d$period <- (floor((d$time - 1998) / 2) - 4) / 3
allowed <- rbind(c(0,1,1,1,1), c(0,0,0,1,1), c(1,1,0,1,1), c(0,1,0,0,1), rep(0, 5))
fit <- msm(state ~ time, id, data = d, qmatrix = allowed, gen.inits = TRUE, deathexact = 5,
           covariates = ~ age + female + period, hessian = FALSE,
           control = list(fnscale = nrow(d), maxit = 10000, trace = 1, REPORT = 10))
cat("convergence code", fit$opt$convergence, "\\n")
"""


def fit(folder: Path, people: int, card: Scorecard) -> Cost:
    """Time the whole command on a new survey."""
    data = folder / f"{people}.csv"
    mlfi("simulate", "sherris-wei-5", "--people", people, "--out", data)
    cost = mlfi(
        "fit", "sherris-wei-5", data, "--likelihood", "panel", "--out", folder / "fit.nc", "--csv"
    )
    rows = list(csv.DictReader(io.StringIO(cost.stdout)))
    targeted = people == 35_000
    card.add(f"{people:,} people: whole fit (s)", cost.seconds, most=120 if targeted else None)
    card.add("  peak memory (GB)", cost.gigabytes, most=2 if targeted else None)
    card.add("  largest R-hat", max(float(row["r_hat"]) for row in rows), most=1.01)
    card.add("  least bulk ESS", min(float(row["ess_bulk"]) for row in rows), least=400)
    return cost


def main(parts: list[str]) -> int:
    """Measure the chosen parts in one run."""
    card = Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "demo" in parts:
            cost = mlfi("demo", "--out", folder, cold=True)
            card.add("demo, cold caches (s)", cost.seconds, most=120)
            print(cost.stdout)
        if {"msm", "growth"} & set(parts):
            ours = fit(folder, 35_000, card)
        if "growth" in parts:
            card.add("  times as long", fit(folder, 350_000, card).seconds / ours.seconds, most=12)
        if "msm" in parts:
            (folder / "fit.R").write_text(MSM)
            theirs = run("Rscript", folder / "fit.R", folder / "35000.csv", limit=15 * ours.seconds)
            card.add(
                f"msm, {'stopped unfinished' if theirs.stopped else 'finished'} (s)", theirs.seconds
            )
            card.add("  times ours", theirs.seconds / ours.seconds, least=10)
            print(theirs.stdout)
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["demo", "growth", "msm"]))
