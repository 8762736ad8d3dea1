"""Is anything slower than in the first release? Each job runs under the two in turn.

    python benchmarks/beside_release.py [JOB ...] [--rounds 6] [--hmd DEATHS EXPOSURES]

A shared machine's speed drifts by more than most of these differences, so each figure is the median
of the rounds' ratios, after a round that fills the caches. The data are synthetic, but for the HMD's
files, which add the hidden-care fits. `panel.py` and `histories.py` compare their own fits. The exit
status is 1 if a job is slower, as a level one may be.
"""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import reading
from measure import ROOT, Scorecard, first_release, machine, mlfi, python_on, run

type Job = Callable[[list[str]], float]  # from the command that runs Python to the seconds taken

# Each version imports `projection` and `reading` from its own benchmarks.
TIMED = """
import time, warnings
import bayes_mlfi as mlfi
from projection import *
warnings.simplefilter("ignore")
fit = mlfi.published("sherris-wei-5")
{first}
start = time.perf_counter()
{work}
print(time.perf_counter() - start)
"""
# The first release fixed the loadings' prior. Stating it gives both versions the same posterior.
SAMPLING = """
import functools, bayes_mlfi, fitting
bayes_mlfi.model = functools.partial(bayes_mlfi.model, priors={{"loading": {{"sd": 0.1}}}})
bayes_mlfi.Model.fit = functools.partialmethod(bayes_mlfi.Model.fit, seed={seed})
found = fitting.sample("fast", {data!r})
print(1000 * found["seconds"] / found["ess"])
"""
HIDDEN = ("markov", "semi-markov", "frailty")
ONE = "fit.project(**MAN, draws={})"
BOOK = "fit.portfolio(policies, PRODUCT, year=2014, draws={})"


def command(*arguments: object) -> Job:
    """A whole ``bayes-mlfi`` command. A fit that does not converge stops the run: its time is void."""
    return lambda python: run(*python, "-m", "bayes_mlfi", *arguments).seconds


def call(first: str, work: str) -> Job:
    """Some `work` in a fresh process, without its imports and whatever comes `first`."""
    script = TIMED.format(first=first, work=work)
    return lambda python: float(run(*python, "-c", script).stdout.split()[-1])


def read(function: str, path: Path) -> Job:
    """The time that `reading.py` gives. The release's gives a cost alone, and ours the totals too."""
    script = f"from reading import *; r = {function}(Path({str(path)!r})); "
    script += "print((r[1] if isinstance(r, tuple) else r).seconds)"
    return lambda python: float(run(*python, "-c", script).stdout)


def survey(folder: Path, *options: object) -> Path:
    """35,000 people in five states."""
    data = folder / "survey.csv"
    mlfi("simulate", "sherris-wei-5", "--people", 35_000, *options, "--out", data)
    return data


def fit(folder: Path) -> Job:
    """The frailty fit of exact histories."""
    data = survey(folder, "--exact")
    return command("fit", "sherris-wei-5", data, "--likelihood", "exact", "--out", folder / "a.nc")


def sampling(folder: Path) -> Job:
    """That fit's seconds of sampling for each 1,000 of its least ESS, with a new seed in each round."""
    data, runs = survey(folder, "--exact"), Counter()

    def job(python: list[str]) -> float:
        runs[*python] += 1
        script = SAMPLING.format(data=str(data), seed=runs[*python])
        return float(run(*python, "-c", script).stdout.split()[-1])

    return job


def report(folder: Path) -> Job:
    """Of each version's own panel fit, since ours has more to show."""
    data = survey(folder, "--seed", 1)

    @cache
    def saved(*python: str) -> Path:
        path = Path(tempfile.mkdtemp(dir=folder), "panel.nc")
        command("fit", "sherris-wei-5", data, "--likelihood", "panel", "--out", path)(list(python))
        return path

    return lambda python: command("report", saved(*python), "--out", folder / "a.html")(python)


def hidden_care(variant: str, files: list[Path], folder: Path) -> Job:
    """The paper's model, for men."""
    return command("fit", "gourieroux-lu", *files, "--variant", variant, "--out", folder / "a.nc")


def price(folder: Path) -> Job:
    """Of a fit that the release saved, since it cannot open ours."""
    fit(folder)(first_release(folder))
    return command("price", folder / "a.nc", "--age", 65, "--year", 2012, "--set", "female=0")


def stata(folder: Path) -> Job:
    """A file as wide as the RAND HRS."""
    reading.write_survey(path := folder / "survey.dta", 45_000, 15_000)
    return read("read", path)


def visits(rows: int, folder: Path) -> Job:
    """A Parquet file in no order."""
    table = reading.synthetic_visits(rows, seed=2).sample(frac=1, random_state=3)
    table.to_parquet(path := folder / "visits.parquet", index=False)
    return read("read", path)


def dask(folder: Path) -> Job:
    """Fifty million visits, on two workers."""
    (parts := folder / "parts").mkdir()
    reading.write_folder(parts, 2_000_000)
    return read("read_on_cluster", parts)


def projection(_: Path) -> Job:
    """One profile priced, forty times over."""
    once = f"{ONE.format(4000)}.price(PRODUCT)"
    return call(once, f"for _ in range(40): {once}")


def lives(_: Path) -> Job:
    """Ten million of them."""
    first = f"life = {ONE.format(1000)}; life.simulate(10, PRODUCT)"
    return call(first, "life.simulate(10_000_000, PRODUCT)")


def portfolio(_: Path) -> Job:
    """100,000 new policies."""
    first = f"policies = synthetic_policies(100_000); {BOOK.format(2)}"
    return call(first, f"{BOOK.format(1000)}.summary()")


JOBS: dict[str, Callable[[Path], Job]] = {
    **{job.__name__: job for job in (fit, sampling, price, report, projection, lives, portfolio)},
    **{job.__name__: job for job in (stata, dask)},
    "1m-visits": partial(visits, 1_000_000),
    "10m-visits": partial(visits, 10_000_000),
}


def in_turn(job: Job, folder: Path, rounds: int) -> np.ndarray:
    """(version, round): our seconds and the release's. Each goes first in every other round."""
    pythons, seconds = (python_on(ROOT), first_release(folder)), np.empty((2, rounds + 1))
    for number, turn in np.ndindex(rounds + 1, 2):
        version = (number + turn) % 2
        seconds[version, number] = job(pythons[version])
    return seconds[:, 1:]


def main() -> int:
    """Compare the chosen jobs."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", choices=[*JOBS, *HIDDEN], help="all by default")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--hmd", nargs=2, type=Path, metavar=("DEATHS", "EXPOSURES"))
    args, card = parser.parse_args(), Scorecard()
    jobs = JOBS | {name: partial(hidden_care, name, args.hmd) for name in HIDDEN if args.hmd}
    if not jobs.keys() >= set(args.jobs):
        parser.error("The hidden-care fits need --hmd.")
    print(machine())
    for name in args.jobs or jobs:
        with tempfile.TemporaryDirectory() as scratch:
            ours, theirs = in_turn(jobs[name](Path(scratch)), Path(scratch), args.rounds)
        card.add(f"{name}: seconds" + " for 1,000 of ESS" * (name == "sampling"), np.median(ours))
        ratios = ours / theirs
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        card.add(f"  over the release's (from {spread})", np.median(ratios), most=1)
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
