"""Progress of long work: a bar in a terminal or a notebook, and plain lines in a log.

Wrap any work that may be long in a `stage`, or loop over `each`. Nothing shows for the first two
seconds, so short work stays silent. Stages nest, and the innermost that has lasted is the one shown.
"""

import html
import io
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from time import monotonic
from typing import Any, BinaryIO

SWITCH = "BAYES_MLFI_PROGRESS"  # in the environment: 0 turns all of this off
_DELAY = 2.0  # seconds before anything shows
_TICK = 0.2  # seconds between redraws
_UNWRITABLE = (OSError, ValueError)  # a closed or full stderr must not stop the work
_LOG_EVERY = 10.0  # seconds, or a fifth of the stage's age if that is longer


@dataclass(eq=False)
class Stage:
    """Some work, of which `done` parts in `total` are finished. Any thread may advance it."""

    title: str
    total: float | None = None
    done: float = 0
    began: float = field(default_factory=monotonic)
    _first: tuple[float, float] | None = None  # a time, and what was done by then

    def advance(self, parts: float = 1) -> None:
        """Count so many more parts as done."""
        with _count_lock:
            self.reach(self.done + parts)

    def reach(self, done: float) -> None:
        """Say how many parts are done in all."""
        if self._first is None and done > self.done:
            self._first = monotonic(), done  # the pace counts from here, after any compiling
        self.done = done

    def restart(self) -> None:
        """Count from nothing again, at a new pace."""
        self.done, self._first = 0, None

    @property
    def age(self) -> float:
        """The seconds since the stage began."""
        return monotonic() - self.began

    @property
    def share(self) -> float | None:
        """How much is done, from 0 to 1, if the total is known."""
        return min(self.done / self.total, 1.0) if self.total else None

    @property
    def status(self) -> str:
        """The progress in words: ``40%, about 12 s left``, or the time so far if no pace is known."""
        parts = [] if self.share is None else [f"{self.share:.0%}"]
        if self.total and self._first and self._first[1] < self.done < self.total:
            pace = (monotonic() - self._first[0]) / (self.done - self._first[1])
            return f"{parts[0]}, about {_duration(pace * (self.total - self.done))} left"
        return ", ".join([*parts, f"{_duration(self.age)} so far"])


@contextmanager
def stage(title: str, total: float | None = None, done: float = 0) -> Iterator[Stage]:
    """Show the work inside, under a `title` such as "Sampling". A `total` gives the time left."""
    one = Stage(title, total, done)
    if _board.silencers or os.environ.get(SWITCH) == "0":
        yield one
        return
    _board.open(one)
    finished = False
    try:
        yield one
        finished = True
    finally:
        _board.close(one, finished)


def each[T](title: str, items: Iterable[T], total: int | None = None) -> Iterator[T]:
    """The `items`, as a stage that each one advances. The `total` is by default their number."""
    with stage(title, len(items) if total is None and isinstance(items, Sized) else total) as one:
        for item in items:
            yield item
            one.advance()


