from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.likelihoods.panel.exact import PanelLikelihood
from bayes_mlfi.multistate.predictor.log_rates import labelled
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.sampler import shortcut, surrogates
from bayes_mlfi.multistate.sampler.linear import LinearSpace
from bayes_mlfi.multistate.sampler.rounded import Corrected, Correction, rounded_panel
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.posterior.convergence import chains_agree
from bayes_mlfi.posterior.summary import summarise

PAQUID = mlfi.Model(
    states=["Well", "Dementia", "Dead"],
    transitions=["Well -> Dementia", "Well -> Dead", "Dementia -> Dead"],
    formula="female",
    likelihood="panel",
)
SHORT = {"draws": 500, "tune": 300, "progress": False}


def message(fit, check):
    return next(one.message for one in fit.diagnose().findings if one.check == check)


def route(fit):
    taken = fit._posterior.record.route
    return taken.method, taken.surrogate


def test_cav_agrees_with_msm_and_its_vague_rate_is_named(real_data):
    model = mlfi.Model(
        states=[1, 2, 3, 4],
        transitions=["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"],
        likelihood="panel",
        columns={"id": "PTNUM", "time": "years"},
    )
    fit = model.fit(real_data / "cav.csv", **SHORT)
    msm = np.array([-2.0567, -3.1586, -1.4912, -1.0712, -3.2122, -2.0354, -1.1827])
    errors = np.array([0.071, 0.112, 0.151, 0.116, 0.647, 0.253, 0.129])
    gaps = (fit.summary()["mean"] - msm) / errors
    assert abs(gaps[errors < 0.5]).max() < 0.3
    assert "barely identify 2 -> 4 (" in message(fit, "identification")


def test_paquid_agrees_with_msm(real_data):
    table = PAQUID.fit(real_data / "paquid.csv", **SHORT).summary()
    msm = np.array([-3.4500, -2.9008, -1.1574, 0.3029, -0.4442, -0.3623])
    errors = np.array([0.139, 0.088, 0.141, 0.167, 0.133, 0.175])
    assert abs((table["mean"] - msm) / errors).max() < 0.3


