"""The factors' coordinates hold exactly their prior, with any number of factors."""

from dataclasses import replace

import numpy as np
import pytest
from bayes_mlfi.multistate.factor.kernels import factors_at, pull_back
from scipy.special import logsumexp
from scipy.stats import ks_2samp, multivariate_t

from bayes_mlfi.multistate.factor.coordinates import FactorSpace
from bayes_mlfi.multistate.factor.process import Factor, shifts
from bayes_mlfi.multistate.symmetries import sign_free


def space_of(count, periods=5, scale_sd=0.2, events=(30, 5, 80)):
    shares = np.arange(1.0, periods + 1) / (periods * (periods + 1) / 2)
    elapsed = np.arange(periods) - shares @ np.arange(periods)
    factor = Factor(count, np.array([0.2, 0.3, 0.2]), scale_sd, shares, elapsed)
    return FactorSpace(factor, np.array(events), np.diag([2.0, 1.0, 3.0]))


@pytest.mark.parametrize(("count", "periods"), [(1, 1), (1, 2), (1, 3), (2, 4), (3, 7)])
def test_the_gradient_is_that_of_differences(count, periods):
    space, rng = space_of(count, periods, events=(3e4, 50, 0)), np.random.default_rng(0)
    point, slopes = space.start(rng), rng.normal(size=(3, 2 + periods))

    def value(point):
        at = factors_at(point, space.arrays)
        return at.log_prior + (at.shifts * slopes).sum()

    gradient = np.full(space.size, np.nan)
    pull_back(point, space.arrays, factors_at(point, space.arrays), slopes, gradient)
    expected = [(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(space.size)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("count", "scale_sd"), [(1, 0.2), (2, None), (3, 0.2)])
def test_the_density_integrates_to_one_and_gives_the_priors_rates(count, scale_sd):
    space, rng = space_of(count, scale_sd=scale_sd), np.random.default_rng(0)
    prior = space.factor.draw_prior(20_000, rng)
    rough = replace(space, squeezed=False).points(prior)
    variances = 1.2 * np.where(space.mirror < 0, (rough**2).mean(axis=0), rough.var(axis=0))
    proposal = multivariate_t(rough.mean(axis=0) * (space.mirror > 0), np.diag(variances), df=12)
    points = proposal.rvs(200_000, random_state=rng)
    terms = replace(space, squeezed=count == 1).terms(points)
    ratios = terms["log_prior"] - proposal.logpdf(points)
    weights = np.exp(ratios - logsumexp(ratios))
    error = np.sqrt((weights**2).sum())
    assert error < 0.04
    assert abs(logsumexp(ratios) - np.log(len(ratios))) < 4 * error
    picked = rng.choice(len(weights), 500, p=weights)
    for name in ("|loading|", "loading*factor"):  # anchors and others alike
        drawn, known = sign_free(terms)[name][picked], sign_free(prior)[name]
        assert ks_2samp(drawn, known).pvalue.min() > 1e-3


@pytest.mark.parametrize("count", [1, 2, 3])
def test_draws_go_to_points_and_back_with_the_same_rates(count):
    space = replace(space_of(count), squeezed=False)
    draws, periods = space.factor.draw_prior(20, np.random.default_rng(0)), np.arange(1, 6)
    points = space.points(draws)
    for image in (points, points * space.mirror):
        again = space.terms(image)
        np.testing.assert_allclose(shifts(again, periods), shifts(draws, periods), atol=1e-10)
        np.testing.assert_allclose(again["loading_scale"], draws["loading_scale"])
