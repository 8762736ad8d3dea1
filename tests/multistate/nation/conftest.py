import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bayes_mlfi as mlfi


@pytest.fixture(scope="session")
def plain():
    """The simulator that shares no code with the package."""
    path = Path(__file__).parents[3] / "benchmarks" / "plain_nation.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


@pytest.fixture(scope="session")
def nation_data(plain):
    """Synthetic deaths and prevalence."""
    return plain.nation(plain.Truth(), np.random.default_rng(0))


@pytest.fixture(scope="session")
def nation_model():
    return mlfi.model("sherris-wei-3", variant="trend", time={"origin": 2000, "step": 1})
