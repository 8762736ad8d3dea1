"""The built-in model `hidden-care`: its residual, its survey, its density and its futures."""

import io

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main
from bayes_mlfi.families import assessment_of, replicates_of
from bayes_mlfi.hidden.data.deaths import read_deaths
from bayes_mlfi.hidden.model import laplace, rates
from bayes_mlfi.hidden.model.residual import Residual
from bayes_mlfi.hidden.model.survival import observables, survive
from bayes_mlfi.hidden.posterior import HiddenCarePosterior
from bayes_mlfi.hidden.reporting import chapters
from bayes_mlfi.hidden.results.future import Future
from bayes_mlfi.hidden.sampler.problem import Problem
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.posterior.record import Record

MODEL = mlfi.model(
    "hidden-care",
    population={"ages": [65, 85], "cohorts": [1900, 1915], "last_year": 1980},
    knots={"onset": [65], "autonomous": [75]},
    survey={"counts": "care-homes"},
)
SPEC = MODEL._spec
PAPERS_YEARS = {"cohorts": [1900, 1958], "last_year": 2009}
SURVEY = pd.DataFrame(
    {"year": 1980, "age": ["68-71", "72 to 75", "76", "77-80"], "cases": [150, 290, 95, 480]}
).assign(people=[9000, 8000, 1800, 6500], synthetic=1)


def true_rate(year, age):
    """Gompertz with a steady fall, and one frail cohort: nothing that the model itself would make."""
    return 0.03 * np.exp(0.09 * (age - 65) - 0.02 * (year - 1965) + 0.1 * (year - age == 1912))


@pytest.fixture(scope="module")
def deaths():
    cells = pd.DataFrame(SPEC.population.cells, columns=["year", "age"])
    cells["exposure"] = 2e5 * np.exp(-0.05 * (cells["age"] - 65))
    mean = cells["exposure"] * true_rate(cells["year"], cells["age"])
    return cells.assign(deaths=np.random.default_rng(0).poisson(mean), synthetic=1)


@pytest.fixture(scope="module")
def data(deaths):
    return read_deaths(SPEC, [deaths, SURVEY])


@pytest.fixture(scope="module")
def fit(deaths):
    return MODEL.fit(deaths, prevalence=SURVEY, draws=150, tune=100, chains=2, progress=False)


def from_the_prior(spec, draws):
    values = one_chain(rates.draw_prior(spec, draws, np.random.default_rng(0)))
    return mlfi.Fit(HiddenCarePosterior.build(spec, rates.as_groups(spec, values), Record()))


def whole_point(problem, seed):
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.normal(-0.025, 0.003, problem.layout[0] - 1))
    terms = problem.prior[0] + 0.2 * rng.normal(size=problem.terms)
    return np.r_[terms, path, rng.normal(size=problem.residuals)]


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * step)


def test_the_family_without_new_keys_is_still_the_papers_model():
    plain, paper = mlfi.Model(family="hidden-care")._spec, mlfi.model("gourieroux-lu")._spec
    assert plain.terms_for(surveyed=True) == paper.terms
    assert (plain.drift, plain.in_care, plain.has_residual) == ("shared", "free", False)
    with pytest.raises(mlfi.InputError, match="no published estimates"):
        mlfi.published("hidden-care")


def test_the_gradient_matches_finite_differences(data):
    problem = Problem.of(SPEC, data)
    point = whole_point(problem, 0)
    expected = differences(lambda x: problem.density(x)[0], point)
    np.testing.assert_allclose(problem.density(point)[1], expected, rtol=1e-5, atol=2e-3)


