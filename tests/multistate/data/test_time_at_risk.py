"""Files that lose time at risk are named, and the cure that each warning gives restores the truth."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset

RECOVERY = ["Well -> Ill", "Well -> Dead", "Ill -> Dead", "Ill -> Well"]
CODES = {"codes": {0: "Well", 1: "Ill", 2: "Dead"}}


def advised(message):
    """The first ``[data]`` keys that a message says to set, as they would be pasted."""
    keys = re.search(
        r"(?:[Ss]et|as|with) ((?:\w+ = \S+(?: and )?)+) in the model's \[data\]", message
    )
    return tomllib.loads(keys[1].replace(" and ", "\n"))


def totals(dataset):
    return dataset.cells.groupby("transition")[["events", "exposure"]].sum().to_numpy()


def death_rate(dataset):
    """With dated deaths, this does not depend on when anyone fell ill."""
    deaths, years = totals(dataset)[1:3].sum(axis=0)
    return deaths / years


def true_death_rate(cohort, *window):
    deaths, years = cohort.totals(*window)[1:].sum(axis=0)
    return deaths / years


def dropping_out(cohort, traced):
    """A tenth leave at each wave. Their later deaths are on file if `traced`."""
    visits = cohort.visits()
    waves = np.random.default_rng(1).geometric(0.1, len(cohort.age))[visits["id"]]
    return visits[
        (visits["time"] <= 2000 + 2 * (waves - 1)) | (traced & visits["state"].eq("Dead"))
    ]


def with_zero_for_censoring(cohort):
    codes = {"Well": 0, "Ill": 1, "Dead": 2}
    spells = cohort.spells()
    return spells.assign(**{end: spells[end].map(codes).fillna(0) for end in ("from", "to")})


def dated_onsets(cohort):
    onsets = cohort.histories().query("state == 'Ill' and time < 2010")
    return pd.concat([cohort.visits(), onsets], ignore_index=True)


@pytest.mark.parametrize(
    ("write", "likelihood"),
    [
        (lambda c: c.spells(), None),
        (lambda c: c.histories(), "exact"),
        (lambda c: c.visits(), "panel"),
        (lambda c: c.visits(), "midpoint"),
        (lambda c: dropping_out(c, traced=False), "panel"),
    ],
)
def test_whole_files_get_no_warning_and_an_account_that_adds_up(large_cohort, write, likelihood):
    table = write(large_cohort)
    summary = large_cohort.read(table, likelihood=likelihood, formula="age").summary
    assert summary.warnings == ()
    parts = [part.split(" ", 1) for part in summary.facts["Histories end"].split("; ")]
    people = {how: int(count.replace(",", "")) for count, how in parts}
    assert sum(people.values()) == 6000
    assert people["in Dead"] == table.isin(["Dead"]).any(axis=1).sum()


def test_the_account_has_every_person_year_in_the_file(cohort):
    facts = cohort.read(cohort.spells(), data={"since": 2002, "until": 2007}).summary.facts
    before, used, after = (cohort.totals(*span)[1:, 1] for span in ((0, 2), (2, 7), (7, 10)))
    assert facts["By state"] == f"{used[0]:,.1f} in Well; {used[1]:,.1f} in Ill"
    assert facts["Set aside"] == (
        f"{after.sum():,.1f} person-years after 2007; {before.sum():,.1f} person-years before 2002"
    )
    ill_throughout = (cohort.onset < 2) & (cohort.death > 7)
    unmoved = (np.minimum(cohort.onset, cohort.death) > 7) | ill_throughout
    assert facts["Never move"] == f"{unmoved.sum()} of those at risk"


@pytest.mark.parametrize(
    ("write", "keys", "named"),
    [
        (
            lambda c: c.histories().query("time < 2010"),
            {"likelihood": "exact"},
            "have no row after",
        ),
        (
            lambda c: c.spells().query("`from` == 'Well' or to == 'Dead'"),
            {},
            "on a person's last row",
        ),
        (lambda c: dropping_out(c, traced=True), {"likelihood": "panel"}, "those who dropped out"),
        (
            lambda c: c.visits().query("state == 'Dead' or time < 2007"),
            {"likelihood": "panel"},
            "Nobody is last seen alive after 2006.08",
        ),
    ],
)
def test_survivors_missing_time_is_named_and_the_cure_restores_it(large_cohort, write, keys, named):
    table, truth = write(large_cohort), true_death_rate(large_cohort)
    spoilt = large_cohort.read(table, **keys)
    (warning,) = spoilt.summary.warnings
    assert named in warning
    assert spoilt.facts.doubted
    assert death_rate(spoilt) > 1.05 * truth
    cured = large_cohort.read(table, **keys, data=advised(warning[warning.index("If every") :]))
    assert death_rate(cured) == pytest.approx(truth)
    assert cured.summary.warnings == ()


def test_a_code_for_both_a_state_and_censoring_is_named_with_or_without_that_transition(cohort):
    table = with_zero_for_censoring(cohort)
    with pytest.raises(InputError, match="each such move is on a person's last row") as refusal:
        cohort.read(table, data=CODES)
    (warning,) = cohort.read(table, data=CODES, transitions=RECOVERY).summary.warnings
    assert advised(warning) == advised(str(refusal.value)) == {"censored": "0"}
    cured = cohort.read(table, data=CODES | advised(warning))
    np.testing.assert_allclose(totals(cured), cohort.totals())


@pytest.mark.parametrize(
    ("kept", "named"),
    [
        (lambda c: np.minimum(c.onset, c.death) < 10, "Everyone who starts in Well leaves it"),
        (lambda c: c.death < 10, "Nobody is alive at the end"),
    ],
)
def test_a_file_of_only_those_with_an_event_is_named(large_cohort, kept, named):
    spells = large_cohort.spells()
    assert named in large_cohort.read(spells[kept(large_cohort)[spells["id"]]]).summary.warnings[0]


def test_a_cohort_that_is_followed_until_all_have_died_is_not_named(large_cohort):
    life = 20 * np.random.default_rng(2).weibull(4, 5000)
    spells = pd.DataFrame(
        {"id": range(5000), "start": 0, "stop": life, "from": "Well", "to": "Dead"}
    )
    assert "Nobody is alive" not in "".join(large_cohort.read(spells).summary.warnings)


def test_onsets_with_their_own_dates_are_named_unless_they_are_declared(cohort):
    table = dated_onsets(cohort)
    (warning,) = cohort.read(table, likelihood="panel").summary.warnings
    assert 'set exact_states = ["Ill", "Dead"]' in warning
    cured = cohort.read(table, likelihood="panel", exact_states=["Ill", "Dead"])
    np.testing.assert_allclose(totals(cured), cohort.totals())
    assert cured.summary.warnings == ()


def test_an_obstype_that_the_model_contradicts_is_named(cohort):
    table = dated_onsets(cohort).eval("obstype = 1 + 2 * (time % 2 > 0)")
    assert "all of which are dated" in cohort.read(table, likelihood="panel").summary.warnings[0]
    assert "to 'panel'" in cohort.read(table, likelihood="midpoint").summary.warnings[0]
    declared = {"likelihood": "panel", "exact_states": ["Ill", "Dead"]}
    assert cohort.read(table, **declared).summary.warnings == ()
    with pytest.raises(InputError, match="says that a visit found the state"):
        cohort.read(table.assign(obstype=1), **declared)
    with pytest.raises(InputError, match="'obstype' should be 1"):
        cohort.read(table.eval("obstype = obstype + 1"), **declared)


@pytest.mark.parametrize(
    ("column", "likelihood", "is_named"),
    [
        ({"obs_type": 2}, "panel", False),
        ({"obstype": "phone"}, "panel", True),
        ({"obstype": "phone"}, "midpoint", False),
    ],
)
def test_a_users_own_kind_of_observation_changes_nothing(cohort, column, likelihood, is_named):
    table = cohort.visits()
    read, plain = (cohort.read(t, likelihood=likelihood) for t in (table.assign(**column), table))
    assert read.digest == plain.digest
    assert any("'obstype' went unused" in one for one in read.summary.warnings) == is_named


def test_an_exact_history_that_is_cut_short_keeps_its_state(cohort):
    rows = pd.DataFrame({"id": 1, "time": [0, 5], "state": ["Well", "Ill"], "obstype": "exact"})
    visits = cohort.read(rows, likelihood="panel", data={"until": 3}).visits
    assert (visits.states.tolist(), visits.kind.tolist()) == ([1, 1], [2, 2])


@pytest.mark.parametrize("likelihood", ["panel", "exact"])
def test_deaths_that_are_reported_only_from_some_year_are_cured_by_starting_there(
    large_cohort, likelihood
):
    table = large_cohort.visits() if likelihood == "panel" else large_cohort.histories()
    lost = table["state"].eq("Dead") & table["time"].lt(2004)
    # Those whose deaths went unreported were last seen alive shortly before.
    last_seen = table.assign(state=table["state"].shift())[lost & (likelihood == "exact")]
    table = pd.concat([table[~lost], last_seen], ignore_index=True)
    warning = large_cohort.read(table, likelihood=likelihood).summary.warnings[0]
    cured = large_cohort.read(table, likelihood=likelihood, data=advised(warning))
    assert death_rate(cured) == pytest.approx(true_death_rate(large_cohort, 4, 10))


def test_the_cure_for_a_question_that_was_dropped_leaves_no_false_recovery(large_cohort):
    table, keys = large_cohort.visits(), {"likelihood": "panel", "transitions": RECOVERY}
    table.loc[table["time"].ge(2008) & table["state"].eq("Ill"), "state"] = "Well"
    warning = large_cohort.read(table, **keys).summary.warnings[0]
    cured = large_cohort.read(table, **keys, data=advised(warning))
    assert totals(cured)[3, 0] == 0
    assert death_rate(cured) == pytest.approx(true_death_rate(large_cohort, 0, 6))


def test_histories_in_months_are_named_by_their_mortality(cohort):
    table = pd.DataFrame({"age": cohort.age, "months": 12 * np.minimum(cohort.death, 4)})
    table["died"], keys = cohort.death < 4, {"events": {"Dead": ["months", "died"]}}
    life = {"states": ["Well", "Dead"], "transitions": ["Well -> Dead"], "formula": "age"}
    (warning,) = cohort.read(table, **life, data=keys).summary.warnings
    cured = cohort.read(table, **life, data=keys | advised(warning)).summary
    assert cured.table["rate"].item() == pytest.approx(true_death_rate(cohort, 0, 4))


def test_the_cure_for_times_before_the_origin_keeps_the_rest_of_each_stay(cohort):
    keys = {"time": {"origin": 2003}, "variant": "trend"}
    with pytest.raises(InputError) as refusal:
        cohort.read(cohort.spells(), **keys)
    cured = cohort.read(cohort.spells(), **keys, data=advised(str(refusal.value)))
    np.testing.assert_allclose(totals(cured), cohort.totals(3, 10))


def test_a_state_that_grows_rare_with_age_is_not_taken_for_a_dropped_question(cohort):
    rng = np.random.default_rng(3)
    age = rng.uniform(60, 95, 3000)[:, None] + 2 * np.arange(4)
    state = np.where((age < 85) & (rng.random(age.shape) < 0.3), "Ill", "Well")
    visits = pd.DataFrame(
        {"id": np.arange(3000).repeat(4), "time": age.ravel(), "state": state.ravel()}
    )
    said = cohort.read(visits, likelihood="panel", transitions=RECOVERY).summary.warnings
    assert "no longer asked" not in "".join(said)


@pytest.mark.parametrize("coarse", [False, True])
def test_the_dead_who_are_on_file_twice_are_named(plain, coarse):
    rows = plain.spells(2000, 0)
    if coarse:  # so that many first rows are alike, and so are many deaths
        rows = rows.assign(age=rows["age"] // 1, **(rows[["start", "stop"]] * 12).round() / 12)
    dead = rows[rows["id"].isin(rows["id"][rows["to"] == "Dead"][::2])]
    spec = build_spec(
        plain.MODEL | {"data": {"whole_ages": "last-birthday"}} if coarse else plain.MODEL
    )
    assert read_dataset(spec, [rows]).summary.warnings == ()
    twice = read_dataset(spec, [pd.concat([rows, dead.eval("id = id + 2000")])])
    assert "under a different id" in twice.summary.warnings[0]


def test_a_highest_age_that_stands_for_all_older_ones_is_named(plain):
    rows = plain.spells(1000, 0)
    excess = (rows.groupby("id")["age"].transform("min") - 80).clip(lower=0)
    read = read_dataset(build_spec(plain.MODEL), [rows.assign(age=rows["age"] - excess)])
    people = rows["id"][excess > 0].nunique()
    assert read.summary.warnings[0].startswith(f"{people} people start at the highest age, 80,")


def test_a_file_without_its_open_stays_is_named(plain):
    read = read_dataset(build_spec(plain.MODEL), [plain.spells(500, 0).query("to != 'cens'")])
    assert "have no row after their first or after their last change" in read.summary.warnings[0]
