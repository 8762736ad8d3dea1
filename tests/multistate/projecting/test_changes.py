"""Covariates that change within people are followed or named, and never held in silence."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.multistate.checks.held import changes_in
from bayes_mlfi.multistate.data.dataset import read_dataset
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

MODEL = mlfi.Model(states=["A", "Dead"], transitions=["A -> Dead"], formula="smoker")
PEOPLE = 4000
quiet = pytest.mark.filterwarnings("error::bayes_mlfi.errors.ModelWarning")


def smokers(stops):
    """Synthetic stays over 20 years, with deaths at 0.2 a year until each `stops`, and then at 0.05."""
    early, late = np.random.default_rng(0).exponential([[5], [20]], (2, PEOPLE))
    death = np.where(early < stops, early, stops + late)
    people = pd.DataFrame({"id": range(PEOPLE), "from": "A", "stop": death.clip(max=20)})
    people["to"] = np.where(death < 20, "Dead", "")
    quit_ = people["stop"] > stops
    first = people.assign(start=0.0, smoker=1, stop=np.minimum(people["stop"], stops))
    first.loc[quit_, "to"] = ""
    return pd.concat([first, people.assign(start=stops, smoker=0)[quit_]], ignore_index=True)


@pytest.fixture(scope="module")
def quitters(tmp_path_factory):
    """Everyone stops after two years. The fit has been through a file."""
    rows, path = smokers(np.full(PEOPLE, 2.0)), tmp_path_factory.mktemp("fit") / "fit.nc"
    MODEL.fit(rows, chains=2, draws=400, progress=False).save(path)
    return mlfi.load(path), rows


def test_a_profile_that_holds_a_changing_covariate_is_warned(quitters):
    with pytest.warns(mlfi.ModelWarning, match=r"smoker changes within people.* holds it at 1"):
        quitters[0].project(horizon=20, smoker=1)
    with pytest.warns(mlfi.ModelWarning, match="smoker changes within people"):
        quitters[0].project(horizon=20, over=pd.DataFrame({"smoker": [0, 1]}))


@quiet
def test_an_average_over_the_study_follows_its_changes(quitters):
    fit, rows = quitters
    by_path = fit.project(horizon=20, smoker={0: 1, 2: 0}).expectancy().mean()
    truth = 5 * (1 - np.exp(-0.4)) + np.exp(-0.4) * 20 * (1 - np.exp(-0.9))
    assert float(by_path[0]) == pytest.approx(truth, abs=0.4)
    for over in ("sample", rows):
        years = fit.project(horizon=20, over=over).expectancy()
        np.testing.assert_allclose(years.mean(), by_path)
        assert "Changes in smoker are as in the fitted data" in " ".join(years.notes)


@quiet
def test_prevalence_and_the_verdict_do_not_condemn_the_right_model(quitters):
    fit, rows = quitters
    table = fit.prevalence(rows)
    np.testing.assert_allclose(table["expected"], table["observed"], atol=0.02)
    assert [one.label for one in fit.diagnose().findings if one.check == "projection"] == ["ok"]


def test_those_who_die_first_do_not_hide_the_rate_of_change():
    rows = smokers(np.random.default_rng(1).exponential(4, PEOPLE))
    data = read_dataset(MODEL._spec, [rows])
    design, changes = DesignMatrix.learn(MODEL._spec, data.cells), changes_in(MODEL._spec, data)
    paths = changes.paths(design, {"smoker": 1}, 50, 1.0, 0)
    for years in (1, 4, 8):
        smoking = sum(p * one["smoker"].values[one["smoker"].index(50 + years)] for p, one in paths)
        assert smoking == pytest.approx(np.exp(-years / 4), abs=0.03)
