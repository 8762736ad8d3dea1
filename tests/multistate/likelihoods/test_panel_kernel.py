"""The compiled panel likelihood against a slow twin, finite differences and R's msm."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import expm, expm_frechet
from scipy.special import expit

import bayes_mlfi as mlfi
from bayes_mlfi.families import build_spec, read_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.intervals import intervals_of
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.likelihoods.panel import by_draw
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.likelihoods.panel.op import PanelLogLikelihood
from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.log_rates import period_index
from bayes_mlfi.multistate.predictor.parameters import Places, Predictor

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


@pytest.fixture(params=["in lanes", "by matrix"])
def prepared(request):
    return partial(by_cell, shared=request.param == "by matrix")


def by_cell(keys, data, shared=False):
    """The likelihood with a column for each cell, so that its effects are the cells' log rates."""
    spec = build_spec(keys)
    intervals = intervals_of(read_dataset(spec, [data]).visits, spec)
    cells = np.arange(len(intervals.cells))
    places = Places(Columns.of(np.eye(len(cells))), cells, period_index(intervals.cells))
    latent = LatentParameters(spec, 65.0 if "age" in spec.variables else None)
    return PanelLikelihood.at(latent, intervals, places, shared)


def evaluate(exact, log_rates, own=()):
    """The value, and the gradient by cell and then in the latent parameters."""
    shape = (len(exact.intervals.cells), np.shape(log_rates)[-1])
    levels = np.zeros((shape[1], period_index(exact.intervals.cells).max() + 1))
    value, slopes, _, of_own = exact.gradient(np.broadcast_to(log_rates, shape).T, levels, own)
    return value, slopes.T, of_own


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
def test_cav_has_the_likelihood_that_msm_gives(
    prepared, real_data, changes, log_rates, expected, tolerance
):
    keys = CAV | changes | {"columns": {"id": "PTNUM", "time": "years"}}
    value, *_ = evaluate(prepared(keys, real_data / "cav.csv"), log_rates)
    assert -2 * value == pytest.approx(expected, abs=tolerance)


def test_paquid_has_the_likelihoods_that_msm_gives(prepared, real_data):
    exact = prepared(PAQUID | {"formula": "female"}, real_data / "paquid.csv")
    assert -2 * evaluate(exact, np.log([0.02, 0.05, 0.2]))[0] == pytest.approx(
        6594.598914, abs=1e-4
    )
    log_rates = np.array([-3.45, -2.9008, -1.1574]) + np.outer(
        exact.intervals.cells["female"], [0.3029, -0.4442, -0.3623]
    )
    assert -2 * evaluate(exact, log_rates)[0] == pytest.approx(6509.893841, abs=1e-2)


def one_matrix(prepared, rates, years):
    """Each entry is the likelihood of one person, seen twice."""
    pairs = [
        (3 * i + j, t, str(s + 1)) for i, j in np.ndindex(3, 3) for t, s in ((0, i), (years, j))
    ]
    exact = prepared(CAV, pd.DataFrame(pairs, columns=["id", "time", "state"]))
    each = exact.episodes(np.log(np.maximum(rates, 1e-300))[:, None], np.zeros((7, 1)), ())
    return np.exp(each[exact.intervals.episode]).reshape(3, 3)


@pytest.mark.parametrize("shared", [False, True])
@given(exponents=st.lists(st.floats(-8, 3), min_size=7, max_size=7), years=st.floats(0.003, 3))
def test_a_piece_is_the_matrix_exponential_at_any_rates(shared, exponents, years):
    rates, years = 10 ** np.array(exponents), round(years, 6)
    expected = expm(generator(build_spec(CAV), rates) * years)[:3, :3]
    np.testing.assert_allclose(
        one_matrix(partial(by_cell, shared=shared), rates, years), expected, rtol=1e-8, atol=1e-13
    )


TWO_LIVING = {
    "states": [1, 2, 4],
    "transitions": ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 4"],
    "likelihood": "panel",
}


