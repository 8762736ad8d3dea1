import os
import subprocess
import sys

import pytest

FIT = """
import zlib
import bayes_mlfi as mlfi

name = {name!r}
data = mlfi.published(name).simulate({people})
fit = mlfi.model(name, **{keys!r}).fit(data, draws=50, tune=100, chains=2, seed=1, progress=False)
for name, draws in fit.idata["posterior"].items():
    print(name, zlib.crc32(draws.to_numpy().tobytes()))
"""
FEW_COHORTS = {
    "population": {"ages": [50, 75], "cohorts": [1900, 1910], "last_year": 1974},
    "knots": {"onset": [60], "autonomous": []},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "people", "keys"),
    [
        ("sherris-wei-5", 3000, {"likelihood": "midpoint"}),
        ("sherris-wei-3", 1000, {"likelihood": "panel"}),
        ("gourieroux-lu", 250_000, FEW_COHORTS),
    ],
)
def test_a_run_that_compiles_gives_the_same_draws_as_the_next(name, people, keys, tmp_path):
    command = [sys.executable, "-c", FIT.format(name=name, people=people, keys=keys)]
    cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (subprocess.check_output(command, env=cache, text=True) for _ in range(2))
    assert any(tmp_path.rglob("*.nbc"))
    assert "factor" in cold
    assert cold == warm
