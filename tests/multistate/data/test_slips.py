import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.limits import LIMITS
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.data.ordering import by_person_and_time

MODEL = {
    "states": ["Well", "Ill", "Dead"],
    "transitions": ["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    "formula": "age + female",
    "likelihood": "exact",
}


@pytest.fixture
def visits():
    """Forty synthetic people. Half fall ill after four years, and all die after ten."""
    rows = [
        (person, time, 60 + person % 7 + time, state, person // 2 % 2)
        for person in range(40)
        for time, state in [(0, "Well"), (4, ["Well", "Ill"][person % 2]), (10, "Dead")]
    ]
    return pd.DataFrame(rows, columns=["id", "time", "age", "state", "female"])


TOTALS = [[20, 280], [20, 280], [20, 120]]


def read(data, **changes):
    return read_dataset(build_spec(MODEL | changes), [data])


def notes(dataset):
    return "\n".join(dataset.summary.notes)


def totals(dataset):
    return dataset.summary.table[["events", "exposure"]].round(6).to_numpy().tolist()


def test_sound_data_get_no_note(visits):
    dataset = read(visits, formula="age + I(age**2) + female")
    assert (totals(dataset), notes(dataset)) == (TOTALS, "")


@pytest.mark.parametrize(("unit", "per_year"), [("months", 12), ("weeks", 52.18), ("days", 365.25)])
def test_time_in_another_unit_is_told_from_age(visits, unit, per_year):
    with pytest.raises(InputError, match=f'unit = "{unit}"'):
        read(visits.assign(time=visits["time"] * per_year))


def test_a_unit_turns_time_into_years(visits):
    months = visits.assign(time=visits["time"] * 12)
    assert read_dataset(build_spec(MODEL | {"data": {"unit": "months"}}), [months]).cells.equals(
        read(visits).cells
    )
    with pytest.raises(InputError, match='unit = "years"'):
        read_dataset(build_spec(MODEL | {"data": {"unit": "months"}}), [visits])


def test_without_ages_the_length_of_a_history_gives_the_unit_away(visits):
    ageless = visits.drop(columns="age")
    with pytest.raises(InputError, match=r"3,652 years.*--unit days"):
        read(ageless.assign(time=visits["time"] * 365.2), formula="1")
    assert re.search(
        "may be in months", notes(read(ageless.assign(time=visits["time"] * 12), formula="1"))
    )


def test_a_stay_that_runs_past_any_age_offers_a_unit():
    stay = {"id": 1, "start": 0, "stop": 96, "from": "Well", "to": "Dead", "age": 70, "female": 0}
    with pytest.raises(InputError, match=r"over 150.*--unit"):
        read(pd.DataFrame([stay]))


def test_day_numbers_are_not_taken_for_calendar_years(visits):
    with pytest.raises(InputError, match="not a calendar year"):
        read(visits.assign(time=visits["time"] + 14610), time={"origin": 2000})


def test_age_that_stands_still_is_refused_unless_it_is_the_age_at_entry(visits):
    stuck = visits.assign(age=visits["age"] - visits["time"])
    with pytest.raises(InputError, match=r"does not advance.*at-entry"):
        read(stuck)
    spec = build_spec(MODEL | {"data": {"age": "at-entry"}})
    assert read_dataset(spec, [stuck]).cells.equals(read(visits).cells)


def test_one_age_out_of_step_names_its_row_but_not_in_a_saved_fit(visits):
    visits.loc[4, "age"] = 56
    assert re.search(r"age has not advanced.*row 4 \(person 1\)", notes(read(visits)))
    assert "person" not in str(read(visits).summary.to_record()["notes"])


@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        ({"female": 1}, "age + female", "'female' is constant"),
        ({"male": lambda t: 1 - t["female"]}, "female + age + male", "female, male are collinear"),
        (
            {"cm": lambda t: 150 + t["id"], "inches": lambda t: (t["cm"] / 2.54).round(1)},
            "cm + inches",
            "cm, inches are collinear",
        ),
        (
            {"sick": lambda t: t["id"] % 2},
            "age + sick",
            "sick is constant among those at risk of Ill -> Dead",
        ),
        (
            {"town": lambda t: np.where(t["id"] == 0, "Bern", "Basel")},
            "town",
            r"no events for town = Bern \(Well -> Ill\)",
        ),
        (
            {"town": lambda t: np.where(t["id"] < 20, "Bern", "BERN")},
            "town",
            "differ only in letter case",
        ),
        ({"pay": lambda t: "$" + t["id"].astype(str)}, "pay", "'pay' is text.*40 values"),
        ({"state": lambda t: t["state"].replace("Ill", "Well")}, "1", "state Ill is never reached"),
    ],
)
def test_what_the_data_cannot_tell_is_pointed_out(visits, columns, formula, message):
    assert re.search(message, notes(read(visits.assign(**columns), formula=formula)))


