"""The compiled panel likelihood against a slow twin, finite differences and R's msm."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.intervals import intervals_of
from bayes_mlfi.multistate.likelihoods.panel.exact import arrays_of
from bayes_mlfi.multistate.likelihoods.panel.kernel import log_likelihood, step_matrices
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood

CAV = {
    "states": [1, 2, 3, 4],
    "transitions": ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"],
    "likelihood": "panel",
}
PAQUID = {
    "states": ["Well", "Dementia", "Dead"],
    "transitions": ["Well -> Dementia", "Well -> Dead", "Dementia -> Dead"],
    "likelihood": "panel",
}


def prepared(keys, data):
    spec = build_spec(keys)
    return intervals_of(read_dataset(spec, [data]).visits, spec)


def evaluate(intervals, log_rates):
    log_rates = np.ascontiguousarray(
        np.broadcast_to(log_rates, (len(intervals.cells), len(intervals.links)))
    )
    arrays = (log_rates.copy(), *arrays_of(intervals).values())
    each, gradient = log_likelihood(*arrays, (0,) * intervals.nodes, True)
    return each @ intervals.weight, gradient


def generator(spec, rates):
    q = np.zeros((len(spec.states),) * 2)
    q[spec.ends] = rates
    return q - np.diag(q.sum(axis=1))


@pytest.mark.parametrize(
    ("changes", "log_rates", "expected", "tolerance"),
    [
        ({}, [-2.0567, -3.1586, -1.4912, -1.0712, -3.2122, -2.0354, -1.1827], 3968.797881, 1e-2),
        ({}, np.log([0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25]), 4908.816768, 1e-4),
        (
            {"exact_states": []},
            np.log([0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25]),
            4833.006406,
            1e-4,
        ),
    ],
)
def test_cav_has_the_likelihood_that_msm_gives(real_data, changes, log_rates, expected, tolerance):
    keys = CAV | changes | {"columns": {"id": "PTNUM", "time": "years"}}
    value, _ = evaluate(prepared(keys, real_data / "cav.csv"), log_rates)
    assert -2 * value == pytest.approx(expected, abs=tolerance)


def test_paquid_has_the_likelihoods_that_msm_gives(real_data):
    intervals = prepared(PAQUID | {"formula": "female"}, real_data / "paquid.csv")
    assert -2 * evaluate(intervals, np.log([0.02, 0.05, 0.2]))[0] == pytest.approx(
        6594.598914, abs=1e-4
    )
    log_rates = np.array([-3.45, -2.9008, -1.1574]) + np.outer(
        intervals.cells["female"], [0.3029, -0.4442, -0.3623]
    )
    assert -2 * evaluate(intervals, log_rates)[0] == pytest.approx(6509.893841, abs=1e-2)


def one_matrix(rates, years):
    source, target = build_spec(CAV).ends
    links = np.column_stack([source, np.where(target == 3, -1, target), target, target * 0])
    arrays = (np.array([rates]), links, np.array([0, 1]), np.array([years]), np.array([-1]))
    return step_matrices(*arrays, (0, 0, 0)).reshape(3, 3)


@given(st.lists(st.floats(-8, 3), min_size=7, max_size=7), st.floats(0.003, 3))
def test_a_piece_is_the_matrix_exponential_at_any_rates(exponents, years):
    rates = 10 ** np.array(exponents)
    expected = expm(generator(build_spec(CAV), rates) * years)[:3, :3]
    np.testing.assert_allclose(one_matrix(rates, years), expected, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("rate", [1e-8, 0.3, 40.0])
def test_equal_eigenvalues_give_the_erlang_probabilities(rate):
    row = one_matrix([rate, 0, 0, rate, 0, 0, rate], 2.0)[0]
    x = 2 * rate
    np.testing.assert_allclose(row, np.exp(-x) * np.array([1, x, x * x / 2]), rtol=1e-10)


VISITS = pd.DataFrame(
    [
        (1, 2000.3, 60.6, "1", 0.5, 1.0),
        (1, 2002.9, 63.2, "2|3", 1.5, 1.0),
        (1, 2003.4, 63.7, "1|2", 1.5, 1.0),
        (1, 2005.0, 65.3, "3", -1.0, 1.0),
        (1, 2006.25, 66.55, "4", -1.0, 1.0),
        (2, 2001.0, 70.0, "2", 0.0, 3.0),
        (2, 2004.0, 73.0, "4", 0.0, 3.0),
        (3, 2001.0, 70.0, "2", 0.0, 2.0),
        (3, 2004.0, 73.0, "4", 0.0, 2.0),
        (4, 2001.5, 55.1, "3", 0.2, 0.5),
        (4, 2002.5, 56.1, "1|2|3", 0.2, 0.5),
    ],
    columns=["id", "time", "age", "state", "x", "weight"],
)
MOVING = CAV | {"formula": "age + x", "variant": "trend", "time": {"origin": 2000, "step": 2}}


def log_rates_at(age, period, x):
    return np.linspace(-2, -1, 7) + np.cos(np.arange(7)) * (
        0.05 * (age - 60) - 0.3 * period + 0.4 * x
    )


def slow_log_likelihood(spec, visits):
    """Step through every person's time in twentieths of a year, on which all the visits fall."""
    total, timed = 0.0, spec.timed
    mean_weight = visits[visits["id"].duplicated(keep="last")]["weight"].mean()
    for _, rows in visits.groupby("id"):
        rows = list(rows.itertuples())
        chances = spec.members(rows[0].state).astype(float)
        for before, after in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            for middle in np.arange(0.025, after.time - before.time, 0.05):
                period = 1 + (before.time + middle - 2000) // 2
                q = generator(
                    spec, np.exp(log_rates_at(int(before.age + middle), period, before.x))
                )
                unseen = np.where(timed & ~np.eye(4, dtype=bool), 0, q)
                chances = chances @ expm(unseen * 0.05)
            seen = spec.members(after.state.split("|"))
            entered = seen.sum() == 1 and timed[seen].all() and after.state not in before.state
            chances = (chances @ (q - np.diag(np.diag(q))) if entered else chances) * seen
        total += rows[0].weight / mean_weight * np.log(chances.sum())
    return total


