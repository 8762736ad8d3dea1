"""A fit from draws that the user made with PyMC."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.prior import draw_prior
from bayes_mlfi.multistate.to_pymc import inner_names

STORED = Path(__file__).parents[1] / "stored"


def as_pymc_gives(fit, **groups):
    draws = fit.idata["posterior"].to_dataset()
    stats = fit.idata["sample_stats"].to_dataset()
    return xr.DataTree.from_dict({"posterior": draws, "sample_stats": stats} | groups)


def premium(fit):
    return fit.project(age=65, year=2012, female=1).price(mlfi.Annuity(1000))


def test_the_same_draws_give_the_same_fit_whatever_their_signs_and_order(small_fit, small_counts):
    draws = small_fit.idata["posterior"].to_dataset().isel(transition=[2, 0, 3, 1])
    flip = xr.DataArray([1, -1, -1, 1], dims="chain")
    draws = draws.assign(loading=draws["loading"] * flip, factor=draws["factor"] * flip)
    fit = small_fit.model.from_idata(as_pymc_gives(small_fit, posterior=draws), small_counts)
    assert fit.diagnose() == small_fit.diagnose()
    np.testing.assert_allclose(premium(fit).draws, premium(small_fit).draws)


def test_an_addition_is_kept_and_named_in_every_result(small_fit, small_counts, tmp_path):
    draws = small_fit.idata["posterior"].to_dataset()
    idata = as_pymc_gives(small_fit, posterior=draws.assign(tilt=draws["trend"].sum("transition")))
    with pytest.warns(mlfi.ModelWarning, match="Added in PyMC: tilt"):
        small_fit.model.from_idata(idata, small_counts).save(tmp_path / "fit.nc")
    fit = mlfi.load(tmp_path / "fit.nc")
    assert list(fit.idata["extra"].data_vars) == ["tilt"]
    assert "tilt" not in set(fit.summary()["term"])
    for notes in premium(fit).notes, fit.goodness_of_fit().attrs["notes"]:
        assert any("not carried into projections" in note for note in notes)
    with pytest.raises(mlfi.InputError, match="neither refitted nor given a Bayes factor"):
        mlfi.compare({"ours": small_fit, "theirs": fit}, bayes_factor=True)


def test_draws_that_do_not_suit_are_refused(small_fit, small_counts):
    draws, model = small_fit.idata["posterior"].to_dataset(), small_fit.model
    other = xr.Dataset({"events": ("cell", np.zeros(len(small_counts)))})
    for idata, message in [
        (
            as_pymc_gives(small_fit, posterior=draws.drop_vars("loading")),
            "lack the variable 'loading'",
        ),
        (as_pymc_gives(small_fit, posterior=draws.isel(period=[0, 1])), "'factor' do not match"),
        (as_pymc_gives(small_fit, observed_data=other), "not the data that were sampled"),
        (
            as_pymc_gives(small_fit, posterior=draws.assign(dispersion=draws["trend"])),
            "this variant lacks",
        ),
        (draws, "what pm.sample gives"),
    ]:
        with pytest.raises(mlfi.InputError, match=message):
            model.from_idata(idata, small_counts)


def kept_by_pymc(model, data):
    with model.to_pymc(data):
        recorded = pm.to_inference_data(prior={"intercept": np.zeros((1, 4))})
    return {"constant_data": recorded["constant_data"].to_dataset()}


@pytest.mark.parametrize("likelihood", ["panel", "midpoint"])
def test_draws_are_refused_with_other_weighted_visits(panel_fit, panel_data, likelihood):
    model, data = panel_fit.model.replace(likelihood=likelihood), panel_data.eval("weight = id + 9")
    idata = as_pymc_gives(panel_fit, **kept_by_pymc(model, data))
    assert model.from_idata(idata, data.iloc[::-1]).model == model
    last = data.groupby("id")["time"].transform("max") == data["time"]
    other = model.replace(likelihood={"panel": "midpoint", "midpoint": "panel"}[likelihood])
    for wrong_model, wrong_data in [
        (model, data.query("id > 10")),
        (model, data.assign(state=data["state"].mask(last & (data["state"] == "D"), "H"))),
        (model, data.eval("age = age + 1")),
        (other, data),
    ]:
        with pytest.raises(mlfi.InputError, match="not the data that were sampled"):
            wrong_model.from_idata(idata, wrong_data)


def test_draws_with_no_record_of_their_data_get_a_warning(small_fit, small_counts):
    with pytest.warns(mlfi.ModelWarning, match="nothing confirms"):
        small_fit.model.from_idata(as_pymc_gives(small_fit), small_counts)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"variant": "static", "formula": "1"},
        {"factors": 2, "priors": {"loading": {"sd": 0.1}}},
        {"shared": {"trend": [["H -> D", "D -> H"]]}},
        {"shared": {"female": [["H -> D", "D -> H"]]}},
        {"person_effect": True},
    ],
)
def test_only_a_models_own_variables_are_kept_from_the_users(panel_data, changes):
    model = mlfi.model("sherris-wei-3", likelihood="panel", **changes)
    theirs, spec = model.to_pymc(panel_data), spec_of(model)
    predictor = Predictor.of(spec, data := read_dataset(spec, [panel_data]))
    reported = draw_prior(predictor, 1, np.random.default_rng(0))
    names = {variable.name for variable in theirs.free_RVs + theirs.deterministics}
    # Only a model of counts has log_rate.
    assert set(inner_names(predictor, data)) & names - set(reported) == names - set(reported)
    assert {name for name in inner_names(predictor, data) if name[:5] != "free_"} <= names


def test_hidden_care_takes_draws_too():
    stored = mlfi.load(STORED / "format-1-hidden-care.nc")
    cells = stored.goodness_of_fit(["year", "age"]).rename(columns={"observed": "deaths"})
    fit = stored.model.from_idata(as_pymc_gives(stored), cells)
    ours, theirs = (
        one.summary().set_index(["term", "period"]).sort_index() for one in (fit, stored)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)
    np.testing.assert_allclose(fit.goodness_of_fit(["year", "age"])["expected"], cells["expected"])


def test_draws_of_separate_effects_are_refused_by_a_model_that_shares_them(small_fit, small_counts):
    model = small_fit.model.replace(shared={"female": [["H -> D", "D -> H"]]})
    with pytest.raises(mlfi.InputError, match="do not share"):
        model.from_idata(as_pymc_gives(small_fit), small_counts)


def test_an_added_variable_whose_chains_disagree_fails_the_verdict(small_fit, small_counts):
    draws = small_fit.idata["posterior"].to_dataset()
    stuck = draws["trend"].sum("transition") + draws["chain"]
    idata = as_pymc_gives(small_fit, posterior=draws.assign(stuck=stuck))
    verdict = small_fit.model.from_idata(idata, small_counts).diagnose()
    assert not verdict.converged
    assert any("chains disagree on stuck" in finding.message for finding in verdict.findings)


def test_with_weights_the_added_variables_are_rescaled_with_ours():
    study = mlfi.published("sherris-wei-3", variant="static").simulate(600, exact=True)
    study["weight"] = np.where(study["id"] % 10, 1.0, 12.0)
    model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    fitted = model.fit(study, draws=300, tune=300, chains=2, progress=False)
    draws = fitted.idata["unadjusted"].to_dataset()

    def derived(terms):
        first, second = (terms["effect"].isel(coefficient=k, drop=True) for k in (1, 3))
        return {"contrast": first - second, "ratio": np.exp(first)}

    noise = np.random.default_rng(0).normal(0, 0.1, (2, 300))
    added = derived(draws)
    added |= {"spread": np.exp(8 * added["contrast"] + noise), "count": 1 * (added["ratio"] > 1)}
    fit = model.from_idata(as_pymc_gives(fitted, posterior=draws.assign(added)), study)
    extra, after = fit.idata["extra"], derived(fit.idata["posterior"])
    assert after["contrast"].var() > 2 * added["contrast"].var()
    for name, values in after.items():
        np.testing.assert_allclose(extra[name], values, atol=1e-8)
    assert (np.log(extra["spread"]) - 8 * extra["contrast"]).std() == pytest.approx(0.1, rel=0.1)
    np.testing.assert_array_equal(extra["count"], added["count"])


def test_the_inner_variables_of_the_last_release_are_not_taken_for_the_users(
    small_fit, small_counts
):
    draws = small_fit.idata["posterior"].to_dataset()
    reported = draws.drop_vars([name for name in draws.data_vars if name.startswith("free_")])
    inner = {"centred_intercept": "intercept", "scaled_effect": "effect", "steps": "factor"}
    inner |= {"scaled_loading": "loading"}
    old = reported.assign({name: draws[like] for name, like in inner.items()})
    fit = small_fit.model.from_idata(as_pymc_gives(small_fit, posterior=old), small_counts)
    assert "extra" not in fit.idata.children
    np.testing.assert_allclose(premium(fit).draws, premium(small_fit).draws)
