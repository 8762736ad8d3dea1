"""Every layout of one cohort gives the events and person-years that were counted directly."""

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset

LIFE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"], "formula": "age"}


def totals(dataset):
    return dataset.summary.table[["events", "exposure"]].to_numpy()


def mean_age(dataset):
    cells = dataset.cells.query("transition > 0")  # each state's exit to death
    return np.average(cells["age"], weights=cells["exposure"])


def dates(years):
    return pd.Timestamp("2000-01-01") + pd.to_timedelta((years - 2000) * 365.25, unit="D")


def flagged(cohort):
    end = np.minimum(cohort.death, 10)
    return pd.DataFrame(
        {
            "id": range(len(end)),
            "age": cohort.age,
            "ill_time": np.minimum(cohort.onset, end),
            "ill": 1 * (cohort.onset < 10),
            "death_time": end,
            "death": 1 * (cohort.death < 10),
        }
    )


def by_length(cohort):
    return cohort.spells().eval("length = stop - start").drop(columns="stop")


def lexis(cohort):
    table = by_length(cohort).round(3)
    names = {
        "id": "lex.id",
        "start": "per",
        "length": "lex.dur",
        "from": "lex.Cst",
        "to": "lex.Xst",
    }
    return table.assign(to=table["to"].fillna(table["from"])).rename(columns=names)


def in_months(cohort):
    table = flagged(cohort).eval("ptime = 12 * ill_time").eval("futime = 12 * death_time")
    return table.eval("status = death + 1")[["age", "ptime", "ill", "futime", "status"]]


def dated_events(cohort):
    table = flagged(cohort)
    onset, death = (dates(2000 + table[f"{e}_time"].where(table[e] == 1)) for e in ("ill", "death"))
    return table[["id"]].assign(
        start=dates(2000), ill_date=onset, date_of_death=death, dob=dates(2000 - cohort.age)
    )


def opened(cohort, end):
    table = cohort.spells()
    table = table.assign(start=dates(table["start"]), stop=dates(table["stop"]))
    return table.assign(stop=table["stop"].dt.as_unit("us").where(table["to"].notna(), end))


