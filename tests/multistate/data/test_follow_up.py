"""The study's window, against a cohort whose events and years are counted directly."""

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError

WINDOW = {"since": 2003.5, "until": 2008}


def totals(dataset):
    return dataset.cells.groupby("transition")[["events", "exposure"]].sum().to_numpy()


@pytest.mark.parametrize("layout", ["spells", "histories"])
def test_dated_histories_are_cut_at_both_ends_of_the_window(cohort, layout):
    keys = {"likelihood": "exact", "formula": "age", "time": {"origin": 2003.5}, "variant": "trend"}
    dataset = cohort.read(getattr(cohort, layout)(), data=WINDOW, **keys)
    np.testing.assert_allclose(totals(dataset), cohort.totals(3.5, 8))
    born = dataset.stays.start - dataset.stays.age
    np.testing.assert_allclose(born, 2000 - cohort.age[dataset.stays.person])


def test_a_stay_under_way_at_the_start_keeps_its_duration(cohort):
    spells = pd.DataFrame({"id": 1, "start": [0, 1], "stop": [1, 6], "from": ["Well", "Ill"]})
    bands = {"states": ["Ill"], "bands": [3]}
    cells = cohort.read(spells.assign(to=["Ill", "Dead"]), duration=bands, data={"since": 2}).cells
    assert cells[["band", "events", "exposure"]].to_numpy().tolist() == [[0, 0, 2], [1, 1, 2]]


@pytest.mark.parametrize("likelihood", ["panel", "midpoint"])
def test_visits_start_at_the_first_in_the_window(cohort, likelihood):
    dataset = cohort.read(cohort.visits(), likelihood=likelihood, data={"since": 2003})
    events, years = totals(dataset).T
    direct = cohort.totals(4, 10)
    assert (events[1:].sum(), years[1:].sum()) == pytest.approx(direct[1:].sum(axis=0))


def test_counts_keep_the_years_in_the_window(cohort):
    counts = pd.DataFrame({"year": range(2000, 2010), "events": range(10), "exposure": 10})
    counts = counts.assign(**{"from": "Well", "to": "Dead"})
    assert cohort.read(counts, data=WINDOW).cells["events"].tolist() == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"since": 2020}, "is to start at 2020"),
        ({"since": 2005, "until": 2004}, "must come before"),
        ({"alive_at_end": True}, "needs `until`"),
    ],
)
def test_a_window_that_holds_nothing_is_refused(cohort, window, message):
    with pytest.raises(InputError, match=message):
        cohort.read(cohort.spells(), data=window)


@pytest.mark.parametrize("until", [2008, 2010])
def test_survivors_can_be_taken_as_alive_at_the_end(cohort, until):
    keys = {"likelihood": "exact", "formula": "age", "data": {"until": until, "alive_at_end": True}}
    events_only = cohort.read(cohort.histories().query("time < 2010"), **keys)
    np.testing.assert_allclose(totals(events_only), cohort.totals(0, until - 2000))
    spells = cohort.spells()
    spells.loc[spells["to"].isna(), "stop"] = spells["start"]
    pd.testing.assert_frame_equal(cohort.read(spells, **keys).cells, events_only.cells)


def test_drop_outs_whose_deaths_are_known_are_alive_in_an_unknown_state(cohort):
    visits = cohort.visits().query("state == 'Dead' or time <= 2000 + 2 * (id % 6)")
    keys = {"data": {"until": 2009, "alive_at_end": True}}
    dataset = cohort.read(visits, likelihood="panel", **keys)
    assert totals(dataset)[1:].sum(axis=0) == pytest.approx(cohort.totals(0, 9)[1:].sum(axis=0))
    assert set(dataset.visits.states[dataset.visits.time == 2009]) == {0b011}
    with pytest.raises(InputError, match="likelihood to 'panel'"):
        cohort.read(visits, likelihood="midpoint", **keys)
