"""PyMC's own tools on a fit, and priors that the user chooses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph import Apply, Op
from pytensor.graph.traversal import ancestors
from scipy import stats

import bayes_mlfi as mlfi
from bayes_mlfi.report import chapters

QUICK = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
DEATH = {"states": ["Alive", "Dead"], "transitions": ["Alive -> Dead"]}


@pytest.fixture(scope="module")
def few(small_fit, tmp_path_factory):
    """A hundred draws of a fit that was saved and opened again."""
    small_fit.save(path := tmp_path_factory.mktemp("few") / "fit.nc")
    return mlfi.load(path).idata.isel(draw=slice(25), missing_dims="ignore")


@pytest.fixture(scope="module")
def built(small_fit, small_counts):
    return small_fit.model.to_pymc(small_counts)


def total_events(idata, model):
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=0, **QUICK)
    return drawn["posterior_predictive"]["events"].sum("cell").mean().item()


@pytest.mark.filterwarnings("error:.*implicitly frozen")
def test_the_posterior_predictive_of_a_fit_gives_back_its_events(few, built, small_counts):
    assert total_events(few, built) == pytest.approx(small_counts["events"].sum(), rel=0.005)


@pytest.mark.filterwarnings("ignore:.*implicitly frozen")
def test_an_intervention_on_a_reported_term_changes_the_events(few, built, small_counts):
    draw = few["posterior"].to_dataset().isel(chain=0, draw=0)
    intercept, effect = draw["intercept"].to_numpy(), draw["effect"].to_numpy()
    one = few.isel(chain=[0], draw=[0] * 20, missing_dims="ignore")["posterior"].to_dataset()
    one = one.assign_coords(draw=range(20))
    doubled = pm.do(built, {"intercept": intercept + np.log(2)})
    assert total_events(one, doubled) == pytest.approx(2 * total_events(one, built), rel=0.01)
    women = np.char.endswith(np.array(built.coords["coefficient"]), "female")
    men_only = pm.do(built, {"intercept": intercept, "effect": np.where(women, -50.0, effect)})
    men = small_counts.query("female == 0")["events"].sum()
    assert total_events(one, men_only) == pytest.approx(men, rel=0.03)


def test_pymcs_log_likelihood_of_a_fit_is_ours(few, built, small_fit):
    theirs = pm.compute_log_likelihood(few, model=built, extend_inferencedata=False, **QUICK)
    ours = small_fit.log_likelihood().isel(draw=slice(25))
    np.testing.assert_allclose(theirs["events"], ours, rtol=1e-8)


def test_cells_are_labelled_and_have_their_log_rates(built):
    assert built.coords["cell"][0].startswith("H -> D, ")
    assert "age=60" in built.coords["cell"][0]
    assert built.named_vars_to_dims["log_rate"] == ("cell",)


@pytest.mark.parametrize(
    "changes",
    [
        {"variant": "trend", "formula": "poly(age, 2) + female", "noise": "negative-binomial"},
        {"factors": 2, "shared": {"age": [["H -> D", "D -> H"]], "trend": [["H -> D", "D -> H"]]}},
    ],
)
def test_every_named_variable_reaches_the_events(small_counts, changes):
    built = mlfi.model("sherris-wei-3", **changes).to_pymc(small_counts)
    assert {*built.free_RVs, *built.deterministics} <= set(ancestors([built["events"]]))


def test_shared_effects_bring_free_variables_that_are_not_reported_or_saved(small_counts, tmp_path):
    shared = {"female": [["H -> D", "D -> H"]]}
    fit = mlfi.model("sherris-wei-3", variant="trend", shared=shared).fit(small_counts, draws=25)
    assert "free_normal" in fit.idata["posterior"]
    assert set(fit.summary()["term"]) == {"intercept", "age", "female", "trend"}
    theirs = pm.compute_log_likelihood(
        fit.idata.copy(), model=fit.model.to_pymc(small_counts), **QUICK
    )
    np.testing.assert_allclose(theirs["log_likelihood"]["events"], fit.log_likelihood(), rtol=1e-8)
    fit.save(tmp_path / "fit.nc")
    assert "free_normal" not in mlfi.load(tmp_path / "fit.nc")._posterior.idata["posterior"]


@pytest.mark.slow
def test_plain_pm_sample_converges_on_real_counts_under_frailty(denmark_fits, real_data):
    fit, path = denmark_fits["frailty"], real_data / "denmark_diabetes.csv"
    idata = pm.sample(model=fit.model.to_pymc(path), chains=4, random_seed=0, progressbar=False)
    theirs, ours = fit.model.from_idata(idata, path).summary(), fit.summary()
    assert theirs["r_hat"].max() < 1.02
    assert theirs["ess_bulk"].min() > 400
    assert abs((theirs["mean"] - ours["mean"]) / ours["sd"]).max() < 0.25


def deaths(events, **columns):
    return pd.DataFrame(
        {"from": "Alive", "to": "Dead", "events": events, "exposure": 100.0} | columns
    )


def test_a_stated_distribution_gives_the_posterior_that_quadrature_does(tmp_path):
    prior = {"distribution": "StudentT", "nu": 2, "sigma": 0.01}
    model = mlfi.Model(**DEATH, formula="dose", priors={"terms": {"dose": prior}})
    (tmp_path / "model.toml").write_text(model.to_toml())
    assert mlfi.model(tmp_path / "model.toml") == model
    draws = model.fit(deaths([8, 20], dose=[0.0, 10.0])).idata["posterior"]["effect"]
    level, slope = np.meshgrid(np.linspace(-4, 0, 400), np.linspace(-0.2, 0.3, 2000))
    density = stats.norm(-3, 2.5).pdf(level) * stats.t(2, 0, 0.01).pdf(slope)
    for events, dose in ((8, -5), (20, 5)):
        density *= stats.poisson(100 * np.exp(level + slope * dose)).pmf(events)
    mean = np.average(slope, weights=density)
    sd = np.sqrt(np.average((slope - mean) ** 2, weights=density))
    assert draws.mean() == pytest.approx(mean, abs=0.2 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({"distribution": "Studentt", "nu": 4, "sigma": 1}, "no distribution 'Studentt'.*StudentT"),
        ({"distribution": "StudentT", "nu": 4}, "takes nu, mu, sigma, and was given nu"),
        ({"distribution": "Laplace", "b": 1, "observed": 2}, "was given b, observed"),
        ({"distribution": "Laplace", "b": -1}, "b must be positive"),
        ({"distribution": "Uniform", "lower": 1, "upper": 0}, "lower must be below"),
    ],
)
def test_a_bad_distribution_is_named(prior, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        mlfi.Model(**DEATH, formula="dose", priors={"terms": {"dose": prior}})


def test_pymcs_normal_is_the_usual_prior():
    by_name, usual = (
        mlfi.Model(**DEATH, priors={"intercept": prior})
        for prior in ({"distribution": "Normal", "mu": -2, "sigma": 1}, {"mean": -2, "sd": 1})
    )
    assert by_name == usual


REGIONS = deaths([3, 9, 14, 6, 25, 11], region=list("abcdef"))
BY_REGION = mlfi.Model(**DEATH, formula="region")


def pooled(transitions, columns):
    spread = pm.HalfNormal("spread", 1.0)
    return spread * pm.Normal("score", shape=(len(transitions), len(columns)))


class InPython(Op):
    def make_node(self, values):
        return Apply(self, [values], [values.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()

    def pullback(self, inputs, outputs, cotangents):
        return cotangents


def through_python(transitions, columns):
    return InPython()(pooled(transitions, columns))


@pytest.fixture(scope="module")
def own_fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "fit.nc"
    BY_REGION.fit(REGIONS, priors={"region": pooled}, draws=2000).save(path)
    return mlfi.load(path)


def test_the_report_says_that_a_prior_was_a_function(own_fit):
    assert "region was a Python function" in list(chapters.model(own_fit._posterior))[1].reading


def test_a_users_prior_gives_the_posterior_that_importance_sampling_does(own_fit):
    rng = np.random.default_rng(0)
    spread = abs(rng.standard_normal(2_000_000))
    effects = spread[:, None] * rng.standard_normal((len(spread), 6))
    level = rng.normal(-2.3, 0.2, len(spread))  # the proposal for the centred intercept
    means = 100 * np.exp(level[:, None] + effects - effects.mean(axis=1, keepdims=True))
    logs = (REGIONS["events"].to_numpy() * np.log(means) - means).sum(axis=1)
    logs += stats.norm(-3, 2.5).logpdf(level) - stats.norm(-2.3, 0.2).logpdf(level)
    weights = np.exp(logs - logs.max())
    row = own_fit.summary().set_index("term").loc["spread"]
    assert row["mean"] == pytest.approx(np.average(spread, weights=weights), abs=0.15 * row["sd"])
    years = own_fit.project(age=0, region="e", max_age=120, draws=8000).expectancy().mean()
    assert years[0] == pytest.approx(np.average(100 / means[:, 4], weights=weights), rel=0.02)


def test_a_fit_with_a_users_prior_reports_and_predicts(own_fit, tmp_path):
    own_fit.report(tmp_path / "report.html")
    assert "spread" in (tmp_path / "report.html").read_text(encoding="utf-8")
    built = BY_REGION.to_pymc(REGIONS, priors={"region": pooled})
    few = own_fit.idata["posterior"].to_dataset().isel(draw=slice(100))
    assert total_events(few, built) == pytest.approx(REGIONS["events"].sum(), rel=0.05)


def test_a_users_variable_whose_chains_disagree_fails_the_verdict(own_fit):
    idata = own_fit.idata.copy(deep=True)
    draws = idata["posterior"].to_dataset()
    idata["posterior"] = draws.assign(spread=draws["spread"] + draws["chain"])
    verdict = BY_REGION.from_idata(idata, REGIONS, priors={"region": pooled}).diagnose()
    assert not verdict.converged
    assert "disagree on spread" in str(verdict)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"region": lambda t, c: pm.Normal("x", shape=len(c))}, r"\(1, 6\) here, and gave \(6,\)"),
        ({"region": lambda t, c: None}, "gave None"),
        ({"regoin": pooled}, "not a term. Did you mean 'region'"),
        ({"region": {"sd": 1}}, "takes a function"),
        ({"region": lambda t, c: pm.Normal("effect", shape=(1, 6))}, "named 'effect'"),
        ({"region": lambda t, c: pm.Poisson("n", 1, shape=(1, 6))}, "discrete"),
        ({"region": lambda t, c: pm.Flat("x", shape=(1, 6))}, "cannot draw from"),
        ({"region": lambda t, c: pm.Normal.dist(shape=(1, 6))}, "no name"),
        ({"region": lambda t, c: pm.Potential("x", pooled(t, c))}, "a potential"),
        ({"region": lambda t, c: pooled(t, c) + pooled(t, c)}, "spread already exists"),
        ({"region": through_python}, "cannot compile"),
    ],
)
def test_a_bad_prior_function_is_named(priors, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        BY_REGION.fit(REGIONS, priors=priors)
