"""Marginal likelihoods against quadrature, with the default priors written out by hand."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, nbinom, norm, poisson

import bayes_mlfi as mlfi

LEVEL, STEP = np.linspace(-6, 0, 1201, retstep=True)
PRIOR = norm.logpdf(LEVEL, -3, 2.5) + np.log(STEP)


def rows(*fits, **options):
    named = {str(i): fit for i, fit in enumerate(fits)}
    table = mlfi.compare(named, bayes_factor=True, **options).sort_values("model")
    return list(table.itertuples())


def agrees(row, expected):
    assert row.se_marginal < 0.03
    return abs(row.log_marginal - expected) < 4 * row.se_marginal


def by_level(table, levels=LEVEL):
    means = np.exp(levels)[:, None] * table["exposure"].to_numpy()
    return poisson.logpmf(table["events"].to_numpy(), means).sum(axis=1)


def test_each_variant_matches_quadrature(mortality, deaths):
    # A jump that the trend's prior cannot explain, so that the loading has two modes.
    two = deaths[deaths["year"] < 2002].assign(events=[5, 14, 9, 25, 58, 41])
    model = mortality.replace(priors={"loading": {"sd": 0.5}})
    fits = [
        model.replace(variant=variant).fit(two, progress=False)
        for variant in ("static", "trend", "frailty")
    ]
    static, trend, frailty = rows(*fits)

    # Given the loading, the two periods' levels are jointly normal.
    levels, step = np.linspace(-5, -1.5, 351, retstep=True)
    first, second = (by_level(own, levels) for _, own in two.groupby("year"))
    grid = np.dstack(np.meshgrid(levels, levels, indexing="ij"))

    def given(loading):
        covariance = 2.5**2 + 0.05**2 * np.outer([-0.5, 0.5], [-0.5, 0.5])
        covariance += loading**2 * np.array([[1, 1], [1, 2]])
        prior = multivariate_normal([-3, -3], covariance).logpdf(grid)
        return logsumexp(prior + first[:, None] + second) + 2 * np.log(step)

    loadings, width = np.linspace(-3, 3, 61, retstep=True)
    whole = logsumexp([given(x) + norm.logpdf(x, 0, 0.5) for x in loadings]) + np.log(width)
    flat = logsumexp(PRIOR + by_level(two))
    assert agrees(static, flat)
    assert agrees(trend, given(0))
    assert agrees(frailty, whole)
    assert static.two_log_bf == 0
    assert frailty.two_log_bf == pytest.approx(2 * (whole - flat), abs=4 * frailty.se_bf)


def of_lifetimes(lives):
    years = (lives["stop"] - lives["start"]).sum()
    return logsumexp(PRIOR + lives["died"].sum() * LEVEL - years * np.exp(LEVEL))


def test_histories_have_their_own_density_whatever_the_cells(history_fits, visits, lives):
    plain, _ = rows(*history_fits.values(), data=visits)
    assert agrees(plain, of_lifetimes(lives))


@pytest.mark.slow
def test_the_panel_likelihood_matches_quadrature(mortality, visits, lives):
    fit = mortality.replace(likelihood="panel").fit(visits, progress=False)
    assert agrees(rows(fit, fit, data=visits)[0], of_lifetimes(lives))


@pytest.mark.slow
def test_the_negative_binomial_matches_quadrature(mortality, deaths, static_fit):
    fit = mortality.replace(noise="negative-binomial").fit(deaths, progress=False)
    logs, step = np.linspace(-7, 2, 181, retstep=True)
    size = np.exp(-2 * logs)[:, None, None]
    means = np.exp(LEVEL)[:, None] * deaths["exposure"].to_numpy()
    joint = nbinom.logpmf(deaths["events"].to_numpy(), size, size / (size + means)).sum(axis=2)
    expected = logsumexp(joint + PRIOR + norm.logpdf(logs, -2.3, 1)[:, None]) + np.log(step)
    assert agrees(rows(fit, static_fit)[0], expected)


def test_too_few_draws_are_refused(mortality, deaths, static_fit):
    short = mortality.fit(deaths, draws=50, chains=2, progress=False)
    with pytest.raises(mlfi.InputError, match="short has 100 draws"):
        mlfi.compare({"short": short, "long": static_fit}, bayes_factor=True)


def test_a_pseudo_likelihood_has_no_bayes_factor(mortality, visits):
    weighted = visits.assign(weight=1 + visits["smoker"])
    fit = mortality.replace(likelihood="exact").fit(weighted, draws=100, tune=100, progress=False)
    with pytest.raises(mlfi.InputError, match="survey weights"):
        rows(fit, fit)
    assert "pseudo-posterior" in " ".join(mlfi.compare({"a": fit, "b": fit}).attrs["notes"])
