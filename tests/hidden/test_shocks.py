"""Which years `hidden-care` takes, and a bad year among them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.hidden.assessment import as_of
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.model import rates
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.reporting import chapters
from bayes_mlfi.hidden.results.checks import check_shocks
from bayes_mlfi.hidden.results.future import Future

SMALL = {"population": {"ages": [65, 80]}, "knots": {"onset": [65], "autonomous": [72]}}
MODEL = mlfi.model("hidden-care", **SMALL)


def true_rate(year, age):
    return 0.02 * np.exp(0.09 * (age - 65) - 0.02 * (year - 2000))


def deaths(rise=0.0, year=2020):
    """Synthetic Gompertz deaths from 2000 to 2020, with one year's raised."""
    cells = pd.MultiIndex.from_product([range(2000, 2021), range(65, 80)], names=["year", "age"])
    cells = cells.to_frame(index=False).assign(exposure=3e5, synthetic=1)
    mean = 3e5 * true_rate(cells["year"], cells["age"]) * (1 + rise * (cells["year"] == year))
    return cells.assign(deaths=np.random.default_rng(0).poisson(mean))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(deaths(0.15).assign(sex="male"), draws=100, tune=100, chains=2, progress=False)


def files(folder, country):
    return [folder / f"{country}_{kind}_1x1.txt" for kind in ("deaths", "exposures")]


def test_it_takes_the_latest_years_and_finds_the_pandemic(real_data):
    read = mlfi.model("hidden-care").check(*files(real_data, "france"))
    assert (read.facts["Years"], read.facts["Cohorts"]) == ("1950 to 2023", "1900 to 1973")
    assert "2020" in read.facts["Shocks found"]
    assert "takes men" in read.notes[-1]
    assert "leaves out the years 1816 to 1949, those born before 1900" in read.notes[-1]


def test_the_papers_model_keeps_its_years_and_says_what_it_left_out(real_data):
    read = mlfi.model("gourieroux-lu", population={"sex": "female"}).check(*files(real_data, "uk"))
    assert (read.facts["Years"], read.facts["Cohorts"]) == ("1950 to 2009", "1900 to 1958")
    assert "takes women" in read.notes[-1]
    assert "leaves out the years 2010 to 2022" in read.notes[-1]


