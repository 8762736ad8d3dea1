"""A cache that is full, cut short or stale costs a compilation, and nothing else."""

import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest

from bayes_mlfi.compiled import cache

KERNELS = """
from bayes_mlfi.compiled.kernels import kernel
from toy import constants
from toy.constants import STEP

@kernel
def inner(): return STEP + constants.OTHER

@kernel
def outer(): return inner()
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives a toy kernel's result as a new process would, and whether it came from disk."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "kernels.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(step=1, other=0):
        (tmp_path / "toy" / "constants.py").write_text(f"STEP, OTHER = {step}, {other}")
        importlib.invalidate_caches()
        outer = importlib.import_module("toy.kernels").outer
        found = outer(), bool(outer.stats.cache_hits)
        del sys.modules["toy"], sys.modules["toy.kernels"], sys.modules["toy.constants"]
        return found

    assert run() == (1, False)
    return run


def test_a_constant_from_another_module_renews_a_kernel_and_its_callers(run):
    assert [run(), run(step=2), run(2, other=5), run(2, 5)] == [
        (1, True),
        (2, False),
        (7, False),
        (7, True),
    ]


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:900], lambda old: old[::-1]])
def test_a_damaged_file_is_compiled_again(run, tmp_path, damage):
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(1, False), (1, True)]


def test_a_full_disk_stops_nothing_and_never_lets_older_code_run(run, tmp_path, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [run(step=2), run(step=2)] == [(2, False), (2, False)]
    assert not list(tmp_path.rglob("*.partial"))


def test_another_librarys_functions_can_be_given_the_same_cache():
    def function():
        return 1

    with cache.safely_cached():
        inside = numba.njit(cache=True)(function)
    assert isinstance(inside._cache, cache.SafeCache)
    assert not isinstance(numba.njit(cache=True)(function)._cache, cache.SafeCache)
