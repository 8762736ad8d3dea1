import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi

QUICK = {"draws": 200, "tune": 200, "chains": 2, "progress": False}
DEATHS = ["H -> Dead", "D -> Dead"]
pytestmark = pytest.mark.filterwarnings("ignore::bayes_mlfi.ModelWarning")


def quietly(model, *data, **settings):
    with warnings.catch_warnings(action="ignore", category=mlfi.ModelWarning):
        return model.fit(*data, **QUICK | settings)


def finding(fit, check):
    return next(one for one in fit.diagnose().findings if one.check == check)


def results(fit):
    life = fit.project(65, 2015, "H", female=1, basis="period", max_age=110)
    years = life.expectancy()
    found = {name: years.sel(quantity=name).draws for name in ("life_expectancy", "years_in:D")}
    return found | {"premium": life.level_premium(mlfi.LongTermCare(1000)).draws}


def assert_right(fit, truth):
    for name, draws in results(fit).items():
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std() < 0.2 * truth[name], name


@pytest.fixture(scope="module")
def counts(plain):
    """A synthetic study that misses three deaths in ten."""
    s, female, age, year = np.indices((4, 2, 35, 10)).reshape(4, -1)
    rates = plain.Truth().rates(age + 60.5, year + 2005.5, female)[s, np.arange(len(s))]
    exposure = np.where(s < 2, 200.0, 30.0)
    events = np.random.default_rng(2).poisson(exposure * rates * np.where(s % 2, 0.7, 1))
    ends = np.array([name.split(" -> ") for name in plain.TRANSITIONS])[s]
    labels = {
        "from": ends[:, 0],
        "to": ends[:, 1],
        "age": age + 60,
        "year": year + 2005,
        "female": female,
    }
    return pd.DataFrame(labels | {"events": events, "exposure": exposure, "synthetic": 1})


@pytest.fixture(scope="module")
def joint(nation_model, nation_data, counts):
    return quietly(nation_model.replace(population={"own_level": [DEATHS]}), counts, *nation_data)


@pytest.fixture(scope="module")
def forced(nation_model, nation_data, counts):
    return quietly(nation_model, counts, *nation_data)


@pytest.fixture(scope="module")
def unseen(plain):
    """Priors about the true rates out of care, without which a nation alone does not converge."""
    truth = plain.Truth()
    return {
        name: {
            "intercept": {"mean": truth.level[s], "sd": 0.3},
            "age": {"mean": truth.age[s], "sd": 0.01},
        }
        for s, name in enumerate(plain.TRANSITIONS)
        if name.startswith("D")
    }


@pytest.fixture(scope="module")
def alone(nation_model, nation_data, unseen):
    model = nation_model.replace(priors={"transitions": unseen})
    return quietly(model, *nation_data, draws=300, tune=500)


def test_a_study_that_misses_deaths_gives_the_nations_results(plain, joint):
    assert_right(joint, plain.results(plain.Truth()))
    level = joint.summary().set_index("term").loc["own_level"]
    assert abs(level["mean"] - np.log(0.7)) < 3.5 * level["sd"] < 0.1
    assert finding(joint, "sources").level == "ok"


def test_without_its_own_level_the_verdict_says_that_the_sources_disagree(forced):
    found = finding(forced, "sources")
    assert found.level == "warning"
    assert 'own_level = [["H -> Dead", "D -> Dead"]]' in found.message


def test_each_source_has_its_own_totals_and_score(joint, forced, counts, nation_data):
    table = joint.goodness_of_fit().groupby("source")[["observed", "expected"]].sum()
    deaths, cases = nation_data[0].query("age < 100")["deaths"].sum(), nation_data[1]["cases"].sum()
    assert table["observed"].tolist() == pytest.approx([deaths, cases, counts["events"].sum()])
    assert table["expected"].tolist() == pytest.approx(table["observed"].tolist(), rel=0.04)
    scores = mlfi.compare({"own": joint, "forced": forced})
    assert scores["model"][0] == "own"
    parts = scores[["elpd: survey", "elpd: deaths", "elpd: prevalence of D"]]
    assert parts.sum(axis=1).tolist() == pytest.approx(scores["elpd"].tolist())
    assert set(joint.log_likelihood()["source"].to_numpy()) == set(table.index)


