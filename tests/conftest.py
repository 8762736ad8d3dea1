import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import bayes_mlfi as mlfi
from bayes_mlfi.sampling import nuts

os.environ["BAYES_MLFI_PROGRESS"] = "0"  # or what a test hears would depend on the machine's speed

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--other-draws",
        type=int,
        default=0,
        metavar="N",
        help="give the samplers other random numbers, as another processor's rounding would",
    )


@pytest.fixture(scope="session", autouse=True)
def other_draws(request):
    """NUTS gets another stream for each N, and steering starts from its draws. Data stay the same."""
    shift, sample = 1000 * request.config.getoption("--other-draws"), nuts.sample

    def shifted(density, start, sampling, *arguments, **options):
        other = replace(sampling, seed=(sampling.seed + shift) % 2**63)
        return sample(density, start, other, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        if shift:
            patch.setattr(nuts, "sample", shifted)
        yield


@pytest.fixture
def undrawn(monkeypatch):
    """A report's figures are built and not rendered, which would take most of its time."""
    monkeypatch.setattr("bayes_mlfi.report.layout._image", lambda figure: "")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BAYES_MLFI_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set BAYES_MLFI_TEST_DATA to the folder of real data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def prior_of():
    """Draws (draw, ...) from a predictor's prior."""
    from bayes_mlfi.multistate.prior import draw_prior

    def drawn(predictor, draws, seed=0):
        terms = draw_prior(predictor, draws, np.random.default_rng(seed))
        return {name: values.to_numpy()[0] for name, values in terms.items()}

    return drawn


DENMARK = {
    "states": ["Well", "Diabetes", "Dead"],
    "transitions": ["Well -> Diabetes", "Well -> Dead", "Diabetes -> Dead"],
    "formula": "age + female",
    "time": {"origin": 1996, "step": 1},
    "groups": {"disabled": ["Diabetes"]},
}


@pytest.fixture(scope="session")
def denmark_model():
    return mlfi.Model(**DENMARK)


@pytest.fixture(scope="session")
def denmark_fits(real_data, denmark_model):
    """The three variants with Poisson noise, by name."""
    path = real_data / "denmark_diabetes.csv"
    return {
        variant: denmark_model.replace(variant=variant).fit(path, progress=False)
        for variant in ("static", "trend", "frailty")
    }


@pytest.fixture(scope="session")
def small_truth():
    """Coefficients of `sherris-wei-3`, in its order of transitions, made up for the tests."""
    return {
        "intercept": np.array([-8.7, -10.4, 0.2, -6.5]),
        "age": np.array([0.07, 0.098, -0.03, 0.06]),
        "female": np.array([0.26, -0.45, 0.0, -0.37]),
        "trend": np.array([-0.03, -0.05, -0.04, -0.02]),
        "loading": np.array([0.05, -0.08, 0.2, 0.03]),
        "factor": np.array([0.1, -0.8, 0.3, 0.1, 1.4, -0.2, 2.3, 0.4]),
    }


@pytest.fixture(scope="session")
def small_counts(small_truth):
    """Synthetic counts, drawn straight from the model's equation."""
    s, female, age, period = np.indices((4, 2, 30, 8)).reshape(4, -1)
    age, t = age + 60, small_truth
    log_rate = t["intercept"][s] + t["age"][s] * age + t["female"][s] * female
    log_rate += t["trend"][s] * (period + 1) + t["loading"][s] * t["factor"][period]
    exposure = np.where(s < 2, 600.0, 120.0)
    return pd.DataFrame(
        {
            "from": np.array(["H", "H", "D", "D"])[s],
            "to": np.array(["D", "Dead", "H", "Dead"])[s],
            "age": age,
            "year": 1998 + 2 * period,
            "female": female,
            "events": np.random.default_rng(1).poisson(exposure * np.exp(log_rate)),
            "exposure": exposure,
            "synthetic": 1,
        }
    )


@pytest.fixture(scope="session")
def small_fit(small_counts):
    """The frailty variant of `sherris-wei-3`."""
    return mlfi.model("sherris-wei-3").fit(small_counts, progress=False)


@pytest.fixture(scope="session")
def panel_data():
    """A synthetic survey, from the published trend estimates of `sherris-wei-3`."""
    return mlfi.published("sherris-wei-3", variant="trend").simulate(2500, seed=1, waves=5)


@pytest.fixture(scope="session")
def panel_fit(panel_data):
    model = mlfi.model("sherris-wei-3", variant="trend", likelihood="panel")
    return model.fit(panel_data, draws=500, method="shortcut", progress=False)
