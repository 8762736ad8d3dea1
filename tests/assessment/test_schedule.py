import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.simulation.schedule import Schedule

MODEL = mlfi.Model(
    states=["Well", "Ill", "Dead"],
    transitions=["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    likelihood="panel",
)
PEOPLE = 4000


def simulated(model, states, rates, columns=None, **terms):
    """Everybody is seen once a year, in these states."""
    person, time = np.indices((PEOPLE, len(states))).reshape(2, -1)
    table = pd.DataFrame({"id": person, "time": time, "state": np.array(states)[time]})
    table = table.assign(**{name: np.array(one)[time] for name, one in (columns or {}).items()})
    spec = model._spec
    data = read_data(spec, [table])
    values = {name: np.array([[one]]) for name, one in terms.items()}
    truth = MultiStatePosterior.of(
        Predictor.of(spec, data), {"intercept": np.log([[rates]]), **values}
    )
    return Schedule.of(data, spec).simulate(data, truth, np.random.default_rng(0))


def near(share, chance):
    return abs(share - chance) < 4 * np.sqrt(chance * (1 - chance) / PEOPLE)


def test_each_interval_starts_from_the_state_in_the_data_and_ends_as_the_rates_say():
    seen = simulated(MODEL, ["Well", "Ill", "Dead"], [0.4, 0.1, 0.7]).visits
    before, after = seen.states[seen.opens], seen.states[seen.opens + 1]
    assert np.bincount(before).tolist() == [0, PEOPLE, PEOPLE]
    assert near((after[before == 1] == 1).mean(), np.exp(-0.5))
    assert near((after[before == 2] == 2).mean(), np.exp(-0.7))
    assert ((seen.time % 1 > 0) == (seen.states == 4)).all()  # only deaths fall between visits


def test_a_visit_that_could_not_tell_two_states_apart_still_cannot():
    seen = simulated(MODEL, ["Well", "Well|Ill", "Ill"], [0.4, 0.2, 0.2]).visits
    assert set(seen.states[seen.time == 1]) == {1 + 2}
    assert near((seen.time == 1).sum() / PEOPLE, np.exp(-0.2))
    assert set(seen.states[seen.time == 2]) == {1, 2}


def test_exact_histories_have_the_crude_rates_of_the_truth():
    rates = np.array([0.4, 0.1, 0.7])
    cells = simulated(MODEL.replace(likelihood="exact"), ["Well", "Well", "Dead"], rates).cells
    totals = cells.groupby("transition")[["events", "exposure"]].sum()
    expected = rates * totals["exposure"]
    assert ((totals["events"] - expected) / expected**0.5).abs().max() == pytest.approx(0, abs=4)


def test_a_true_state_carries_over_between_visits_and_through_a_change_of_covariates():
    model = MODEL.replace(misclassified=["Ill as Well"], formula="x")
    terms = {"misclassification": [0.3], "first_state": [0.0], "effect": [0, np.log(1e9), 0]}
    seen = simulated(model, ["Well"] * 4, [1e-9, 1e-9, 1e-9], {"x": [0, 0, 1, 1]}, **terms).visits
    # Half are truly ill from the first visit, and of the rest some die once x is 1.
    assert set(seen.states[seen.time == 0]) == {1}
    ill = [seen.states[seen.time == visit] == 2 for visit in (1, 2)]
    assert near(ill[0].mean(), 0.5 * 0.7)
    assert near((ill[0] & ill[1]).mean(), 0.5 * 0.7**2)
    assert near((seen.states == 4).sum() / PEOPLE, 0.5 * (1 - np.exp(-1)))
    assert seen.time[seen.states == 4].min() > 2
    assert (seen.covariates["x"] == (seen.time >= 2)).all()
    assert np.bincount(seen.person).tolist() == [4] * PEOPLE


def test_a_phase_carries_over_between_visits():
    model = MODEL.replace(duration={"states": ["Ill"], "phases": 2, "first_stay": "new"})
    terms = {"phase_effect": [-30.0], "phase_rate": [1.0]}
    seen = simulated(model, ["Ill"] * 4, [0.1, 0.1, 0.5], **terms).visits
    assert near((seen.states == 4).sum() / PEOPLE, 0.5 / 1.5 * (1 - np.exp(-1.5 * 3)))


def test_the_dead_have_no_more_rows_when_their_covariates_would_have_changed():
    model = MODEL.replace(person_effect=True, formula="x")
    terms = {"person_loading": [0.0] * 3, "effect": [0.0] * 3}
    seen = simulated(model, ["Ill"] * 4, [1, 1, 50], {"x": [0, 1, 0, 1]}, **terms).visits
    assert seen.states.tolist() == [2, 4] * PEOPLE


def test_exact_stays_go_on_from_their_own_duration():
    model = MODEL.replace(likelihood="exact", duration={"states": ["Ill"], "bands": [1.5]})
    rates, later = [0.4, 0.1, 0.2], np.log(4)
    data = simulated(model, ["Well", "Ill", "Ill", "Ill"], rates, effect=[later])
    totals = data.cells.query("transition == 2").groupby("band")[["events", "exposure"]].sum()
    expected = totals["exposure"] * [0.2, 0.8]
    assert (
        totals["exposure"][1] > 0.3 * PEOPLE
    )  # in the last window, which opens a year into the stay
    assert ((totals["events"] - expected) / expected**0.5).abs().max() < 4


def test_a_person_s_exact_stays_share_one_effect():
    model = MODEL.replace(likelihood="exact", person_effect=True)
    stays = simulated(model, ["Ill"] * 3, [0.1, 0.1, 0.5], person_loading=[0, 0, 1.0]).stays
    z = np.linspace(-8, 8, 1001)
    both = np.average(np.expm1(-0.5 * np.exp(z)) ** 2, weights=np.exp(-(z**2) / 2))
    assert near((np.bincount(stays.person, stays.transition >= 0) == 2).mean(), both)


def test_the_score_at_the_truth_has_mean_zero_under_bands_and_a_person_effect():
    # A window often ends in a stay that began within it, and the next opens on the data's older one.
    duration = {"states": ["Ill"], "bands": [0.5, 2]}
    moves = ["Well -> Ill", "Well -> Dead", "Ill -> Well", "Ill -> Dead"]
    model = MODEL.replace(
        transitions=moves, likelihood="exact", duration=duration, person_effect=True
    )
    rates = [1.5, 0.1, 2.0, 0.3]
    terms = {
        "effect": [-2.0, -1.5, -1.0, 0.4, 1.0, 2.0, -0.5, 0.8],
        "person_loading": [0.8, 0.4, -0.6, 0.3],
    }
    data = simulated(model, ["Ill", "Ill", "Well", "Ill", "Well"] + ["Ill"] * 4, rates, **terms)
    predictor = Predictor.of(model._spec, data)

    truth = np.r_[np.log(rates), *terms.values()]
    steps = 1e-5 * np.eye(len(truth))
    nearby = np.split(np.r_[truth + steps, truth - steps], [4, 12], axis=1)
    draws = dict(zip(["intercept", *terms], nearby, strict=True))
    scores = np.subtract(*np.split(observation_model(data).pointwise(predictor, data, draws), 2))
    assert np.abs(scores.sum(axis=1) / np.linalg.norm(scores, axis=1)).max() < 4


def test_an_interval_that_obstype_calls_exact_has_its_changes_dated_and_no_other_has():
    seen = simulated(MODEL, ["Well"] * 3, [0.4, 1e-9, 1e-9], {"obstype": [1, 1, 2]}).visits
    dated = seen.time % 1 > 0
    assert (seen.time[dated] > 1).all()
    assert near(dated.sum() / PEOPLE, 1 - np.exp(-0.4))
    assert seen.timed_entries(MODEL._spec).sum() == dated.sum()


def test_entries_that_only_obstype_dates_cannot_be_simulated():
    with pytest.raises(mlfi.InputError, match="List in exact_states"):
        simulated(MODEL, ["Well", "Ill"], [0.4, 0.1, 0.7], {"obstype": [1, 3]})
