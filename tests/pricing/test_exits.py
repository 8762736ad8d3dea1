"""A lapse in the model is not a death, and is the policy's own lapse."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi import Assumptions, LongTermCare, LumpSum, Scenario

RATES = {"A -> C": 0.2, "A -> Dead": 0.05, "C -> Dead": 0.3}
LAPSES, KEYS = [0.1, 0.25], {"groups": {"disabled": ["C"]}}
PRODUCT, V = LongTermCare(3000) + LumpSum(9000), 1.03 ** (-1 / 12)


@pytest.fixture(scope="module")
def lapsing(constant):
    rates = {name: [rate] * 2 for name, rate in RATES.items()} | {"A -> Lapsed": LAPSES}
    return constant(rates, exits=["Lapsed"], **KEYS)


@pytest.fixture(scope="module")
def loyal(constant):
    return constant({name: [rate] * 2 for name, rate in RATES.items()}, **KEYS)


def plain_values(lapse, term, months=60):
    """The benefits, and 1 a month. People lapse until the last premium is due."""
    people, benefits, annuity = np.array([1.0, 0, 0]), 0, 0
    for month in range(months):
        annuity += V**month * people[0] * (month < term)
        rates = [[-0.25 - lapse * (month + 1 < term), 0.2, 0.05], [0, -0.3, 0.3], [0, 0, 0]]
        people = people * [1, 1, 0] @ expm(np.array(rates) / 12)
        benefits += V ** (month + 1) * people @ [0, 3000, 9000]
    return benefits, annuity


@pytest.mark.parametrize("ask", ["expectancy", "survival", "prevalence", "life_table"])
def test_a_lapse_does_not_shorten_life(lapsing, loyal, ask):
    found, expected = (getattr(fit.project(age=95), ask)() for fit in (lapsing, loyal))
    np.testing.assert_allclose(found.draws, expected.draws, rtol=1e-9)
    assert "Lapsed is an exit and not a death" in found.notes[-1]


def test_occupancy_still_shows_who_has_lapsed(lapsing):
    found = lapsing.project(age=95).occupancy().sel(month=24, state="Lapsed").draws
    total = 0.25 + np.array(LAPSES)
    np.testing.assert_allclose(found, LAPSES / total * -np.expm1(-2 * total))


def test_nobody_lapses_where_no_premium_is_due(lapsing):
    life, single = lapsing.project(age=95), plain_values(0, 0)[0]
    np.testing.assert_allclose(life.price(PRODUCT).sel(product="total").draws, single)
    np.testing.assert_allclose(life.reserves(PRODUCT).sel(month=0, state="A").draws, single)
    np.testing.assert_allclose(lapsing.portfolio(1, PRODUCT, age=95).means, single)


@pytest.mark.parametrize("term", [None, 29, 1])
def test_each_draws_fitted_lapse_acts_while_premiums_are_due(lapsing, term):
    found = lapsing.project(age=95).level_premium(PRODUCT, months=term).sel(product="total")
    expected = [np.divide(*plain_values(lapse, term or np.inf)) for lapse in LAPSES]
    np.testing.assert_allclose(found.draws, expected)


def test_a_book_lapses_by_what_is_left_of_each_term_and_not_once_paid_up(lapsing):
    table = pd.DataFrame({"policy_year": [1, 2, 3, 4, 1], "premium": [50, 50, 50, 50, 0]})
    found = lapsing.portfolio(table, PRODUCT, age=95, months=29).values()["mean"]
    expected = [
        np.mean([np.dot(plain_values(lapse, term), [1, -50]) for lapse in LAPSES])
        for term in (29, 17, 5, 0, 0)
    ]
    np.testing.assert_allclose(found, expected)


def test_assumed_lapses_replace_the_fitted_ones(lapsing, loyal):
    basis = Assumptions(lapse=0.07)
    expected = loyal.project(age=95).level_premium(PRODUCT, assumptions=basis)
    with pytest.warns(mlfi.ModelWarning, match="not counted twice"):
        found = lapsing.project(age=95).level_premium(PRODUCT, assumptions=basis)
    np.testing.assert_allclose(found.draws, expected.draws)


def test_the_lapse_shocks_move_a_fitted_lapse_and_the_mortality_shock_does_not(lapsing):
    def value(**scale):
        return lapsing.portfolio(300, PRODUCT, age=95, premium=900, scenario=Scenario(scale=scale))

    book = value()
    shocked = {
        "mortality": value(**{"A -> Dead": 1.15, "C -> Dead": 1.15}),
        "lapse up": value(**{"A -> Lapsed": 1.5}),
        "lapse down": value(**{"A -> Lapsed": 0.5}),
    }
    found = book.stresses().set_index("stress")["mean"]
    for name, other in shocked.items():
        assert found[name] == pytest.approx((other.means - book.means).mean())


def test_an_exit_that_the_product_pays_on_is_an_insured_event(lapsing):
    found = lapsing.project(age=95).price(LumpSum(1, on="Lapsed"), 0).draws[0]
    total = 0.25 + np.array(LAPSES)
    np.testing.assert_allclose(found, LAPSES / total * -np.expm1(-5 * total))


def test_a_lapse_that_is_not_declared_is_named(constant):
    with pytest.warns(mlfi.ModelWarning, match=r'counts as a death.*exits = \["Lapsed"\]'):
        constant(RATES | {"A -> Lapsed": 0.1}).project(age=99)
    assert "exits" not in " ".join(constant(RATES | {"A -> Relapse": 0.1}).project(age=99).notes)


@pytest.mark.parametrize(("exits", "cause"), [(["C"], "is absorbing"), (["Gone"], "in exits")])
def test_an_exit_must_be_an_absorbing_state(constant, exits, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        constant(RATES, exits=exits)
