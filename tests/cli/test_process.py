"""Whatever befalls a command, finished work is kept and the exit status is the documented one."""

import ctypes
import errno
import io
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import fitting as commands
from bayes_mlfi.cli import main
from bayes_mlfi.multistate import fitting
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.unchecked import checked_or_kept

PERSON = {"age": 65, "year": 2012, "female": 0}


class Failing(io.StringIO):
    def __init__(self, number):
        super().__init__()
        self.number = number

    def write(self, text):
        raise OSError(self.number, os.strerror(self.number))


@pytest.fixture(scope="module")
def sampled():
    return []


@pytest.fixture
def fit(small_counts, sampled, tmp_path, monkeypatch):
    """Runs a `fit` too short to converge, which warns. It samples only the first time."""

    def once(*arguments, sample=fitting._sample):
        sampled[:] = sampled or [sample(*arguments)]
        return sampled[0]

    monkeypatch.setattr(fitting, "_sample", once)
    monkeypatch.chdir(tmp_path)
    small_counts.to_csv("counts.csv", index=False)
    command = "fit sherris-wei-3 counts.csv --out fit.nc --draws 10 --tune 20 --chains 2"
    return lambda: main(command.split())


def files():
    return sorted(path.name for path in Path().iterdir() if path.name != "counts.csv")


@pytest.mark.parametrize(
    ("streams", "number", "status"),
    [
        (["stdout", "stderr"], errno.EPIPE, 3),
        (["stderr"], errno.ENOSPC, 3),
        (["stdout"], errno.ENOSPC, 1),
    ],
)
def test_a_fit_is_saved_whatever_becomes_of_its_streams(fit, monkeypatch, streams, number, status):
    for name in streams:
        monkeypatch.setattr(sys, name, Failing(number))
    assert fit() == status
    assert len(mlfi.load("fit.nc").summary())


def test_a_real_pipe_that_closes_changes_no_status():
    read, write = os.pipe()
    os.close(read)
    command = [sys.executable, "-m", "bayes_mlfi", "models"]
    assert subprocess.run(command, stdout=write, stderr=write, check=False).returncode == 0
    os.close(write)


@pytest.mark.filterwarnings("always:The fit could not be checked")
def test_a_check_that_fails_to_run_leaves_the_same_draws(fit, small_counts, monkeypatch):
    fit()
    expected = mlfi.load("fit.nc").project(**PERSON).expectancy()

    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(fitting, "totals_of", exhausted)
    assert fit() == 3
    kept = mlfi.load("fit.nc")
    found = kept.project(**PERSON).expectancy()
    assert found.draws.equals(expected.draws)
    assert "checks did not finish" in " ".join(found.notes)
    assert "MemoryError" in repr(kept.diagnose())
    with pytest.raises(mlfi.InputError, match="checks did not finish"):
        kept.goodness_of_fit()


def test_a_long_run_that_is_stopped_during_its_checks_leaves_its_draws(fit, monkeypatch, capsys):
    monkeypatch.setattr(commands, "WORTH_KEEPING", 0)
    fit()
    assert files() == ["fit.nc"]
    monkeypatch.setattr(fitting, "totals_of", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert fit() == 143
    _, spare = files()
    assert f"kept as {spare}" in capsys.readouterr().err
    assert mlfi.load(spare).summary().equals(mlfi.load("fit.nc").summary())


def test_a_rescued_fit_leaves_no_unchecked_copy(fit, monkeypatch, tmp_path, capsys):
    def refusing(self, path, save=mlfi.Fit.save):
        if path == "fit.nc":
            raise mlfi.InputError("Cannot write it.")
        save(self, path)

    monkeypatch.setattr(commands, "WORTH_KEEPING", 0)
    monkeypatch.setattr(mlfi.Fit, "save", refusing)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert fit() == 2
    (rescued,) = files()
    assert f"{rescued}." in capsys.readouterr().err
    assert len(mlfi.load(rescued).goodness_of_fit())


def test_sigterm_while_writing_leaves_no_scratch_file(fit, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    assert (fit(), files()) == (143, [])


def test_a_full_disk_is_the_machines_failure(fit, monkeypatch, capsys):
    monkeypatch.setattr(os, "fsync", Failing(errno.ENOSPC).write)
    assert (fit(), files()) == (1, [])
    assert "No space left" in capsys.readouterr().err


@pytest.mark.parametrize("surfaces", [True, False])
def test_ctrl_c_that_a_callback_from_c_swallows_still_interrupts(monkeypatch, surfaces):
    def compiling(args):
        """Stands for LLVM, which calls back into Python."""
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
        if surfaces:
            raise RuntimeError("no compiled object yet")
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(commands, "models", compiling)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["models"]) == 130
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_a_spare_copy_that_cannot_be_made_costs_nothing(monkeypatch, tmp_path):
    def exhausted(record):
        raise MemoryError

    monkeypatch.setattr(commands, "WORTH_KEEPING", 0)
    with commands._draws_kept_beside(str(tmp_path / "fit.nc")):
        assert checked_or_kept(Record(), lambda: "the fit", exhausted) == "the fit"
