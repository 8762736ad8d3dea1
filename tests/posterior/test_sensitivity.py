import numpy as np
import pytest
from scipy.stats import norm

from bayes_mlfi.posterior.sensitivity import sensitivity


def test_pareto_k_is_the_shape_of_the_raw_weights_tail():
    # Under a prior a quarter wider, the weights are prior**-0.36. These have a Pareto tail of 0.9.
    weights = ((np.arange(4000) + 0.5) / 4000) ** -0.9
    order = np.random.default_rng(0).permutation(4000)
    table = sensitivity({"x": np.arange(4000.0)}, np.log(weights[order]) / -0.36)
    assert table.set_index("priors")["pareto_k"]["wider"] == pytest.approx(0.9, abs=0.05)


def test_draws_of_the_prior_itself_stretch_as_its_sd_does():
    draws = norm.ppf((np.arange(4000) + 0.5) / 4000)
    table = sensitivity({"x": draws}, norm.logpdf(draws))
    assert table["stretch"].tolist() == pytest.approx([0.25, -0.2], abs=0.03)
