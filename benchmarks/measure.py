"""How the benchmarks time a call or a command, and set what it cost beside a target."""

import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from bayes_mlfi.threads import cores

MAXRSS_PER_GB = 1e9 if sys.platform == "darwin" else 1e9 / 1024


@dataclass(frozen=True)
class Cost:
    """Wall time, CPU time and peak memory; for a command, also what it printed."""

    seconds: float
    cpu_seconds: float
    gigabytes: float
    stdout: str = ""
    stopped: bool = False


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would include the peak of the parent process
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MAXRSS_PER_GB


def timed[R](work: Callable[[], R]) -> tuple[R, Cost]:
    """The result of a call in this process, and its cost. The memory is the whole process's."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, Cost(time.perf_counter() - wall, time.process_time() - cpu, peak_gigabytes())


def afresh[R](function: Callable[..., R], *arguments: object) -> R:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run(
    *command: object, cold: bool = False, limit: float = 86_400, allow: tuple[int, ...] = ()
) -> Cost:
    """The cost of a command, which must exit with 0 or a status in `allow`.

    `cold` gives it empty compile caches, and `limit` stops it after so many seconds.
    """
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
        if os.waitstatus_to_exitcode(status) not in (0, *allow) and seconds < limit:
            raise SystemExit(f"{command} failed:\n{err.read_text()}")
        cpu, peak = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / MAXRSS_PER_GB
        return Cost(seconds, cpu, peak, out.read_text(), seconds >= limit)


def mlfi(*arguments: object, cold: bool = False, allow: tuple[int, ...] = ()) -> Cost:
    """A whole ``bayes-mlfi`` command."""
    return run(sys.executable, "-m", "bayes_mlfi", *arguments, cold=cold, allow=allow)


def machine() -> str:
    """What the figures are measured on."""
    return f"{platform.platform()}, {cores()} cores, Python {platform.python_version()}"


class Scorecard:
    """Prints each figure as it comes, and remembers whether any target was missed."""

    def __init__(self) -> None:
        self.missed = False

    def add(
        self, name: str, value: float, *, most: float | None = None, least: float | None = None
    ) -> None:
        """One figure, with its bound if it has one."""
        miss = not ((most is None or value <= most) and (least is None or value >= least))
        bound = f"at most {most:g}" if most is not None else f"at least {least:g}" if least else ""
        if miss:
            bound += "  MISSED"
        print(f"{name:<62}{value:>10.4g}  {bound}", flush=True)
        self.missed |= miss
