"""Results by cohort and by month, against lives simulated straight from the paper's formulas."""

import numpy as np
import pytest

import bayes_mlfi as mlfi

BORN, LIVES = 1930, 400_000
FIT = mlfi.published("gourieroux-lu", "semi-markov")
W = dict(zip(FIT.summary()["term"], FIT.summary()["mean"], strict=True))


def rates(age, entry):
    """Assumptions 1 and 2 at mid-age, for those born in BORN."""
    x, z, f = age + 0.5, entry + 0.5, np.exp(-W["m"] * (BORN - 1900))
    w = {i: W[f"w{i}"] + f * W[f"w{i + 6}"] for i in range(1, 7)}
    onset = w[1] * np.clip(x - 60, 0, 10) + w[2] * max(x - 70, 0)
    death = w[3] + w[4] * min(x - 50, 30) + w[5] * np.clip(x - 80, 0, 10) + w[6] * max(x - 90, 0)
    care = W["c0a"] + W["c1a"] * (x - z) + W["beta1"] * (z - 60)
    return onset, death, care + f * (W["c0b"] + W["c1b"] * (x - z) + W["beta2"] * (z - 60))


@pytest.fixture(scope="module")
def lives():
    """Each life's age at entry into care, or infinity, and its age at death, at most 110."""
    rng, (entered, died) = np.random.default_rng(0), np.full((2, LIVES), np.inf)
    for age in range(50, 110):
        who = np.flatnonzero(np.isinf(entered) & np.isinf(died))
        onset, death, _ = rates(age, age)
        when = age + rng.exponential(1 / (onset + death), len(who))
        moves, into_care = when < age + 1, rng.random(len(who)) < onset / (onset + death)
        entered[who[moves & into_care]] = when[moves & into_care]
        died[who[moves & ~into_care]] = when[moves & ~into_care]
        who = np.flatnonzero(np.isfinite(entered) & np.isinf(died))
        when = np.maximum(entered[who], age) + rng.exponential(
            1 / rates(age, np.floor(entered[who]))[2]
        )
        died[who[when < age + 1]] = when[when < age + 1]
    return entered, np.minimum(died, 110)


def agrees(found, sample, slack=0.0):
    return float(found) == pytest.approx(
        sample.mean(), abs=4 * sample.std() / len(sample) ** 0.5 + slack + 1e-12
    )


@pytest.mark.parametrize("known", ["dead", "alive", "autonomous"])
def test_each_prediction_matches_the_simulated_lives_that_it_describes(lives, known):
    entered, died = lives
    who = {
        "dead": np.floor(died) == 85,
        "alive": died > 85,
        "autonomous": np.minimum(entered, died) > 85,
    }
    entered, died = entered[who[known]], died[who[known]]
    now, ever = died if known == "dead" else 85, np.isfinite(entered)
    cohorts = mlfi.hidden.cohorts(FIT)
    found = cohorts.predict(BORN, 85, known).mean().to_series()
    assert agrees(found["in:LTC"], entered < now)
    assert agrees(found["ever_in:LTC"], ever)
    assert agrees(found["life_expectancy"], died - now)
    assert agrees(found["years_in:Autonomous"], np.maximum(np.minimum(entered, died) - now, 0))
    # These two count from mid-year, which is good to a month.
    assert agrees(found["age_at_first:LTC"], entered[ever], slack=1 / 12)
    assert agrees(found["years_in:LTC"], np.maximum(died - entered, 0), slack=ever.mean() / 12)
    by_age = cohorts.entry(BORN, 85, known).mean()
    assert all(agrees(by_age.sel(entry_age=age), np.floor(entered) == age) for age in (82, 85, 88))


def test_rates_by_age_are_those_of_the_formulas_and_the_lives(lives):
    entered, died = lives
    found = mlfi.hidden.cohorts(FIT).rates(BORN).mean().sel(age=85).to_series()
    assert found[["Autonomous -> LTC", "Autonomous -> Dead"]].tolist() == pytest.approx(
        rates(85, 85)[:2]
    )
    assert agrees(found["prevalence"], entered[died > 85] < 85)
    assert agrees(np.exp(-found["mortality"]), died[died > 85] > 86)
    in_care = np.maximum(np.minimum(died, 86) - np.maximum(entered, 85), 0)
    assert found["LTC -> Dead"] == pytest.approx(
        (died[in_care > 0] < 86).sum() / in_care.sum(), rel=0.05
    )


def test_portfolio_bounds_hold_nine_tenths_of_simulated_portfolios(lives):
    table = mlfi.hidden.cohorts(FIT).portfolio(BORN, lives=[100]).set_index("quantity")
    for quantity, years in (
        ("life_expectancy", lives[1]),
        ("years_in:Autonomous", np.minimum(*lives)),
    ):
        means, row = years.reshape(-1, 100).mean(axis=1) - 50, table.loc[quantity]
        assert agrees(0.9, (row["lower"] < means) & (means < row["upper"]))