def test_duplicate_visits_are_counted_once_even_when_a_death_is_among_them(visits):
    dataset = read(pd.concat([visits, visits], ignore_index=True))
    assert re.search("Duplicate rows.*: 120", notes(dataset))
    assert totals(dataset) == TOTALS


def test_duplicate_counts_are_pointed_out_unless_another_column_tells_them_apart():
    row = {"from": "Well", "to": "Dead", "events": 2, "exposure": 10}
    dataset = read(pd.DataFrame([row, row]), formula="1")
    assert re.search("Duplicate rows.*row 1", notes(dataset))
    assert totals(dataset)[1] == [4, 20]
    towns = pd.DataFrame([row, row]).assign(town=["a", "b"])
    assert "Duplicate" not in notes(read(towns, formula="1"))


def test_a_weight_of_zero_is_the_same_as_leaving_the_person_out(visits):
    weighted = read(visits.assign(weight=np.where(visits["id"] < 20, 0, 500)))
    assert re.search("weight of zero.*: 40", notes(weighted))
    assert weighted.cells.equals(read(visits[visits["id"] >= 20]).cells)
    with pytest.raises(InputError, match="every weight is zero"):
        read(visits.assign(weight=0))


@pytest.mark.parametrize("ids", ["1.23457E+17", 1.23456789e17])
def test_ids_that_have_lost_digits_are_refused(visits, ids):
    with pytest.raises(InputError, match="different people may share it"):
        read(visits.assign(id=ids))


def test_states_may_be_given_by_a_files_value_labels(visits, tmp_path):
    coded = visits.assign(state=visits["state"].map({"Well": 0, "Ill": 0, "Dead": 1}))
    labels = {"state": {0: "well", 1: "dead"}}
    pyreadstat.write_dta(coded, tmp_path / "a.dta", variable_value_labels=labels)
    assert totals(read(tmp_path / "a.dta"))[1] == [40, 400]


def test_a_person_in_two_files_is_one_person_and_a_bad_row_names_its_file(visits, tmp_path):
    early, late = visits[visits["time"] < 5], visits[visits["time"] > 5]
    pd.concat([early, early.head(1).assign(id="x")]).to_csv(tmp_path / "early.csv")
    late.to_csv(tmp_path / "late.csv")
    files = [tmp_path / "early.csv", tmp_path / "late.csv"]
    assert read_dataset(build_spec(MODEL), files).cells.equals(read(visits).cells)
    late.replace("Dead", "Gone").head(1).to_csv(files[1])
    with pytest.raises(InputError, match=r"row 2 of .*late\.csv"):
        read_dataset(build_spec(MODEL), files)


def test_too_many_cells_are_refused(visits, monkeypatch):
    monkeypatch.setitem(LIMITS, "cells", 10)
    with pytest.raises(InputError, match="cells is past the limit of 10"):
        read(visits)


def test_the_quick_sort_of_many_rows_is_the_stable_one():
    person, time = np.random.default_rng(1).integers([9000, 6], size=(60_000, 2)).T
    expected = sorted(range(len(person)), key=lambda row: (person[row], time[row]))
    assert by_person_and_time(person.copy(), time.astype(float)).tolist() == expected
