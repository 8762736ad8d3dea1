import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp
from scipy.stats import norm

from bayes_mlfi.assessment.bridge import bridge
from bayes_mlfi.families import build_spec, read_data
from bayes_mlfi.family import Entry
from bayes_mlfi.multistate.assessment.evidence import joint_density
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.symmetries import aligned, mirrors


def test_one_call_aligns_the_factor_and_the_person_effect_and_leaves_the_rest():
    first, second = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])[..., None]
    terms = {"loading": [0.2, -0.1], "factor": [1.0, 3.0, 2.0], "person_loading": [-0.3, 0.9]}
    signs = {"loading": first, "factor": first, "person_loading": second}
    found = aligned({name: signs[name] * terms[name] for name in terms} | {"trend": second})
    for name, expected in terms.items():
        np.testing.assert_allclose(found[name], [expected] * 4)
    np.testing.assert_array_equal(found["trend"], second)


def test_the_factor_and_the_person_effect_each_have_a_mirror():
    terms = np.array(["parameters", "phase_rate", "person_loading", "factor", "factor"])
    found = mirrors(terms, np.array([-1, 1]))
    np.testing.assert_array_equal(found, [[1, 1, 1, -1, 1], [1, 1, -1, 1, 1]])
    assert not len(mirrors(terms[:2], None))


def test_the_marginal_likelihood_counts_both_signs_of_a_person_loading():
    """One transition has two parameters, so the integral can be taken on a grid."""
    rng, people = np.random.default_rng(0), 300
    lives = rng.exponential(np.exp(2 - 1.3 * rng.standard_normal(people)))
    years, died = np.minimum(lives, 40), lives < 40
    spells = {"id": range(people), "start": 0, "stop": years, "from": "Alive"}
    spec = build_spec(
        {
            "states": ["Alive", "Dead"],
            "transitions": ["Alive -> Dead"],
            "person_effect": True,
            "priors": {"intercept": {"mean": -2, "sd": 1}, "person_loading": {"sd": 1}},
        }
    )
    data = read_data(spec, [pd.DataFrame(spells | {"to": np.where(died, "Dead", "Alive")})])

    step = 0.025
    intercept, loading = np.mgrid[-3:-1:step, -3:3:step].reshape(2, -1)
    effects, shares = hermegauss(7)
    logs = (intercept[:, None] + loading[:, None] * effects)[:, None]
    each = died[:, None] * logs - years[:, None] * np.exp(logs) + np.log(shares / shares.sum())
    density = np.logaddexp.reduce(each, axis=2).sum(axis=1)
    density += norm.logpdf(intercept, -2) + norm.logpdf(loading)
    mass = np.exp(density - logsumexp(density))
    assert mass[abs(loading) < 0.5].sum() < 1e-4  # the two images are far apart

    picked = rng.choice(len(mass), (4, 500, 1), p=mass)
    intercepts, loadings = (
        values[picked] + step * rng.uniform(-0.5, 0.5, picked.shape)
        for values in (intercept, loading)
    )
    draws = {"intercept": intercepts, "effect": loadings[..., :0], "person_loading": loadings}
    posterior = MultiStatePosterior.of(Predictor.of(spec, data), aligned(draws))
    points, log_density, symmetries = joint_density(Entry("frailty", posterior, data))
    found = bridge(points.reshape(4, 500, 2), log_density, rng, symmetries)
    assert found.log == pytest.approx(logsumexp(density) + 2 * np.log(step), abs=0.05)
