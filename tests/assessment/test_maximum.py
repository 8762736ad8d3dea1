"""Li, Shao and Sherris's statistic, against maximum likelihood done by other means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import bayes_mlfi as mlfi


def compared(*fits, **options):
    named = {str(i): fit for i, fit in enumerate(fits)}
    return mlfi.compare(named, bayes_factor=True, **options).sort_values("model")


def test_it_is_the_likelihood_ratio_of_two_poisson_regressions(static_fit, trend_fit, deaths):
    columns = sm.add_constant(deaths[["year"]] - 2000)
    static, trend = (
        sm.GLM(deaths["events"], some, sm.families.Poisson(), exposure=deaths["exposure"]).fit().llf
        for some in (columns[["const"]], columns)
    )
    table = compared(static_fit, trend_fit)
    assert table["log_maximised"].tolist() == pytest.approx([static, trend], abs=1e-4)
    assert table["two_log_lr"].tolist() == pytest.approx([0, 2 * (trend - static)], abs=1e-4)


def test_histories_have_the_maximum_of_their_own_density(history_fits, visits, lives):
    lived = lives.assign(years=lives["stop"] - lives["start"])
    totals = lived[["died", "years"]].sum(), lived.groupby("smoker")[["died", "years"]].sum()
    expected = [np.sum(one["died"] * (np.log(one["died"] / one["years"]) - 1)) for one in totals]
    table = compared(*history_fits.values(), data=visits)
    assert table["log_maximised"].tolist() == pytest.approx(expected, abs=1e-4)


def test_the_factors_path_is_integrated_out_and_not_maximised(mortality):
    events = np.array([200, 310, 240, 390, 230, 300])
    counts = pd.DataFrame({"year": 2000 + np.arange(6), "events": events, "exposure": 5000.0})
    model = mortality.replace(variant="frailty", priors={"loading": {"sd": 0.5}})
    fit = model.fit(counts.assign(**{"from": "Alive", "to": "Dead"}), progress=False)

    path, width = np.linspace(-7, 7, 351, retstep=True)
    steps = norm.logpdf(path[:, None] - path) + np.log(width)

    def lost(point):
        """Minus the log-likelihood, by filtering the walk on a grid."""
        (level, trend, loading), so_far = point, norm.logpdf(path) + np.log(width)
        for period, count in enumerate(events):
            if period:
                so_far = logsumexp(steps + so_far, axis=1)
            so_far += poisson.logpmf(count, 5000 * np.exp(level + trend * period + loading * path))
        return -logsumexp(so_far)

    best = minimize(lost, [-3, 0.05, 0.35], method="Powell", options={"xtol": 1e-2, "ftol": 1e-5})
    assert compared(fit, fit)["log_maximised"].iloc[0] == pytest.approx(-best.fun, abs=0.02)
