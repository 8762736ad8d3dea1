import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.posterior.verdict import Verdict


@pytest.fixture(scope="session")
def known_fit():
    """Makes a fit from chosen draws, each (draw, ...). By default it is of death alone."""

    def build(draws, findings=(), **keys):
        keys = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]} | keys
        spec = mlfi.Model(**keys)._spec
        cells = pd.DataFrame({"age": [50, 100], "region": pd.Categorical(["north", "south"])})
        basis = DesignMatrix.learn(spec, cells)
        values, periods = (
            {k: np.array([v], float) for k, v in draws.items()},
            draws.get("factor", [[0]]),
        )
        record = Record(verdict=Verdict(findings))
        return mlfi.Fit(MultiStatePosterior.of(basis, values, record, periods=(1, len(periods[0]))))

    return build


@pytest.fixture(scope="session")
def five():
    return {v: mlfi.published("sherris-wei-5", v) for v in ("static", "trend", "frailty")}
