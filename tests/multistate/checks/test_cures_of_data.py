"""The size that a warning on the data states, against what the unspoilt synthetic data give."""

import pickle
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.checks import cures
from bayes_mlfi.multistate.data.dataset import read_dataset

LAPLACE = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "laplace.py"))
ALIVE = {"states": ["A", "Dead"], "transitions": ["A -> Dead"], "formula": "age"}
RATES = np.exp(-4.5 + 0.1 * np.arange(35))  # from 65 to 100


def expectancy(rates):
    return np.exp(rates - rates.cumsum()) @ (-np.expm1(-rates) / rates)


TRUTH = expectancy(RATES)


def said(rows, check="data", **keys):
    findings = LAPLACE["fit"](rows, **ALIVE | keys).diagnose().findings
    return " ".join(one.message for one in findings if (one.check, one.level) == (check, "warning"))


def years_in(message):
    """The first corrected expectancy that a message states, and the fit's own."""
    return [float(one) for one in re.search(r"be (\S+) years and not (\S+)", message).groups()]


def counts(exposure, years=12, oldest=90):
    rng = np.random.default_rng(0)
    age, year = np.indices((oldest - 60, years)).reshape(2, -1) + np.array([[60], [2000]])
    exposure = exposure * rng.uniform(0.5, 1.5, len(age))
    events = rng.poisson(exposure * np.exp(-4.5 + 0.1 * (age - 65)))
    cells = {"age": age, "year": year, "events": events, "exposure": exposure}
    return pd.DataFrame(cells | {"from": "A", "to": "Dead"})


@pytest.fixture(scope="module")
def lives():
    """People who are followed from 2000 to 2012, under the Gompertz law of `RATES`."""
    rng, people = np.random.default_rng(0), 8000
    age = rng.uniform(60, 90, people)
    life = 10 * np.log1p(0.1 * rng.exponential(size=people) / np.exp(-4.55 + 0.1 * (age - 65)))
    rows = {"id": range(people), "start": 2000.0, "stop": 2000 + life.clip(max=12), "age": age}
    return pd.DataFrame(rows | {"from": "A", "to": np.where(life < 12, "Dead", None)})


def in_two_causes(cells):
    some = np.random.default_rng(1).binomial(cells["events"], 0.2)
    return pd.concat([cells.assign(events=some), cells.assign(events=cells["events"] - some)])


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (counts(20, years=120).query("events > 0"), {}),
        (in_two_causes(counts(2000)), {}),
        (in_two_causes(counts(2000)), {"noise": "negative-binomial"}),
        (
            counts(2000).eval("events = events * (year < 2010)"),
            {"variant": "trend", "time": {"origin": 2000}},
        ),
    ],
    ids=["no empty cells", "repeated exposure", "the same with noise", "deaths stop"],
)
def test_a_warning_on_counts_states_the_true_life_expectancy(rows, keys):
    cured, own = years_in(said(rows, **keys))
    assert cured == pytest.approx(TRUTH, rel=0.05)
    assert abs(own / TRUTH - 1) > 0.1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: pd.concat([rows, rows.dropna().eval("id = id + 10_000")]),
        lambda rows: rows.assign(age=rows["age"].clip(upper=75)),
    ],
    ids=["the dead twice", "top-coded ages"],
)
def test_leaving_out_the_people_that_a_warning_names_gives_the_truth(lives, spoil):
    cured, own = years_in(said(spoil(lives)))
    assert cured == pytest.approx(TRUTH, rel=0.04)
    assert own < 0.92 * TRUTH


def test_a_reversed_sex_is_weighed_by_the_other_sex():
    men, women = counts(2000), counts(500).eval("exposure = exposure * 2")
    rows = pd.concat([men.assign(sex="F"), women.assign(sex="M")])
    cured, own = years_in(said(rows, formula="age + sex"))
    assert own == pytest.approx(TRUTH, rel=0.02)  # the commonest code is F, which the men have
    assert cured == pytest.approx(expectancy(RATES / 2), rel=0.02)


