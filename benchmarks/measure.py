"""Running a command in a fresh process, and setting what it cost beside a target."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cost:
    """Wall time and peak memory, with what was printed."""

    seconds: float
    gigabytes: float
    stdout: str
    stopped: bool


def run(*command: object, cold: bool = False, limit: float = 86_400) -> Cost:
    """`cold` gives the command empty compile caches, and `limit` stops it after so many seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"NUMBA_CACHE_DIR": scratch, "PYTENSOR_FLAGS": f"base_compiledir={scratch}"}
        out, err = Path(scratch, "out"), Path(scratch, "err")
        with out.open("w") as stdout, err.open("w") as stderr:
            start = time.perf_counter()
            environment = os.environ | (caches if cold else {})
            process = subprocess.Popen(
                list(map(str, command)), stdout=stdout, stderr=stderr, env=environment
            )
            timer = threading.Timer(limit, process.kill)
            timer.start()
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            timer.cancel()
        if status and seconds < limit:
            raise SystemExit(f"{command} failed:\n{err.read_text()}")
        return Cost(seconds, usage.ru_maxrss * 1024 / 1e9, out.read_text(), seconds >= limit)


def mlfi(*arguments: object, cold: bool = False) -> Cost:
    """A whole ``bayes-mlfi`` command."""
    return run(sys.executable, "-m", "bayes_mlfi", *arguments, cold=cold)


class Scorecard:
    """Prints each figure as it comes, and remembers whether any target was missed."""

    def __init__(self) -> None:
        self.missed = False

    def add(
        self, name: str, value: float, *, most: float | None = None, least: float | None = None
    ) -> None:
        """One figure, with its bound if it has one."""
        miss = (most is not None and value > most) or (least is not None and value < least)
        bound = f"at most {most:g}" if most is not None else f"at least {least:g}" if least else ""
        print(f"{name:<62}{value:>10.4g}  {bound}{'  MISSED' * miss}", flush=True)
        self.missed |= miss
