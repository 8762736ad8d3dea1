"""How long it takes, and how much memory, to turn large synthetic files into counts.

    python benchmarks/reading.py [stata] [visits] [dask] [--scale 0.1]

Each reading runs in a fresh process. Its time leaves out imports and the loading of compiled
kernels, and its memory is the whole process's peak. The exit status is 1 if a target is missed
or a count is wrong.
"""

import argparse
import io
import logging
import os
import sys
import tempfile
import warnings
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Cost, Scorecard, afresh, machine, peak_gigabytes, timed

from bayes_mlfi.families import read_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.hrs.writer import to_hrs

WAVES = 9

type Reading = tuple[np.ndarray, Cost]  # the deaths and person-years found, and what that cost


def synthetic_visits(rows: int, seed: int, first_id: int = 0) -> pd.DataFrame:
    """Two-yearly interviews in five states, dated in months and in order of person and time."""
    random = np.random.default_rng(seed)
    shape = (rows // 5 + 100, WAVES)  # people make over five visits on average
    month = 24 * np.arange(WAVES) + random.integers(0, 12, shape)
    ill = np.logical_or.accumulate(random.random(shape) < 0.1, axis=1)
    state = ill + 2 * (random.random(shape) < 0.15)
    last = random.integers(1, WAVES + 3, (shape[0], 1))
    state[np.arange(WAVES) == last] = 4
    person, wave = (where[:rows] for where in np.nonzero(np.arange(WAVES) <= last))
    when = 1998 + (month[person, wave] + 0.5 * (state[person, wave] == 4)) / 12
    return pd.DataFrame(
        {
            "id": first_id + person,
            "time": when,
            "age": when - 1910 - random.integers(0, 480, shape[0])[person] / 12,
            "state": pd.array(["H", "M", "D", "MD", "Dead"], dtype="str").take(state[person, wave]),
            "female": random.integers(0, 2, shape[0])[person],
        }
    )


def true_totals(visits: pd.DataFrame) -> np.ndarray:
    """Deaths and person-years, without the code that is being measured."""
    times = visits.groupby("id")["time"]
    return np.array([(visits["state"] == "Dead").sum(), (times.max() - times.min()).sum()])


def read(source: Path) -> Reading:
    """Reduce a file or a folder to the counts of the five-state model."""
    spec = read_spec("sherris-wei-5")
    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        read_dataset(spec, [synthetic_visits(60_000, seed=0).iloc[::-1]])
        table, cost = timed(lambda: read_dataset(spec, [source]).summary.table)
    return table.loc[table["to"] == "Dead", ["events", "exposure"]].sum().to_numpy(), cost


def read_on_cluster(folder: Path) -> Reading:
    """Reduce a folder on two Dask workers of 2 GB. The memory is the higher of their peaks."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=logging.ERROR, **options
        ) as it,
        Client(it) as client,
    ):
        workers = client.run(os.getpid)
        totals, cost = read(folder)
        if client.run(os.getpid) != workers:
            raise RuntimeError("A worker ran out of memory and was restarted.")
        peak = max(client.run(peak_gigabytes).values())
    return totals, replace(cost, gigabytes=peak)


def score(
    card: Scorecard,
    name: str,
    reading: Reading,
    truth: np.ndarray,
    seconds: float | None = None,
    gigabytes: float | None = None,
) -> None:
    """Set a reading's cost beside its targets, and its totals beside the true ones."""
    totals, cost = reading
    card.add(f"{name}: seconds", cost.seconds, most=seconds)
    card.add("  peak GB", cost.gigabytes, most=gigabytes)
    card.add("  relative error of the totals", np.abs(totals / truth - 1).max(), most=1e-9)


def write_survey(path: Path, people: int, columns: int) -> np.ndarray:
    """A Stata file in RAND's layout, padded with columns of four bytes as the real one is."""
    visits = synthetic_visits(8 * people, seed=1).query(f"id < {people}")
    wide = to_hrs(visits)
    padding = np.ones((people, columns - wide.shape[1]), dtype=np.float32)
    others = pd.DataFrame(
        padding, columns=[f"other{at}" for at in range(padding.shape[1])], copy=False
    )
    pd.concat([wide, others], axis=1).to_stata(path, write_index=False, version=118)
    return true_totals(visits)


def stata(card: Scorecard, folder: Path, scale: float) -> None:
    """Time a file as wide as the RAND HRS."""
    people, path = round(45_000 * scale), folder / "survey.dta"
    truth = afresh(write_survey, path, people, 15_000)
    name = f"Stata, {people:,} x 15,000 ({path.stat().st_size / 1e9:.1f} GB)"
    score(card, name, afresh(read, path), truth, 30, 1.5)


def visits(card: Scorecard, folder: Path, scale: float) -> None:
    """Time a million visits, then ten million."""
    small = round(1_000_000 * scale)
    limits = {}
    for rows in (small, 10 * small):
        table = synthetic_visits(rows, seed=2)
        truth = true_totals(table)
        table.to_parquet(folder / "sorted.parquet")
        table.sample(frac=1, random_state=3).to_parquet(folder / "shuffled.parquet", index=False)
        names = ["sorted.parquet", "shuffled.parquet"]
        if rows == small:
            table.to_csv(folder / "sorted.csv", index=False)
            names.append("sorted.csv")
        del table
        for name in names:
            totals, cost = afresh(read, folder / name)
            score(
                card,
                f"Visits, {rows:,} rows, {name}",
                (totals, cost),
                truth,
                *limits.get(name, [3]),
            )
            limits[name] = (12 * cost.seconds, 12 * cost.gigabytes)


def write_folder(folder: Path, rows: int) -> np.ndarray:
    """Write 25 times so many visits, with each person's rows spread over two files."""
    truth = np.zeros(2)
    for part in range(25):
        table = synthetic_visits(rows, seed=part, first_id=part * rows)
        truth += true_totals(table)
        for is_late, half in table.groupby(table["time"] >= 2004):
            half.to_parquet(
                folder / f"{'late' if is_late else 'early'}-{part}.parquet", index=False
            )
    return truth


def dask(card: Scorecard, folder: Path, scale: float) -> None:
    """Time fifty million visits."""
    rows = round(2_000_000 * scale)
    truth = write_folder(folder, rows)
    name = f"Dask, {25 * rows:,} rows, 2 workers"
    score(card, name, afresh(read_on_cluster, folder), truth, gigabytes=2)


def main() -> int:
    """Run the chosen parts."""
    parts = {part.__name__: part for part in (stata, visits, dask)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=parts, help="all of them by default")
    parser.add_argument("--scale", type=float, default=1, help="share of the full number of rows")
    given = parser.parse_args()
    print(f"{machine()}, pandas {pd.__version__}")
    card = Scorecard()
    for name in given.parts or parts:
        with tempfile.TemporaryDirectory(prefix="bayes-mlfi-") as folder:
            parts[name](card, Path(folder), given.scale)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
