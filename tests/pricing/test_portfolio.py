import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, LongTermCare, LumpSum

PRODUCT = LongTermCare(3000, 3) + Annuity(1000)
BOOK = pd.DataFrame(
    {
        "age": [80.01, 80.07, 80.03, 90.5, 80.09],
        "state": ["H", "MD", "H", "D", "M"],
        "female": [0, 0, 0, 1, 0],
        "ltc": [1000, 2500, 0, 4000, 3000],
        "annuity": [500, 0, 2000, 100, 700],
        "count": [3, 1, 2, 1, 4],
    }
)


@pytest.fixture(scope="module")
def frailty():
    return mlfi.published("sherris-wei-5")


def rows(portfolio, level=0.995):
    return portfolio.summary(level).set_index("risk")


def tail(values, chances, level):
    quantile = values[np.searchsorted(chances.cumsum(), level)]
    return quantile, quantile + chances @ np.maximum(values - quantile, 0) / (1 - level)


@pytest.mark.parametrize(("policies", "slack"), [(40, 1), (300, 0.5), (50_000, 0.5)])
def test_death_benefits_have_the_tail_of_a_mixture_of_binomials(constant, policies, slack):
    """`slack` is in claims: the exact total moves a whole claim at a time."""
    rates = np.array([0.04, 0.05, 0.07])
    fit, deaths = constant({"Alive -> Dead": rates}), np.arange(policies + 1)
    dying = -np.expm1(-rates)
    chances = stats.binom.pmf(deaths[:, None], policies, dying).mean(axis=1)
    found = rows(fit.portfolio(policies, LumpSum(1), 0, age=99))
    mean = chances @ deaths
    assert found.loc["total", ["mean", "sd"]].tolist() == pytest.approx(
        [mean, np.sqrt(chances @ (deaths - mean) ** 2)]
    )
    assert found.loc["total", ["value_at_risk", "expected_shortfall"]].tolist() == pytest.approx(
        tail(deaths, chances, 0.995), abs=slack
    )
    assert found.loc["systematic", "sd"] == pytest.approx(policies * dying.std())
    assert found.loc["systematic", "value_at_risk"] == pytest.approx(policies * dying.max())


def test_a_table_is_worth_its_policies_priced_one_by_one(frailty):
    book, means, variance = frailty.portfolio(BOOK, PRODUCT, year=2013, draws=6), 0, 0
    for row in BOOK.to_dict("records"):
        life = frailty.project(row["age"], 2013, row["state"], female=row["female"], draws=6)
        price = life.price(LongTermCare(row["ltc"], 3) + Annuity(row["annuity"]))
        means += row["count"] * price.draws[-1].to_numpy()
        variance += row["count"] * price.variance(2)["individual"].iloc[-1]
    assert book.policies == 11
    np.testing.assert_allclose(book.means, means)
    assert book.variances.mean() == pytest.approx(variance)


def test_the_tail_has_no_jump_where_simulation_gives_way_to_three_moments(frailty):
    lives = BOOK.assign(count=[40, 40, 40, 40, 40])
    idle = pd.concat([lives, lives[:1].assign(ltc=0, annuity=0, count=1)], ignore_index=True)
    simulated, fitted = (
        rows(frailty.portfolio(table, PRODUCT, year=2013, draws=20), 0.99).loc["total"]
        for table in (lives, idle)
    )
    for name in ("value_at_risk", "expected_shortfall"):  # simulation errs by about 0.03 sd
        assert simulated[name] == pytest.approx(fitted[name], abs=0.1 * fitted["sd"])


def test_a_table_of_benefits_alone_shares_one_profile(brisk):
    book = brisk.portfolio(
        pd.DataFrame({"annuity": [1, 4]}), Annuity(1), age=99, state={"H": 0.5, "B": 0.5}
    )
    price = brisk.project(age=99, state={"H": 0.5, "B": 0.5}).price(Annuity(1))
    assert book.means.item() == pytest.approx(5 * price.mean().item())
    assert book.variances.item() == pytest.approx(17 * price.variance()["individual"].item())


def test_a_total_that_one_claim_could_dominate_says_that_its_tail_is_rough(constant):
    table = pd.DataFrame({"lump_sum": [1, 1e6], "count": [500, 1]})
    with pytest.warns(mlfi.ModelWarning, match="are rough"):
        constant({"Alive -> Dead": 0.05}).portfolio(table, LumpSum(1), age=99)


def test_policies_that_start_in_different_years_are_flagged(frailty):
    with pytest.warns(mlfi.ModelWarning, match="different years"):
        frailty.portfolio(BOOK.assign(year=range(2012, 2017), count=99), PRODUCT, draws=1)


@pytest.mark.parametrize(
    ("policies", "given", "cause"),
    [
        (0, {"age": 65, "female": 0}, "at least 1"),
        (2.5, {"age": 65, "female": 0}, "whole number"),
        (10, {"age": 65, "female": [0, 1]}, "female has several values"),
        (BOOK.assign(count=1.5), {}, "whole number of policies"),
        (BOOK.assign(count=0), {}, "nothing to value"),
        (BOOK.assign(ltc=[1, 1, -1, 1, 1]), {}, r"row \d: 'ltc' is negative"),
        (BOOK.assign(state=["H", "H", "Dead", "H", "H"]), {}, r"row \d: 'state' is absorbing"),
        (BOOK.assign(age=[65, 65, 100, 65, 65]), {}, r"row \d: The age 100 is at or past"),
    ],
)
def test_bad_policies_are_refused_with_their_cause(frailty, policies, given, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        frailty.portfolio(policies, PRODUCT, year=2012, **given)
