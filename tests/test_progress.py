import io
import re
import time

import pytest

from bayes_mlfi import progress


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv(progress.SWITCH)
    for name, seconds in (("_PATIENCE", 0.02), ("_TICK", 0.005)):
        monkeypatch.setattr(progress, name, seconds)
    monkeypatch.setattr(progress._Log, "patience", 0.02)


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


def test_short_work_and_unwanted_progress_are_silent(monkeypatch):
    log = stderr(monkeypatch)
    with progress.shown(False), progress.shown(True), progress.stage("Hidden"):
        time.sleep(0.1)
    monkeypatch.setenv(progress.SWITCH, "0")
    with progress.stage("Switched off"):
        time.sleep(0.1)
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "_PATIENCE", 60)
    assert list(progress.each("Short", "abc")) == ["a", "b", "c"]
    assert not log.getvalue()


def test_a_closed_stderr_does_not_stop_the_work(monkeypatch):
    log = stderr(monkeypatch)
    with progress.stage("Sampling"):
        assert heard(log, "Sampling")
        log.close()
