import math
from collections import Counter
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.stays import count_by_person
from bayes_mlfi.posterior.facts import WEIGHTED

MOVES = ["Well -> Ill", "Well -> Dead", "Ill -> Well", "Ill -> Dead"]
MODEL = {"states": ["Well", "Ill", "Dead"], "transitions": MOVES, "likelihood": "exact"}
ONE_WAY = {"transitions": ["Well -> Ill", "Ill -> Dead"]}
CLOCKS = {"formula": "age", "time": {"origin": 2000, "step": 2}}


def read(rows, *more, **changes):
    table = pd.DataFrame(rows, columns=["id", "time", "state", *more])
    return read_dataset(build_spec(MODEL | changes), [table])


def totals(dataset):
    return dataset.summary.table[["events", "exposure"]].round(6).to_numpy().tolist()


def by_half_months(rows, likelihood):
    """Events and exposure by (transition, age, period), in exact fractions, a step at a time."""
    events, exposure, step = Counter(), Counter(), Fraction(1, 24)
    for (one, start, source, age), (other, stop, target, _) in pairwise(rows):
        if one != other:
            continue
        change = (start + stop) / 2 if likelihood == "midpoint" and target != "Dead" else stop
        now = start
        while now < stop:
            cell = (math.floor(age + now - start), 1 + math.floor((now - 2000) / 2))
            for move in MOVES:
                if move.startswith(source if now < change else target):
                    exposure[move, *cell] += step
            now += step
            if now == change and source != target:
                events[f"{source} -> {target}", *cell] += 1
    return events, exposure


HISTORY = st.tuples(
    st.sampled_from([0, 1, 6, 11]),  # months from a birthday to the origin
    st.lists(
        st.tuples(st.sampled_from([1, 5, 6, 12, 24]), st.sampled_from(["Well", "Ill"])),
        min_size=2,
        max_size=5,
    ),
    st.booleans(),
)


@pytest.mark.parametrize("likelihood", ["exact", "midpoint"])
@given(people=st.lists(HISTORY, min_size=1, max_size=4), random=st.randoms())
def test_cells_are_what_stepping_through_each_history_gives(likelihood, people, random):
    rows = []
    for person, (offset, visits, dies) in enumerate(people):
        month = 0
        for at, (gap, state) in enumerate(visits, start=1):
            month += gap
            time, age = 2000 + Fraction(month, 12), 70 + Fraction(month + offset, 12)
            rows.append((person, time, "Dead" if dies and at == len(visits) else state, age))
    events, exposure = by_half_months(rows, likelihood)
    floats = [(person, float(time), state, float(age)) for person, time, state, age in rows]
    random.shuffle(floats)
    cells = read(floats, "age", likelihood=likelihood, **CLOCKS).cells
    cells.index = [(MOVES[row.transition], row.age, row.period) for row in cells.itertuples()]
    assert cells["events"][cells["events"] > 0].to_dict() == dict(events)
    assert cells["exposure"].to_dict() == pytest.approx({k: float(v) for k, v in exposure.items()})


def test_an_event_on_a_birthday_and_a_period_end_belongs_to_the_cell_that_just_ended():
    cells = read([(1, 2001, "Well", 70), (1, 2002, "Dead", 71)], "age", **CLOCKS).cells
    assert cells.to_numpy().tolist() == [[0, 70, 1, 0, 1], [1, 70, 1, 1, 1]]


def test_mgus2_gives_its_published_totals(real_data):
    moves = ["MGUS -> PCM", "MGUS -> Dead", "PCM -> Dead"]
    model = {"states": ["MGUS", "PCM", "Dead"], "transitions": moves, "formula": "age + female"}
    dataset = read_dataset(build_spec(MODEL | model), [real_data / "mgus2.csv"])
    expected = [[115, 10788.75], [860, 10788.75], [103, 259.75]]
    np.testing.assert_allclose(totals(dataset), expected, rtol=0, atol=0.005)
    assert dataset.summary.facts["People"] == "1,384"
    assert (dataset.cells["exposure"] > 0).all()


def test_two_changes_at_one_time_are_taken_in_the_order_that_the_model_allows():
    rows = [(1, 2, "Dead"), (1, 2, "Ill"), (1, 0, "Well")]
    assert totals(read(rows, **ONE_WAY)) == [[1, 2], [1, 0]]
    cycle = {"states": ["A", "B", "C"], "transitions": ["A -> B", "B -> C", "C -> A"]}
    assert totals(read([(1, 0, "A"), (1, 2, "C"), (1, 2, "B")], **cycle)) == [
        [1, 2],
        [1, 0],
        [0, 0],
    ]


def test_a_covariate_holds_until_the_next_row_and_a_death_needs_none():
    rows = [(1, 0, "Well", 0), (1, 1, "Well", 1), (1, 4, "Dead", None)]
    cells = read(rows, "smokes", formula="smokes").cells.query("transition == 1")
    assert cells[["smokes", "events", "exposure"]].to_numpy().tolist() == [[0, 0, 1], [1, 1, 3]]


@pytest.mark.parametrize(
    "times",
    [
        ("2003-01-01", "2004-07-02"),  # day 183 of 366
        (20030101, 20040702),
        (pd.Timedelta(0), pd.Timedelta(days=1.5 * 365.25)),
    ],
)
def test_dates_and_durations_become_years(times):
    rows = [(1, times[0], "Well"), (1, times[1], "Dead")]
    assert totals(read(rows))[1] == [1, 1.5]


