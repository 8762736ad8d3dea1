import arviz_stats
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats
from threadpoolctl import threadpool_limits

import bayes_mlfi as mlfi

# A Poisson GLM in statsmodels: intercept, age, female and trend, by transition.
DENMARK_GLM = [
    [-5.87110, 0.01678, -0.37709, 0.00830],
    [-10.61798, 0.10336, -0.37022, -0.02269],
    [-8.54060, 0.08509, -0.32848, -0.03530],
]
DENMARK_ERRORS = [
    [0.01179, 0.00017, 0.00377, 0.00031],
    [0.00760, 0.00010, 0.00212, 0.00017],
    [0.01965, 0.00025, 0.00504, 0.00041],
]


def finding(fit, check):
    return next(one for one in fit.diagnose().findings if one.check == check)


def test_the_danish_trend_fit_matches_a_poisson_glm(denmark_fits):
    table = denmark_fits["trend"].summary()
    assert list(table["term"].unique()) == ["intercept", "age", "female", "trend"]
    estimates, errors = np.transpose(DENMARK_GLM).ravel(), np.transpose(DENMARK_ERRORS).ravel()
    assert (abs(table["mean"] - estimates) < 0.25 * errors).all()
    np.testing.assert_allclose(table["sd"], errors, rtol=0.15)


def test_the_danish_poisson_fit_converges_and_names_its_overdispersion(denmark_fits):
    fit = denmark_fits["frailty"]
    assert [f.check for f in fit.diagnose().findings if f.level != "ok"] == ["overdispersion"]
    assert finding(fit, "age curve").is_note
    assert "negative-binomial" in finding(fit, "overdispersion").message
    assert "4.5 for Well -> Dead" in finding(denmark_fits["trend"], "overdispersion").message


def test_the_negative_binomial_absorbs_the_danish_overdispersion(real_data, denmark_model):
    model = denmark_model.replace(noise="negative-binomial")
    fit = model.fit(real_data / "denmark_diabetes.csv", draws=500, tune=500, progress=False)
    assert fit.diagnose().converged
    assert finding(fit, "overdispersion").level == "ok"


def test_mgus2_fits_its_crude_rates_and_has_a_finite_density(real_data):
    model = mlfi.Model(
        states=["MGUS", "PCM", "Dead"],
        transitions=["MGUS -> PCM", "MGUS -> Dead", "PCM -> Dead"],
        likelihood="exact",
    )
    table = model.fit(real_data / "mgus2.csv", progress=False).summary()
    crude = np.log([115 / 10788.75, 860 / 10788.75, 103 / 259.75])
    assert (abs(table["mean"] - crude) < 0.25 * table["sd"]).all()
    built = model.replace(
        formula="age + female", time={"origin": 1960, "step": 5}, variant="frailty"
    )
    built = built.to_pymc(real_data / "mgus2.csv")
    assert np.isfinite(built.compile_logp(mode="FAST_COMPILE")(built.initial_point()))


def test_a_frailty_fit_recovers_a_known_truth(small_fit, small_truth):
    table = small_fit.summary()
    known = small_truth | {"loading_scale": [np.sqrt(np.mean(small_truth["loading"] ** 2) / 2)]}
    truth = np.concatenate([known[term] for term in table["term"].unique()])
    assert {finding.level for finding in small_fit.diagnose().findings} == {"ok"}
    assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()

    # The data fix the factor's wiggle far better than the factor, so that is the sharper test.
    def wiggle(path):
        return path - np.polyval(np.polyfit(range(8), path, 1), range(8))

    draws = small_fit.idata["posterior"]
    swing = (draws["loading"].sel(transition="D -> H") * draws["factor"]).mean(["chain", "draw"])
    np.testing.assert_allclose(
        wiggle(swing.to_numpy()), wiggle(0.2 * small_truth["factor"]), atol=0.08
    )


def test_the_same_seed_gives_the_same_draws(small_counts, small_fit):
    model = mlfi.model("sherris-wei-3")
    assert (
        model.fit(small_counts, progress=False)
        .idata["posterior"]
        .equals(small_fit.idata["posterior"])
    )
    other = model.fit(small_counts, seed=1, progress=False)
    assert not other.idata["posterior"].equals(small_fit.idata["posterior"])


def test_the_draws_do_not_depend_on_the_number_of_threads():
    more = {f"x{i}": 0.1 for i in range(7)}  # enough for BLAS to share out a matrix's inverse
    data = mlfi.published("sherris-wei-5").simulate(600, exact=True, binary=more)
    formula = " + ".join(["age", "female", *more])
    model, fits = mlfi.model("sherris-wei-5", likelihood="exact", formula=formula), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            fits.append(model.fit(data, draws=10, tune=20, chains=1, progress=False))
    assert fits[0].idata["posterior"].equals(fits[1].idata["posterior"])


def test_arviz_takes_a_fit_as_it_is(small_fit):
    theirs = arviz_stats.summary(small_fit.idata, round_to="none")
    ours = small_fit.summary()
    assert len(theirs) == len(ours)
    assert theirs["ess_bulk"].min() == pytest.approx(ours["ess_bulk"].min())


