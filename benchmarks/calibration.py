"""The calibration studies in docs/calibration.md, on synthetic designs.

python benchmarks/calibration.py frailty panel --out calibration/
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import timed

import bayes_mlfi as mlfi

type Setup = tuple[mlfi.Model, pd.DataFrame, dict[str, Any]]


def frailty() -> Setup:
    """Poisson counts of four transitions, at four ages, for two sexes, over eight periods."""
    model = mlfi.model("sherris-wei-3", variant="frailty")
    cells = product(model.transitions, range(60, 100, 10), range(1998, 2014, 2), (0, 1))
    counts = pd.DataFrame(
        [(*name.split(" -> "), age, year, female) for name, age, year, female in cells],
        columns=["from", "to", "age", "year", "female"],
    )
    exposure = counts["from"].map({"H": 2000.0, "D": 300.0})
    return model, counts.assign(events=0, exposure=exposure), {"replications": 200}


def terms() -> Setup:
    """Poisson counts of deaths at eight ages in six regions, with a smooth and a group effect."""
    keys = {"formula": "s(age, k=5) + (1 | region)", "priors": {"term_sd": {"sd": 0.5}}}
    model = mlfi.Model(states=["Alive", "Dead"], transitions=["Alive -> Dead"], **keys)
    cells = pd.DataFrame(product(range(60, 100, 5), "abcdef"), columns=["age", "region"])
    counts = cells.assign(**{"from": "Alive", "to": "Dead"}, events=0, exposure=200.0)
    return model, counts, {"replications": 200}


def panel() -> Setup:
    """100 people at four interviews, 18 to 30 months apart, with recovery and timed deaths."""
    model = mlfi.model("sherris-wei-3", variant="static", likelihood="panel", formula="female")
    rng, (person, wave) = np.random.default_rng(0), np.indices((100, 4))
    visits = {
        "id": person,
        "time": 2000 + (rng.choice([1.5, 2, 2.5], wave.shape) * (wave > 0)).cumsum(axis=1),
        "state": rng.choice(["H", "D"], wave.shape, p=[0.7, 0.3]),
        "female": person % 2,
    }
    table = pd.DataFrame({name: values.ravel() for name, values in visits.items()})
    return model, table, {"replications": 100}


def midpoint() -> Setup:
    """The panel study's interviews under the midpoint rule, which is a wrong model of them."""
    model, visits, options = panel()
    return model.replace(likelihood="midpoint"), visits, options


def _histories(**keys: Any) -> Setup:
    """250 people at six yearly interviews. The rates' prior leaves most of them alive to be seen."""
    model = mlfi.model("sherris-wei-3", variant="static", likelihood="panel", formula="1")
    rng, (person, wave) = np.random.default_rng(0), np.indices((250, 6))
    visits = {"id": person, "time": wave, "state": rng.choice(["H", "D"], wave.shape)}
    table = pd.DataFrame({name: values.ravel() for name, values in visits.items()})
    priors = {"intercept": {"mean": -2, "sd": 0.7}}
    return model.replace(priors=priors, **keys), table, {"replications": 100}


def phases() -> Setup:
    """Two unseen phases of disability, with an unknown phase at the first interview."""
    return _histories(duration={"states": ["D"], "phases": 2})


def answers() -> Setup:
    """Wrong answers both ways, with an unknown true state at the first interview."""
    return _histories(misclassified=["H as D", "D as H"])


def person() -> Setup:
    """A person effect, seen through interviews."""
    return _histories(person_effect=True)


def bands() -> Setup:
    """Exact histories with bands of duration and a person effect. First stays are of unknown length."""
    duration = {"states": ["D"], "bands": [0.5, 2]}
    return _histories(likelihood="exact", duration=duration, person_effect=True)


STUDIES: dict[str, Callable[[], Setup]] = {
    f.__name__: f for f in (frailty, terms, panel, midpoint, phases, answers, person, bands)
}


def main() -> None:
    """Run the studies named, and print each one's table and cost."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument(
        "--out", type=Path, required=True, help="a folder for checkpoints and plots"
    )
    parser.add_argument("--replications", type=int)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.studies:
        model, data, options = STUDIES[name]()
        options["replications"] = args.replications or options["replications"]
        options["checkpoint"] = args.out / f"{name}.json"
        study, cost = timed(partial(mlfi.calibrate, model, data, **options))
        mlfi.plots.calibration_ranks(study).savefig(args.out / f"{name}.png")
        coverage = study.summary()[["coverage_50", "coverage_95"]].mean()
        print(f"{name}: {study!r}")
        print(f"Mean coverage: {coverage.iloc[0]:.1%} and {coverage.iloc[1]:.1%}")
        print(f"CPU time: {cost.cpu_seconds:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
