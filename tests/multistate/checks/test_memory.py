import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.checks.memory.check import check_memory
from bayes_mlfi.multistate.checks.memory.score_test import Contrast, Outcomes, score_tests
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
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
    (ours,) = score_tests(0, 1, outcomes, nuisance, [Contrast("", these, ~these)])
    assert ours.score == pytest.approx(np.sqrt(theirs[0][0]), rel=0.02)
    full = sm.GLM(observed, np.c_[nuisance, these], family).fit()
    assert np.log(ours.ratio) == pytest.approx(full.params[-1], rel=0.05)


def test_a_small_count_has_the_tail_of_the_binomial():
    these, sizes = np.array([True, False]), np.tile([3.0, 97.0], (3, 1))
    outcomes = Outcomes(np.array([10.0, 90.0]), sizes)
    (found,) = score_tests(0, 1, outcomes, np.ones((2, 1)), [Contrast("", these, ~these)])
    count = stats.binom(100, 0.03)
    assert count.sf(10) < stats.norm.sf(found.score) < count.sf(9)


def finding_at(draw, rows, keys):
    spec = build_spec(keys)
    data = read_dataset(spec, [rows])
    values = {name: np.array([[one]]) for name, one in draw.items()}
    posterior = MultiStatePosterior.of(Predictor.of(spec, data), values)
    life = TypicalLife(posterior, data)
    (finding,) = check_memory(posterior.predictor, data, posterior.arrays(), life)
    return finding


def memory(plain, rows, own=None, **keys):
    """The finding at the true rates."""
    draws = {
        "intercept": plain.AT_70 - 70 * plain.AGE,
        "effect": np.c_[plain.AGE, plain.FEMALE].ravel(),
        **(own or {}),
    }
    return finding_at(draws, rows, plain.MODEL | keys)


@pytest.mark.parametrize(("faster", "label"), [(3, "warning"), (1.1, "note")])
def test_memory_is_weighed_by_the_years_of_those_with_such_a_past(faster, label):
    # Half are ill at entry and die at 0.1 a year. The rest fall ill on the way, and die `faster`.
    size, rng = 6000, np.random.default_rng(0)
    lives = -np.log((np.arange(size) + 0.5) / size)
    onset = rng.permutation(lives)
    first = {"id": range(size), "start": 0.0, "stop": lives / 0.1, "from": "Ill", "to": "Dead"}
    well = {"id": range(size, 2 * size), "start": 0.0, "stop": onset, "from": "Well", "to": "Ill"}
    later = well | {
        "start": onset,
        "stop": onset + lives / (0.1 * faster),
        "from": "Ill",
        "to": "Dead",
    }
    rows, pooled = pd.concat(map(pd.DataFrame, (first, well, later))), 0.2 / (1 + 1 / faster)
    keys = {"states": ["Well", "Ill", "Dead"], "transitions": ["Well -> Ill", "Ill -> Dead"]}
    finding = finding_at(
        {"intercept": np.log([1, pooled])}, rows, keys | {"data": {"unit": "years"}}
    )
    assert finding.label == label
    side, *years = re.search(
        r"the (\w+) rate.* be (\S+) years and not (\S+)", finding.message
    ).groups()
    truth = 10 if side == "lower" else 10 / faster
    assert list(map(float, years)) == pytest.approx([truth, 1 / pooled], rel=0.02)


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