@given(exponents=st.lists(st.floats(-8, 2), min_size=4, max_size=4), years=st.floats(0.003, 3))
def test_two_living_states_have_the_matrix_exponential_and_its_derivative(exponents, years):
    rates, years, spec = 10 ** np.array(exponents), round(years, 6), build_spec(TWO_LIVING)
    q = generator(spec, rates)[:2, :2] * years
    # A negative diagonal would cost scipy the precision of small chances.
    q, shift = q - q.diagonal().min() * np.eye(2), q.diagonal().min()
    for i, j in np.ndindex(2, 2):
        visits = pd.DataFrame({"id": 1, "time": [0, years], "state": [i + 1, j + 1]})
        value, slopes, _ = evaluate(by_cell(TWO_LIVING, visits), np.log(rates))
        assert value == pytest.approx(np.log(expm(q)[i, j]) + shift, rel=1e-9, abs=1e-8)
        nudges = (generator(spec, one)[:2, :2] * years for one in np.diag(rates))
        expected = [expm_frechet(q, one)[1][i, j] / expm(q)[i, j] for one in nudges]
        np.testing.assert_allclose(slopes[0], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("rate", [1e-8, 0.3, 40.0])
def test_equal_eigenvalues_give_the_erlang_probabilities(prepared, rate):
    row = one_matrix(prepared, [rate, 0, 0, rate, 0, 0, rate], 2.0)[0]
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
def test_sets_weights_and_moving_rates_match_a_slow_twin(prepared, exact_states, people):
    fifth = [
        (5, 2000 + t, 61 + t, s, 0.1, 1.0)
        for t, s in ((0, "1"), (1.5, "2"), (2.5, "2"), (4.2, "3"))
    ]
    visits = pd.concat([VISITS, pd.DataFrame(fifth, columns=VISITS.columns)], ignore_index=True)
    visits, keys = visits[visits["id"].isin(people)], MOVING | {"exact_states": exact_states}
    exact = prepared(keys, visits)
    log_rates = [
        log_rates_at(*cell) for cell in exact.intervals.cells[["age", "period", "x"]].to_numpy()
    ]
    assert evaluate(exact, log_rates)[0] == pytest.approx(
        slow_log_likelihood(build_spec(keys), visits)
    )


@pytest.mark.parametrize("exact_states", [["4"], []])
def test_many_draws_at_once_have_each_ones_value(exact_states):
    """In lanes, the other kernel takes them one by one, and shares no code with this."""
    keys = MOVING | {"exact_states": exact_states}
    together, singly = by_cell(keys, VISITS, shared=True), by_cell(keys, VISITS)
    rng, shape = np.random.default_rng(0), (7, len(singly.intervals.cells))
    # A vector of mild draws, one with rates that need halving, and a part of one with wild rates.
    effects = [rng.normal(-1.5, sd, shape) for sd in [0.3] * 32 + [1.5] * 32 + [0.3] * 3]
    effects += [np.full(shape, np.nan), np.full(shape, 40.0), np.full(shape, 24.0)]
    draws = [(one, np.zeros((7, 4)), ()) for one in effects]
    expected = [singly.value(*terms) for terms in draws]
    np.testing.assert_allclose(list(together.values(draws)), expected, rtol=1e-9)
    # Not by falling back on one at a time.
    found = singly.intervals.weight @ by_draw.episodes(together.data, draws[32:64])
    np.testing.assert_allclose(found, expected[32:64], rtol=1e-9)


# Each row is a person, a time, a state and its obstype.
KINDS = pd.DataFrame(
    [
        *[(1, 0, "1", 1), (1, 1.5, "2", 3), (1, 2.0, "1", 1), (1, 3.25, "2", 2), (1, 5, "4", 3)],
        *[(2, 0, "2", 1), (2, 2.0, "2", 2), (2, 2.5, "3", 2), (2, 4.0, "2", 3), (2, 7, "4", 1)],
        *[(3, 0, "1", 1), (3, 1.0, "2|3", 1), (3, 3.0, "1", 3), (3, 40, "4", 2)],
    ],
    columns=["id", "time", "state", "obstype"],
)
KINDS_RATES = [0.2, 0.05, 0.3, 0.4, 0.1, 0.25, 0.35]


def test_obstype_gives_the_likelihood_that_msm_gives(prepared):
    """R's msm 1.7, by Christopher Jackson, with `fixedpars = TRUE` and 2|3 as a censored state."""
    value = evaluate(prepared(CAV, KINDS), np.log(KINDS_RATES))[0]
    assert -2 * value == pytest.approx(61.5991047667, abs=1e-6)


@pytest.mark.parametrize("exact_states", [["Dead"], ["Ill", "Dead"]])
def test_a_dated_readmission_passes_through_a_recovery(prepared, exact_states):
    rows = pd.DataFrame({"id": 1, "time": [0, 2], "state": "Ill", "obstype": ["visit", "entry"]})
    keys = {"states": ["Well", "Ill", "Dead"], "likelihood": "panel", "exact_states": exact_states}
    keys["transitions"] = ["Well -> Ill", "Ill -> Well", "Ill -> Dead"]
    unrecorded = 0 if "Ill" in exact_states else 0.5
    well = expm(2 * np.array([[-0.5, unrecorded], [1.5, -1.7]]))[1, 0]
    value = evaluate(prepared(keys, rows), np.log([0.5, 1.5, 0.2]))[0]
    assert value == pytest.approx(np.log(well * 0.5))


CAUSES = {
    "states": ["Well", "Ill", "Cancer", "Other"],
    "transitions": [
        "Well -> Ill",
        "Ill -> Well",
        "Well -> Cancer",
        "Well -> Other",
        "Ill -> Other",
    ],
    "likelihood": "panel",
}


def test_a_death_of_unknown_cause_has_the_sum_of_the_causes_chances(prepared):
    def chance(cause):
        rows = pd.DataFrame({"id": 1, "time": [0, 2], "state": ["Well", cause]})
        return np.exp(evaluate(prepared(CAUSES, rows), np.log(KINDS_RATES[:5]))[0])

    assert chance("Cancer|Other") == pytest.approx(chance("Cancer") + chance("Other"))


@pytest.mark.parametrize(
    "keys", [CAV, CAUSES, CAUSES | {"duration": {"states": ["Ill"], "phases": 2}}]
)
def test_the_gradient_holds_for_every_kind_of_row(keys):
    rows = KINDS
    if keys is not CAV:  # two nodes have a series of their own
        names = {"1": "Well", "2": "Ill", "3": "Well", "2|3": "Well|Ill", "4": "Cancer|Other"}
        rows = KINDS.assign(
            state=KINDS["state"].map(names), obstype=KINDS["obstype"].mask(KINDS["time"] == 7, 3)
        )
    exact, count = by_cell(keys, rows), len(keys["transitions"])
    own = np.linspace(-0.5, 0.5, LatentParameters(build_spec(keys), None).size)
    point = np.r_[np.log(KINDS_RATES[:count]), own]
    slopes = [
        (
            evaluate(exact, *np.split(point + h, [count]))[0]
            - evaluate(exact, *np.split(point - h, [count]))[0]
        )
        / 2e-5
        for h in 1e-5 * np.eye(len(point))
    ]
    _, of_rates, of_own = evaluate(exact, point[:count], own)
    np.testing.assert_allclose(np.r_[of_rates.ravel(), of_own], slopes, rtol=1e-5, atol=1e-6)


def test_an_exact_history_moves_through_phases_unseen():
    """With no effect of phase, the chance of staying is the exponential's."""
    keys = CAUSES | {"duration": {"states": ["Ill"], "phases": 2}}
    rows = pd.DataFrame({"id": 1, "time": [0, 2], "state": "Ill", "obstype": 2})
    own = np.zeros(LatentParameters(build_spec(keys), None).size)
    value = evaluate(by_cell(keys, rows), np.log(KINDS_RATES[:5]), own)[0]
    assert value == pytest.approx(-2 * (0.05 + 0.1))


def test_identical_episodes_are_computed_once(
    prepared,
):
    exact = prepared(MOVING, VISITS)
    assert (len(exact.intervals.episode), len(exact.intervals.begin)) == (5, 4)


@pytest.mark.parametrize(
    "rates",
    [
        [0.2, 0.05, 0.3, 0.4, 0.1, 0.2, 0.3],
        [1e-8] * 7,
        [1e3, 1e-8, 1e3, 5.0, 0.1, 1e2, 1e-3],
        [0.25, 0.25, 0.25, 0.125, 0.125, 0.25, 0.25],  # every exit rate equal
    ],
)
def test_the_gradient_matches_finite_differences(prepared, rates):
    exact = prepared(MOVING, VISITS)
    point = np.tile(np.log(rates), (len(exact.intervals.cells), 1))
    nudges = 1e-4 * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [
        (evaluate(exact, point + h)[0] - evaluate(exact, point - h)[0]) / 2e-4 for h in nudges
    ]
    np.testing.assert_allclose(evaluate(exact, point)[1].ravel(), slopes, rtol=1e-5, atol=1e-6)


def test_a_long_run_of_sets_does_not_underflow(
    prepared,
):
    visits = pd.DataFrame({"id": 1, "time": np.arange(101.0), "state": ["1"] + ["1|2"] * 100})
    exact, logs = prepared(CAV, visits), np.log([1, 10, 1, 1e-12, 10, 1, 1])
    value, gradient, _ = evaluate(exact, logs)
    assert value == pytest.approx(-1000)
    assert list(exact.values([(logs[:, None], np.zeros((7, 1)), ())])) == pytest.approx([-1000])
    assert gradient[0, [1, 4]].sum() == pytest.approx(-1000)


def test_the_op_gives_pytensor_the_kernels_value_and_gradient():
    exact, x = by_cell(MOVING, VISITS), pt.dmatrix()
    value = 3 * PanelLogLikelihood(exact)(x.T, np.zeros((7, 4)), np.zeros(0))[0]
    point = np.full((len(exact.intervals.cells), 7), -1.5)
    found = pytensor.function([x], [value, pt.grad(value, x)], mode="FAST_COMPILE")(point)
    for theirs, ours in zip(found, evaluate(exact, point), strict=False):
        np.testing.assert_allclose(theirs, 3 * ours)


def test_a_rate_too_wild_to_sum_is_refused_in_lanes_and_never_gives_nan():
    exact = by_cell(MOVING, VISITS)
    for log_rate in (40.0, 800.0, np.nan):
        assert evaluate(exact, np.full(7, log_rate))[0] == -np.inf


def test_both_kernels_agree_on_a_survey_whatever_the_number_of_parts(panel_data):
    spec = mlfi.model("sherris-wei-3", likelihood="panel")._spec
    data = read_dataset(spec, [panel_data])
    predictor, intervals = Predictor.of(spec, data), intervals_of(data.visits, spec)
    draws = mlfi.published("sherris-wei-3")._posterior.arrays()
    terms = [one[0] for one in predictor.terms(draws, len(predictor.shares))]
    lanes, shared = (
        PanelLikelihood.at(predictor.latent, intervals, predictor.places(intervals.cells), choice)
        for choice in (False, True)
    )
    for every_core in (False, True):
        ours = lanes.gradient(*terms, (), on_every_core=every_core)
        for found, expected in zip(ours, shared.gradient(*terms, ()), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("level", [-2, 2])  # the second has to halve the time
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"exact_states": []},
        {"exact_states": ["MD", "Dead"]},
        {"duration": {"states": ["D"], "phases": 2}, "person_effect": True},
    ],
)
def test_rates_that_no_path_needs_are_skipped_and_change_nothing(keys, level):
    spec = read_spec("sherris-wei-5", {"likelihood": "panel", "variant": "static"} | keys)
    visits = mlfi.published("sherris-wei-5").simulate(1500, waves=3)
    if "exact_states" not in keys:
        visits.loc[(visits["state"] == "M") & (visits["id"].duplicated()), "state"] = "M|MD"
    data = read_dataset(spec, [visits])
    predictor, rng = Predictor.of(spec, data), np.random.default_rng(0)
    intervals = intervals_of(data.visits, spec)
    places = predictor.places(intervals.cells)
    lanes = PanelLikelihood.at(predictor.latent, intervals, places, shared=False)
    blocks = lanes.data.blocks
    assert not blocks.needed.all()
    whole = lanes.data._replace(blocks=blocks._replace(needed=np.ones_like(blocks.needed)))
    terms = (
        rng.normal(0, 0.005, (12, places.rows.shape[1])),
        rng.normal(level, 0.3, (12, places.period.max() + 1)),
        rng.normal(0, 0.3, predictor.latent.size),
    )
    expected = replace(lanes, data=whole).gradient(*terms)
    for ours, theirs in zip(lanes.gradient(*terms, on_every_core=True), expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-7)