def test_the_compiled_density_and_the_scores_are_those_of_the_ordinary_model(deaths, data):
    problem, ordinary = Problem.of(SPEC, data), MODEL.to_pymc(deaths, SURVEY)
    both = ordinary.compile_fn(
        [ordinary.logp(), pt.concatenate(ordinary.logp(ordinary.observed_RVs, sum=False))],
        mode=pytensor.compile.Mode(linker="py", optimizer=None),
    )
    gaps, own = [], slice(-problem.residuals, None)
    for point in whole_point(problem, 1), whole_point(problem, 2):
        innovations, path = problem.innovations(point), point[problem.terms : own.start]
        values = [*map(np.array, point[: problem.terms]), path, innovations]
        value, each = both({v.name: x for v, x in zip(ordinary.value_vars, values, strict=True)})
        jacobian = differences(
            lambda z, point=point: problem.innovations(np.r_[point[: own.start], z]), point[own], 1
        )
        gaps.append(value + np.linalg.slogdet(jacobian)[1] - problem.density(point)[0])
        draws = dict(zip(SPEC.terms_for(True), np.exp(point)[:, None], strict=False))
        draws |= {"factor": np.exp(path)[None], "residual": innovations[None]}
        np.testing.assert_allclose(rates.pointwise(SPEC, draws, data)[0], each, rtol=1e-7)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def test_a_band_is_its_ages_weighted_by_exposure_and_its_noise_is_scipys(data):
    draws = rates.draw_prior(SPEC, 1, np.random.default_rng(0), surveyed=True)
    ages = data.cells.query("year == 1980 and 68 <= age <= 71")
    in_care = np.average(rates.cell_rates(SPEC, draws, ages)[1][0], weights=ages["exposure"])
    (odds,), (extra,) = draws["care_home_odds"], draws["survey_dispersion"]
    p = in_care * odds / (1 + odds)
    counts = stats.betabinom(9000, extra**-2 / (1 - p), extra**-2 / p)
    assert counts.mean() == pytest.approx(9000 * p)
    assert rates.survey_log_likelihood(SPEC, draws, data)[0, 0] == pytest.approx(counts.logpmf(150))
    assert rates.case_variance(draws, 9000, np.array([[p]])).item() == pytest.approx(counts.var())


def test_an_open_band_ends_with_the_oldest_followed_and_the_young_are_left_out_with_a_note():
    spec = mlfi.model("hidden-care")._spec
    table = mlfi.published("gourieroux-lu", "markov").simulate(10_000)
    survey = pd.DataFrame({"year": 2005, "age": ["50-59", "90+"], "cases": 5, "people": 50})
    read = read_deaths(spec, [table, survey])
    assert read.survey.to_numpy().tolist() == [[2005, 90, 105, 5, 50]]
    assert "survey.youngest" in read.summary.notes[-1]
    with pytest.raises(mlfi.InputError, match="open age group"):
        read_deaths(spec, [table, survey.assign(year=1995)])


def test_the_residual_has_the_covariance_that_its_description_gives():
    """Saved fits keep innovations, so this may never change."""
    age, year = np.array([0, 0, 10, 19]), np.array([3, 15, 15, 27])
    residual = Residual(SPEC, 28)
    loadings = residual.design(age, year) @ residual.root()

    def apart(x):
        return np.abs(np.subtract.outer(x, x))

    cohorts, shock = apart(year - age), 0.6 + 0.8 * (65 + age - 50) / 50
    expected = 0.06**2 * 0.95 ** apart(age) + 0.13**2 * (0.98**cohorts + 0.08**2 * (cohorts == 0))
    expected += 0.022**2 * np.outer(shock, shock) * (apart(year) == 0)
    steps = 4.0 * (np.arange(3, 28, 4) <= year[:, None])  # the trend's knots are years -1, 3, ...
    knots = np.array([[1, 0, 0], [1, 0, 0], [0.2, 0.8, 0], [0, 0.48, 0.52]])
    in_time = steps @ 0.95 ** (4 * apart(np.arange(7))) @ steps.T
    expected += 0.0075**2 * in_time * (knots @ 0.88 ** apart(np.arange(3)) @ knots.T)
    np.testing.assert_allclose(loadings @ loadings.T, expected)

    rng = np.random.default_rng(0)
    fitted = rng.normal(size=(20_000, Residual(SPEC).size))
    drawn = residual.design(age, year) @ residual.effects(fitted, rng).T
    np.testing.assert_allclose(np.cov(drawn), expected, atol=4 * expected.max() / 100)
    past = Residual(SPEC).design(age[:3], year[:3]) @ Residual(SPEC).root() @ fitted.T
    np.testing.assert_allclose(drawn[:3], past, atol=1e-12)


