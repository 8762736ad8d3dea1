import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.data.basis import Basis
from bayes_mlfi.inference.rates import labelled
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.verdict import Verdict


@pytest.fixture(scope="session")
def known_fit():
    """Makes a fit from chosen draws, each (draw, ...). By default it is of death alone."""

    def build(draws, findings=(), **keys):
        keys = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]} | keys
        spec = mlfi.Model(**keys)._spec
        cells = pd.DataFrame({"age": [50, 100], "region": pd.Categorical(["north", "south"])})
        basis = Basis.learn(spec, cells)
        groups = {"posterior": labelled(basis, {k: np.array([v], float) for k, v in draws.items()})}
        record = {"basis": basis.to_record(), "periods": [1, len(draws.get("factor", [[0]])[0])]}
        return mlfi.Fit(Posterior.build(spec, groups, verdict=Verdict(findings), record=record))

    return build


@pytest.fixture(scope="session")
def five():
    return {v: mlfi.published("sherris-wei-5", v) for v in ("static", "trend", "frailty")}