@contextmanager
def watched(title: str, path: Path, buffer_size: int = 2**16) -> Iterator[tuple[BinaryIO, Stage]]:
    """Open a file, with a stage that each byte read from it advances."""

    class Counted(io.FileIO):
        def readinto(self, buffer: Any) -> int | None:
            count = super().readinto(buffer)
            one.advance(count or 0)
            return count

    with (
        stage(title, path.stat().st_size) as one,
        io.BufferedReader(Counted(path), buffer_size) as file,
    ):
        yield file, one


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Hide the stages that begin inside this block, in any thread, unless they are `wanted`."""
    if wanted:
        yield
        return
    with _count_lock:
        _board.silencers += 1
    try:
        yield
    finally:
        with _count_lock:
            _board.silencers -= 1


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class _Log:
    """Progress as occasional whole lines, for a stderr that is not a terminal."""

    delay = _DELAY  # seconds before an inner stage is shown

    def __init__(self) -> None:
        self._due: dict[Stage, float] = {}
        self._last = (0.0, 0.0)  # when the last line's stage began, and when it was written

    def draw(self, one: Stage) -> None:
        # An outer stage writes no line in the short gaps between the stages inside it.
        recent = one.began < self._last[0] and monotonic() < self._last[1] + _LOG_EVERY
        if one.age >= self._due.get(one, 0) and not recent:
            self._due[one] = one.age + max(_LOG_EVERY, one.age / 5)
            self._say(one, one.status)

    def finish(self, one: Stage) -> None:
        if self._due.pop(one, None):
            self._say(one, f"done in {_duration(one.age)}")

    def clear(self) -> None:
        pass

    def _say(self, one: Stage, status: str) -> None:
        self._last = one.began, monotonic()
        print(f"{one.title}: {status}", file=sys.stderr, flush=True)


class _Terminal:
    """Progress as one bar in a terminal, erased at the end. Warnings are printed above it."""

    delay = 2 * _TICK

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        title = TextColumn("{task.description}", markup=False)
        status = TextColumn("{task.fields[status]}")
        console = Console(stderr=True, soft_wrap=True)
        options: Any = {"auto_refresh": False, "transient": True, "redirect_stdout": False}
        self._bar = Progress(title, BarColumn(), status, console=console, **options)
        self._bar.start()

    def draw(self, one: Stage) -> None:
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        total = None if one.share is None else 1000
        done = int(1000 * (one.share or 0))
        self._bar.add_task(one.title, total=total, completed=done, status=one.status)

    def finish(self, one: Stage) -> None:
        pass

    def clear(self) -> None:
        self._bar.stop()


class _Notebook:
    """Progress as one bar in a notebook, in plain HTML, which needs no widgets."""

    delay = 2 * _TICK

    def __init__(self) -> None:
        self._display = import_module("IPython.display").display({}, raw=True, display_id=True)

    def draw(self, one: Stage) -> None:
        value = "" if one.share is None else f' value="{one.share:.3f}"'
        bar = f"{html.escape(one.title)} <progress{value}></progress> {one.status}"
        self._display.update({"text/html": bar, "text/plain": one.title}, raw=True)

    def finish(self, one: Stage) -> None:
        pass

    def clear(self) -> None:
        self._display.update({"text/plain": "", "text/html": ""}, raw=True)


def _screen() -> Any:
    """The display that suits stderr: a notebook's, a terminal's or a log's."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return _Notebook()
    return _Terminal() if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else _Log()


class _Board:
    """The open stages, and the thread that draws them while there are any."""

    def __init__(self) -> None:
        self.silencers = 0
        self._stages: list[Stage] = []
        self._lock = threading.RLock()
        self._screen: Any = None
        self._over = threading.Event()

    def open(self, one: Stage) -> None:
        with self._lock:
            if not self._stages:
                self._over = threading.Event()
                # In this context, so that a notebook knows which cell the bar belongs to.
                watch = (self._watch, self._over)
                threading.Thread(target=copy_context().run, args=watch, daemon=True).start()
            self._stages.append(one)

    def close(self, one: Stage, finished: bool) -> None:
        with self._lock, suppress(*_UNWRITABLE):
            self._stages.remove(one)
            screen = self._screen
            if not self._stages:
                self._over.set()
                self._screen = None
            if screen and finished:
                screen.finish(one)
            if screen and not self._stages:
                screen.clear()

    def _watch(self, over: threading.Event) -> None:
        over.wait(_DELAY - _TICK)
        while not over.wait(_TICK):
            with self._lock, suppress(*_UNWRITABLE):
                if not over.is_set():
                    self._screen = self._screen or _screen()
                    lasting = [one for one in self._stages if one.age >= self._screen.delay]
                    self._screen.draw((lasting or self._stages)[-1])


def _start_afresh() -> None:
    """Reset the stages in a forked process, which may inherit a held lock but not its thread."""
    global _board, _count_lock
    _board, _count_lock = _Board(), threading.Lock()


_board, _count_lock = _Board(), threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