@pytest.mark.slow
def test_a_nation_alone_converges_under_a_factor_and_holds_the_truth(plain, nation_model, unseen):
    women = {"sex": "female"}
    model = nation_model.replace(
        variant="frailty", formula="age", population=women, time={"origin": 2010, "step": 1}
    )
    truth = plain.Truth()
    data = plain.nation(truth, np.random.default_rng(4), asked=80_000, every=1)
    fit = model.replace(priors={"transitions": unseen}).fit(*data, progress=False)
    assert fit.summary()["r_hat"].max() < 1.02
    assert fit.summary()["ess_bulk"].min() > 400
    years = fit.project(65, 2015, "H", basis="period", max_age=110).expectancy()
    for name in ("life_expectancy", "years_in:D"):
        draws = years.sel(quantity=name).draws
        assert abs(draws.mean() - plain.results(truth)[name]) < 3.5 * draws.std()


@pytest.mark.slow
def test_observed_is_the_nations_prevalence_in_that_year(plain, alone, tmp_path):
    alone.save(tmp_path / "fit.nc")
    life = mlfi.load(tmp_path / "fit.nc").project(80.5, [2003, 2018], "observed", female=1)
    shares = life.prevalence().sel(month=0, state="D").draws
    truth = plain.squares(plain.Truth(), 1).query(
        "age == 80 and sex == 'female' and year in (2003, 2018)"
    )
    assert (
        abs(shares.mean("draw") - (truth["ill"] / truth["exposure"]).to_numpy())
        < 3.5 * shares.std("draw")
    ).all()
    assert (shares.std("draw") < 0.015).all()


@pytest.mark.slow
def test_the_verdict_says_that_recovery_rests_on_the_prior_until_a_study_is_added(alone, joint):
    assert "D -> H" in finding(alone, "rests on the prior").message.partition(", so the priors")[0]
    assert "No rate's level is mostly the prior's" in finding(joint, "rests on the prior").message


@pytest.mark.slow
@pytest.mark.parametrize("name", ["alone", "joint"])
def test_the_report_sets_sullivans_figure_beside_the_models(name, request, tmp_path):
    request.getfixturevalue(name).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "In the state: Sullivan" in page


def test_what_a_nations_fit_lacks_is_refused(joint, forced):
    with pytest.raises(mlfi.InputError, match="no score of a forecast"):
        mlfi.compare({"a": joint, "b": forced}, forecast=2)
    with pytest.raises(mlfi.InputError, match="no Bayes factor"):
        mlfi.compare({"a": joint, "b": forced}, bayes_factor=True)


@pytest.mark.slow
def test_pymc_samples_the_same_posterior(plain, joint, counts, nation_data):
    import pymc as pm

    with joint.model.to_pymc(counts, *nation_data):
        idata = pm.sample(
            200, tune=200, chains=2, cores=1, nuts_sampler="pymc", progressbar=False, random_seed=0
        )
    ours, theirs = joint.summary(), joint.model.from_idata(idata, counts, *nation_data).summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.5 * ours["sd"]).all()


@pytest.mark.slow
def test_a_panel_that_misses_deaths_gives_the_nations_results(plain, nation_model, nation_data):
    visits = plain.panel(plain.Truth(), np.random.default_rng(3), 8000, missed=0.3)
    model = nation_model.replace(likelihood="panel", population={"own_level": [DEATHS]})
    assert_right(
        quietly(model, visits, *nation_data, draws=400, tune=400), plain.results(plain.Truth())
    )