MONTHS = {"unit": "months", "events": {"Ill": ["ptime", "ill"], "Dead": ["futime", "status", 2]}}
FILES = {
    "Lexis": (lexis, {}),
    "Lexis on no calendar": (lambda c: lexis(c).drop(columns="per")[::-1], {}),
    "a length": (by_length, {}),
    "a length in days from a date": (
        lambda c: (
            by_length(c).assign(start=lambda t: dates(t["start"])).eval("length = length * 365.25")
        ),
        {"unit": "days"},
    ),
    "a birth": (lambda c: c.spells().eval("born = start - age").drop(columns="age"), {}),
    "flags": (flagged, {}),
    "flags after a dated entry": (lambda c: flagged(c).assign(start=dates(2000)), {}),
    "named columns in months": (in_months, MONTHS),
    "months after a year of entry": (lambda c: in_months(c).assign(start=2000), MONTHS),
    "dates that are blank if never": (dated_events, {"until": 2010}),
    "blank stops": (lambda c: opened(c, pd.NaT), {"until": 2010}),
    "stops in 9999": (lambda c: opened(c, pd.Timestamp("9999-12-31")), {"until": "2010-01-01"}),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_cohorts_own_totals_and_ages(cohort, name, tmp_path):
    write, keys = FILES[name]
    write(cohort).to_csv(tmp_path / "data.csv", index=False)
    dataset = cohort.read(tmp_path / "data.csv", formula="age", data=keys)
    np.testing.assert_array_equal(totals(dataset)[:, 0], cohort.totals()[:, 0])
    np.testing.assert_allclose(totals(dataset)[:, 1], cohort.totals()[:, 1], rtol=5e-4)
    years = np.minimum(cohort.death, 10)
    lived = np.clip((cohort.age + years)[:, None] - np.arange(100), 0, 1)
    lived -= np.clip(cohort.age[:, None] - np.arange(100), 0, 1)
    assert mean_age(dataset) == pytest.approx(
        lived.sum(axis=0) @ np.arange(100) / years.sum(), abs=0.005
    )
    assert dataset.summary.warnings == ()


@pytest.mark.parametrize(
    ("write", "cure"),
    [
        (lambda c: opened(c, pd.NaT), "--until"),
        (lambda c: opened(c, pd.Timestamp("9999-12-31")), "--until"),
        (dated_events, "--until"),
        (lambda c: dated_events(c).drop(columns="start"), "no column 'start'"),
        (in_months, r"\[data.events\]"),
        (lambda c: flagged(c).drop(columns=["ill", "ill_time"]), r'"Ill" = \["ptime"'),
        (lambda c: flagged(c).eval("death = death + 1"), r'"status", 2\]'),
        (lambda c: flagged(c).round().assign(start=dates(2000)), "--unit"),
        (lambda c: flagged(c).rename(columns={"ill": "sick"}), "no flag says who"),
        (lambda c: flagged(c).assign(id=1), "more than one row"),
        (lambda c: by_length(c).rename(columns={"length": "duration"}), 'length = "duration"'),
        (
            lambda c: (
                c.spells().eval("born = 1930").eval("start = start - 2000").drop(columns="age")
            ),
            "same calendar",
        ),
        (lambda c: pd.DataFrame({"age": 70, "state1": ["Well"], "state2": "Ill"}), "wave_times ="),
    ],
)
def test_an_ambiguous_layout_is_refused_with_what_settles_it(cohort, write, cure):
    with pytest.raises(InputError, match=cure):
        cohort.read(write(cohort), formula="age")


def test_an_event_before_entry_gives_the_first_state_and_two_at_once_keep_their_order(cohort):
    table = pd.DataFrame({"start": [2, 0], "ill_time": [1, 3], "death_time": [5, 3], "death": 1})
    assert totals(cohort.read(table)).round(6).tolist() == [[1, 3], [0, 3], [2, 3]]


def test_an_event_that_was_watched_for_less_long_is_named(cohort):
    table = flagged(cohort)
    table.loc[table.query("ill == 0 and death == 0").index[:3], "ill_time"] = 4
    assert (
        "another event, by over 0.1 years: 3 of 300 rows." in cohort.read(table).summary.warnings[0]
    )


def test_a_covariate_keeps_a_name_that_a_layout_could_have(cohort):
    table = cohort.spells().assign(length=lambda t: t["id"] % 3, birth=lambda t: t["id"] % 2)
    cells = cohort.read(table, formula="length + birth").cells
    assert (set(cells["length"]), set(cells["birth"])) == ({0, 1, 2}, {0, 1})


def test_a_year_of_birth_is_taken_at_its_middle(cohort):
    visits = pd.DataFrame({"id": 1, "time": [2000.25, 2002.0], "state": "Well", "born": 1930})
    ages = cohort.read(visits, formula="age", likelihood="panel").visits.age
    assert ages.tolist() == [69.75, 71.5]


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("state_{year}", {}),
        ("w{wave}_state", {"data": {"wave_times": list(range(2000, 2011, 2))}}),
        ("adl{wave}", {"columns": {"state": "adl", "time": "seen"}}),
    ],
)
def test_a_column_for_each_wave_gives_the_same_visits_as_a_row_for_each(cohort, header, keys):
    states = cohort.states_at(np.arange(0, 11, 2.0)[None])
    death = np.where(cohort.death <= 10, 2000 + cohort.death, np.nan)
    table = pd.DataFrame({"id": range(len(states)), "age": cohort.age, "death_date": death})
    for wave, year in enumerate(range(2000, 2011, 2)):
        alive = states[:, wave] != "Dead"
        table[header.format(wave=wave + 1, year=year)] = np.where(alive, states[:, wave], None)
        table[f"smoker_{year if 'year' in header else wave + 1}"] = (table["id"] + wave) % 2
        table[f"seen{wave + 1}"] = np.where(alive, year, np.nan)
    long = cohort.visits().eval("smoker = (id + (time - 2000) // 2) % 2")
    model = {"formula": "age + smoker", "likelihood": "panel"}
    wide, expected = cohort.read(table, **model, **keys), cohort.read(long, **model)
    pd.testing.assert_frame_equal(wide.cells, expected.cells)
    assert wide.digest == expected.digest
    assert wide.summary.facts["Rows"] == "300"


def test_a_column_of_deaths_beside_the_visits_gives_each_death_its_row(cohort):
    long = cohort.visits()
    died = long["id"].map(long.query("state == 'Dead'").set_index("id")["time"])
    table = long.assign(died=died).query("state != 'Dead'")[::-1]
    model = {"formula": "age", "likelihood": "panel"}
    read = cohort.read(table, **model, data={"events": {"Dead": "died"}})
    pd.testing.assert_frame_equal(read.cells, cohort.read(long, **model).cells)
    with pytest.raises(InputError, match="differ on their death"):
        cohort.read(table.eval("died = died + time"), **model, data={"events": {"Dead": "died"}})


def test_a_folder_of_one_row_a_person_has_the_account_of_one_file(cohort, tmp_path):
    for part, rows in flagged(cohort).groupby(np.arange(300) % 2):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    found, whole = (cohort.read(one).summary.facts for one in (tmp_path, flagged(cohort)))
    assert found | {"Source": ""} == whole | {"Source": ""}


