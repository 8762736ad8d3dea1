"""Whole fits: of synthetic deaths with a known truth, and of France."""

import io

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.families import family_of
from bayes_mlfi.hidden.model.factor import factor_paths
from bayes_mlfi.hidden.model.rates import draw_prior
from bayes_mlfi.hidden.reporting import chapters
from bayes_mlfi.hidden.results.checks import _care_is_worse, _factor_decay, _overdispersion, _survey
from bayes_mlfi.hidden.results.prior_influence import sensitivity

TRUTH = mlfi.published("gourieroux-lu", "semi-markov")
MODEL = mlfi.model("gourieroux-lu", variant="semi-markov", noise="poisson")
QUICK = {"draws": 200, "tune": 150, "chains": 2, "target_accept": 0.95, "progress": False}
CARE = ["years_in:LTC", "ever_in:LTC"]


@pytest.fixture(scope="module")
def deaths():
    return TRUTH.simulate(250_000)


@pytest.fixture(scope="module")
def alone(deaths):
    return MODEL.fit(deaths, **QUICK)


@pytest.fixture(scope="module")
def surveyed(deaths):
    return MODEL.fit(
        deaths, prevalence=mlfi.hidden.simulate_survey(TRUTH, 500, [1998, 2008]), **QUICK
    )


@pytest.fixture(scope="module")
def small():
    """A frailty model of a few cohorts and years, and its data."""
    population = {"ages": [50, 75], "cohorts": [1900, 1910], "last_year": 1974}
    model = mlfi.model(
        "gourieroux-lu", population=population, knots={"onset": [60], "autonomous": []}
    )
    return model, mlfi.published("gourieroux-lu").simulate(250_000)


@pytest.fixture(scope="module")
def frailty(small):
    return small[0].fit(small[1], **QUICK)


def expectancy(fit, born=1920):
    return mlfi.hidden.cohorts(fit).expectancy(born).summary().set_index("quantity")


def levels(fit):
    return {finding.check: finding.level for finding in fit.diagnose().findings}


def test_deaths_fix_life_expectancy_and_a_survey_narrows_its_split_around_the_truth(
    alone, surveyed
):
    truth, before, after = expectancy(TRUTH)["mean"], expectancy(alone), expectancy(surveyed)
    for table in before, after:
        assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()
    relative = before["sd"] / truth
    assert (relative[CARE] > 10 * relative["life_expectancy"]).all()
    assert (after.loc[CARE, "sd"] < 2 / 3 * before.loc[CARE, "sd"]).all()


def test_results_say_when_care_rests_on_deaths_alone_and_when_data_are_synthetic(alone, surveyed):
    assert (levels(alone)["identification"], levels(surveyed)["identification"]) == (
        "warning",
        "ok",
    )
    assert levels(surveyed)["survey"] == levels(alone)["overdispersion"] == "ok"
    for fit, unseen in (alone, True), (surveyed, False):
        notes = " ".join(fit.project(age=70, year=2000).expectancy().notes)
        assert ("deaths alone" in notes, "synthetic" in notes) == (unseen, True)


def test_the_data_narrow_life_expectancy_far_more_than_care(alone):
    width = mlfi.hidden.cohorts(alone).movement(1920).set_index("quantity")["width"]
    assert width["life_expectancy"] < 0.01
    assert (width[CARE] > 10 * width["life_expectancy"]).all()


def test_reweighting_the_prior_gives_what_drawing_from_the_other_prior_does():
    rng = np.random.default_rng(0)
    doubled = MODEL.replace(priors={"onset": {"median": 0.08}})._spec
    reweighted, direct = (
        sensitivity(spec, draw_prior(spec, 6000, rng), 1920)
        .query("quantity == 'ever_in:LTC'")
        .set_index("prior")
        for spec in (MODEL._spec, doubled)
    )
    row = reweighted.loc["onset doubled"]
    assert row["change"] > 0.1
    expected = direct["mean"].iloc[0] - direct["change"].iloc[0]
    assert row["mean"] == pytest.approx(expected, abs=4 * 0.2 / row["ess"] ** 0.5)


