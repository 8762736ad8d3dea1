import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import read_data
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.simulation.schedule import Schedule

MODEL = mlfi.Model(
    states=["Well", "Ill", "Dead"],
    transitions=["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    likelihood="panel",
)
PEOPLE = 4000


def simulated(model, states, rates):
    """Everybody is seen once a year, in these states."""
    person, time = np.indices((PEOPLE, len(states))).reshape(2, -1)
    table = pd.DataFrame({"id": person, "time": time, "state": np.array(states)[time]})
    spec = model._spec
    data = read_data(spec, [table])
    truth = MultiStatePosterior.of(Predictor.of(spec, data), {"intercept": np.log([[rates]])})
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
