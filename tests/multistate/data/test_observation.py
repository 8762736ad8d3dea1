"""How data were observed. The surveys are synthetic, with a known truth, and not our simulator's."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset

LIFE = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]}
ILLNESS = {
    "states": ["Well", "Ill", "Dead"],
    "transitions": ["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    "likelihood": "panel",
}
RATE = 0.08


def survey(people=4000, gap=2.0, jitter=0.3, waves=7, dropout=0.05, missed=0.0, origin=2000.0):
    """Visits to people who die at `RATE`. A death is dated, and `found` at the next visit due."""
    rng = np.random.default_rng(1)
    due = origin + gap * np.arange(waves) + rng.uniform(0, jitter * gap, (people, waves))
    death = due[:, 0] + rng.exponential(1 / RATE, people)
    birth = due[:, 0] - rng.uniform(55, 85, people)
    stays = np.cumprod(rng.random((people, waves)) > dropout * (np.arange(waves) > 0), axis=1) > 0
    gone = due > death[:, None]
    dies = gone & (gone.cumsum(axis=1) == 1)
    answers = (rng.random((people, waves)) >= missed) | (np.arange(waves) == 0)
    person, wave = np.nonzero(stays & (dies | (~gone & answers)))
    time = np.minimum(due[person, wave], death[person])
    return pd.DataFrame(
        {
            "id": person,
            "time": time,
            "age": time - birth[person],
            "state": np.where(dies[person, wave], "Dead", "Alive"),
            "found": due[person, wave],
        }
    )


def read(table, likelihood="panel", **keys):
    return read_dataset(build_spec(LIFE | {"likelihood": likelihood} | keys), [table])


def warned(*args, **keys):
    return "\n".join(read(*args, **keys).summary.warnings)


def crude(dataset):
    """With one living state and dated deaths, this is the likelihood's mode."""
    deaths, years = dataset.cells[["events", "exposure"]].sum()
    return pytest.approx(deaths / years, rel=3 / deaths**0.5)


@pytest.mark.parametrize("likelihood", ["panel", "midpoint", "exact"])
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"jitter": 0},
        {"gap": 0.25, "waves": 20},
        {"gap": 5, "jitter": 0.9, "waves": 4},
        {"missed": 0.3, "dropout": 0.2},
        {"waves": 2, "origin": 0},
        {"people": 60},
    ],
)
def test_a_clean_survey_gets_no_warning(design, likelihood):
    assert warned(survey(**design), likelihood, formula="age") == ""


@pytest.mark.parametrize("origin", [0, 2000])
@pytest.mark.parametrize("shape", [0.3, 1, 6])
def test_a_rate_that_truly_falls_or_rises_gets_no_warning(shape, origin):
    life = 8 * np.random.default_rng(2).weibull(shape, 3000)
    life[::3] = np.inf  # a third are cured
    stays = {"id": range(3000), "start": origin, "stop": origin + np.minimum(life, 10)}
    spells = pd.DataFrame(stays | {"from": "Alive", "to": np.where(life < 10, "Dead", None)})
    assert warned(spells, "exact") == ""


def test_deaths_dated_at_the_wave_are_named_and_the_cure_is_not():
    late = survey().assign(time=lambda t: t["found"])
    assert "Set exact_states = [] in" in warned(late)
    assert 'likelihood = "panel" and exact_states = []' in warned(late, "exact")
    assert warned(late, exact_states=[]) == ""
    assert crude(read(late, "midpoint", exact_states=[])) == RATE


def test_only_the_state_that_is_seen_at_visits_is_named():
    visits = survey()
    ill = (visits["state"] == "Dead") & (visits["id"] % 2 == 0)
    visits.loc[ill, "state"], visits.loc[ill, "time"] = "Ill", visits["found"]
    model = {"states": ["Alive", "Ill", "Dead"], "transitions": ["Alive -> Ill", "Alive -> Dead"]}
    said = warned(visits, **model)
    assert said.startswith("Entries to Ill are")
    assert 'exact_states = ["Dead"]' in said