def test_each_check_warns_of_what_it_looks_for(alone, surveyed):
    spec, draws, cells = MODEL._spec, alone._posterior.arrays(), alone._posterior.totals()
    noisy = cells.assign(events=cells["events"] * np.resize([0.95, 1.05], len(cells)))
    assert "negative-binomial" in _overdispersion(spec, draws, noisy).message
    faulty = cells.assign(events=cells["events"] * np.where(cells["age"] == 90, 1.5, 1))
    assert "at age 90" in _overdispersion(spec, draws, faulty).message
    doubled = surveyed._posterior.table("survey").eval("cases = 2 * cases")
    assert _survey(draws, doubled).level == "warning"
    harmless = draws | {name: draws[name] / 50 for name in ("c0a", "c0b", "beta1", "beta2")}
    assert [_care_is_worse(spec, one).level for one in (draws, harmless)] == ["ok", "warning"]
    process = {"m": np.array([0.02]), "sigma": np.array([0.02])}
    process["factor"] = factor_paths(process, 60, np.random.default_rng(0))[:, 1:]
    assert _factor_decay(process).level == "ok"
    assert "too fast" in _factor_decay(process | {"m": np.array([0.05])}).message


def test_a_frailty_fit_reports_the_papers_terms_and_the_same_seed_repeats_it(small, frailty):
    summary = frailty.summary()
    assert {"w1", "c0a", "m", "sigma", "dispersion", "factor"} <= set(summary["term"])
    assert summary["period"].dropna().tolist() == list(range(1951, 1975))
    assert frailty.idata["sample_stats"].sizes["draw"] == QUICK["draws"]
    assert small[0].fit(small[1], **QUICK).idata["posterior"].equals(frailty.idata["posterior"])


def test_a_fit_gives_pointwise_likelihoods_totals_and_its_prior(frailty):
    cells = mlfi.hidden.cohorts(frailty).mortality()
    assert frailty.log_likelihood().shape == (2, QUICK["draws"], len(cells))
    totals = frailty.goodness_of_fit(by="cohort")
    np.testing.assert_allclose(totals["expected"], totals["observed"], rtol=0.02)
    family = family_of(frailty._posterior.spec)
    prior = family.draw_prior(frailty._posterior, 4000, np.random.default_rng(0))
    assert set(prior) == set(frailty.idata["posterior"])
    assert float(np.log(prior["m"]).std()) == pytest.approx(0.7, rel=0.05)
    assert family.log_prior(frailty._posterior).shape == (2, QUICK["draws"])


def test_a_saved_fit_answers_on_the_command_line(alone, tmp_path, capsys):
    alone.save(tmp_path / "fit.nc")

    def run(command, *options):
        assert main([command, str(tmp_path / "fit.nc"), *options, "--draws", "50", "--csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    assert len(run("cohorts", "--show", "forecast", "--until", "2011")) == 2 * 60
    for table in "rates", "mortality", "portfolio", "movement", "sensitivity":
        assert len(run("cohorts", "--show", table, "--born", "1920"))
    assert run("cohorts", "--show", "factor", "--until", "2030")["year"].max() == 2030
    person = ["--born", "1920", "--age", "85", "--known", "dead"]
    ever = run("predict", *person).set_index("quantity").loc["ever_in:LTC", "mean"]
    assert run("predict", *person, "--entry")["mean"].sum() == pytest.approx(ever)
    assert main(["cohorts", "gourieroux-lu", "--until", "2030"]) == 2


def test_the_report_draws_the_observed_rates_of_a_fit(frailty):
    sections = chapters(frailty._posterior)["Hidden care"]
    assert len(sections) == 7
    cells = mlfi.hidden.cohorts(frailty).mortality(1900)
    np.testing.assert_allclose(sections[0].content.axes[0].lines[1].get_ydata(), cells["observed"])


@pytest.mark.slow
@pytest.mark.parametrize("sex", ["male", "female"])
@pytest.mark.parametrize("variant", ["markov", "semi-markov", "frailty"])
def test_france_fits_with_default_settings(real_data, variant, sex):
    model = mlfi.model("gourieroux-lu", variant=variant, population={"sex": sex})
    fit = model.fit(*real_data.glob("france_*_1x1.txt"), progress=False)
    assert levels(fit)["R-hat"] == levels(fit)["ESS"] == "ok"
    assert fit.idata["sample_stats"]["diverging"].mean() < 0.001
    if (variant, sex) == ("frailty", "male"):
        cells = mlfi.hidden.cohorts(fit).mortality().query("age < 95")
        assert (cells["fitted"] / cells["observed"] - 1).abs().mean() <= 0.03
        assert expectancy(fit, 1900).loc["life_expectancy", "mean"] == pytest.approx(
            23.19, rel=0.02
        )
