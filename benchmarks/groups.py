"""The whole fit of a million synthetic stays in 1,000 groups, with an effect on each transition.

    python benchmarks/groups.py [--variants static frailty] [--seeds 1]

The exit status is 1 if a target is missed.
"""

import argparse
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Scorecard, afresh, machine, mlfi
from plain_histories import MODEL, ORIGIN, STEP, spells
from plain_lives import REGION_SD

PEOPLE, GROUPS = 425_000, 1000  # who have about a million stays


def write(path: Path, people: int, seed: int) -> int:
    """Write the stays, and count them. Call it in a new process, to keep its memory apart."""
    rng = np.random.default_rng([seed, 1])
    shifts = np.outer([0.05, -0.08, 0.2, 0.03], rng.standard_normal(10).cumsum())
    effects = rng.normal(0, REGION_SD, (GROUPS, len(REGION_SD)))
    stays = spells(people, seed, years=18, shifts=shifts, of_groups=effects)
    stays.drop(columns="so_far").to_csv(path, index=False)
    return len(stays)


def main() -> int:
    """Measure everything in one run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", default=["static", "frailty"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    arguments, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "model.toml"), Path(folder, "synthetic.csv")
        model.write_text(
            f"states = {MODEL['states']}\ntransitions = {MODEL['transitions']}\n"
            f"formula = 'age + female + (1 | group)'\ntime = {{origin = {ORIGIN}, step = {STEP}}}"
        )
        command = ("fit", model, data, "--out", Path(folder, "fit.nc"), "--csv", "--variant")
        for variant in arguments.variants:
            afresh(write, data, 100_000, 0)
            mlfi(*command, variant, "--draws", 10, "--tune", 10, allow=(3,))  # to fill the caches
            for seed in arguments.seeds:
                stays = afresh(write, data, PEOPLE, seed)
                cost = mlfi(*command, variant, allow=(3,))
                table = pd.read_csv(io.StringIO(cost.stdout))
                card.add(f"{variant}, {stays:,} stays: whole fit (s)", cost.seconds, most=120)
                card.add("  peak memory (GB)", cost.gigabytes, most=2)
                card.add("  largest R-hat", table["r_hat"].max(), most=1.01)
                card.add("  least bulk ESS", table["ess_bulk"].min(), least=400)
                sds = table[table["term"] == "sd(group)"]
                gaps = (sds["mean"] - REGION_SD) / sds["sd"]
                card.add("  largest error in the groups' sds (posterior sds)", gaps.abs().max())
    print(machine())
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
