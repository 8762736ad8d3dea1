"""Books whose covariates are continuous, or have the names of a policy's own columns."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, Assumptions, LongTermCare
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.pricing import cohorts

PRODUCT = LongTermCare(3000, 2, cap=6) + Annuity(100)


def fitted(formula, people, **more):
    """A fit of four draws, whose effects are about 0.3 for each sd of a column."""
    keys = {"states": ["H", "D", "Dead"], "groups": {"disabled": ["D"]}, "formula": formula}
    moves = ["H -> D", "D -> H", "H -> Dead", "D -> Dead"]
    design = DesignMatrix.learn(mlfi.Model(**keys, transitions=moves, **more)._spec, people)
    rng, columns = np.random.default_rng(0), np.asarray(design.matrix(people))
    effects = rng.normal(0, 0.3, (4, 1, columns.shape[1])) + rng.normal(0, 0.03, (4, 4, 1))
    effects = effects.swapaxes(0, 1) / columns.std(axis=0)
    draws = {"intercept": -1.5 - effects @ columns.mean(axis=0), "effect": effects.reshape(4, -1)}
    draws = {name: values[None] for name, values in draws.items()}
    return mlfi.Fit(MultiStatePosterior.of(design, draws, Record(data_hash="abc123")))


@pytest.mark.parametrize("formula", ["bmi", "log(income) + bmi + I(bmi > 30)"])
def test_interpolated_values_are_those_of_each_policy_alone(formula, monkeypatch):
    rng, rows = np.random.default_rng(1), 210
    table = pd.DataFrame({"bmi": rng.normal(27, 4, rows), "income": rng.lognormal(10, 1, rows)})
    fit = fitted(formula, table)
    table = table.assign(
        state=rng.choice(["H", "D"], rows), policy_year=rng.integers(1, 3, rows), premium=500
    )
    given = {"age": 96, "assumptions": Assumptions(lapse=[0.1, 0.02])}
    exact = fit.portfolio(table, PRODUCT, **given)
    monkeypatch.setattr(cohorts, "MOST_EXACT", 50)
    quick = fit.portfolio(table, PRODUCT, **given)
    assert len(quick._book.policies.cohorts) == 1
    assert "by interpolation" in " ".join(quick.notes)
    scale = exact.values()["benefits"].mean()
    np.testing.assert_allclose(quick.values(), exact.values(), atol=1e-6 * scale)
    np.testing.assert_allclose(quick.summary().iloc[:, 1:], exact.summary().iloc[:, 1:], rtol=1e-6)
    if formula == "bmi":
        flows = (book.cash_flows()["mean"] for book in (quick, exact))
        np.testing.assert_allclose(*flows, atol=1e-6 * scale * rows)


@pytest.mark.parametrize("name", ["annuity", "ltc", "Count", "premium", "cap", "pool", "growth"])
def test_a_covariate_is_never_also_a_term_of_the_policy(name):
    table = pd.DataFrame({name: [0, 1]})
    fit = fitted(name, table)
    expected = fit.project(96, covariates={name: [0, 1]}).price(PRODUCT).mean()[:, -1]
    with pytest.warns(mlfi.ModelWarning, match="is a covariate of the model, so it is not read"):
        found = fit.portfolio(table, PRODUCT, age=96).values()["mean"]
    np.testing.assert_allclose(found, expected)


def test_a_premium_can_be_charged_beside_a_covariate_of_that_name():
    fit, table = (
        fitted("premium", pd.DataFrame({"premium": [0, 1]})),
        pd.DataFrame({"premium": [1]}),
    )
    reserves = fit.project(96, premium=1).reserves(PRODUCT, premium=90)
    for policies, given in (
        (table, {"premium": 90}),
        (table.assign(policy_premium=90), {}),
        (1, {"premium": 90, "covariates": {"premium": 1}}),
    ):
        book = fit.portfolio(policies, PRODUCT, age=96, **given)
        np.testing.assert_allclose(book.means, reserves.sel(month=0, state="H").draws.squeeze())
        assert "covariate" not in " ".join(book.notes)
    with pytest.warns(mlfi.ModelWarning, match="No premium is charged"):
        assert not fit.portfolio(1, PRODUCT, age=96, premium=1).values()["premiums"].any()


def test_a_clock_of_policy_years_is_the_policys_own_as_a_column_or_as_one_value():
    table = pd.DataFrame({"policy_year": [1, 3]})
    fit = fitted("policy_year", table, clocks={"policy_year": "anniversaries"})
    terms = {"premium": 90, "months": 40, "assumptions": Assumptions(lapse=[0.3, 0.2, 0.01])}
    reserve = fit.project(94).reserves(PRODUCT, **terms).sel(month=24, state="H").mean().item()
    assert fit.portfolio(table, PRODUCT, age=96, **terms).values()["mean"][1] == pytest.approx(
        reserve
    )
    alike = fit.portfolio(300, PRODUCT, age=96, policy_year=3, **terms)
    assert alike.means.mean() == pytest.approx(300 * reserve)


def test_a_rate_card_keeps_a_covariate_named_premium_and_names_its_fit(tmp_path):
    life = fitted("premium", pd.DataFrame({"premium": [0, 1]})).project(98, premium=[0, 1])
    life.rate_card(tmp_path / "card.xlsx", Annuity(100), single=True)
    table = pd.read_excel(tmp_path / "card.xlsx", "Premiums", header=3, nrows=2)
    assert table["premium (covariate)"].tolist() == [0, 1]
    np.testing.assert_allclose(table["premium"], life.price(Annuity(100)).mean()[:, 0])
    said = " ".join(
        str(row[0]) for row in openpyxl.load_workbook(tmp_path / "card.xlsx").active.values
    )
    assert "Fit: model (static), 4 draws. Hash of its data: abc123." in said
    assert f"Priced by: bayes-mlfi {mlfi.__version__}" in said