WRONG_CAV = CAV | {
    "transitions": ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"],
    "misclassified": ["1 as 2", "2 as 1", "2 as 3", "3 as 2"],
    "first_state": "known",
    "columns": {"id": "PTNUM", "time": "years"},
}


@pytest.mark.parametrize(
    ("rates", "errors", "expected", "tolerance"),
    [
        (
            [0.08963, 0.04136, 0.25869, 0.03326, 0.30763],
            [0.02691, 0.17491, 0.06317, 0.1151],
            3933.7379,
            1e-2,
        ),
        ([0.148, 0.0171, 0.202, 0.081, 0.126], [0.1] * 4, 4165.84712, 1e-4),
    ],
)
def test_cav_with_wrong_answers_has_the_likelihood_that_msm_gives(
    real_data, rates, errors, expected, tolerance
):
    right = 1 - np.array([errors[0], sum(errors[1:3]), sum(errors[1:3]), errors[3]])
    exact = by_cell(WRONG_CAV, real_data / "cav.csv")
    assert -2 * evaluate(exact, np.log(rates), np.log(errors / right))[0] == pytest.approx(
        expected, abs=tolerance
    )


def test_the_ordinary_pymc_model_with_wrong_answers_has_that_likelihood_too(real_data):
    built = mlfi.Model(**WRONG_CAV).to_pymc(real_data / "cav.csv")
    intercept, latent = (
        np.log([0.148, 0.0171, 0.202, 0.081, 0.126]),
        0.1 / np.array([0.9, 0.8, 0.8, 0.9]),
    )
    fixed = pm.do(built, {"intercept": intercept, "latent": np.log(latent)})
    density = fixed.compile_logp([fixed["panel"]], mode="FAST_COMPILE")(fixed.initial_point())
    assert -2 * density == pytest.approx(4165.84712, abs=1e-4)


