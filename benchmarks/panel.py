"""Whole panel fits of synthetic surveys, beside R's msm.

    python benchmarks/panel.py [CASE ...] [--seeds 1 2] [--msm] [--agree]

A case is a number of people (five states, dates to the day), or `covariates`, `months`, `demo`,
`groups`, `few_groups`, `phases`, `misclassified` or `person_effect`.
`--msm` also runs msm on the first seed, stopped at
ten times our time; it needs Rscript with that package (Debian's r-cran-msm). `--agree` checks the first
seed's posterior against a long run of plain NUTS. The exit status is 1 if a target is missed.
"""

import argparse
import io
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Cost, Scorecard, afresh, mlfi, run
from plain_lives import TRUTHS, Truth

# The trend model's point estimate. Whole years of age, held between visits, let msm merge intervals.
MSM = """
library(msm)
d <- read.csv(commandArgs(TRUE)[1])
d$state <- match(d$state, c("H", "M", "D", "MD", "Dead"))
d$time <- if (is.numeric(d$time)) d$time else 1970 + as.numeric(as.Date(d$time)) / 365.25
d$age <- (floor(d$age) - 70) / 10
d$period <- (floor((d$time - 1998) / 2) - 4) / 3
allowed <- rbind(c(0,1,1,1,1), c(0,0,0,1,1), c(1,1,0,1,1), c(0,1,0,0,1), rep(0, 5))
fit <- msm(state ~ time, id, data = d, qmatrix = allowed, gen.inits = TRUE, deathexact = 5,
           covariates = ~ age + female + period, hessian = FALSE,
           control = list(fnscale = nrow(d), maxit = 10000, trace = 1, REPORT = 10))
cat("convergence code", fit$opt$convergence, "\\n")
"""


REAL = ["--days", "--jitter", 0.6, "--missed", 0.05]
MORE = [
    "--binary",
    "smoker=0.3",
    "--binary",
    "degree=-0.2",
    "--continuous",
    "bmi=0.15",
    "--continuous",
    "income=-0.1",
]
# The model, the people, how they are simulated, further keys of the model, and the seconds allowed.
CASES = {
    "covariates": (
        "sherris-wei-3",
        20_000,
        REAL + MORE,
        'formula = "age + female + smoker + degree + bmi + income"',
        120,
    ),
    "months": ("sherris-wei-5", 35_000, [], "", None),
}
GROUPS = {"groups": (20_000, 50), "few_groups": (2000, 10)}  # the people, and their regions
LATENT = {  # the model's keys, and the truth
    "phases": ('duration = {states = ["D"], phases = 2}', TRUTHS["duration"]),
    "misclassified": ('misclassified = ["H as D", "D as H"]', TRUTHS["answers"]),
    "person_effect": ("person_effect = true", Truth(loadings=(0.6, 0.4, -0.3, 0.3))),
}


def survey_with(truth: Truth, seed: int, people: int = 35_000) -> pd.DataFrame:
    """A survey, with each one's dates moved by some days, and so their birthday too."""
    survey, rng = truth.survey(people, seed), np.random.default_rng(seed)
    person = pd.factorize(survey["id"])[0]
    late, older = rng.integers(0, 30, (2, person.max() + 1))[:, person] / 365.25
    return survey.assign(time=survey["time"] + late, age=survey["age"] + older)


def prepared(case: str, seed: int, folder: Path) -> tuple[list[object], float | None]:
    """The arguments of `fit` on a new survey, and the seconds allowed."""
    model, data = folder / "model.toml", folder / "survey.csv"
    if case in LATENT:
        name, keys, seconds = "sherris-wei-3", LATENT[case][0], 300
        survey_with(LATENT[case][1], seed).to_csv(data, index=False)
    elif case in GROUPS:
        name, keys, seconds = "sherris-wei-3", 'formula = "s(age) + female + (1 | region)"', 120
        people, regions = GROUPS[case]
        survey_with(Truth(regions=regions), seed, people).to_csv(data, index=False)
    else:
        name, people, options, keys, seconds = CASES.get(case) or (
            "sherris-wei-5",
            case,
            REAL,
            "",
            120,
        )
        mlfi("simulate", name, "--people", people, "--seed", seed, "--out", data, *options)
    model.write_text(f'extends = "{name}"\nlikelihood = "panel"\n{keys}')
    return ["fit", model, data, "--seed", seed, "--out", folder / "fit.nc", "--csv"], seconds