@pytest.mark.parametrize("likelihood", ["panel", "midpoint"])
@pytest.mark.parametrize("end", [2005.5, 2006.25])
def test_deaths_that_stop_are_named_and_ending_follow_up_there_removes_the_bias(likelihood, end):
    visits = survey(20_000).query("state == 'Alive' or time < @end")
    assert crude(read(visits, likelihood)) != RATE
    assert f"--until {end}," in read(visits, likelihood).summary.notes[0]
    ended = read(visits, likelihood, data={"until": end})
    assert crude(ended) == RATE
    assert not ended.summary.warnings
    assert ended.visits.time[ended.visits.opens + 1].max() <= end


def test_deaths_that_thin_out_are_named_too():
    visits = survey().query("state == 'Alive' or time < 2007 or id % 10 == 0")
    assert "stop being reported at 200" in warned(visits)


def test_deaths_that_stop_in_counts_are_named_and_their_years_left_out():
    counts = pd.DataFrame({"year": range(2000, 2008), "events": [50, 48, 53, 47, 51, 49, 0, 0]})
    counts = counts.assign(**{"from": "Alive", "to": "Dead", "exposure": 1000})
    calendar = {"time": {"origin": 2000}, "variant": "trend"}
    assert "--until 2006," in warned(counts, None, **calendar)
    assert read(counts, None, **calendar, data={"until": 2006}).cells["exposure"].sum() == 6000


def test_spells_are_censored_where_follow_up_ends():
    spells = pd.DataFrame({"id": [1, 2, 3], "start": [0, 0, 6], "stop": [2, 9, 7]})
    spells = spells.assign(**{"from": "Alive", "to": "Dead"})
    table = read(spells, None, data={"until": 5}).summary.table
    assert table[["events", "exposure"]].to_numpy().tolist() == [[1, 7]]
    with pytest.raises(mlfi.InputError, match="follow-up is to end at -1"):
        read(spells, None, data={"until": -1})


def test_a_register_of_deaths_that_outlasts_the_last_wave_is_named():
    visits = survey(20_000, dropout=0).query("state == 'Dead' or time < 2007")
    assert crude(read(visits)) != RATE
    assert "--until 2006.66," in warned(visits)
    assert crude(read(visits, data={"until": 2006.66})) == RATE


def test_times_past_any_age_do_not_hide_the_months():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 48, 112, 160]})
    rows["state"] = ["Alive", "Alive", "Alive", "Dead"]
    assert "--unit months" in warned(rows, "exact")
    years = read(rows, "exact", data={"unit": "months"}).summary
    assert (years.facts["Person-years"], years.warnings) == ("8.0", ())