LATENT = MOVING | {
    "misclassified": ["1 as 2"],
    "duration": {"states": ["2"], "phases": 2},
    "person_effect": True,
}
OWN = np.r_[-0.5, 0.3, -1, 0.2, -2, 0.4, -0.3, 0.6, 0.5, np.linspace(-0.4, 0.5, 7)]


def slow_latent_log_likelihood(visits):
    """On the states 1, 2 early, 2 late, 3 and 4, written out by hand, for each class in turn."""
    later, onward, wrong = np.exp(OWN[:3]), np.exp(OWN[3]), expit(OWN[4])
    said = {"1": [1 - wrong, 0, 0, 0, 0], "2": [wrong, 1, 1, 0, 0], "3": [0, 0, 0, 1, 0]}
    effects, shares = hermegauss(7)
    total, mean_weight = 0.0, visits[visits["id"].duplicated(keep="last")]["weight"].mean()
    for _, rows in visits.groupby("id"):
        rows, chance = list(rows.itertuples()), 0.0
        decades = (int(rows[0].age) + 0.5 - 65) / 10
        healthy, late = expit(OWN[[5, 7]] + decades * OWN[[6, 8]])
        unsure = [healthy, (1 - healthy) * (1 - late), (1 - healthy) * late, 0, 0]
        for effect, share in zip(effects, shares / shares.sum(), strict=True):
            chances = np.array({"1": [1, 0, 0, 0, 0], "2": unsure, "3": said["3"]}[rows[0].state])
            for before, after in pairwise(rows):
                for middle in np.arange(0.025, after.time - before.time, 0.05):
                    period = 1 + (before.time + middle - 2000) // 2
                    r = np.exp(
                        log_rates_at(int(before.age + middle), period, before.x) + effect * OWN[9:]
                    )
                    q = np.zeros((5, 5))
                    q[0, [1, 4]], q[1, [0, 3, 4]], q[3, [1, 4]] = r[:2], r[2:5], r[5:]
                    q[1, 2], q[2, [0, 3, 4]] = onward, r[2:5] * later
                    chances = chances @ expm((q - np.diag(q.sum(axis=1))) * 0.05)
                seen = (
                    q[:, 4]
                    if after.state == "4"
                    else np.sum([said[s] for s in after.state.split("|")], 0)
                )
                chances = chances * seen
            chance += share * chances.sum()
        total += rows[0].weight / mean_weight * np.log(chance)
    return total


def test_phases_wrong_answers_and_a_person_effect_together_match_a_slow_twin():
    exact = by_cell(LATENT, VISITS)
    point = [
        log_rates_at(*cell) for cell in exact.intervals.cells[["age", "period", "x"]].to_numpy()
    ]
    value, _, slopes = evaluate(exact, point, OWN)
    assert value == pytest.approx(slow_latent_log_likelihood(VISITS), rel=1e-8)
    differences = [
        (evaluate(exact, point, OWN + h)[0] - evaluate(exact, point, OWN - h)[0]) / 2e-5
        for h in 1e-5 * np.eye(len(OWN))
    ]
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-7)


def test_two_validated_errors_of_one_state_each_keep_their_share():
    study = {"wrong": 200, "of": 1000}
    spec = build_spec(
        WRONG_CAV | {"priors": {"misclassification": {"2 as 1": study, "2 as 3": study}}}
    )
    latent = LatentParameters(spec, None)
    assert latent.natural(latent.prior()[0])["misclassification"][1:3] == pytest.approx(
        0.2, abs=0.002
    )