def test_stays_that_disagree_are_restored_from_the_column_that_is_right(plain):
    rows = plain.spells(600, 0)
    later = (rows["from"] == "D") & rows["id"].duplicated() & (rows["to"] != "H")
    wrong = {
        "from": rows.assign(
            to=rows["to"].mask((rows["to"] == "D") & (rows["id"] % 2 == 0), "cens")
        ),
        "to": rows.assign(**{"from": rows["from"].mask(later & (rows["id"] % 2 == 0), "H")}),
    }
    spec = build_spec(plain.MODEL)
    for at, (right, spoilt) in enumerate(wrong.items()):
        data = read_dataset(spec, [spoilt])
        cure = data.cures[data.summary.warnings[0]][at]
        assert cure.words == f"If each '{right}' is right"
        totals = cures._cured(spec, data, cure)[1].cells.groupby("transition").sum()
        assert totals["events"][0] == (rows["to"] == "D").sum()
        ill = rows[rows["from"] == "D"]
        assert totals["events"][3] == (ill["to"] == "Dead").sum()
        assert totals["exposure"][3] == pytest.approx((ill["stop"] - ill["start"]).sum())


def test_a_state_is_passed_on_through_a_stay_that_is_split(plain):
    rows = pd.DataFrame({"id": 1, "start": [0, 1, 3, 6], "stop": [1, 3, 6, 10], "from": "H"})
    rows["to"], spec = ["D", None, None, "Dead"], build_spec(plain.MODEL | {"formula": "1"})
    data = read_dataset(spec, [rows])
    cure = next(found for found in data.cures.values() if len(found) == 2)[1]
    totals = cures._cured(spec, data, cure)[1].cells.groupby("transition").sum()
    assert totals.loc[3, ["events", "exposure"]].tolist() == [1, 9]


def test_data_with_cures_can_go_to_other_processes(lives):
    twice = pd.concat([lives, lives.dropna().eval("id = id + 10_000")])
    for rows in twice, in_two_causes(counts(2000)), counts(20, years=120).query("events > 0"):
        data = pickle.loads(pickle.dumps(read_dataset(build_spec(ALIVE), [rows])))
        assert any(data.cures.values())


def test_a_result_does_not_quote_a_symptom_of_a_warning_on_the_data(plain):
    rows = plain.spells(1500, 0)
    rows = rows[(rows["to"] != "cens") | ~rows["id"].duplicated()]
    fit = LAPLACE["fit"](rows, **plain.MODEL, time={"origin": 2000})
    assert "Settle" in next(f.message for f in fit.diagnose().findings if f.check == "last period")
    notes = " ".join(fit.project(65, 2005, female=0).expectancy().notes)
    assert "last period" in notes
    assert "Settle" not in notes


def test_a_cure_that_leaves_a_warning_says_so(plain):
    # Without the open stays, those who never moved are not on file at all.
    message = said(plain.spells(400, 0).query("to != 'cens'"), **plain.MODEL)
    assert message.endswith("may not be the whole error.")


def test_the_hint_for_an_open_last_age_gives_the_truth():
    cells = counts(2000, oldest=100).assign(age=lambda cells: cells["age"].clip(upper=85))
    cells = cells.groupby(["from", "to", "age", "year"], as_index=False).sum()
    message = said(cells, "age curve")
    assert "or leave it out" in message
    assert "s(age)" not in message
    years = LAPLACE["fit"](cells.query("age < 85"), **ALIVE).project(65, max_age=100).expectancy()
    assert float(years.mean().sel(quantity="life_expectancy")) == pytest.approx(TRUTH, rel=0.02)


def test_a_mistake_with_no_cure_gives_its_share_and_fits_no_mode(lives, monkeypatch):
    monkeypatch.delattr(cures, "_at_mode")
    with warnings.catch_warnings(record=True, action="always") as given:
        message = said(pd.concat([lives[:490], lives[:10]]))
    assert message.endswith("10 of 500 rows. How far this moves the answer is not known.")
    assert (
        sum("500 rows" in str(one.message) or "not known" in str(one.message) for one in given) == 1
    )
