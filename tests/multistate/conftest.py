import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def plain():
    """A simulator of lives that shares no code with the package."""
    path = Path(__file__).parents[2] / "benchmarks" / "plain_histories.py"
    return SimpleNamespace(**runpy.run_path(str(path)))
