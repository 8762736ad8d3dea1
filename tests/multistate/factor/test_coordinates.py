"""The factors' coordinates hold exactly their prior, with any number of factors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp
from scipy.stats import ks_2samp, multivariate_t

from bayes_mlfi.multistate.factor.coordinates import FactorCoordinates
from bayes_mlfi.multistate.factor.process import Factor
from bayes_mlfi.sampling.program import at_draws
from bayes_mlfi.sampling.transforms import normal

SD = np.array([0.2, 0.3, 0.2])


class Case:
    """Standard normal steps (factor, period) and scores (transition, factor), in those coordinates."""

    def __init__(self, count, periods=5):
        shares = np.arange(1.0, periods + 1) / (periods * (periods + 1) / 2)
        factor = Factor(count, SD, None, shares, np.arange(periods) - shares @ np.arange(periods))
        signal = np.random.default_rng(0).normal(size=(3, periods))
        self.space = space = FactorCoordinates(factor, np.array([30.0, 5, 80]), signal)
        self.shapes, one = [(count, periods), (3, count)], pt.as_tensor(1.0)
        with pm.Model() as self.model:
            steps = normal("steps", pt.zeros(self.shapes[0]), one, *space.of_steps())
            normal(
                "scores", pt.zeros(self.shapes[1]), one, *space.of_scores(steps, pt.as_tensor(SD))
            )

    def prior(self, draws, rng):
        return [rng.standard_normal((draws, *shape)) for shape in self.shapes]

    def points(self, steps, scores):
        loadings, paths = self.space.anchored(scores * SD[:, None], steps.swapaxes(1, 2))
        values = paths.swapaxes(1, 2), loadings / SD[:, None]
        variables, transforms = self.model.free_RVs, self.model.rvs_to_transforms
        forward = [transforms[one].forward(one, *one.owner.inputs) for one in variables]
        return np.hstack(at_draws(forward, dict(zip(variables, values, strict=True))))

    def at(self, points):
        """The log density, the steps and the scores."""
        graphs = [self.model.logp(), *self.model.replace_rvs_by_values(self.model.free_RVs)]
        parts = np.split(points, self.space.sizes[:1], axis=1)
        return at_draws(graphs, dict(zip(self.model.value_vars, parts, strict=True)))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_density_integrates_to_one_and_gives_the_priors_rates(count):
    case, rng = Case(count), np.random.default_rng(0)
    steps, scores = case.prior(5000, rng)
    rough, mirror = case.points(steps, scores), case.space.mirror
    variances = 1.1 * np.where(mirror < 0, (rough**2).mean(axis=0), rough.var(axis=0))
    proposal = multivariate_t(rough.mean(axis=0) * (mirror > 0), np.diag(variances), df=20)
    points = proposal.rvs(40_000, random_state=rng)
    density, their_steps, their_scores = case.at(points)
    ratios = density - proposal.logpdf(points)
    weights = np.exp(ratios - logsumexp(ratios))
    error = np.sqrt((weights**2).sum())
    assert error < 0.04
    assert abs(logsumexp(ratios) - np.log(len(ratios))) < 4 * error
    picked = rng.choice(len(weights), 300, p=weights)
    for drawn, known in (  # anchors and others alike
        (np.linalg.norm(their_scores, axis=-1), np.linalg.norm(scores, axis=-1)),
        ((their_scores @ their_steps).sum(axis=-1), (scores @ steps).sum(axis=-1)),
    ):
        assert ks_2samp(drawn[picked], known).pvalue.min() > 1e-4


@pytest.mark.parametrize(("count", "periods"), [(1, 1), (1, 2), (1, 5), (2, 4), (3, 7)])
def test_draws_go_to_points_and_back_with_the_same_rates(count, periods):
    case = Case(count, periods)
    steps, scores = case.prior(20, np.random.default_rng(0))
    points = case.points(steps, scores)
    for image in (points, points * case.space.mirror):
        _, their_steps, their_scores = case.at(image)
        np.testing.assert_allclose(their_scores @ their_steps, scores @ steps, atol=1e-9)
