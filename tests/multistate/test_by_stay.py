"""Whole fits whose likelihood goes by stay: with continuous covariates, or a person effect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of
from bayes_mlfi.multistate import fitting
from bayes_mlfi.multistate.data import thinning
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.family import replicates
from bayes_mlfi.multistate.likelihoods.of_stays import StayModel
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.prior import draw_prior
from bayes_mlfi.posterior.draws import arrays_of, flattened
from bayes_mlfi.sampling.settings import Sampling

LOADINGS = [0.8, 0.4, -0.6, 0.3]
QUICK = {"chains": 2, "tune": 300, "draws": 600, "progress": False}
CALENDAR = {"time": {"origin": 2000, "step": 2}}


def test_continuous_covariates_match_a_poisson_glm_though_the_cells_are_a_sample(
    plain, monkeypatch
):
    monkeypatch.setattr(thinning, "_SAMPLE", 500)
    stays = plain.spells(1500, seed=5, continuous=True)
    fit = mlfi.Model(**plain.MODEL | {"formula": "female + bmi + score"}).fit(stays, **QUICK)
    rows = stays[stays["from"] == "H"].assign(events=1 * (stays["to"] == "D"))
    years = rows["stop"] - rows["start"]
    glm = smf.poisson("events ~ female + bmi + score", rows, exposure=years).fit(disp=0)
    for term in ("female", "bmi", "score"):
        draws = fit.idata["posterior"]["effect"].sel(coefficient=f"H -> D: {term}")
        assert draws.mean() == pytest.approx(glm.params[term], abs=0.15 * glm.bse[term])
        assert draws.std() == pytest.approx(glm.bse[term], rel=0.1)
    table = fit.goodness_of_fit("female").set_index(["from", "to"]).loc[[("H", "D")]]
    np.testing.assert_allclose(table["exposure"], years.groupby(rows["female"]).sum())
    np.testing.assert_allclose(table["expected"], rows.groupby("female")["events"].sum(), rtol=0.01)


@pytest.fixture(scope="module")
def stays(plain):
    return plain.spells(20_000, seed=1, person_loadings=LOADINGS)


@pytest.fixture(scope="module")
def fit(plain, stays):
    return mlfi.Model(**plain.MODEL, person_effect=True).fit(stays, progress=False)


def test_known_loadings_are_recovered_from_20000_histories(fit):
    draws = fit.idata["posterior"]["person_loading"]
    mean, sd = draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])
    assert (sd < 0.08).all()
    assert (abs(mean - LOADINGS) < 2.5 * sd).all()
    assert {finding.level for finding in fit.diagnose().findings} == {"ok"}


def test_cells_cannot_score_a_person_effect(fit):
    with pytest.raises(mlfi.InputError, match="Give the data too"):
        fit.log_likelihood()


def test_replicas_under_a_person_effect_surround_the_data_with_or_without_it(plain, stays):
    spec = spec_of(mlfi.Model(**plain.MODEL, person_effect=True))
    data = read_dataset(spec, [stays[stays["id"] < 1500]])
    posterior = fitting.fit(spec, data, Sampling(chains=1, tune=200, draws=200, progress=False))
    for given in (data, None):
        assert not replicates(posterior, given).summed().outside.any()


def at_the_prior(plain, stays, **keys):
    model = mlfi.Model(**plain.MODEL, person_effect=True, **keys)
    data = read_dataset(spec_of(model), [stays])
    predictor = Predictor.of(spec_of(model), data)
    return (
        model,
        data,
        predictor,
        flattened(arrays_of(draw_prior(predictor, 2, np.random.default_rng(0)))),
    )


def test_a_forecast_under_a_person_effect_is_given_the_past(plain, stays):
    _, data, predictor, draws = at_the_prior(plain, stays[stays["id"] < 200], **CALENDAR)
    past, future = StayModel().split(predictor.spec, data, 2006.0)
    whole, before, after = (
        pd.DataFrame(
            StayModel().pointwise(predictor, one, draws), columns=np.unique(one.stays.person)
        )
        for one in (data, past, future)
    )
    assert 100 < after.shape[1] < 200
    np.testing.assert_allclose(after, (whole - before)[after.columns], rtol=1e-6)


@pytest.mark.slow
def test_the_pymc_model_has_the_same_likelihood(plain, stays):
    rows = stays[stays["id"] < 200]
    model, data, predictor, _ = at_the_prior(plain, rows, duration={"states": ["D"], "bands": [1]})
    built, names = model.to_pymc(rows), ["intercept", "effect", "person_loading", "histories"]
    outputs = built.replace_rvs_by_values([built[name] for name in names])
    *terms, value = built.compile_fn(outputs, inputs=built.value_vars)(built.initial_point())
    draws = {name: one[None] for name, one in zip(names, terms, strict=False)}
    assert value == pytest.approx(StayModel().total(predictor, data, draws)[0])
