"""Pricing from a population's mix, and for covariates with names that results also use."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, LongTermCare, Scenario
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix

CARE = LongTermCare(3000, 3)


def test_a_shock_leaves_a_stable_starting_mix_as_it_is():
    five = mlfi.published("sherris-wei-5")
    given = {"age": 90, "year": 2012, "female": 1, "draws": 1}
    given["scenario"] = Scenario(scale={"H -> D": 1.5})
    start = five.project(state="stable", **given).occupancy().sel(month=0).mean().to_series()
    stable, stated = (
        five.portfolio(300, CARE, state=state, **given).stresses()["mean"][:3].tolist()
        for state in ("stable", start.drop("Dead").to_dict())
    )
    assert stable == pytest.approx(stated)


@pytest.mark.parametrize("name", ["age_band", "part"])
def test_a_covariate_keeps_a_name_that_some_results_also_use(name):
    keys = {"states": ["A", "Dead"], "transitions": ["A -> Dead"], "formula": name}
    design = DesignMatrix.learn(mlfi.Model(**keys)._spec, pd.DataFrame({name: [0, 1]}))
    values = {"intercept": np.full((1, 1, 1), -1.0), "effect": np.full((1, 1, 1), 0.5)}
    life = mlfi.Fit(MultiStatePosterior.of(design, values)).project(98, **{name: [0, 1]})
    assert life.expectancy().draws.dims[0] == name
    reserves = life.reserves(Annuity(1)).sel({name: 1}, month=0, state="A")
    assert reserves.mean() == pytest.approx(life.price(Annuity(1)).sel({name: 1}).mean().item())
