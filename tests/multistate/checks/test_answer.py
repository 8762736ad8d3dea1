"""Synthetic data with one known fault each, and what the verdict says of them."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.checks.causes import more_flexible

# The checks are under test, and not the sampler.
LAPLACE = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "laplace.py"))
ALIVE = {"states": ["A", "Dead"], "transitions": ["A -> Dead"]}
OURS = ("prior and data", "totals", "age curve", "last period", "projection", "exits")
OURS += ("mortality", "drop-out", "memory")


def fitted(rows, **keys):
    return LAPLACE["fit"](rows, **ALIVE | keys)


def said(fit, label="warning"):
    """The messages of the tests of the answer that have this label, by check."""
    found = [one for one in fit.diagnose().findings if one.check in OURS and one.label == label]
    return {one.check: one.message for one in reversed(found)}


def years_in(message):
    """The corrected and the fitted expectancy that a message states."""
    return [float(one) for one in re.search(r"be (\S+) years and not (\S+)", message).groups()]


def deaths(exposure=300.0, times=lambda cells: 1.0):
    """Counts at ages 60 to 89 in twelve years and two offices, at a Gompertz rate `times` a fault."""
    grid = np.indices((30, 12, 2)).reshape(3, -1).T + np.array([60, 2010, 0])
    cells = pd.DataFrame(grid, columns=["age", "year", "office"])
    mean = exposure * np.exp(-4.5 + 0.1 * (cells["age"] - 65)) * times(cells)
    events = np.random.default_rng(0).poisson(mean)
    return cells.assign(**{"from": "A", "to": "Dead"}, events=events, exposure=exposure)


def gompertz_expectancy(times=1.0):
    """The years from 65 to 100 at the true rates, held within each year of age."""
    rates = times * np.exp(-4.5 + 0.1 * np.arange(35))
    return np.exp(rates - rates.cumsum()) @ (-np.expm1(-rates) / rates)


TREND = {"formula": "age", "variant": "trend", "time": {"origin": 2010}}


def test_clean_counts_pass_by_every_column():
    fit = fitted(deaths(), **TREND)
    assert not said(fit) | said(fit, "note")
    assert "age, year, office" in said(fit, "ok")["totals"]


@pytest.mark.parametrize("variant", ["trend", "frailty"])
def test_late_reports_are_named_and_the_hint_restores_the_truth(variant):
    rows = deaths(times=lambda cells: np.where(cells["year"] == 2021, 0.5, 1))
    fit = fitted(rows, **TREND | {"variant": variant})
    assert "not all reported" in said(fit)["last period"]
    assert "until = 2021" in said(fit)["last period"]
    assert "not all reported" in repr(fit.project(age=65, year=2021))
    cured = fitted(rows, **TREND, data={"until": 2021})
    assert not said(cured)
    years = cured.project(age=65, year=2015, basis="period").expectancy().mean()
    assert years.sel(quantity="life_expectancy") == pytest.approx(gompertz_expectancy(), rel=0.02)


def test_a_bad_last_year_is_named_until_it_is_declared_a_shock():
    rows = deaths(times=lambda cells: np.where(cells["year"] == 2021, 1.5, 1))
    assert "`shocks`" in said(fitted(rows, **TREND))["last period"]
    assert not said(fitted(rows, **TREND, shocks=[2021]))


def test_a_warning_gives_the_years_that_the_fault_costs():
    rows = deaths(times=lambda cells: np.where(cells["office"] == 1, 0.3, 1))
    message = said(fitted(rows, formula="age"))["totals"]
    assert "office" in message
    # One office alone has the true rates, and both together 0.65 of them. Either can be the odd one.
    corrected, own = years_in(message)
    assert own == pytest.approx(gompertz_expectancy(0.65), rel=0.02)
    assert min(abs(corrected / gompertz_expectancy(one) - 1) for one in (1, 0.3)) < 0.02


def test_a_sure_misfit_that_cannot_move_the_answer_is_a_note():
    rows = deaths(1e6, times=lambda cells: 1 + 0.02 * np.sin(cells["age"] / 4))
    fit = fitted(rows, formula="age")
    assert not said(fit)
    assert "s(age)" in said(fit, "note")["age curve"]
    assert "note     age curve" in repr(fit.diagnose())


def test_an_ordinary_difference_by_an_unused_column_is_a_note():
    fit = fitted(deaths(times=lambda cells: 1 + 0.4 * cells["office"]), formula="age")
    assert not said(fit)
    assert "office" in said(fit, "note")["totals"]


def test_halved_mortality_is_a_note_with_the_years_at_stake():
    fit = fitted(deaths(times=lambda cells: 0.5), formula="age")
    assert not said(fit)
    # The reference is 0.1 at exact age 85.
    at_reference = gompertz_expectancy(0.1 * np.exp(-1.95 + 4.5))
    expected = [at_reference, gompertz_expectancy(0.5)]
    assert years_in(said(fit, "note")["mortality"]) == pytest.approx(expected, rel=0.02)


def test_deaths_that_are_missing_at_old_ages_are_named():
    rows = deaths(100.0, times=lambda cells: np.where(cells["age"] >= 82, 0.5, 1))
    message = said(fitted(rows, formula="age"))["age curve"]
    assert "from 82 to 89" in message
    assert years_in(message)[0] == pytest.approx(gompertz_expectancy(), rel=0.03)


def test_overdispersion_is_given_only_a_term_that_the_formula_lacks():
    cells = deaths().rename(columns={"office": "female"})
    hints = {"age": "s(age)", "s(age) + female": "s(age, by=female)", "s(age, by=female)": None}
    for formula, hint in hints.items():
        spec = mlfi.Model(**ALIVE, formula=formula)._spec
        assert more_flexible(spec, "A -> Dead", cells) == hint


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial"])
def test_an_intercepts_prior_on_the_summarys_scale_is_named_first(noise):
    priors = {"transitions": {"A -> Dead": {"intercept": {"mean": -11, "sd": 0.1}}}}
    fit = fitted(deaths(3.0), formula="age", priors=priors, noise=noise)
    first = next(one for one in fit.diagnose().findings if one.level != "ok" and one.check in OURS)
    assert first.check == "prior and data"
    assert "summary's scale" in first.message
    assert "(age 74.5)" in first.message
    priors["transitions"]["A -> Dead"]["intercept"]["mean"] = -4.5 + 0.1 * 9.5
    assert not said(fitted(deaths(3.0), formula="age", priors=priors, noise=noise))


def test_a_prior_too_tight_to_move_is_found_by_the_totals():
    fit = fitted(deaths(), formula="age", priors={"terms": {"age": {"mean": 0.05, "sd": 1e-6}}})
    assert "prior that is stated for age" in said(fit)["age curve"]


def test_a_policy_year_in_counts_is_not_held_in_silence():
    rows = deaths(times=lambda cells: 0.4 + 0.6 * cells["office"]).eval("policy_year = office + 1")
    message = said(fitted(rows, formula="age + policy_year"))["projection"]
    assert 'policy_year = "anniversaries"' in message
    truths = [gompertz_expectancy(), gompertz_expectancy(0.4)]
    assert years_in(message) == pytest.approx(truths, rel=0.02)


def test_a_lapse_that_counts_as_a_death_is_named():
    rows = pd.concat([deaths(), deaths().assign(to="Lapsed", events=15)])
    keys = {"states": ["A", "Dead", "Lapsed"], "transitions": ["A -> Dead", "A -> Lapsed"]}
    message = said(fitted(rows, formula="age", **keys))["exits"]
    assert 'exits = ["Lapsed"]' in message
    assert years_in(message)[0] == pytest.approx(gompertz_expectancy(), rel=0.02)
    assert not said(fitted(rows, formula="age", exits=["Lapsed"], **keys))


@pytest.mark.parametrize("state", ["Dead", "Lapsed"])
def test_a_misfit_beside_a_declared_exit_is_weighed_by_the_life_that_is_projected(state):
    rows = pd.concat([deaths(), deaths().assign(to="Lapsed", events=60)], ignore_index=True)
    rows["events"] = rows["events"].mask((rows["to"] == state) & (rows["office"] == 1), 0)
    keys = {"states": ["A", "Dead", "Lapsed"], "transitions": ["A -> Dead", "A -> Lapsed"]}
    message = said(fitted(rows, formula="age", exits=["Lapsed"], **keys))["totals"]
    if state == "Dead":
        assert years_in(message)[1] == pytest.approx(gompertz_expectancy(0.5), rel=0.02)
    else:
        assert "the expected time until death or an exit at 65" in message


@pytest.fixture(scope="module")
def early_deaths():
    """A fit of one rate, where it is 1 in the first year after entry and then 0.1."""
    hazard = np.random.default_rng(0).exponential(size=2000)
    time = np.where(hazard < 1, hazard, 1 + (hazard - 1) / 0.1)
    rows = {"id": range(2000), "start": 0.0, "stop": time.clip(max=10), "from": "A"}
    return fitted(pd.DataFrame(rows).assign(to=np.where(time < 10, "Dead", None)))


def test_a_risk_that_falls_after_entry_is_named(early_deaths):
    found = said(early_deaths)
    assert "from 0 to 1 years" in found["totals"]
    assert 'followed = "entry"' in found["totals"]
    seen = float(re.search(r"(\S+)% are in \w+ at year 1,", found["projection"])[1]) / 100
    assert min(seen, 1 - seen) == pytest.approx(np.exp(-1), abs=0.04)


def test_a_saved_fit_keeps_the_comparison_and_its_report_starts_with_it(early_deaths, tmp_path):
    early_deaths.save(tmp_path / "fit.nc")
    saved = mlfi.load(tmp_path / "fit.nc")
    assert saved.idata["course"].sizes["share"] <= 2 * 11
    assert saved.idata["course"]["followed"].min() >= 10
    saved.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<h2><span>1</span>The projection against the data</h2>" in page


@pytest.fixture(scope="module")
def stays(plain):
    return plain.spells(3000, 1)


@pytest.mark.parametrize("panel", [False, True])
def test_clean_histories_pass_beside_columns_that_record_their_outcomes(plain, stays, panel):
    rows, keys = (plain.visits(stays, 2), {"likelihood": "panel"}) if panel else (stays, {})
    died = (stays["to"] == "Dead").groupby(stays["id"]).any()
    ended = stays.groupby("id")["stop"].max()
    spare = {"died": 1 * died, "futime": ended, "dod": ended.where(died)}
    rows = rows.assign(site=rows["id"] % 5, **{k: rows["id"].map(v) for k, v in spare.items()})
    fit = fitted(rows, **plain.MODEL | keys)
    assert not said(fit) | said(fit, "note")
    assert said(fit, "ok")["totals"].endswith("site.")
    assert "follow" in said(fit, "ok")["projection"]


@pytest.mark.parametrize("panel", [False, True])
def test_a_site_that_reports_no_deaths_is_found_by_an_unused_column(plain, stays, panel):
    rows, keys = stays.assign(site=np.where(stays["id"] % 4, "near", "far")), {}
    if panel:
        rows, keys = plain.visits(rows, 2), {"likelihood": "panel"}
        rows = rows.query("site == 'near' or state != 'Dead'")
    else:
        rows["to"] = rows["to"].mask((rows["site"] == "far") & (rows["to"] == "Dead"), "cens")
    assert "off by site: at 'far'" in said(fitted(rows, **plain.MODEL | keys))["totals"]


def test_a_wave_whose_codes_are_swapped_is_named(plain, stays):
    rows = plain.visits(stays.query("id < 1000"), 2)
    swapped = rows["state"].replace({"H": "D", "D": "H"})
    rows["state"] = rows["state"].mask(rows["time"].between(2006, 2007), swapped)
    message = said(fitted(rows, **plain.MODEL | {"likelihood": "panel"}))["totals"]
    assert re.search(r"off by time: .*200[456].* coded otherwise", message)


@pytest.mark.parametrize("panel", [False, True])
def test_deaths_that_pass_for_dropping_out_are_named(plain, stays, panel):
    rows, keys = (plain.visits(stays, 2), {"likelihood": "panel"}) if panel else (stays.copy(), {})
    hidden = (rows["state" if panel else "to"] == "Dead") & (rows["id"] % 2 == 0)
    rows = rows[~hidden] if panel else rows.assign(to=rows["to"].mask(hidden, "cens"))
    assert "look like those who die" in said(fitted(rows, **plain.MODEL | keys))["drop-out"]


def test_dropping_out_by_state_alone_is_a_note(plain, stays):
    rate = np.where(stays["from"] == "D", 0.2, 0.02)
    leaves = stays["start"] + np.random.default_rng(0).exponential(1 / rate)
    leaves = leaves.where(leaves < stays["stop"], np.inf).groupby(stays["id"]).transform("min")
    rows = stays.assign(to=stays["to"].mask(leaves < stays["stop"], "cens"))
    rows = rows.assign(stop=np.minimum(rows["stop"], leaves))[rows["start"] < leaves]
    message = said(fitted(rows, **plain.MODEL), "note")["drop-out"]
    assert float(re.search(r"(\S+) times as often in D", message)[1]) == pytest.approx(10, rel=0.3)


def test_the_course_leaves_out_those_who_entered_too_late_to_be_followed():
    # The old enter in 2000 and the young from 2004, and the study ends in 2010.
    rng, old = np.random.default_rng(0), np.arange(5000) < 3000
    start = np.where(old, 2000, rng.uniform(2004, 2009, 5000))
    end = start + rng.exponential(np.where(old, 5, 50))
    rows = {"id": range(5000), "start": start, "stop": end.clip(max=2010), "from": "A", "old": old}
    rows = pd.DataFrame(rows).assign(to=np.where(end < 2010, "Dead", None))
    table = fitted(rows, formula="old").idata["course"].to_dataset().to_dataframe()
    table = table.query("group == 'everyone' and state == 'A'")
    for name in ("observed", "expected"):
        np.testing.assert_allclose(table[name], np.exp(-table["time"] / 5), atol=0.03)


def test_people_with_no_id_are_tested_by_unused_columns_but_not_by_their_numbers():
    site = np.arange(2000) >= 1000
    life = np.random.default_rng(0).exponential(np.where(site, 30, 10))
    rows = pd.DataFrame({"dead_time": life.clip(max=10), "dead": life < 10, "site": 1 * site})
    fit = fitted(rows.assign(rownames=range(2000)))
    assert "off by site" in said(fit)["totals"]
    assert "rownames" not in repr(fit.diagnose())


def test_age_by_another_name_is_named(plain, stays):
    rows = plain.visits(stays, 2).eval("decades = age / 10")
    fit = fitted(rows, **plain.MODEL | {"likelihood": "panel", "formula": "decades + female"})
    assert said(fit)["projection"].startswith("decades moves in step with time")
    assert "write age in its place" in said(fit)["projection"]
    notes = " ".join(fit.project(65, decades=6.5, female=1, draws=8).notes)
    assert "because decades cannot advance" in notes
    assert "Raise max_age" not in notes


def test_time_in_a_state_as_a_covariate_is_named():
    rng, rows = np.random.default_rng(0), []
    for person, onset in enumerate(rng.exponential(3, 400)):
        rows.append((person, 0.0, onset, "Well", "Ill", 0))
        hazard = rng.exponential()
        years = hazard / 0.6 if hazard < 0.6 else 1 + (hazard - 0.6) / 0.1
        for k in range(int(years) + 1):
            to = "Dead" if years < k + 1 else None
            rows.append((person, onset + k, onset + min(k + 1, years), "Ill", to, k))
    fit = fitted(
        pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "ill_for"]),
        states=["Well", "Ill", "Dead"],
        transitions=["Well -> Ill", "Ill -> Dead"],
        formulas={"Ill -> Dead": "I(ill_for >= 1)"},
    )
    assert "write duration in its place" in said(fit)["projection"]


REAL = {
    "mgus2.csv": {
        "states": ["MGUS", "PCM", "Dead"],
        "transitions": ["MGUS -> PCM", "MGUS -> Dead", "PCM -> Dead"],
        "formula": "age + female",
        "likelihood": "exact",
    },
    "paquid.csv": {
        "states": ["Well", "Dementia", "Dead"],
        "transitions": ["Well -> Dementia", "Well -> Dead", "Dementia -> Dead"],
        "formula": "age + female",
        "likelihood": "panel",
    },
    "cav.csv": {
        "states": [1, 2, 3, 4],
        "transitions": ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"],
        "columns": {"id": "PTNUM", "time": "years"},
        "likelihood": "panel",
    },
}


def test_cav_is_told_only_of_faster_onset_after_some_years_and_of_its_wrong_grades(real_data):
    # In msm 1.7, 1 -> 2 is 1.93 times as high from year 3, and -2 log L falls by 26. Its authors
    # model misclassified grades.
    fit = fitted(real_data / "cav.csv", **REAL["cav.csv"])
    assert set(said(fit)) <= {"totals", "memory"}
    assert "1 -> 2" in (said(fit, "note") | said(fit))["totals"]


@pytest.mark.parametrize("name", ["mgus2.csv", "paquid.csv"])
def test_real_studies_get_no_warning_from_these_tests(real_data, name):
    assert not said(fitted(real_data / name, **REAL[name]))