@pytest.mark.parametrize("variant", ["markov", "semi-markov", "frailty"])
def test_the_monthly_projection_meets_the_yearly_equations_at_each_birthday(variant):
    fit = mlfi.published("gourieroux-lu", variant)
    life = fit.project(age=50, year=2010, max_age=110, draws=5, seed=3)
    yearly = mlfi.hidden.cohorts(fit, draws=5, seed=3).rates(1960).draws
    prevalence = life.prevalence().draws.sel(state="LTC")[:-1:12]
    np.testing.assert_allclose(prevalence, yearly.sel(quantity="prevalence"), atol=1e-12)
    survival = life.survival().draws[12::12]
    np.testing.assert_allclose(
        survival, np.exp(-yearly.sel(quantity="mortality").cumsum("age")), rtol=1e-10
    )


@pytest.mark.parametrize("duration", [0, 0.5, 7])
def test_a_start_in_care_has_the_rates_of_its_age_at_entry(duration):
    life = FIT.project(age=80, year=BORN + 80, state="LTC", duration=duration)
    care = [rates(age, np.floor(80 - duration))[2] for age in (80, 81, 82)]
    assert float(life.survival().mean()[36]) == pytest.approx(np.exp(-sum(care)))
    assert float(life.rates().mean().sel(month=13, transition="LTC -> Dead")) == pytest.approx(
        care[1]
    )


def test_care_with_a_waiting_period_is_priced_as_the_simulated_lives_are_paid(lives):
    entered, died = (ages[np.minimum(*lives) > 70] for ages in lives)
    paid = np.zeros(len(died))
    ever = np.flatnonzero(np.isfinite(entered))
    for month in range(1, 361):
        paid[ever] += (
            (entered[ever] < 70 + (month - 3) / 12)
            * (died[ever] > 70 + month / 12)
            / 1.03 ** (month / 12)
        )
    price = FIT.project(age=70, year=BORN + 70).price(
        mlfi.LongTermCare(1, waiting=3), interest=0.03
    )
    assert agrees(price.mean().item(), paid)


def test_scenarios_and_the_period_basis_change_the_rates_as_they_say():
    fit = mlfi.published("gourieroux-lu")

    def death(year=2020, month=120, **options):
        life = fit.project(age=70, year=year, draws=3, **options)
        return life.rates().draws.sel(transition="Autonomous -> Dead", month=month).to_numpy()

    w = dict(zip(fit.summary()["term"], fit.summary()["mean"], strict=True))
    floor = w["w3"] + 30 * w["w4"] + 0.5 * w["w5"]
    np.testing.assert_allclose(death(scenario=mlfi.Scenario(factor=0)), floor)
    np.testing.assert_allclose(
        death(scenario=mlfi.Scenario(scale={"Autonomous -> Dead": 2})), 2 * death()
    )
    np.testing.assert_allclose(
        death(2009, basis="period"), death(scenario=mlfi.Scenario(factor="last"))
    )
    stopped = FIT.project(age=70, year=2020, scenario=mlfi.Scenario(trend_until=2020))
    np.testing.assert_allclose(
        stopped.survival().draws, FIT.project(70, 2020, basis="period").survival().draws
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: FIT.project(age=40, year=2000), "no rates before age 50"),
        (lambda: FIT.project(age=70), "starting year"),
        (lambda: FIT.project(age=70, year=2000, female=1), "no covariates"),
        (lambda: FIT.project(age=70, year=2000, state="LTC", duration=84), "in years"),
        (lambda: FIT.simulate(1000, waves=3), "table of deaths"),
        (lambda: mlfi.hidden.cohorts(FIT).expectancy(1890), "at least 1900"),
        (lambda: mlfi.hidden.cohorts(FIT).predict(1930, 110, "dead"), "last age is 109"),
        (lambda: mlfi.hidden.cohorts(FIT).movement(), "no prior"),
        (lambda: mlfi.hidden.cohorts(mlfi.published("sherris-wei-3")), "multi-state"),
        (lambda: mlfi.hidden.simulate_survey(FIT, 10, [1955]), "1960 to 2009"),
    ],
)
def test_a_question_that_the_model_cannot_answer_is_refused(ask, message):
    with pytest.raises(mlfi.InputError, match=message):
        ask()


def test_a_start_in_care_without_a_duration_says_what_was_assumed():
    with pytest.warns(mlfi.ModelWarning, match="just begun"):
        FIT.project(age=80, year=2010, state="LTC")


def test_synthetic_deaths_follow_the_simulated_lives(lives):
    cells = FIT.simulate(LIVES, seed=1).query("year - age == @BORN")
    died = lives[1]
    assert cells.deaths.sum() == pytest.approx((died < 80).sum(), rel=0.015)
    assert cells.exposure.sum() == pytest.approx((np.minimum(died, 80) - 50).sum(), rel=0.003)