@pytest.mark.parametrize(
    ("stated", "years", "cohorts"),
    [
        ({}, "2000 to 2020", "1935 to 1955"),
        ({"last_year": 2010}, "2000 to 2010", "1935 to 1945"),
        ({"cohorts": [1940, 1950]}, "2005 to 2020", "1940 to 1950"),
    ],
)
def test_the_data_fill_in_whatever_the_model_does_not_state(stated, years, cohorts, tmp_path):
    model = MODEL.replace(population=stated)
    (tmp_path / "own.toml").write_text(model.to_toml(), encoding="utf-8")
    assert mlfi.model(tmp_path / "own.toml") == model
    assert "ARG" in repr(model)
    facts = model.check(deaths()).facts
    assert (facts["Years"], facts["Cohorts"], facts.get("Shocks found")) == (years, cohorts, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shocks": [2021]}, "fits deaths from 2000 to 2020"),
        ({"population": {"cohorts": [1940, 1960]}}, "end the cohorts by 1955"),
        ({"population": {"last_year": 1990}}, "fewer than two years up to 1990"),
        ({"population": {"last_year": "latest"}}, "population.last_year"),
    ],
)
def test_years_that_the_data_lack_are_refused(changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        MODEL.replace(**changes).check(deaths())


def test_a_bad_last_year_is_found_sized_and_named(fit):
    size = fit.summary().set_index("term").loc["shock[2020]"]
    assert size["lower"] < np.log(1.15) < size["upper"] < size["lower"] + 0.12
    (finding,) = (one for one in fit.diagnose().findings if one.check == "shocks")
    assert finding.level == "warning"
    assert "2020 (+1" in finding.message


def test_a_stored_fit_keeps_its_residual_and_its_shock():
    """A short fit of `deaths(0.15)`, never regenerated. The rates are those that it gave when saved."""
    stored = mlfi.load(Path(__file__).parents[1] / "stored" / "format-3-hidden-care.nc")
    fitted = mlfi.hidden.cohorts(stored).mortality().query("age == 70 and year >= 2019")["fitted"]
    assert fitted.tolist() == pytest.approx([0.0214157325, 0.0241926278], rel=1e-8)
    assert (len(stored.summary()), stored._posterior.deaths().found) == (39, (2020,))
    exhibits = chapters(stored._posterior)["Hidden care"]
    (table,) = (one.content for one in exhibits if one.title == "Shocks")
    assert table["ratio"].item() == pytest.approx(1.15, abs=0.03)


def test_it_fades_by_half_each_year_and_leaves_the_trend_alone(fit):
    table = mlfi.hidden.cohorts(fit, draws=1000).forecast(2030)
    assert "The fit is of men, from 2000 to 2020." in table.attrs["notes"]
    excess = np.log(table["median"] / true_rate(table["year"], table["age"]))
    excess = excess.groupby(table["year"]).mean()
    assert excess[2021] == pytest.approx(np.log(1.15) / 2, abs=0.03)
    assert abs(excess[2030]) < 0.04


def test_a_model_that_finds_no_shocks_still_names_a_bad_year():
    people = {"ages": [65, 80], "cohorts": "all", "last_year": "all"}
    spec = mlfi.model("gourieroux-lu", population=people, knots=SMALL["knots"])._spec
    for rise, level in (0, "ok"), (0.15, "warning"):
        data = read_deaths(spec, [deaths(rise)])
        finding = check_shocks(data.settled(spec), {}, data)
        assert finding.level == level
    assert "shocks = [2020]" in finding.message


def test_the_advice_on_a_year_that_was_found_keeps_those_declared():
    spec = MODEL.replace(shocks=[2012])._spec
    data = read_deaths(spec, [deaths(0.15)])
    draws = rates.draw_prior(spec := data.settled(spec), 2, np.random.default_rng(0))
    assert "state shocks = [2012, 2020]" in check_shocks(spec, draws, data).message


def test_a_refit_to_score_a_forecast_keeps_declared_shocks_and_seeks_the_others_again():
    spec = MODEL.replace(shocks=[2004, 2018])._spec
    data = read_deaths(spec, [deaths(0.15, 2009)])
    data = replace(data, found=(2009, 2015))  # as if only the later years had shown 2015
    earlier, before = as_of(data.settled(spec), data, 2015)
    assert before.settled(earlier).shocks == (2004, 2009)
    assert before.cells["year"].max() == earlier.population.last_year == 2015


def test_a_shocks_prior_has_the_covariance_that_its_description_gives(fit):
    """Saved fits keep innovations, so this may never change."""
    spec = fit.model.replace(residual=dict.fromkeys(["age", "cohort", "year", "trend"], 0))._spec
    residual = Residual(spec, 30)
    loadings = residual.design(np.zeros(5, int), np.array([19, 20, 21, 22, 26])) @ residual.root()
    size, doubt = np.array([0, 1, 0.5, 0.25, 0]), np.array([0, 0, 0.5, 0.25, 0])
    expected = spec.shock_sd**2 * (np.outer(size, size) + np.diag(doubt**2))
    np.testing.assert_allclose(loadings @ loadings.T, expected, atol=1e-12)


def test_new_shocks_come_at_the_stated_chance_and_a_longer_future_begins_alike(fit):
    spec = fit.model.replace(shock_chance=0.1, shock_sd=0.2)._spec
    draws = rates.draw_prior(spec, 4000, np.random.default_rng(0))
    short, long = (Future.of(spec, draws, n, np.random.default_rng(1)).new_shocks for n in (25, 41))
    np.testing.assert_array_equal(short, long[:, :25])
    assert not long[:, :21].any()
    jumps = long[:, 21:] - 0.5 * long[:, 20:-1]
    assert (jumps > 1e-12).mean() == pytest.approx(0.1, abs=0.005)
    assert jumps[jumps > 1e-12].mean() == pytest.approx(0.2 * np.sqrt(2 / np.pi), rel=0.04)


def test_a_scenario_adds_a_shock_or_takes_away_those_of_chance(fit):
    def hazard(**scenario):
        life = fit.project(65, 2025, max_age=75, scenario=mlfi.Scenario(**scenario))
        return life.rates().sel(transition="Autonomous -> Dead").draws.to_numpy()[::12]

    calm = hazard(new_shocks=False)
    ratios = hazard(new_shocks=False, shocks={2027: 1.3}) / calm
    np.testing.assert_allclose(ratios.mean(axis=1), [1, 1, 1.3, *[1] * 7])
    assert (hazard() >= calm).all()
    assert 0.1 < (hazard() > calm)[-1].mean() < 0.55  # 14 years at 3% give 35%


def test_a_program_that_took_2009_for_the_last_year_still_gets_answers(fit):
    table = mlfi.hidden.cohorts(fit).forecast(2019)
    assert table["year"].unique().tolist() == list(range(2010, 2020))
    assert "no forecast" in table.attrs["notes"][-1]
    seen = table.query("year - age >= 1935")
    assert (seen["median"] / true_rate(seen["year"], seen["age"]) - 1).abs().mean() < 0.015
    spanning = mlfi.hidden.cohorts(fit).forecast(2023, since=2018)
    assert spanning["year"].unique().tolist() == list(range(2018, 2024))
    with pytest.warns(mlfi.ModelWarning, match="the trend stops there"):
        fit.project(65, 2012, max_age=80, scenario=mlfi.Scenario(trend_until=2015))


def test_a_saved_fit_states_its_years_and_shocks(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = mlfi.load(tmp_path / "fit.nc")
    assert again.model == MODEL.replace(
        shocks=[2020], population={"cohorts": [1935, 1955], "last_year": 2020}
    )
    assert again._posterior.deaths().found == (2020,)
    before, after = (mlfi.hidden.cohorts(one).forecast(2025) for one in (fit, again))
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.slow
@pytest.mark.parametrize("country", ["france", "uk"])
def test_the_latest_years_converge_with_default_settings(real_data, country):
    # France's heaviest mode is one that only the short chains find.
    fit = mlfi.model("hidden-care").fit(files(real_data, country), progress=False)
    levels = {one.check: one.level for one in fit.diagnose().findings}
    assert {levels[check] for check in ("R-hat", "ESS", "modes")} == {"ok"}
    assert 2020 in spec_of(fit.model).shocks
