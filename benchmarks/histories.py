"""The whole fit of 130,000 exact histories with continuous covariates.

    python benchmarks/histories.py [--people 130000] [--seeds 1 2]

The histories are synthetic, in three states, with two continuous covariates and the factor. The
exit status is 1 if a target is missed.
"""

import argparse
import csv
import io
import sys
import tempfile
from pathlib import Path

from measure import Cost, Scorecard, afresh, machine, mlfi

MODEL = """
states = ["H", "D", "Dead"]
transitions = ["H -> D", "H -> Dead", "D -> H", "D -> Dead"]
formula = "age + female + bmi + score"
variant = "frailty"

[time]
origin = 2000
step = 2
"""


def write(path: Path, people: int, seed: int) -> None:
    """Write synthetic histories. Call it in a new process: a child inherits its parent's peak memory."""
    import numpy as np
    from plain_histories import spells

    walk = np.random.default_rng([seed, 1]).standard_normal(10).cumsum()
    shifts = np.outer([0.05, -0.08, 0.2, 0.03], walk)
    spells(people, seed, years=18, continuous=True, shifts=shifts).to_csv(path, index=False)


def score(card: Scorecard, name: str, cost: Cost) -> None:
    """Add one fit's cost and convergence to the scorecard."""
    rows = list(csv.DictReader(io.StringIO(cost.stdout)))
    card.add(f"{name}: whole fit (s)", cost.seconds, most=60)
    card.add("  CPU time (s)", cost.cpu_seconds)
    card.add("  peak memory (GB)", cost.gigabytes, most=2)
    card.add("  largest R-hat", max(float(row["r_hat"]) for row in rows), most=1.01)
    card.add("  least bulk ESS", min(float(row["ess_bulk"]) for row in rows), least=400)


def main() -> int:
    """Measure everything in one run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=130_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--warm", action="store_true", help="leave out the run with empty caches")
    arguments, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "model.toml"), Path(folder, "synthetic.csv")
        model.write_text(MODEL)
        command = ("fit", model, data, "--out", Path(folder, "fit.nc"), "--csv")
        afresh(write, data, 1000, 0)
        mlfi(*command, allow=(3,))  # to fill the compile caches
        for seed in arguments.seeds:
            afresh(write, data, arguments.people, seed)
            ours = mlfi(*command, allow=(3,))
            score(card, f"{arguments.people:,} people, seed {seed}, warm", ours)
        if not arguments.warm:
            score(card, "The same, cold", mlfi(*command, cold=True, allow=(3,)))
    print(machine())
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
