import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, LongTermCare, LumpSum


@pytest.mark.parametrize(
    ("variant", "state", "female", "growth", "years", "premiums"),
    [
        ("static", "H", 0, 0.0, [17.140, 1.472], [31_317.18, 154_102.74]),
        ("static", "H", 0, 0.03, [17.140, 1.472], [49_084.50, 205_180.42]),
        ("static", "H", 1, 0.0, [19.830, 2.677], [54_573.46, 172_656.61]),
        ("static", "M", 0, 0.0, [14.521, 1.612], [36_906.16, 133_893.53]),
        ("trend", "H", 0, 0.0, [21.692, 1.683], [33_327.08, 182_805.85]),
    ],
)
def test_published_estimates_give_independently_computed_values_to_the_last_digit(
    variant, state, female, growth, years, premiums
):
    life = mlfi.published("sherris-wei-5", variant).project(65, 2012, state, female=female)
    found = life.expectancy().sel(quantity=["life_expectancy", "years_in:disabled"]).mean()
    prices = life.price(LongTermCare(3000, 3, growth=growth) + Annuity(1000, growth=growth)).mean()
    assert found.round(3).to_numpy().tolist() == years
    assert prices[:2].round(2).to_numpy().tolist() == premiums
    assert prices.sel(product="life_care_annuity") == pytest.approx(sum(premiums), abs=0.01)


def test_spot_rates_are_linear_between_terms_and_level_outside(constant):
    years = np.arange(1, 61) / 12
    spot = np.clip(0.01 + 0.02 * (years - 1), 0.01, 0.05)
    price = constant({"Alive -> Dead": 0.1}).project(age=95).price(Annuity(1), {3: 0.05, 1: 0.01})
    assert price.mean().item() == pytest.approx(np.exp(-0.1 * years) @ (1 + spot) ** -years)


@pytest.mark.parametrize(
    ("interest", "cause"),
    [(3, "For 3% write 0.03"), ({5: 3}, "For 3% write"), ({}, "empty"), ({-1: 0.03}, "negative")],
)
def test_bad_interest_is_refused(brisk, interest, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        brisk.project(age=99).price(Annuity(1), interest)


def test_a_year_of_death_benefits_is_a_bernoulli_trial(constant):
    flows = constant({"Alive -> Dead": 0.3}).project(age=97.5).cash_flows(LumpSum(10), yearly=True)
    deaths = -np.diff(np.exp(-0.3 * np.array([0, 1, 2, 2.5])))
    assert flows.summary()["year"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(flows.summary()["mean"], 10 * deaths)
    np.testing.assert_allclose(flows.variance()["individual"], 100 * deaths * (1 - deaths))


def test_each_profile_starts_with_no_reserve_at_its_own_level_premium():
    life = mlfi.published("sherris-wei-5").project([60, 70], 2012, female=[0, 1], draws=9)
    reserves = life.reserves(LongTermCare(3000, 3) + LumpSum(5000), premium="level", months=120)
    np.testing.assert_allclose(reserves.sel(month=0, state="H").mean(), 0, atol=1e-6)
    assert (reserves.sel(month=60, state="H").mean() > 1000).all()


def test_a_premium_that_would_never_be_paid_is_refused(constant):
    fit = constant({"Well -> Ill": 1, "Ill -> Dead": 1}, groups={"disabled": ["Ill"]})
    with pytest.raises(mlfi.InputError, match="No premium would ever be paid"):
        fit.project(age=90, state="Ill").level_premium(LongTermCare(1))


def test_the_parts_of_a_sum_keep_names_of_their_own(brisk):
    product = Annuity(1) + Annuity(1, deferred=3) + LumpSum(1) + LumpSum(1, "B")
    names = brisk.project(age=99).price(product).summary()["product"].tolist()
    assert names == ["annuity", "annuity_2", "lump_sum", "lump_sum:B", "total"]
