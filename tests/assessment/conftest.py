import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi


@pytest.fixture(scope="session")
def mortality():
    """One transition and no covariates, so that every integral can be done on a grid."""
    return mlfi.Model(
        states=["Alive", "Dead"],
        transitions=["Alive -> Dead"],
        variant="static",
        time={"origin": 2000, "step": 1},
    )


@pytest.fixture(scope="session")
def deaths():
    """Made-up counts: three groups in each of four years."""
    return pd.DataFrame(
        {
            "from": "Alive",
            "to": "Dead",
            "year": np.repeat([2000, 2001, 2002, 2003], 3),
            "events": [12, 31, 18, 9, 22, 25, 14, 27, 16, 8, 30, 21],
            "exposure": np.tile([250.0, 600.0, 400.0], 4),
            "synthetic": 1,
        }
    )


@pytest.fixture(scope="session")
def static_fit(mortality, deaths):
    return mortality.fit(deaths, progress=False)


@pytest.fixture(scope="session")
def trend_fit(mortality, deaths):
    return mortality.replace(variant="trend").fit(deaths, progress=False)


@pytest.fixture(scope="session")
def lives():
    """Synthetic lifetimes, watched from some time in 2000 until 2004."""
    rng = np.random.default_rng(0)
    start = 2000 + rng.random(300)
    end = start + rng.exponential(8, 300)
    return pd.DataFrame(
        {
            "start": start,
            "stop": np.minimum(end, 2004),
            "died": end < 2004,
            "smoker": rng.integers(0, 2, 300),
        }
    )


@pytest.fixture(scope="session")
def visits(lives):
    first = lives.assign(time=lives["start"], state="Alive")
    last = lives.assign(time=lives["stop"], state=np.where(lives["died"], "Dead", "Alive"))
    return pd.concat([first, last]).reset_index(names="id")[["id", "time", "state", "smoker"]]


@pytest.fixture(scope="session")
def history_fits(mortality, visits):
    model = mortality.replace(likelihood="exact")
    return {
        formula: model.replace(formula=formula).fit(visits, progress=False)
        for formula in ("1", "smoker")
    }
