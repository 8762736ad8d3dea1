"""The verdict on phases, bands, wrong answers and the person effect, from hand-made draws."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.checks.latent import check_features
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.prior import draw_prior
from bayes_mlfi.posterior.draws import arrays_of, flattened

MODEL = mlfi.Model(
    states=["H", "D", "Dead"],
    transitions=["H -> D", "H -> Dead", "D -> H", "D -> Dead"],
    likelihood="panel",
)
PHASES, ERRORS = {"duration": {"states": ["D"], "phases": 2}}, {"misclassified": ["D as H"]}
VISITS = pd.DataFrame({"id": 1, "time": range(5), "state": ["H", "D", "H", "D", "Dead"]})


def from_the_prior(**keys):
    spec = MODEL.replace(**keys)._spec
    predictor = Predictor.of(spec, read_data(spec, [VISITS]))
    return predictor, flattened(arrays_of(draw_prior(predictor, 2000, np.random.default_rng(0))))


def findings(predictor, draws, **changes):
    values = {name: one.reshape(4, 500, -1) for name, one in (draws | changes).items() if one.size}
    return {one.check: one for one in check_features(predictor, values)}


def normal(mean, sd, size=1, seed=1):
    return np.random.default_rng(seed).normal(mean, sd, (2000, size))


def test_a_markov_model_has_no_such_findings():
    assert not findings(*from_the_prior())


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (PHASES, "phase 2[D -> H]"),
        (ERRORS, "misclassification[D as H]"),
        ({"person_effect": True}, "person_loading[H -> D]"),
        (
            {"likelihood": "exact", "duration": {"states": ["D"], "bands": [0.5]}},
            "duration over 0.5[D -> Dead]",
        ),
    ],
)
def test_a_posterior_that_is_the_prior_is_called_so_and_a_narrow_one_is_not(keys, named):
    predictor, draws = from_the_prior(**keys)
    found = findings(predictor, draws)["against the prior"]
    assert found.level == "warning"
    assert named in found.message
    narrow = {name: one.mean(0) + (one - one.mean(0)) / 10 for name, one in draws.items()}
    assert {one.level for one in findings(predictor, narrow).values()} == {"ok"}


def test_an_error_rate_that_rests_on_a_validation_study_needs_no_more_data():
    study = {"misclassification": {"D as H": {"wrong": 15, "of": 100}}}
    assert findings(*from_the_prior(**ERRORS, priors=study))["against the prior"].level == "ok"


@pytest.mark.parametrize(
    ("shared", "sd", "level"), [(0.9, 0.5, "warning"), (0.2, 0.5, "ok"), (0.9, 0.05, "ok")]
)
def test_features_are_not_told_apart_if_they_move_together_and_are_vague(shared, sd, level):
    common, own = normal(0, sd), normal(0, sd, 2, seed=2)
    effect = np.c_[shared * common + np.sqrt(1 - shared**2) * own[:, :1], own[:, 1:]]
    wrong = 1 / (1 + np.exp(2 + common))
    predictor, draws = from_the_prior(**PHASES, **ERRORS)
    found = findings(predictor, draws, phase_effect=effect, misclassification=wrong)["told apart"]
    assert found.level == level
    assert level == "ok" or "phase 2[D -> H] and misclassification[D as H]" in found.message


def test_chains_in_different_modes_fail_the_fit_and_are_named():
    rate = np.exp(normal(0, 0.2) + np.repeat([0, 2, 0, 0], 500)[:, None])
    (found,) = findings(*from_the_prior(**PHASES), phase_rate=rate).values()
    assert (found.check, found.level) == ("modes", "failed")
    assert "low in chain 1, 3, 4, and high in chain 2" in found.message


def test_answers_that_are_mostly_wrong_are_a_sign_of_swapped_states():
    found = findings(*from_the_prior(**ERRORS), misclassification=normal(0.8, 0.02))["modes"]
    assert (found.level, "swapped" in found.message) == ("warning", True)