def test_laplaces_integral_is_the_likelihood_averaged_over_the_residuals_prior(data):
    cells = data.cells.iloc[::25].eval("deaths = deaths / 200").eval("exposure = exposure / 200")
    rng = np.random.default_rng(0)
    draw = {name: np.array([prior.median]) for name, prior in SPEC.terms.items()}
    draw["factor"] = np.exp(-0.025 * np.arange(1, 16))[None]
    mode, volume = laplace.at_the_mode(SPEC, draw, cells)
    found = rates.log_likelihood(SPEC, draw | {"residual": mode}, cells).sum() + volume.item()
    many = {name: value.repeat(20_000, axis=0) for name, value in draw.items()}
    many["residual"] = rng.normal(size=(20_000, mode.size))
    logs = rates.log_likelihood(SPEC, many, cells).sum(axis=1)
    weights = np.exp(logs - logs.max())
    error = weights.std() / weights.mean() / len(logs) ** 0.5
    assert error < 0.05
    assert found == pytest.approx(logsumexp(logs) - np.log(len(logs)), abs=4 * error)


def test_being_in_care_never_lowers_mortality_in_any_draw_of_the_prior():
    prior = from_the_prior(mlfi.model("hidden-care", population=PAPERS_YEARS)._spec, 200)
    found = mlfi.hidden.cohorts(prior).rates([1900, 1990]).draws
    autonomous = found.sel(quantity="Autonomous -> Dead")
    assert (autonomous > 0).all()
    assert (found.sel(quantity="LTC -> Dead") > autonomous).all()


def test_expectancies_and_projections_live_in_the_forecasts_future():
    prior = from_the_prior(SPEC, 5)
    cohorts, age = mlfi.hidden.cohorts(prior, seed=3), np.arange(20)
    future = Future.of(SPEC, prior._posterior.arrays(), 60, np.random.default_rng([3, 0, 0]))
    forecast = future.mortality(age, age + 20)
    assert np.abs(forecast / future.smooth(age, age + 20)[0] - 1).mean() > 0.05
    np.testing.assert_allclose(cohorts.rates(1920).draws.sel(quantity="mortality").T, forecast)
    survival = prior.project(65, 1985, max_age=85, seed=3).survival().draws.squeeze()
    last = survival.transpose(..., "draw")[-1]
    np.testing.assert_allclose(last, np.exp(-forecast.sum(axis=1)), rtol=1e-9)


def test_those_born_before_the_first_cohort_are_forecast_from_the_factor_run_backwards():
    paper = mlfi.published("gourieroux-lu", "markov")
    spec, draws = paper._posterior.spec, paper._posterior.arrays()
    a, b = (part[0] for part in Future.of(spec, draws, 60, None)._splines(np.arange(60)))
    factor = np.exp(-draws["m"] * np.arange(-9, 51))
    expected = observables(survive(a, b, factor, 1), 60)[0][59, 0]
    people = {"cohorts": [1900, 1949], "last_year": 1999}
    earlier = type(paper._posterior)(paper.model.replace(population=people)._spec, paper.idata)
    table = mlfi.hidden.cohorts(mlfi.Fit(earlier)).forecast(2000)
    assert table["age"].tolist() == list(range(50, 110))
    assert table["median"].iloc[-1] == pytest.approx(expected)


def test_a_fit_forecasts_a_known_future_and_carries_a_frail_cohort_into_it(fit):
    table = mlfi.hidden.cohorts(fit).forecast(1985)
    assert list(table) == ["year", "age", "median", "lower", "upper"]
    assert len(table) == 5 * 20
    # No cohort was seen past 80, where a straight line falls short of this curve. See the docs.
    table = table[table["age"] <= 80]
    truth = true_rate(table["year"], table["age"])
    assert truth.between(table["lower"], table["upper"]).mean() >= 0.95
    assert (table["median"] / truth - 1).abs().mean() < 0.03
    assert ((table["upper"] - table["lower"]) / truth).median() < 0.25
    logs = np.log(table.query("year == 1985").set_index("age")["median"])
    assert logs[73] - (logs[72] + logs[74]) / 2 == pytest.approx(0.1, abs=0.03)