def test_splines_and_categories_match_a_glm_and_project_after_loading(small_counts, tmp_path):
    data = small_counts[small_counts["to"] == "Dead"].query("`from` == 'H'")
    data = data.assign(sex=np.where(data["female"], "woman", "man"))
    formula = "bs(age, df=4) + sex"
    model = mlfi.Model(states=["H", "Dead"], transitions=["H -> Dead"], formula=formula)
    model.fit(data, progress=False).save(tmp_path / "fit.nc")
    life = mlfi.load(tmp_path / "fit.nc").project(age=71, sex="woman", max_age=80)

    columns = patsy.dmatrix(formula, data)
    glm = sm.GLM(data["events"], columns, sm.families.Poisson(), exposure=data["exposure"]).fit()
    row = columns[np.flatnonzero((data["age"] == 71) & (data["sex"] == "woman"))[0]]
    expected = np.exp(row @ glm.params)
    assert life.rates().sel(month=0).mean().item() == pytest.approx(expected, rel=0.005)


def test_a_stated_prior_is_in_the_covariates_own_units(small_counts):
    priors = {"transitions": {"H -> D": {"age": {"mean": 0.03, "sd": 1e-6}}}}
    model = mlfi.model("sherris-wei-3", variant="trend", priors=priors)
    row = model.fit(small_counts, progress=False).summary().query("term == 'age'").iloc[0]
    assert row["mean"] == pytest.approx(0.03, abs=1e-6)
    assert row["sd"] == pytest.approx(1e-6, rel=0.1)
    with pytest.raises(mlfi.InputError, match=r"'agee', which is not a term\. Did you mean 'age'"):
        model.replace(priors={"terms": {"agee": {"sd": 1}}}).fit(small_counts)


def test_a_frailty_model_converges_under_tight_priors(small_counts):
    priors = {"trend": {"mean": -0.02, "sd": 1e-4}}
    fit = mlfi.model("sherris-wei-3", priors=priors).fit(small_counts, progress=False)
    assert fit.diagnose().converged


def test_a_transition_without_events_fits_and_its_prior_decides():
    model = mlfi.Model(states=list("ABC"), transitions=["A -> B", "A -> C", "B -> C"])
    data = pd.DataFrame({"from": "A", "to": ["B", "C"], "events": [0, 50], "exposure": 100.0})
    with pytest.warns(mlfi.ModelWarning) as caught:
        table = model.fit(data, progress=False).summary()
    assert any(
        "no events for A -> B (0), B -> C (0), so the prior" in str(w.message) for w in caught
    )
    grid = np.linspace(-20, 5, 5001)
    density = stats.norm.pdf(grid, -3, 2.5) * np.exp(-100 * np.exp(grid))
    assert table["mean"][0] == pytest.approx(grid @ density / density.sum(), abs=0.15)
    assert table.loc[2, ["mean", "sd"]].tolist() == pytest.approx([-3, 2.5], abs=0.15)


@pytest.mark.parametrize("years", [1, 2, 3])
def test_a_frailty_model_fits_very_few_periods(small_counts, years):
    data = small_counts[small_counts["year"] < 1998 + 2 * years]
    assert mlfi.model("sherris-wei-3").fit(data, progress=False).diagnose().converged


def test_cells_scores_are_poisson_probabilities(small_fit, small_counts):
    draw = small_fit.idata["posterior"].to_dataset().isel(chain=1, draw=5)
    cell = small_counts.iloc[700]
    own = draw.sel(transition="H -> Dead", period=(cell["year"] - 1996) // 2)
    log_rate = own["intercept"] + own["trend"] * own["period"] + own["loading"] * own["factor"]
    log_rate += sum(
        own["effect"].sel(coefficient=f"H -> Dead: {k}") * cell[k] for k in ("age", "female")
    )
    expected = stats.poisson.logpmf(cell["events"], cell["exposure"] * np.exp(float(log_rate)))
    assert small_fit.log_likelihood()[1, 5, 700] == pytest.approx(expected)


def test_exact_histories_recover_the_truth_and_the_midpoint_rule_warns():
    source = mlfi.published("sherris-wei-3", variant="trend")
    model = mlfi.model("sherris-wei-3", variant="trend")
    histories = source.simulate(20_000, seed=2, exact=True)
    fit = model.replace(likelihood="exact").fit(histories, progress=False)
    table = fit.summary()
    assert (abs(table["mean"] - source.summary()["mean"]) < 3.5 * table["sd"]).all()
    # By person or by cell, a draw's total differs only by terms that no parameter enters.
    gap = fit.log_likelihood(histories).sum("person") - fit.log_likelihood().sum("cell")
    assert gap.std() < 1e-6
    biased = model.fit(source.simulate(3000, seed=2), progress=False)
    assert finding(biased, "midpoint rule").level == "warning"
    assert "'panel'" in finding(biased, "midpoint rule").message


def test_a_midpoint_fit_says_when_its_last_period_is_a_stub(panel_data):
    model = mlfi.model("sherris-wei-3", variant="trend")
    stub = model.fit(panel_data.assign(time=panel_data["time"] + 0.7), progress=False)
    assert "on there are 0 changes" in repr(stub.project(age=65, year=2006, female=0))
    whole = model.fit(panel_data, progress=False)
    assert "last period" not in [one.check for one in whole.diagnose().findings]


def test_a_weighted_fit_says_that_it_is_a_pseudo_posterior(panel_data):
    model = mlfi.model("sherris-wei-3", variant="static")
    fit = model.fit(panel_data.assign(weight=1 + panel_data["id"] % 3), progress=False)
    assert "pseudo-posterior" in finding(fit, "weights").message
    assert "pseudo-posterior" in repr(fit.project(age=65, female=0).expectancy())
