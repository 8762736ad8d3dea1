"""Projections at their stated limits, and contracts that count many months, under a cap on memory.

    python benchmarks/projection_limits.py [CASE ...]

Each case runs in a fresh process. On Linux that may allocate at most 1 GB more than the case's
target, so one that outgrows it fails and does not swap. The exit status is 1 if a target is missed.
"""

import argparse
import resource
import sys
import warnings
from collections.abc import Callable
from itertools import combinations, islice

import numpy as np
import pandas as pd
from measure import Cost, Scorecard, afresh, machine, timed

import bayes_mlfi as mlfi
from bayes_mlfi.limits import LIMITS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

MAN = {"year": 2012, "female": 0}


def five(age: object = 65, **more: object) -> mlfi.Projection:
    """A projection of the published five-state model, by default with 4,000 draws."""
    return mlfi.published("sherris-wei-5").project(age, **MAN | more)


def made_up(transitions: list[str], effects: int = 0, **keys: object) -> mlfi.Projection:
    """A projection of 4,000 draws of made-up rates, with so many `effects`."""
    states = list(dict.fromkeys(state for name in transitions for state in name.split(" -> ")))
    spec = mlfi.Model(states=states, transitions=transitions, **keys)._spec
    rng = np.random.default_rng(0)
    draws = {"intercept": rng.normal(-3, 0.1, (1, 4000, len(transitions)))}
    if effects:
        draws["effect"] = rng.normal(0, 0.1, (1, 4000, effects))
    design = DesignMatrix.learn(spec, pd.DataFrame({"age": [50, 100]}))
    return mlfi.Fit(MultiStatePosterior.of(design, draws)).project(65)


def banded() -> object:
    """A cap of five years, where the rates in care have bands to ten."""
    moves = ["H -> D", "H -> Dead", "D -> H", "D -> Dead"]
    keys = {"groups": {"disabled": ["D"]}, "duration": {"states": ["D"], "bands": [1, 3, 10]}}
    return made_up(moves, 6, **keys).price(mlfi.LongTermCare(3000, 3, cap=60))


def largest_graph() -> object:
    """The occupancy of a model with the most states and transitions."""
    pairs = sorted(combinations(range(LIMITS["states"]), 2), key=lambda pair: pair[1] - pair[0])
    moves = [f"S{i} -> S{j}" for i, j in islice(pairs, LIMITS["transitions"])]
    return made_up(moves).occupancy().summary()


# Each case's work, and its most seconds and GB.
CASES: dict[str, tuple[Callable[[], object], float, float]] = {
    "16 profiles": (lambda: five(np.linspace(65, 66, 16)).occupancy().summary(), 30, 1),
    "100 profiles": (lambda: five(np.linspace(65, 66, 100)).occupancy().summary(), 180, 1),
    "no cap": (lambda: five().price(mlfi.LongTermCare(3000, 3)), 2, 1),
    "cap of 999": (lambda: five().price(mlfi.LongTermCare(3000, 3, cap=999)), 2, 1),
    "bands and cap": (banded, 5, 1),
    "states": (largest_graph, 120, 2),
    "draws": (lambda: five(draws=LIMITS["draws"]).occupancy().summary(), 300, 2),
    "periods": (lambda: five(year=1998 + 2 * (LIMITS["periods"] - 20)).survival(), 10, 1),
    "lives": (lambda: five().simulate(LIMITS["simulated lives"], mlfi.Annuity(1)), 120, 4),
}


def cost_of(name: str) -> Cost:
    """Run one case, after the kernels are loaded."""
    work, _, gigabytes = CASES[name]
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    five(95, draws=2).price(mlfi.LongTermCare(3000, 3, cap=50))
    resource.setrlimit(resource.RLIMIT_DATA, (int(1e9 * (gigabytes + 1)),) * 2)
    return timed(work)[1]


def main() -> int:
    """Run the cases that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    card = Scorecard()
    print(machine(), flush=True)
    for name in parser.parse_args().cases or CASES:
        cost, (_, seconds, gigabytes) = afresh(cost_of, name), CASES[name]
        card.add(f"{name}: seconds", cost.seconds, most=seconds)
        card.add("  CPU seconds", cost.cpu_seconds)
        card.add("  peak GB", cost.gigabytes, most=gigabytes)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
