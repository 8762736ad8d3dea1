"""Fits and simulated surveys at their stated limits, under a cap on memory.

    python benchmarks/fitting_limits.py [CASE ...]

The chains are far too short to converge, since what is tried is the memory. All the cases together
take about 40 minutes, and need a machine with 20 GB.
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

SHORT = {"draws": 10, "tune": 10, "chains": 1, "progress": False}


def fit(rows: int, columns: int = 0, moves: list[str] | None = None, **keys: object) -> object:
    """A fit of synthetic counts, with so many `rows` for each move and continuous `columns`."""
    rng, moves = np.random.default_rng(0), moves or ["Alive -> Dead"]
    sampling = SHORT | {name: keys.pop(name) for name in SHORT if name in keys}
    cells = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    keys.setdefault("formula", " + ".join(cells) or "1")
    if "time" in keys:
        cells["year"] = np.arange(rows)
    if "|" in keys["formula"]:
        cells["group"] = np.arange(rows)
    ends = pd.DataFrame([move.split(" -> ") for move in moves], columns=["from", "to"])
    cells = ends.merge(cells, how="cross")
    cells = cells.assign(events=rng.poisson(20, len(cells)), exposure=1000.0)
    model = mlfi.Model(states=list(pd.unique(ends.to_numpy().ravel())), transitions=moves, **keys)
    return model.fit(cells, **sampling)


def largest_graph(coefficients: int) -> object:
    """A fit with the most states and transitions."""
    pairs = sorted(combinations(range(LIMITS["states"]), 2), key=lambda pair: pair[1] - pair[0])
    moves = [f"S{i} -> S{j}" for i, j in islice(pairs, LIMITS["transitions"])]
    return fit(20, coefficients // len(moves) - 1, moves)


def longest_chains(draws: int) -> object:
    """A fit with the most chains."""
    return fit(1000, 1, chains=LIMITS["chains"], draws=draws // LIMITS["chains"])


def widest(entries: int) -> object:
    """A fit with the most terms."""
    columns = LIMITS["terms"] - 1
    return fit(entries // columns, columns)


# By the name of a limit: the work at a size, and its most GB.
CASES: dict[str, tuple[Callable[[int], object], float]] = {
    "people": (lambda n: mlfi.published("sherris-wei-5").simulate(n), 16),
    "transitions": (lambda n: largest_graph(2 * n), 2),
    "coefficients": (largest_graph, 4),
    "columns": (lambda n: fit(n - 2, formula="(1 | group)"), 2),
    "periods": (lambda n: fit(n - 1, variant="frailty", time={"origin": 0}), 2),
    "draws": (longest_chains, 2),
    "design entries": (widest, 16),
    "cells": (lambda n: fit(n, 1), 18),
}


def cost_of(name: str) -> Cost:
    """Run one case at its limit. On Linux it may allocate 2 GB over its most."""
    work, gigabytes = CASES[name]
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    warnings.filterwarnings("error", "The fit could not be checked")  # as for want of memory
    resource.setrlimit(resource.RLIMIT_DATA, (int(1e9 * (gigabytes + 2)),) * 2)
    return timed(lambda: work(LIMITS[name]))[1]


def main() -> int:
    """Run the cases that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    card = Scorecard()
    print(machine(), flush=True)
    for name in parser.parse_args().cases or CASES:
        cost = afresh(cost_of, name)
        card.add(f"{LIMITS[name]:,} {name}: CPU seconds", cost.cpu_seconds)
        card.add("  peak GB", cost.gigabytes, most=CASES[name][1])
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