def test_headers_and_states_match_in_any_case_or_by_the_models_own_names():
    table = pd.DataFrame({" PTNUM": 1, "Time ": [0, 2], "STATE": [" well", "X"]})
    spec = build_spec(MODEL | {"columns": {"id": "ptnum"}, "data": {"codes": {"x": "Dead"}}})
    assert totals(read_dataset(spec, [table]))[1] == [1, 2]


def test_weights_are_scaled_to_mean_one_and_the_result_says_what_that_means():
    rows = [(1, 0, "Well", 100), (1, 2, "Dead", None), (2, 0, "Well", 300), (2, 4, "Well", 300)]
    dataset = read(rows, "weight")
    assert totals(dataset)[1] == [0.5, 0.5 * 2 + 1.5 * 4]
    assert dataset.facts.caveats == (WEIGHTED,)
    assert dataset.inflation == (0.5**2 + 1.5**2) / 2


def test_the_typical_gap_is_the_median_to_the_day():
    dataset = read([(1, time, "Well") for time in (0, 1, 3, 13)])
    assert dataset.gap == pytest.approx(2, abs=1 / 365)


def test_counts_by_person_are_each_persons_own():
    rows = [(1, 0, "Well"), (1, 2, "Ill"), (1, 3, "Dead"), (2, 0, "Well"), (2, 4, "Well")]
    events, exposure = count_by_person(read(rows).stays, build_spec(MODEL))
    assert events.toarray().tolist() == [[1, 0, 0, 1], [0, 0, 0, 0]]
    assert exposure.toarray().tolist() == [[2, 2, 1, 1], [4, 4, 0, 0]]


def test_people_with_a_single_visit_are_counted_and_set_aside():
    dataset = read([(1, 0, "Well"), (1, 2, "Dead"), (2, 5, "Ill"), (3, 1, "Well")])
    assert totals(dataset) == [[0, 2], [1, 2], [0, 0], [0, 0]]
    assert any("single visit" in note and note.endswith(": 2.") for note in dataset.summary.notes)


def test_under_panel_the_account_is_of_observed_pairs():
    rows = [(1, 0, "Well"), (1, 2, "ill | well"), (1, 3, "Dead"), (2, 0, "Well"), (2, 4, "Dead")]
    table = read(rows, likelihood="panel", **ONE_WAY).summary.table
    assert table[["from", "to", "events", "exposure"]].to_numpy().tolist() == [
        ["Well", "Well|Ill", 1, 2],
        ["Well", "Dead", 1, 4],
        ["Well|Ill", "Dead", 1, 1],
    ]


def test_the_hash_follows_the_outcomes_and_not_the_order_of_rows():
    rows = [(1, 0, "Well"), (1, 2, "Ill"), (2, 0, "Well"), (2, 4, "Dead")]
    assert read(rows).digest == read(rows[::-1]).digest != read([*rows[:3], (2, 5, "Dead")]).digest


@pytest.mark.parametrize(
    ("later", "likelihood", "message"),
    [
        ([(2, "Il")], "exact", r"row 1 \(person 7\).*Did you mean 'Ill'"),
        ([(2, None)], "exact", r"row 1 \(person 7\): 'state' has no value"),
        ([(2, "Dead")], "midpoint", r"person 7\).*forbids Well -> Dead.*'panel'"),
        ([(1, "Ill"), (2, "Well")], "exact", "forbids Ill -> Well"),
        ([(1, "Ill"), (2, "Dead"), (3, "Ill")], "exact", r"row 3 \(person 7\).*after the person's"),
        ([("soon", "Ill")], "exact", r"row 1 .*'time' should be a finite number, and is 'soon'"),
        ([(2, "Well|Ill")], "midpoint", "is a set.*'panel'"),
        ([(2, "Ill")], None, "Set the model's likelihood"),
        ([], "exact", "nobody has two rows"),
        ([], "panel", "nobody has two rows"),
        ([(1, "Ill"), (2, "Well")], "panel", r"person 7\): no path.*from Ill to Well"),
        ([(1, "Ill"), (2, "Well|Ill"), (3, "Well")], "panel", "no path.*from Ill to Well"),
        ([(0, "Ill")], "panel", r"person 7\).*two different states at one time"),
        ([(-1, "Well|Ill")], "panel", "first state must be known"),
        ([(1, "Ill|Dead")], "panel", "the set includes a death"),
    ],
)
def test_a_history_that_cannot_be_used_names_its_person_and_cure(later, likelihood, message):
    rows = [(7, *row) for row in [(0, "Well"), *later]]
    with pytest.raises(InputError, match=message):
        read(rows, likelihood=likelihood, **ONE_WAY)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "female"}, "no column 'female'.*Its columns are id, time, state, sex"),
        ({"formula": "age"}, "no column 'age'"),
        ({"formula": "log(sex)"}, "no finite value at sex = 0"),
        ({"columns": {"id": "ids"}}, "no column 'ids'.*Did you mean 'id'"),
        ({"columns": {"person": "id"}}, "renames 'person'"),
        ({"time": {"origin": 2000}}, "before the model's origin"),
    ],
)
def test_data_that_do_not_suit_the_model_say_what_is_missing(changes, message):
    with pytest.raises(InputError, match=message):
        read([(1, 0, "Well", 0), (1, 1, "Ill", 1), (1, 2, "Dead", 1)], "sex", **changes)
