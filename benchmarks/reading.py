"""How long it takes, and how much memory, to turn large synthetic files into counts.

    python benchmarks/reading.py [stata] [visits] [dask] [--scale 0.1]

Each reading runs in a fresh process. Its time leaves out imports and the loading of compiled
kernels, and its memory is the whole process's peak. The exit status is 1 if a target is missed
or a count is wrong.
"""

import argparse
import io
import logging
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import cores
from bayes_mlfi.data.dataset import read_dataset
from bayes_mlfi.data.hrs import to_hrs
from bayes_mlfi.spec.files import read_spec

WAVES = 9
GB = 1e9


@dataclass(frozen=True)
class Cost:
    """One reading, with the totals by which to check it."""

    seconds: float
    gigabytes: float
    deaths: float
    years: float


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


def peak_gigabytes() -> float:
    """This process's peak resident memory. Linux only."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / GB


def read(source: Path) -> Cost:
    """Reduce a file or a folder to the counts of the five-state model."""
    spec = read_spec("sherris-wei-5")
    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        read_dataset(spec, [synthetic_visits(60_000, seed=0).iloc[::-1]])
        started = time.perf_counter()
        table = read_dataset(spec, [source]).account.table
    seconds = time.perf_counter() - started
    dying = table[table["to"] == "Dead"]
    return Cost(seconds, peak_gigabytes(), dying["events"].sum(), dying["exposure"].sum())


def read_on_cluster(folder: Path) -> Cost:
    """The same on two workers of 2 GB. The memory is the peak of the hungrier one."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "2GB"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=logging.ERROR, **options
        ) as it,
        Client(it) as client,
    ):
        workers = client.run(os.getpid)
        cost = read(folder)
        if client.run(os.getpid) != workers:
            raise RuntimeError("A worker ran out of memory and was restarted.")
        peak = max(client.run(peak_gigabytes).values())
    return Cost(cost.seconds, peak, cost.deaths, cost.years)


def afresh(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, cost: Cost, truth: np.ndarray, seconds: float, gigabytes: float) -> bool:
    """Print one line, and say whether the counts are right and the targets met."""
    right = np.allclose([cost.deaths, cost.years], truth, rtol=1e-9, atol=0)
    met = cost.seconds <= seconds and cost.gigabytes <= gigabytes
    targets = [
        f"{limit:.3g} {unit}"
        for limit, unit in ((seconds, "s"), (gigabytes, "GB"))
        if limit < np.inf
    ]
    verdict = "WRONG COUNTS" if not right else "met" if met else "MISSED"
    print(
        f"{name:<52}{cost.seconds:7.2f} s{cost.gigabytes:6.2f} GB   {', '.join(targets)}: {verdict}",
        flush=True,
    )
    return right and met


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


def stata(folder: Path, scale: float) -> Iterator[bool]:
    """A file as wide as the RAND HRS."""
    people, path = round(45_000 * scale), folder / "survey.dta"
    truth = afresh(write_survey, path, people, 15_000)
    name = f"Stata, {people:,} x 15,000 ({path.stat().st_size / GB:.1f} GB)"
    yield report(name, afresh(read, path), truth, 30, 1.5)


def visits(folder: Path, scale: float) -> Iterator[bool]:
    """A million visits, then ten million."""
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
            cost = afresh(read, folder / name)
            yield report(
                f"Visits, {rows:,} rows, {name}", cost, truth, *limits.get(name, (3, np.inf))
            )
            limits[name] = (12 * cost.seconds, 12 * cost.gigabytes)


def dask(folder: Path, scale: float) -> Iterator[bool]:
    """Fifty million visits, with each person's rows spread over two files."""
    rows, truth = round(2_000_000 * scale), np.zeros(2)
    for part in range(25):
        table = synthetic_visits(rows, seed=part, first_id=part * rows)
        truth += true_totals(table)
        for is_late, half in table.groupby(table["time"] >= 2004):
            half.to_parquet(
                folder / f"{'late' if is_late else 'early'}-{part}.parquet", index=False
            )
    name = f"Dask, {25 * rows:,} rows, 2 workers"
    yield report(name, afresh(read_on_cluster, folder), truth, np.inf, 2)


def main() -> int:
    """Run the chosen parts."""
    parts = {part.__name__: part for part in (stata, visits, dask)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=parts, help="all of them by default")
    parser.add_argument("--scale", type=float, default=1, help="share of the full number of rows")
    given = parser.parse_args()
    print(f"{platform.platform()}, {cores()} cores, pandas {pd.__version__}")
    met = []
    for name in given.parts or parts:
        with tempfile.TemporaryDirectory(prefix="bayes-mlfi-") as folder:
            met += parts[name](Path(folder), given.scale)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
