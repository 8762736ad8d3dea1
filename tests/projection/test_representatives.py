"""The few people who stand for many."""

import numpy as np

from bayes_mlfi.projection.representatives import by_group


def test_every_group_keeps_its_share_and_its_mean():
    rng = np.random.default_rng(0)
    group, log_rates = np.arange(2000) % 100, rng.normal(size=(2000, 1))
    shares = rng.dirichlet(np.ones(2000))
    chosen, weights = by_group(log_rates, shares, group)
    assert len(chosen) <= 600
    for values in (np.ones(2000), log_rates[:, 0]):
        found = np.bincount(group[chosen], weights * values[chosen])
        np.testing.assert_allclose(found, np.bincount(group, shares * values), atol=1e-10)
