"""One coefficient for a group of transitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor

DEATHS = ["H -> Dead", "D -> Dead"]
SHARED = {"female": [DEATHS]}


def assert_shared(fit, term="female"):
    draws = fit.idata["posterior"]["effect"].sel(coefficient=[f"{t}: {term}" for t in DEATHS])
    np.testing.assert_allclose(draws[..., 0], draws[..., 1], rtol=1e-10)
    assert draws.std() > 0


def test_a_shared_effect_matches_a_stacked_poisson_glm(real_data, denmark_model):
    data = pd.read_csv(real_data / "denmark_diabetes.csv")
    shared = {"female": [["Well -> Dead", "Diabetes -> Dead"]]}
    fit = denmark_model.replace(variant="trend", shared=shared).fit(data, progress=False)
    data = data[data["exposure"] > 0].assign(
        move=data["from"] + data["to"], period=data["year"] - 1995
    )
    formula = "events ~ 0 + move + move:age + move:period + to:female"
    glm = smf.poisson(formula, data, exposure=data["exposure"]).fit(disp=False, maxiter=200)
    rows = fit.summary().query("term == 'female'").set_index("transition")
    assert len(rows) == 3
    for transition, row in rows.iterrows():
        name = f"to[{transition.split(' -> ')[1]}]:female"
        assert row["mean"] == pytest.approx(glm.params[name], abs=0.1 * glm.bse[name])
        assert row["sd"] == pytest.approx(glm.bse[name], rel=0.06)


@pytest.mark.parametrize("likelihood", ["midpoint", "panel"])
def test_visits_give_one_effect_that_lies_between_the_separate_ones(
    panel_data, panel_fit, likelihood
):
    model = panel_fit.model.replace(likelihood=likelihood, shared=SHARED)
    method = "shortcut" if likelihood == "panel" else "auto"
    fit = model.fit(panel_data, draws=300, tune=300, method=method, progress=False)
    assert_shared(fit)
    apart, one = (
        f.summary().query("term == 'female'").set_index("transition").loc[DEATHS]
        for f in (panel_fit, fit)
    )
    assert apart["mean"].min() - 0.03 < one["mean"].iloc[0] < apart["mean"].max() + 0.03
    assert one["sd"].iloc[0] < apart["sd"].min()


def test_a_shared_fit_is_saved_scored_simulated_and_priced(small_counts, small_fit, tmp_path):
    small_fit.model.replace(shared=SHARED).fit(small_counts, progress=False).save(
        tmp_path / "fit.nc"
    )
    fit = mlfi.load(tmp_path / "fit.nc")
    assert_shared(fit)
    assert "H -> Dead, D -> Dead share one female." in repr(fit.model)
    rates = fit.project(age=80, year=2012, female=[0, 1], draws=5).rates().sel(month=0)
    ratios = (rates.sel(female=1) / rates.sel(female=0)).draws
    np.testing.assert_allclose(*ratios.sel(transition=DEATHS))
    assert len(fit.simulate(50))
    table = mlfi.compare({"apart": small_fit, "shared": fit}).set_index("model")
    assert table.loc["apart", "p_loo"] - table.loc["shared", "p_loo"] == pytest.approx(1, abs=0.9)


def test_a_shared_spline_shares_each_of_its_weights_under_the_prior(small_counts, prior_of):
    spec = mlfi.model(
        "sherris-wei-3", formula="bs(age, df=4)", shared={"bs(age,df=4)": [DEATHS]}
    )._spec
    predictor = Predictor.of(spec, read_dataset(spec, [small_counts]))
    effects = prior_of(predictor, 3)["effect"].reshape(3, 4, 4)
    first, second = map(spec.transition_index, DEATHS)
    np.testing.assert_allclose(effects[:, first], effects[:, second])
    assert len(np.unique(effects[0].round(9))) == 12


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"shared": {"female": [["H -> Dead", "M -> Dead"]]}},
            r"Unknown transition 'M -> Dead' in \[shared\]",
        ),
        ({"shared": {"female": [DEATHS, ["H -> D", "H->Dead"]]}}, "lists H -> Dead twice"),
        ({"shared": {"femal": [DEATHS]}}, "not a term of H -> Dead. Did you mean 'female'"),
        ({"shared": SHARED, "formulas": {"D -> Dead": "age"}}, "not a term of D -> Dead"),
        ({"shared": {"trend": [DEATHS]}, "variant": "static"}, "'trend', which is not a term"),
        ({"shared": {"intercept": [DEATHS]}}, "not the intercept"),
        ({"shared": {"female": DEATHS}}, "each in its own brackets"),
        (
            {"shared": SHARED, "priors": {"transitions": {"D -> Dead": {"female": {"sd": 0.1}}}}},
            "different priors",
        ),
    ],
)
def test_a_bad_group_is_refused(small_counts, changes, message):
    with pytest.raises(mlfi.InputError, match=message):
        mlfi.model("sherris-wei-3", **changes).fit(small_counts)