def test_a_survivor_known_to_be_alive_after_the_last_wave_gets_a_row_that_says_so(cohort):
    table = pd.DataFrame({"state_2000": ["Well"], "state_2002": "Ill", "death_time": 7, "death": 0})
    visits = cohort.read(table, likelihood="panel").visits
    assert (visits.time.tolist(), visits.states.tolist()) == ([2000, 2002, 2007], [1, 2, 3])


@pytest.mark.parametrize(
    "ages",
    [
        ["<1", "1-4", "5", "6-9", "10+", "Total"],
        ["Y_LT1", "Y1-4", "Y5", "Y6-9", "Y_OPEN", "TOTAL"],
        ["Y0", "Y1T4", "Y5", "Y6T9", "Y_GE10", "_T"],
        ["AGELT1", "AGE1-4", "AGE5", "AGE6-9", "AGE10PLUS", "All ages"],
    ],
)
def test_a_plain_table_of_deaths_is_read_with_any_offices_codes_for_ages(ages):
    table = pd.DataFrame({"Age": ages, "Deaths": [1, 2, 3, 4, 5, 15], "Person-years": 100})
    cells = read_dataset(build_spec(LIFE), [table]).cells
    assert cells["age"].tolist()[:4] == [0, 2.5, 5, 7.5]
    assert cells["age"].iloc[4] > 10
    assert cells["events"].sum() == 15


def test_a_table_of_deaths_cannot_stand_for_several_transitions(cohort):
    with pytest.raises(InputError, match="no columns 'from', 'to'"):
        cohort.read(pd.DataFrame({"age": [70], "deaths": 1, "exposure": 10}))


@pytest.mark.parametrize(
    "extra", [{"pyrs": 20, "events": 1}, {"exposure": 1, "deaths": 0}, {"pyears": 1, "deaths": 0}]
)
def test_histories_with_a_column_of_person_years_are_not_taken_for_counts(cohort, extra):
    for table in (cohort.spells(), flagged(cohort).drop(columns="id")):
        keys = (
            {"Ill": ["ill_time", "ill"], "Dead": ["death_time", "death"]} if "ill" in table else {}
        )
        dataset = cohort.read(table.assign(**extra), data={"events": keys})
        np.testing.assert_allclose(totals(dataset), cohort.totals())


def test_the_start_of_mstates_rows_may_be_a_covariate_too(cohort):
    table = cohort.spells().rename(columns={"start": "Tstart", "stop": "Tstop"})
    np.testing.assert_allclose(totals(cohort.read(table, formula="Tstart")), cohort.totals())


def test_a_covariate_named_length_keeps_its_own_unit(cohort, tmp_path):
    rows = "id,start,stop,from,to,length\n,years,years,,,days\n1,0,2,Well,Ill,10\n2,0,3,Well,,20\n"
    (tmp_path / "data.csv").write_text(rows)
    with pytest.warns(UserWarning, match="units"):
        cells = cohort.read(tmp_path / "data.csv", formula="length").cells
    assert set(cells["length"]) == {10, 20}


def test_a_death_beside_the_visits_is_dated_whatever_their_obstype(cohort):
    table = pd.DataFrame({"id": 1, "time": [0, 2], "state": "Well", "obstype": 1, "died": 3})
    visits = cohort.read(table, likelihood="panel", data={"events": {"Dead": "died"}}).visits
    assert visits.kind.tolist() == [1, 1, 0]


def test_a_survivors_last_covariates_hold_past_a_column_of_deaths(cohort):
    table = pd.DataFrame({"id": 1, "time": [0, 2], "state": "Well", "x": [0, 1], "end": 3, "d": 0})
    keys = {"events": {"Dead": ["end", "d"]}, "until": 5, "alive_at_end": True}
    visits = cohort.read(table, formula="x", likelihood="panel", data=keys).visits
    assert visits.covariates["x"].tolist() == [0, 1, 1, 1]


def test_waves_named_by_two_digits_of_their_year_keep_their_order_past_2000(cohort):
    table = pd.DataFrame({"age": [70], "state98": "Well", "state00": "Well", "state02": "Ill"})
    keys = {"wave_times": [1998, 2000, 2002]}
    visits = cohort.read(table, formula="age", likelihood="panel", data=keys).visits
    assert (visits.states.tolist(), visits.age.tolist()) == ([1, 1, 2], [70, 72, 74])


def test_rows_of_all_ages_or_an_unknown_one_count_where_nothing_else_holds_them(cohort):
    well = pd.DataFrame({"from": "Well", "age": ["60-69", "unknown", "All"], "events": [1, 2, 3]})
    ill = pd.DataFrame({"from": ["Ill"], "age": "All", "events": 7})
    table = pd.concat([well, ill], ignore_index=True).assign(to="Dead", exposure=100)
    assert totals(cohort.read(table)).tolist() == [[0, 0], [3, 200], [7, 100]]
    with pytest.raises(InputError, match="row 3: 'age'"):
        cohort.read(table, formula="age")