def table(cost: Cost) -> pd.DataFrame:
    """The summary that a fit printed."""
    return pd.read_csv(io.StringIO(cost.stdout))


def largest_gap(fit: Path, reference: Path) -> float:
    """The largest gap between two fits' posterior means, in the reference's sds.

    The factor counts by what it adds to each log rate. Its sign is only a convention, which chance
    decides where the data barely show a factor.
    """
    from bayes_mlfi import load

    def terms(path: Path) -> list:
        draws = load(path).idata["posterior"].to_dataset()
        draws = draws.drop_vars([name for name in draws if name.startswith("free_")])
        draws = draws.assign(shift=draws["loading"] * draws["factor"])
        return list(draws.drop_vars(["loading", "factor"]).values())

    over = ("chain", "draw")
    return max(
        float(abs((one.mean(over) - other.mean(over)) / other.std(over)).max())
        for one, other in zip(terms(fit), terms(reference), strict=True)
    )


def beside_msm(case: str, ours: Cost, folder: Path) -> tuple[str, float]:
    """msm's time on the same survey over ours, as a line of the scorecard. It uses one core."""
    script = folder / "fit.R"
    script.write_text(MSM)
    msm = run("Rscript", script, folder / "survey.csv", limit=10 * ours.seconds, allow=(3,))
    ending = ", stopped unfinished" if msm.stopped else ""
    return f"{case}, msm{ending}: times ours", msm.seconds / ours.seconds


def warm_up(scratch: Path) -> None:
    """Fill the compile caches of both kernels, and of the sampler that steers."""
    model, data = scratch / "model.toml", scratch / "survey.csv"
    model.write_text('extends = "sherris-wei-5"\nlikelihood = "panel"')
    command = ("fit", model, data, "--draws", 20, "--tune", 20, "--out", scratch / "fit.nc")
    for options in (["--people", 300, *REAL], ["--people", 20_000]):
        mlfi("simulate", "sherris-wei-5", "--out", data, *options)
        mlfi(*command, allow=(3,))


def measure(case: str, seed: int, args: argparse.Namespace, folder: Path, card: Scorecard) -> Cost:
    """Fit one survey, and add its cost and convergence to the scorecard."""
    folder.mkdir()
    command, seconds = prepared(case, seed, folder)
    ours = mlfi(*command, allow=(3,))
    card.add(f"{case}, seed {seed}: whole fit (s)", ours.seconds, most=seconds)
    card.add("  CPU time (s)", ours.cpu_seconds)
    card.add("  peak memory (GB)", ours.gigabytes, most=2)
    card.add("  largest R-hat", table(ours)["r_hat"].max(), most=1.01)
    card.add("  least bulk ESS", table(ours)["ess_bulk"].min(), least=400)
    if args.agree and seed == args.seeds[0]:
        plain = ("--method", "nuts", "--draws", 2000, "--tune", 400, "--out", folder / "nuts.nc")
        cost = mlfi(*command, *plain, allow=(3,))
        long = table(cost)
        card.add("  plain NUTS, with twice the draws: times ours", cost.seconds / ours.seconds)
        gap = afresh(largest_gap, folder / "fit.nc", folder / "nuts.nc")
        card.add("  largest gap from NUTS's means (sds)", gap, most=0.15)
        card.add(
            "  and from its sds (%)",
            100 * (table(ours)["sd"] / long["sd"] - 1).abs().max(),
            most=10,
        )
    return ours


def main() -> int:
    """Measure the chosen cases in one run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", default=["500", "2000", "6000", "35000", *CASES, "demo"]
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    for flag in ("--msm", "--agree"):
        parser.add_argument(flag, action="store_true")
    args, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch))
        for_msm = []
        for case in args.cases:
            if case == "demo":
                card.add(
                    "demo, cold caches (s)",
                    mlfi("demo", "--out", scratch, cold=True).seconds,
                    most=90,
                )
            for seed in args.seeds if case != "demo" else ():
                folder = Path(scratch, f"{case}-{seed}")
                ours = measure(case, seed, args, folder, card)
                if args.msm and seed == args.seeds[0] and (case.isdigit() or case == "months"):
                    for_msm.append((case, ours, folder))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for line in pool.map(lambda job: beside_msm(*job), for_msm):
                card.add(*line)
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