@pytest.mark.parametrize(
    ("exact_states", "people"), [(["4"], [1, 2, 3, 4]), ([], [1, 2, 3, 4]), (["2", "4"], [2, 5])]
)
def test_sets_weights_and_moving_rates_match_a_slow_twin(exact_states, people):
    fifth = [
        (5, 2000 + t, 61 + t, s, 0.1, 1.0)
        for t, s in ((0, "1"), (1.5, "2"), (2.5, "2"), (4.2, "3"))
    ]
    visits = pd.concat([VISITS, pd.DataFrame(fifth, columns=VISITS.columns)], ignore_index=True)
    visits, keys = visits[visits["id"].isin(people)], MOVING | {"exact_states": exact_states}
    intervals = prepared(keys, visits)
    log_rates = [log_rates_at(*cell) for cell in intervals.cells[["age", "period", "x"]].to_numpy()]
    assert evaluate(intervals, log_rates)[0] == pytest.approx(
        slow_log_likelihood(build_spec(keys), visits)
    )


def test_identical_episodes_are_computed_once():
    intervals = prepared(MOVING, VISITS)
    assert (len(intervals.episode), len(intervals.begin)) == (5, 4)


@pytest.mark.parametrize(
    "rates",
    [
        [0.2, 0.05, 0.3, 0.4, 0.1, 0.2, 0.3],
        [1e-8] * 7,
        [1e3, 1e-8, 1e3, 5.0, 0.1, 1e2, 1e-3],
        [0.25, 0.25, 0.25, 0.125, 0.125, 0.25, 0.25],  # every exit rate equal
    ],
)
def test_the_gradient_matches_finite_differences(rates):
    intervals = prepared(MOVING, VISITS)
    point = np.tile(np.log(rates), (len(intervals.cells), 1))
    nudges = 1e-4 * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [
        (evaluate(intervals, point + h)[0] - evaluate(intervals, point - h)[0]) / 2e-4
        for h in nudges
    ]
    np.testing.assert_allclose(evaluate(intervals, point)[1].ravel(), slopes, rtol=1e-5, atol=1e-6)


def test_a_long_run_of_sets_does_not_underflow():
    visits = pd.DataFrame({"id": 1, "time": np.arange(101.0), "state": ["1"] + ["1|2"] * 100})
    value, gradient = evaluate(prepared(CAV, visits), np.log([1, 10, 1, 1e-12, 10, 1, 1]))
    assert value == pytest.approx(-1000)
    assert gradient[0, [1, 4]].sum() == pytest.approx(-1000)


def test_the_op_gives_pytensor_the_kernels_value_and_gradient():
    intervals, x = prepared(MOVING, VISITS), pt.dmatrix()
    value = 3 * PanelLogLikelihood(intervals.nodes)(x, *arrays_of(intervals).values())[0]
    point = np.full((len(intervals.cells), 7), -1.5)
    found = pytensor.function([x], [value, pt.grad(value, x)], mode="FAST_COMPILE")(point)
    for theirs, ours in zip(found, evaluate(intervals, point), strict=True):
        np.testing.assert_allclose(theirs, 3 * ours)
