"""The other family, on a synthetic population small enough to refit."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

import bayes_mlfi as mlfi
from bayes_mlfi.hidden.model import rates

pytestmark = pytest.mark.slow
QUICK = {"draws": 300, "tune": 300, "chains": 2, "progress": False}


@pytest.fixture(scope="module")
def model():
    return mlfi.model(
        "gourieroux-lu",
        noise="poisson",
        population={"ages": [75, 85], "cohorts": [1900, 1904], "last_year": 1983},
        knots={"onset": [75], "autonomous": []},
        priors={name: {"sd": 0.3} for name in ("onset", "autonomous", "in_care", "m")},
    )


@pytest.fixture(scope="module")
def table(model):
    cells = mlfi.published("gourieroux-lu", variant="markov").simulate(300)
    return cells.query("75 <= age < 85 and 1900 <= year - age <= 1904 and year <= 1983")


@pytest.fixture(scope="module")
def fits(model, table):
    return {v: model.replace(variant=v).fit(table, progress=False) for v in ("markov", "frailty")}


def test_the_marginal_likelihood_is_the_likelihood_averaged_over_the_prior(fits):
    found = mlfi.compare(fits, bayes_factor=True).set_index("model")
    for name, fit in fits.items():
        spec, cells = fit.model._spec, fit.goodness_of_fit(["year", "age"])
        draws = rates.draw_prior(spec, 40_000, np.random.default_rng(0))
        means = rates.cell_rates(spec, draws, cells)[0] * cells["exposure"].to_numpy()
        logs = poisson.logpmf(cells["observed"].to_numpy(), means).sum(axis=1)
        weights = np.exp(logs - logs.max())
        error = np.hypot(weights.std() / weights.mean() / 200, found.loc[name, "se_marginal"])
        assert error < 0.1
        expected = logsumexp(logs) - np.log(len(logs))
        assert found.loc[name, "log_marginal"] == pytest.approx(expected, abs=4 * error)


def test_a_forecast_scores_the_last_years_deaths(fits):
    found = mlfi.compare(fits, forecast=2, progress=False)
    assert "before 1982, and scored on 10 cells" in found.attrs["notes"][0]
    # A Poisson count near 13 has an entropy of 2.7.
    assert (found["elpd"] / 10).between(-3.5, -2).all()


def test_it_is_calibrated(model, table):
    study = mlfi.calibrate(model, table, replications=20, max_age=85, **QUICK)
    assert study.passed
    assert {"sigma", "factor", "premium[ltc]"} <= set(study.ranks)