@pytest.mark.parametrize(
    ("rounded", "keys"),
    [
        (np.floor, {}),
        (np.floor, {"whole_ages": "last-birthday"}),
        (np.rint, {"whole_ages": "nearest-birthday"}),
        (lambda age: age // 5 * 5, {"age_band": 5}),
    ],
)
def test_whole_ages_are_put_back_where_they_were(rounded, keys):
    visits = survey()
    dataset = read(visits.assign(age=rounded(visits["age"])), formula="age", data=keys)
    error = (dataset.visits.age - visits["age"])[dataset.visits.opens]
    assert abs(error.mean()) < 0.03
    assert error.std() < 0.24 * keys.get("age_band", 1)  # each year's middle alone gives 0.29
    assert bool(dataset.summary.warnings) == (not keys)


def test_whole_ages_that_the_times_cannot_test_are_named_and_kept():
    entry = survey().assign(age=lambda t: np.floor(t.groupby("id")["age"].transform("first")))
    keys = {"age": "at-entry"}
    kept = read(entry, formula="age", data=keys)
    moved = read(entry, formula="age", data=keys | {"whole_ages": "last-birthday"})
    assert "was taken as exact" in kept.summary.warnings[0]
    np.testing.assert_allclose(moved.visits.age - kept.visits.age, 0.5)
    assert warned(entry, formula="age", data=keys | {"whole_ages": "exact"}) == ""


def test_ages_in_steps_of_five_at_visits_are_named():
    assert "age_band = 5" in warned(survey().eval("age = age // 5 * 5"), formula="age")


def banded(labels):
    """A stationary population under a Gompertz law, from 50 in bands of five years to 85+."""
    age = np.arange(50, 125, 0.01) + 0.005
    rate = np.exp(-10.5 + 0.095 * age)
    alive = 1e4 * np.exp(-np.cumsum(rate) * 0.01)
    first = np.minimum(age // 5 * 5, 85).astype(int)
    table = pd.DataFrame({"events": alive * rate, "exposure": alive}).groupby(first).sum()
    return table.round().assign(
        age=list(map(labels, table.index)), **{"from": "Alive", "to": "Dead"}
    )


@pytest.mark.parametrize(
    "label", ["{0}-{1}", "{0}\u2013{1} years", "{0} to {1}", "{0}-{2}", "[{0},{2})", "{0}"]
)
def test_bands_of_age_give_the_law_that_made_them(label):
    counts = banded(lambda a: "85+" if a == 85 else label.format(a, a + 4, a + 5))
    cells = read(counts, None, formula="age", data={"age_band": 5} if label == "{0}" else {}).cells
    rates = np.log(cells["events"] / cells["exposure"])
    np.testing.assert_allclose(rates, -10.5 + 0.095 * (cells["age"] + 0.5), atol=0.04)


def test_bare_steps_of_five_are_named_unless_they_are_the_middles():
    assert "set age_band = 5" in warned(banded(int), None, formula="age")
    assert warned(banded(int), None, formula="age", data={"age_band": 1}) == ""
    assert warned(banded(lambda first: first + 2), None, formula="age") == ""


def test_bare_steps_of_five_are_named_beside_an_open_band():
    counts = banded(lambda first: "85+" if first == 85 else str(first))
    assert "set age_band = 5" in warned(counts, None, formula="age")
    assert warned(counts, None, formula="age", data={"age_band": 5}) == ""


@pytest.mark.parametrize(("first", "named"), [("<55", True), ("50-54", False)])
def test_a_band_too_wide_for_its_middle_is_named(first, named):
    counts = banded(lambda a: {50: first, 85: "85+"}.get(a, f"{a}-{a + 4}"))
    assert ("years wide: 1." in warned(counts, None, formula="age")) == named


def test_a_blank_state_taken_as_alive_gives_the_true_rate_and_skipping_it_does_not():
    visits = survey(10_000, dropout=0)
    silent = (np.random.default_rng(3).random(len(visits)) < 0.4) & visits["id"].duplicated()
    visits["state"] = visits["state"].mask(silent & (visits["state"] == "Alive"))
    with pytest.raises(mlfi.InputError, match="--blank-state alive"):
        read(visits)
    assert crude(read(visits, data={"blank_state": "alive"})) == RATE
    assert crude(read(visits, data={"blank_state": "skip"})) != RATE


@pytest.mark.parametrize(
    ("cell", "keys"),
    [
        (None, {"blank_state": "alive"}),
        (-2, {"codes": {"-2": "Well|Ill"}}),
        (-2, {"codes": {"-2": ["Well", "Ill"]}}),
        (9, {"missing": {"state": [9]}, "blank_state": "alive"}),
    ],
)
def test_a_blank_or_a_code_can_stand_for_a_set_of_states(cell, keys):
    rows = pd.DataFrame({"id": 1, "time": [0, 1, 2], "state": ["Well", cell, "Dead"]})
    assert read(rows, **ILLNESS, data=keys).visits.states.tolist() == [0b001, 0b011, 0b100]


def test_a_table_with_a_row_for_every_wave_is_read_as_the_visits_that_took_place():
    rows = [
        *[(1, 0, None), (1, 2, "Well"), (1, 3, "Dead"), (1, 4, "Dead"), (1, 6, None)],
        *[(2, 0, "Well"), (2, None, None), (2, 4, "Ill"), (2, None, None)],
    ]
    visits = read(pd.DataFrame(rows, columns=["id", "time", "state"]), **ILLNESS).visits
    assert (visits.time.tolist(), visits.states.tolist()) == ([2, 3, 0, 4], [1, 4, 1, 2])


def test_blanks_that_no_rate_uses_change_nothing():
    visits = survey(300).assign(smoker=lambda t: t["id"] % 2, weight=lambda t: 1 + t["id"] % 3)
    last, later = ~visits["id"].duplicated(keep="last"), visits["id"].duplicated()
    blank = visits.assign(**{name: visits[name].mask(last) for name in ("smoker", "weight")})
    whole = read(visits, formula="age + smoker").cells
    pd.testing.assert_frame_equal(read(blank, formula="age + smoker").cells, whole)

    once = visits.assign(**{name: visits[name].mask(later) for name in ("smoker", "age", "weight")})
    with pytest.raises(mlfi.InputError, match=r"'smoker' has no value.*carry_forward = true"):
        read(once, formula="age + smoker")
    carried = read(once[::-1], formula="age + smoker", data={"carry_forward": True})
    pd.testing.assert_frame_equal(carried.cells, whole)


def test_a_person_with_no_age_on_any_row_is_refused_unless_seen_once():
    visits = survey(20).assign(age=lambda t: t["age"].mask(t["id"] == 3))
    with pytest.raises(mlfi.InputError, match=r"person 3\): 'age' has no value"):
        read(visits, formula="age")
    seen_once = visits[visits["age"].notna() | ~visits["id"].duplicated()]
    others = read(visits.dropna(), formula="age").cells
    pd.testing.assert_frame_equal(read(seen_once, formula="age").cells, others)


def test_the_most_serious_note_comes_first():
    visits = survey().query("state == 'Alive' or time < 2007")
    summary = read(pd.concat([visits, visits[:1]], ignore_index=True)).summary
    assert [note.split()[0] for note in summary.notes] == ["Entries", "Duplicate", "People"]
    assert summary.warnings == summary.notes[:2]


def with_illness(visits):
    """One in eight of the living is ill at any visit."""
    ill = np.random.default_rng(4).random(len(visits)) < 1 / 8
    living = np.where(ill, "Ill", "Well")
    return visits.assign(state=np.where(visits["state"] == "Dead", "Dead", living))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t, None),
        (lambda t: t.assign(weight=np.exp(7 + t["id"] % 5 / 2)), None),
        (
            lambda t: t.assign(
                state=t["state"].mask(t["time"].lt(2001) & t["state"].eq("Ill"), "Well")
            ),
            None,
        ),
        (lambda t: t.query("state != 'Dead' or time > 2005"), "reported only from 2004.9"),
        (
            lambda t: t.assign(
                state=t["state"].mask(t["time"].gt(2008) & t["state"].eq("Ill"), "Well")
            ),
            "Nobody is seen in Ill from 2008 on",
        ),
        (lambda t: t.assign(female=t["female"] + (t["time"] > 2006)), "'female' changes between"),
        (lambda t: t.assign(weight=np.where(t["time"] > 2006, 3000, 1)), "on one scale"),
        (lambda t: t.assign(weight=55 + t["id"] % 40), "looks like body weight"),
        (
            lambda t: t.assign(time=t["time"].mask(t["state"] == "Dead", np.ceil(t["time"]))),
            "at the very start of a year",
        ),
    ],
)
def test_a_wave_that_was_recorded_differently_is_named(spoil, message):
    model = ILLNESS | {"transitions": [*ILLNESS["transitions"], "Ill -> Well"], "formula": "female"}
    said = warned(spoil(with_illness(survey()).eval("female = id % 2")), **model)
    assert message in said if message else said == ""


@pytest.mark.parametrize("by_year", [False, True])
def test_deaths_dated_by_year_are_named_in_spells_too(by_year):
    rng = np.random.default_rng(0)
    start, dies = 2000 + rng.random(400), np.arange(400) % 2 == 0
    stop = start + 1 + 8 * rng.random(400)
    spells = {
        "id": range(400),
        "start": start,
        "stop": np.where(dies & by_year, np.floor(stop), stop),
    }
    spells |= {"from": "Alive", "to": np.where(dies, "Dead", None)}
    assert (
        "at the very start of a year" in warned(pd.DataFrame(spells), likelihood="exact")
    ) == by_year


def test_a_vast_gap_is_counted_without_a_table_of_every_day():
    table = pd.DataFrame(
        {"id": [1, 1, 2, 2], "time": [0, 2, 0, 1e10], "state": ["Alive", "Dead"] * 2}
    )
    assert read(table, data={"unit": "years"}).gap == pytest.approx(2, abs=0.01)
