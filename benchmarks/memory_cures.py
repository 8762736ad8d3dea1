"""What a Markov fit misses, and whether the right cure mends it, on synthetic surveys.

    python benchmarks/memory_cures.py --people 35000 --seeds 1 2 3

In one truth, recovery and death fall with the time in disability. In the other, answers are sometimes
wrong. Each survey is fitted as a Markov model, with two phases, and with wrong answers. A row gives
the value of a man's new claim at 80, the fit's `memory` check, and its score against the best.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import pandas as pd
from measure import timed
from plain_lives import TRUTHS

import bayes_mlfi as mlfi

CURES: dict[str, dict[str, Any]] = {
    "markov": {},
    "phases": {"duration": {"states": ["D"], "phases": 2}},
    "misclassified": {"misclassified": ["H as D", "D as H"]},
}


def study(survey: pd.DataFrame, true_value: float, **sampling: Any) -> pd.DataFrame:
    """A row for each fit of one survey."""
    fits, rows = {}, []
    for name, keys in CURES.items():
        model = mlfi.model("sherris-wei-3", variant="static", likelihood="panel", **keys)
        fits[name], cost = timed(partial(model.fit, survey, progress=False, **sampling))
        claim = fits[name].project(80, state="D", female=0).price(mlfi.LongTermCare(3000, 3))
        value = claim.summary().iloc[0]
        levels = {finding.check: finding.level for finding in fits[name].diagnose().findings}
        rows.append(
            {"model": name, "true": true_value, **value[["mean", "lower", "upper"]]}
            | {"held": value["lower"] <= true_value <= value["upper"]}
            | {"memory": levels.get("memory"), "cpu": cost.cpu_seconds}
            | {"warnings": ", ".join(check for check, level in levels.items() if level != "ok")}
        )
    scores = mlfi.compare(fits, data=survey, progress=False)
    return pd.DataFrame(rows).merge(scores[["model", "elpd_diff", "se_diff", "converged"]])


def main() -> None:
    """Print each survey's rows as they come."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=list(TRUTHS))
    parser.add_argument("--people", type=int, default=35_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    values = {name: TRUTHS[name].new_claim(female=0) for name in args.truths}
    for seed in args.seeds:
        for name, (value, error) in values.items():
            survey = TRUTHS[name].survey(args.people, seed)
            table = study(survey, value, draws=args.draws, tune=args.draws, chains=args.chains)
            print(f"\n{name}, seed {seed}; the true value has a standard error of {error:.0f}")
            print(table.round(0).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
