import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.checks.memory.check import check_memory
from bayes_mlfi.multistate.checks.memory.score_test import Contrast, Outcomes, score_tests
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor


@pytest.mark.parametrize("trials", [False, True])
def test_the_score_is_that_of_a_glm(trials):
    rng, size = np.random.default_rng(0), 20_000
    x = rng.normal(size=size)
    these, nuisance = x + rng.normal(size=size) > 0, sm.add_constant(x)
    linear = 0.5 * x + 0.08 * these
    observed = rng.binomial(1, expit(linear)) if trials else rng.poisson(np.exp(linear))
    family = sm.families.Binomial() if trials else sm.families.Poisson()
    theirs = sm.GLM(observed, nuisance, family).fit().score_test(exog_extra=1.0 * these[:, None])
    outcomes = Outcomes(observed, np.ones((3, size)), np.zeros(size) if trials else None)
    (ours,) = score_tests(0, "", outcomes, nuisance, [Contrast("", these, ~these)])
    assert ours.score == pytest.approx(np.sqrt(theirs[0][0]), rel=0.02)
    full = sm.GLM(observed, np.c_[nuisance, these], family).fit()
    assert np.log(ours.ratio) == pytest.approx(full.params[-1], rel=0.05)


def test_a_small_count_has_the_tail_of_the_binomial():
    these, sizes = np.array([True, False]), np.tile([3.0, 97.0], (3, 1))
    outcomes = Outcomes(np.array([10.0, 90.0]), sizes)
    (found,) = score_tests(0, "", outcomes, np.ones((2, 1)), [Contrast("", these, ~these)])
    count = stats.binom(100, 0.03)
    assert count.sf(10) < stats.norm.sf(found.score) < count.sf(9)


def memory(plain, rows, own=None, **keys):
    """The finding at the true rates."""
    spec = build_spec(plain.MODEL | keys)
    data = read_dataset(spec, [rows])
    draws = {
        "intercept": plain.AT_70 - 70 * plain.AGE,
        "effect": np.c_[plain.AGE, plain.FEMALE].ravel(),
        **(own or {}),
    }
    draws = {name: np.array([values]) for name, values in draws.items()}
    (finding,) = check_memory(data, Predictor.of(spec, data), draws)
    return finding


def test_a_person_effect_is_memory_until_the_model_has_it(plain):
    own = {"person_loading": [1.0, 0.5, 0.0, 0.5]}
    rows = plain.spells(4000, seed=1, person_loadings=own["person_loading"])
    before = memory(plain, rows)
    assert before.level == "warning"
    assert "H -> D is" in before.message
    assert "person_effect = true" in before.message
    assert memory(plain, rows, own, person_effect=True).level == "ok"


def test_wrong_answers_are_memory_in_a_panel_and_right_ones_are_not(plain):
    stays = plain.spells(4000, seed=2)
    wrong = memory(plain, plain.visits(stays, 1, wrong=(0.1, 0.3)), likelihood="panel")
    assert wrong.level == "warning"
    assert all(cure in wrong.message for cure in ("phases = 2", "misclassified", "person_effect"))
    assert memory(plain, plain.visits(stays, 1), likelihood="panel").message.startswith("No sign")


def test_a_trend_that_the_model_lacks_is_not_memory(plain):
    rows = plain.spells(5000, seed=3, shifts=np.outer([0.15, 0, -0.15, 0.1], np.arange(7) - 3))
    assert memory(plain, rows).message.startswith("No sign")


@pytest.mark.parametrize("likelihood", [None, "panel"])
def test_histories_without_a_past_cannot_tell(plain, likelihood):
    stays = plain.spells(300, seed=4)
    rows = (
        plain.visits(stays, 1).groupby("id").head(2) if likelihood else stays.groupby("id").head(1)
    )
    finding = memory(plain, rows, likelihood=likelihood)
    assert finding.level == "ok"
    assert "cannot tell whether the past matters" in finding.message