def test_the_survey_is_in_the_scores_the_replicas_and_the_report(fit, data):
    assert fit.log_likelihood().shape[-1] == len(data.cells) + 4
    assert (
        replicates_of(fit._posterior).of("Share surveyed in care").cells["observed"].sum() == 1015
    )
    shares = fit.goodness_of_fit(prevalence=True).set_index("state").loc["in a care home"]
    assert shares["observed"] == pytest.approx(1015 / 25_300)
    assert shares["expected"] == pytest.approx(shares["observed"], rel=0.1)
    titles = [exhibit.title for exhibit in chapters(fit._posterior)["Hidden care"]]
    assert {"The survey of prevalence", "Death rates to come"} < set(titles)


def test_a_saved_fit_forecasts_alike_on_the_command_line(fit, tmp_path, capsys):
    fit.save(saved := tmp_path / "fit.nc")
    SURVEY.assign(year=1984).to_csv(later := tmp_path / "later.csv", index=False)

    def run(*options):
        assert main(["cohorts", str(saved), "--show", *map(str, options), "--csv"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    table = run("forecast", "--until", 1983, "--plot", tmp_path / "fan.png")
    np.testing.assert_allclose(table, mlfi.hidden.cohorts(fit).forecast(1983), rtol=1e-5)
    assert (tmp_path / "fan.png").stat().st_size
    assert run("survey", "--prevalence", later)["last_age"].tolist() == [71, 75, 76, 80]
    assert main(["cohorts", str(saved), "--show", "forecast", "--until", "1980"]) == 2


def test_draws_in_pymcs_form_make_the_same_fit(fit, deaths):
    idata = fit.idata.filter(lambda node: node.name == "sample_stats")
    idata["posterior"] = (
        fit.idata["posterior"].to_dataset().merge(fit.idata["residual"].to_dataset())
    )
    again = MODEL.from_idata(idata, deaths, SURVEY)
    np.testing.assert_allclose(again.log_likelihood(), fit.log_likelihood())


def test_calibration_simulates_the_survey_and_the_residual(data):
    experiment = assessment_of(SPEC).experiment(SPEC, SPEC, lambda spec: data)
    truth = experiment.draw(rng := np.random.default_rng(0))
    simulated = experiment.simulate(truth, rng)
    assert {"residual", "survey_dispersion", "care_home_odds"} < set(experiment.ranked(truth, 1))
    without = truth.arrays() | {"residual": 0 * truth.arrays()["residual"]}
    own, other = (experiment.log_likelihood(simulated, one) for one in (truth.arrays(), without))
    assert own > other + 100


@pytest.mark.slow
def test_it_is_calibrated(deaths):
    settings = {"draws": 200, "tune": 150, "chains": 2, "progress": False}
    assert mlfi.calibrate(MODEL, deaths, SURVEY, replications=20, max_age=85, **settings).passed


@pytest.mark.slow
def test_compare_prefers_a_residual_where_a_cohort_is_frail(deaths):
    smooth = MODEL.replace(residual=dict.fromkeys(["age", "cohort", "year", "trend"], 0))
    settings = {"prevalence": SURVEY, "draws": 300, "tune": 200, "chains": 2, "progress": False}
    fits = {"with": MODEL.fit(deaths, **settings), "without": smooth.fit(deaths, **settings)}
    found = mlfi.compare(fits, bayes_factor=True).set_index("model")
    assert (
        found.loc["with", ["elpd", "log_marginal"]]
        > found.loc["without", ["elpd", "log_marginal"]] + 10
    ).all()
    assert np.isfinite(mlfi.compare(fits, forecast=2, progress=False)["elpd"]).all()
