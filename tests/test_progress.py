import io
import re
import signal
import time
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_mlfi import progress
from bayes_mlfi.compiled import kernels as compiled
from bayes_mlfi.compiled import progress as compile_progress
from bayes_mlfi.tables import read_table, write_table


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv(progress.SWITCH)
    for name, seconds in (("_DELAY", 0.02), ("_TICK", 0.005)):
        monkeypatch.setattr(progress, name, seconds)
    monkeypatch.setattr(progress._Log, "delay", 0.02)


def heard(stream, text):
    deadline = time.monotonic() + 20
    while text not in stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.005)
    return text in stream.getvalue()


def stderr(monkeypatch, terminal=False):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    return stream


def test_a_log_gets_plain_lines_for_the_innermost_stage(monkeypatch):
    log = stderr(monkeypatch)
    with progress.stage("Fitting"), progress.stage("Sampling", 10, done=4):
        assert heard(log, "Sampling: 40%")
    assert re.search(r"Sampling: done in \d+ s\n", log.getvalue())
    assert not re.search(r"[\r\x1b]", log.getvalue())


def test_a_terminal_gets_a_bar_and_its_cursor_back_after_an_error(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    terminal = stderr(monkeypatch, terminal=True)

    def work():
        with progress.stage("Weighting [x]", 2, done=1):
            assert heard(terminal, "Weighting [x]")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    said = terminal.getvalue()
    assert said.rindex("\x1b[?25h") > said.rindex("50%")


def test_the_time_left_follows_the_pace_since_the_first_part(monkeypatch):
    one = progress.Stage("Sampling", 100)
    for now, done in ((500, 10), (520, 50)):  # 40 parts in 20 s
        monkeypatch.setattr(progress, "monotonic", lambda now=now: now)
        one.reach(done)
    assert one.status == "50%, about 25 s left"


@pytest.fixture
def ended(monkeypatch):
    """The stages, as they close."""
    stages = []
    monkeypatch.setattr(progress._board, "open", lambda _: None)
    monkeypatch.setattr(progress._board, "close", lambda one, _: stages.append(one))
    return stages


WRITERS = {
    "txt": partial(pd.DataFrame.to_csv, sep=" ", index=False),
    "por": pyreadstat.write_por,
    "zsav": partial(pyreadstat.write_sav, compress=True),
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "sav", "sas7bdat", "xpt", *WRITERS])
def test_reading_a_file_counts_its_way_through_it(suffix, ended, tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_mlfi.tables.delimited._BLOCK", 2**16)
    table = pd.DataFrame(np.random.default_rng(0).random((20_000, 4))).add_prefix("X")
    WRITERS.get(suffix, write_table)(table, path := tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(read_table(path), table, rtol=1e-9)
    last = [one for one in ended if one.title == f"Reading {path}"][-1]
    assert path.stat().st_size > 8 * 2**16
    assert last.done == pytest.approx(last.total, rel=0.25)  # a header may be read twice


def test_ctrl_c_in_a_stata_file_is_not_taken_for_damage(tmp_path, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    pd.DataFrame({"id": range(50)}).to_stata(tmp_path / "a.dta")

    def press(*_):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(progress.Stage, "advance", press)
    with pytest.raises(KeyboardInterrupt):
        read_table(tmp_path / "a.dta")


def test_compiling_moves_on_with_each_kernel_that_is_called(ended, monkeypatch):
    shares, reach = [], progress.Stage.reach
    monkeypatch.setattr(
        progress.Stage, "reach", lambda one, done: (reach(one, done), shares.append(one.share))
    )
    names = {"__name__": "bayes_mlfi.example"}
    exec("def a(x): return x + 1\ndef b(x): return 2 * x\ndef c(x): return a(x) + b(x)", names)
    names |= {name: compiled.kernel(names[name]) for name in "abc"}
    assert names["c"](1) == 4
    assert [one.title for one in ended] == [compile_progress._COMPILING]
    assert 0 < shares[0] < shares[1] < shares[2] < 1


def test_short_work_and_unwanted_progress_are_silent(monkeypatch):
    log = stderr(monkeypatch)
    with progress.shown(False), progress.shown(True), progress.stage("Hidden"):
        time.sleep(0.1)
    monkeypatch.setenv(progress.SWITCH, "0")
    with progress.stage("Switched off"):
        time.sleep(0.1)
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "_DELAY", 60)
    assert list(progress.each("Short", "abc")) == ["a", "b", "c"]
    assert not log.getvalue()


def test_a_closed_stderr_does_not_stop_the_work(monkeypatch):
    log = stderr(monkeypatch)
    with progress.stage("Sampling"):
        assert heard(log, "Sampling")
        log.close()