def assert_alike(ours, theirs):
    """Two summaries of one posterior: means within four Monte Carlo errors, and sds within 15%."""
    error = theirs["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert abs((ours["mean"] - theirs["mean"]) / error).max() < 4
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def turned_together(*fits):
    """Their summaries, on one axis. In data with no factor, chance chooses each fit's own."""
    draws = xr.concat([fit.idata["posterior"].to_dataset() for fit in fits], "fit")
    turned = aligned({name: draws[name].to_numpy() for name in ("loading", "factor")})
    draws = draws.assign({name: draws[name].copy(data=one) for name, one in turned.items()})
    return [summarise(draws.isel(fit=i)) for i in range(len(fits))]


def test_the_shortcut_agrees_with_plain_nuts(panel_data):
    model, data = mlfi.model("sherris-wei-3", likelihood="panel"), panel_data.query("id <= 1000")
    short, plain = (model.fit(data, method=method, **SHORT) for method in ("shortcut", "nuts"))
    assert "corrected its draws" in message(short, "shortcut")
    assert "shortcut" not in [finding.check for finding in plain.diagnose().findings]
    assert_alike(*turned_together(short, plain))


def put_off(monkeypatch, sds, rounded=False):
    """Move the surrogate's peak by so many sds, along the first transition's intercept."""

    def tilted(*arguments, honest=surrogates.fitted_to):
        surrogate = honest(*arguments)
        curvature = surrogate.curvature
        return surrogate._replace(
            slope=surrogate.slope + sds * curvature[0] / np.sqrt(curvature[0, 0])
        )

    monkeypatch.setattr(surrogates, "fitted_to", tilted)
    if not rounded:
        monkeypatch.setattr(surrogates, "rounded_panel", lambda *_: None)


def onset(fit):
    """The mean and sd of a log rate that `put_off` moves by about half an sd, given 0.6."""
    draws = np.log(fit.project(age=70, year=2002, female=0.5).rates().sel(month=0).draws[0])
    return draws.mean().item(), draws.std().item()


def test_the_correction_repairs_a_surrogate_that_is_off(panel_fit, panel_data, monkeypatch):
    put_off(monkeypatch, 0.6)
    fit = panel_fit.model.fit(panel_data, method="shortcut", progress=False)
    assert "corrected its draws" in message(fit, "shortcut")
    assert onset(fit)[0] == pytest.approx(onset(panel_fit)[0], abs=0.15 * onset(panel_fit)[1])


def test_a_poor_surrogate_only_steers_and_the_draws_stay_exact(panel_fit, panel_data, monkeypatch):
    # With fewer people or draws, heavy tails leave even two runs of NUTS 15% apart in an sd.
    few, long = panel_data[panel_data["id"] <= 600], SHORT | {"draws": 1500}
    theirs = panel_fit.model.fit(few, method="nuts", **long).summary()
    put_off(monkeypatch, 5)
    fit = panel_fit.model.fit(few, method="shortcut", **long)
    assert route(fit) == ("steered", "quadratic")
    assert "steered the sampler" in message(fit, "shortcut")
    assert_alike(fit.summary(), theirs)


@pytest.mark.parametrize(
    ("spoilt", "remedy"),
    [(4000, "3 times as many"), pytest.param(12_000, "steered", marks=pytest.mark.slow)],
)
def test_weights_that_part_the_chains_get_a_longer_run_and_then_steering(
    panel_fit, panel_data, monkeypatch, spoilt, remedy
):
    def uneven(logs, honest=shortcut.smoothed):
        if len(logs) > spoilt:
            return honest(logs)
        weights = np.tile([1.0, 1e-9], (4, len(logs) // 8))
        weights[0, 6:] = 1e-9  # three draws stand for the first chain, and the efficiency is 38%
        return weights.ravel() / weights.sum(), 0.3

    monkeypatch.setattr(shortcut, "smoothed", uneven)
    monkeypatch.setattr(surrogates, "rounded_panel", lambda *_: None)
    fit = panel_fit.model.fit(panel_data, method="shortcut", progress=False)
    assert remedy in message(fit, "shortcut")
    assert fit.diagnose().converged
    assert fit.idata["posterior"].sizes["draw"] == fit.idata["sample_stats"].sizes["draw"] == 1000
    assert_alike(fit.summary(), panel_fit.summary())


@pytest.mark.parametrize("spoilt", [None, "factor", "person_loading"])
def test_chains_that_differ_only_in_the_signs_of_loadings_agree(panel_data, spoilt):
    spec = mlfi.model("sherris-wei-3", likelihood="panel", person_effect=True)._spec
    predictor = Predictor.of(spec, read_dataset(spec, [panel_data]))
    rng, signs = np.random.default_rng(0), np.array([1, -1, 1, -1])[:, None, None]
    sizes = {"loading": 4, "factor": len(predictor.elapsed), "person_loading": 4}
    terms = {name: signs * rng.normal(1, 0.1, (4, 1000, size)) for name, size in sizes.items()}
    if spoilt:
        terms[spoilt][0, :, 0] *= -1
    assert chains_agree(labelled(predictor.design, aligned(terms))) == (not spoilt)


def test_rounded_data_stand_in_where_the_quadratic_is_poor(panel_fit, panel_data, monkeypatch):
    put_off(monkeypatch, 30, rounded=True)
    fit = panel_fit.model.fit(panel_data, **SHORT)
    assert route(fit) == ("weighted", "rounded")
    assert_alike(fit.summary(), panel_fit.summary())


def test_rounded_data_are_tried_when_the_quadratics_weights_fail(
    panel_fit, panel_data, monkeypatch
):
    limits = iter([-np.inf, 0.7])
    monkeypatch.setattr(shortcut, "largest_k", lambda _: next(limits))
    assert route(panel_fit.model.fit(panel_data, **SHORT)) == ("weighted", "rounded")


def test_rounded_data_steer_where_their_weights_fail(panel_fit, panel_data, monkeypatch):
    put_off(monkeypatch, 30, rounded=True)
    monkeypatch.setattr(shortcut, "largest_k", lambda _: -np.inf)
    fit = panel_fit.model.fit(panel_data, **SHORT)
    assert route(fit) == ("steered", "rounded")
    assert_alike(fit.summary(), panel_fit.summary())


def test_delayed_acceptance_removes_the_bias_of_a_costly_surrogate(
    panel_fit, panel_data, monkeypatch
):
    def costly(*arguments, honest=surrogates.surrogates):
        return (replace(one, is_costly=True) for one in honest(*arguments))

    put_off(monkeypatch, 0.6)
    monkeypatch.setattr(shortcut, "surrogates", costly)
    fit = panel_fit.model.fit(panel_data, **SHORT | {"draws": 1000})
    assert route(fit) == ("delayed acceptance", "quadratic")
    assert onset(fit)[0] == pytest.approx(onset(panel_fit)[0], abs=0.15 * onset(panel_fit)[1])


def test_rounded_data_are_tested_move_by_move_under_phases(monkeypatch):
    keys = {"variant": "static", "formula": "age", "likelihood": "panel"}
    model = mlfi.model("sherris-wei-3", duration={"states": ["D"], "phases": 2}, **keys)
    put_off(monkeypatch, 5, rounded=True)
    survey = mlfi.published("sherris-wei-3").simulate(1500, waves=5, days=True)
    fit = model.fit(survey, method="shortcut", chains=2, **SHORT | {"draws": 100})
    assert route(fit) == ("delayed acceptance", "rounded")
    assert fit._posterior.record.route.acceptance > 0.7


@pytest.mark.slow
def test_rounded_data_under_phases_agree_with_plain_nuts():
    keys = {"variant": "static", "formula": "age", "likelihood": "panel"}
    model = mlfi.model("sherris-wei-3", duration={"states": ["D"], "phases": 2}, **keys)
    survey = mlfi.published("sherris-wei-3").simulate(1500, waves=5, days=True)
    fit, plain = (model.fit(survey, method=one, progress=False) for one in ("shortcut", "nuts"))
    assert "moved on rounded data" in message(fit, "shortcut")
    assert_alike(fit.summary(), plain.summary())


def test_the_correction_restores_what_rounding_lost_and_has_a_true_gradient():
    phases = {"states": ["D"], "phases": 2}
    spec = mlfi.model("sherris-wei-3", likelihood="panel", duration=phases)._spec
    data = read_dataset(spec, [mlfi.published("sherris-wei-3").simulate(3000, days=True)])
    predictor, rng = Predictor.of(spec, data), np.random.default_rng(0)
    exact, space = PanelLikelihood.of(predictor, data.visits), LinearSpace.of_model(predictor)
    centre = space.points(np.zeros((4, 2)), np.full((4, data.periods), -2.5), np.zeros(5))
    points = rng.normal(centre, 0.02, (8, len(centre)))
    rounded = rounded_panel(predictor, exact.intervals)
    corrected = Corrected(rounded).matched(exact, space, np.r_[points, 2 * centre - points])
    before, after = (
        np.std([exact.value(*at) - one.value(*at) for at in map(space.terms, points)])
        for one in (rounded, corrected)
    )
    assert after < before / 100
    nudge = rng.normal(0, 1e-5, len(centre))
    up, down = (corrected.value(*space.terms(points[0] + h)) for h in (nudge, -nudge))
    assert space.gradient(corrected, points[0])[1] @ nudge == pytest.approx(
        (up - down) / 2, rel=1e-5
    )


def test_a_correction_that_bends_upward_levels_off_at_its_ceiling():
    class Flat:
        def gradient(self, *terms):
            return 0.0, *(np.zeros(one.shape) for one in terms)

    bowl = Corrected(Flat(), Correction(np.zeros(2), np.zeros(2), -np.eye(2), ceiling=2.0))

    def at(effect):
        value, slope, *_ = bowl.gradient(np.full((1, 1), effect), np.zeros((1, 1)), np.zeros(0))
        return value, slope.item()

    assert at(1.0) == pytest.approx((0.5, 1))
    assert at(2.2)[1] == pytest.approx((at(2.2 + 1e-6)[0] - at(2.2 - 1e-6)[0]) / 2e-6)
    assert at(100.0) == pytest.approx((3, 0))


def test_rounding_changes_nothing_where_rates_are_constant_and_gaps_equal():
    rng = np.random.default_rng(0)
    states = np.c_[np.full(600, "H"), rng.choice(["H", "D"], (600, 2))]
    states[:20, 1] = "H|D"
    visits = pd.DataFrame(
        {
            "id": np.arange(1800) // 3,
            "time": 2000 + np.tile([0, 5, 10], 600) + rng.random(600).repeat(3),
            "state": states.ravel(),
        }
    )
    spec = mlfi.model("sherris-wei-3", formula="1", likelihood="panel")._spec
    data = read_dataset(spec, [visits])
    predictor = Predictor.of(spec, data)
    exact = PanelLikelihood.of(predictor, data.visits)
    terms = np.zeros((4, 1)), np.log([[0.1], [0.02], [0.3], [0.2]]).repeat(data.periods, 1), ()
    assert rounded_panel(predictor, exact.intervals).value(*terms) == pytest.approx(
        exact.value(*terms)
    )


def test_a_small_survey_with_a_poor_surrogate_gets_plain_nuts(panel_fit, panel_data, monkeypatch):
    put_off(monkeypatch, 30)
    few, short = panel_data[panel_data["id"] <= 40], SHORT | {"draws": 100, "chains": 1}
    fit, plain = (panel_fit.model.fit(few, method=one, **short) for one in ("auto", "nuts"))
    assert "plain NUTS was run" in message(fit, "shortcut")
    assert fit.idata["posterior"].equals(plain.idata["posterior"])


def test_cav_with_wrong_answers_agrees_with_msm(real_data):
    model = mlfi.Model(
        states=[1, 2, 3, 4],
        transitions=["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"],
        misclassified=["1 as 2", "2 as 1", "2 as 3", "3 as 2"],
        first_state="known",
        likelihood="panel",
        columns={"id": "PTNUM", "time": "years"},
    )
    fit = model.fit(real_data / "cav.csv", **SHORT)
    assert fit.goodness_of_fit()["observed"].sum() == pytest.approx(2846 - 622)  # rows less people
    table = fit.summary()
    assert list(table["transition"][5:]) == ["1 as 2", "2 as 1", "2 as 3", "3 as 2"]
    msm = np.r_[
        np.log([0.08963, 0.04136, 0.25869, 0.03326, 0.30763]), 0.02691, 0.17491, 0.06317, 0.1151
    ]
    assert (table["lower"] < msm).all() & (msm < table["upper"]).all()
    # As without errors, 2 -> 4 is barely identified, and so skewed that its mean is not its mode.
    assert abs((table["mean"] - msm) / table["sd"])[table["transition"] != "2 -> 4"].max() < 0.5


@pytest.mark.slow
def test_panel_fits_miss_the_truth_by_as_much_as_their_sds_say(panel_fit):
    source, scores = mlfi.published("sherris-wei-3", variant="trend"), []
    for seed in range(1, 7):
        survey = source.simulate(2500, seed=seed, waves=5)
        table = panel_fit.model.fit(survey, method="shortcut", chains=2, **SHORT).summary()
        scores.append((table["mean"] - source.summary()["mean"]) / table["sd"])
    # Three standard errors of 96 scores, of which those for intercepts and ages go together.
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
    assert abs(np.mean(scores, axis=0)).max() < 3.5 / np.sqrt(6)


def test_peoples_scores_add_up_to_the_ordinary_models_likelihood(panel_fit, panel_data):
    scores = panel_fit.log_likelihood(panel_data)
    assert scores.sizes["person"] == (panel_data.groupby("id").size() > 1).sum()
    draw = panel_fit.idata["posterior"].to_dataset().isel(chain=0, draw=3)
    model = panel_fit.model.to_pymc(panel_data)
    fixed = pm.do(model, {name: draw[name].to_numpy() for name in ("intercept", "effect", "trend")})
    density = fixed.compile_logp([fixed["panel"]], mode="FAST_COMPILE")(fixed.initial_point())
    assert scores[0, 3].sum() == pytest.approx(density)
    with pytest.raises(mlfi.InputError, match="holds no person's rows"):
        panel_fit.log_likelihood()


def test_observed_pairs_are_as_counted_and_as_a_true_model_expects(panel_fit, panel_data):
    pairs = panel_data.assign(to=panel_data.groupby("id")["state"].shift(-1))
    table = panel_fit.goodness_of_fit().set_index(["from", "to"])
    assert table["observed"].to_dict() == pytest.approx(
        pairs.groupby(["state", "to"]).size().to_dict()
    )
    table = panel_fit.goodness_of_fit("period").query("expected > 5")
    assert abs((table["observed"] - table["expected"]) / np.sqrt(table["expected"])).max() < 3.5
    shares = panel_fit.goodness_of_fit("period", prevalence=True)
    np.testing.assert_allclose(shares.groupby("period")[["observed", "expected"]].sum(), 1)


def test_pairs_are_as_expected_when_entry_to_a_living_state_is_timed():
    histories = mlfi.published("sherris-wei-3", "static").simulate(1500, waves=5, exact=True)
    recovery = histories["state"].eq("H") & ((histories["time"] * 12).round(6) % 1 > 0)
    model = mlfi.model(
        "sherris-wei-3", variant="static", likelihood="panel", exact_states=["D", "Dead"]
    )
    seen = histories[~recovery]
    # A second entry would pass for a stay, so each history ends at its first row in D.
    seen = seen[seen["state"].eq("D").groupby(seen["id"]).cumsum().sub(seen["state"].eq("D")) == 0]
    table = model.fit(seen, **SHORT).goodness_of_fit().query("expected > 5")
    assert abs((table["observed"] - table["expected"]) / np.sqrt(table["expected"])).max() < 1.5


def test_a_death_seen_late_may_reach_a_period_that_no_halfway_point_does(panel_data):
    data = panel_data.query("id <= 100").copy()
    data.loc[data[data["state"] == "Dead"]["time"].idxmax(), ["time", "age"]] += 4
    model = mlfi.model("sherris-wei-3", likelihood="panel", exact_states=[], time={"step": 1})
    built = model.to_pymc(data)
    assert len(built.coords["period"]) == np.ceil(data["time"].max() - 1998)
    assert np.isfinite(built.compile_logp(mode="FAST_COMPILE")(built.initial_point()))


def test_a_model_without_age_is_shown_up_by_age(panel_data):
    model = mlfi.model("sherris-wei-3", variant="static", formula="1", likelihood="panel")
    table = (
        model.fit(panel_data, **SHORT).goodness_of_fit("age").query("to == 'Dead' and age >= 80")
    )
    assert table["observed"].sum() > 2 * table["expected"].sum()


@pytest.mark.slow
def test_a_survey_of_35000_gives_the_true_rates_and_premium_where_the_midpoint_rule_does_not(
    tmp_path,
):
    from bayes_mlfi.demonstration import demonstrate

    _, table = demonstrate(tmp_path, 35_000, 1, print)
    assert table["truth"].between(table["panel_lower"], table["panel_upper"]).all()
    rates = table[table["quantity"].str.startswith("rate")]
    assert (rates["midpoint"] < rates["truth"]).all()


@pytest.mark.filterwarnings("ignore::bayes_mlfi.ModelWarning", "ignore::RuntimeWarning")
def test_a_fit_that_ran_away_still_gets_a_verdict_that_says_so(panel_fit, panel_data):
    idata = panel_fit.idata.copy(deep=True)
    draws = idata["posterior"].to_dataset()
    idata["posterior"] = draws.assign(intercept=draws["intercept"] + 30 * draws["chain"])
    fit = panel_fit.model.from_idata(idata, panel_data)
    assert not fit.diagnose().converged
    assert np.isfinite(fit.goodness_of_fit()["expected"]).all()
