"""Gross premiums, reserves, cash flows and profit, against plain loops and closed forms."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, Assumptions, LongTermCare, LumpSum, Stress
from bayes_mlfi._fit import posterior_of
from bayes_mlfi.report.results import Results

RATES = {"H -> D": 0.2, "D -> H": 0.5, "H -> Dead": 0.05, "D -> Dead": 0.3}
STEP = expm(np.array([[-0.25, 0.2, 0.05], [0.5, -0.8, 0.3], [0, 0, 0]]) / 12)
LAPSE, MONTHS, TERM, V = [0.2, 0.1, 0.03], 72, 50, 1.04 ** (-1 / 12)
BASIS = Assumptions(
    lapse=LAPSE, initial_expense=700, premium_expense=0.1, claim_expense=0.05, margin=0.08
)
PRODUCT = LongTermCare(3000, 2, cap=9) + Annuity(100) + LumpSum(5000)
TERMS = {"interest": 0.04, "months": TERM, "assumptions": BASIS}


@pytest.fixture(scope="module")
def life(constant):
    return constant(RATES, groups={"disabled": ["D"]}).project(age=94)


def plain_flows():
    """Each month-end's benefits, and the share who pay a premium, following every history."""
    people, benefits, payers = {(0, 0, 0): 1.0}, np.zeros(MONTHS + 1), np.eye(MONTHS + 1)[0]
    for month in range(1, MONTHS + 1):
        later = defaultdict(float)
        for (state, run, paid), share in people.items():
            healthy, ill, dead = share * STEP[state]
            if month < TERM:
                healthy *= (1 - LAPSE[min((month - 1) // 12, 2)]) ** (1 / 12)
                payers[month] += healthy
            claims = run >= 2 and paid < 9
            benefits[month] += 100 * (healthy + ill) + 5000 * dead + 3000 * ill * claims
            later[0, 0, paid] += healthy
            later[1, min(run + 1, 2), paid + claims] += ill
        people = later
    return benefits, payers


BENEFITS, PAYERS = plain_flows()
COST, ANNUITY = (flows @ V ** np.arange(MONTHS + 1) for flows in (BENEFITS, PAYERS))
GROSS = (1.05 * COST + 700) / (0.82 * ANNUITY)


def test_the_gross_premium_matches_a_plain_monthly_loop(life):
    *parts, whole = life.level_premium(PRODUCT, **TERMS).mean().to_numpy()
    assert [whole, sum(parts)] == pytest.approx([GROSS, GROSS], rel=1e-10)


def test_a_single_premium_is_loaded_and_nobody_lapses(life):
    net = life.price(PRODUCT).mean()[-1].item()
    gross = life.price(PRODUCT, assumptions=BASIS).mean()[-1].item()
    assert gross == pytest.approx((1.05 * net + 700) / 0.82)


def test_simulated_lives_with_lapses_break_even_at_the_premium_with_no_margin(life):
    even = (1.05 * COST + 700) / (0.9 * ANNUITY)
    values = life.simulate(200_000, PRODUCT, premium=even, **TERMS)["present_value"]
    assert abs(values.mean()) < 4 * values.sem() < 0.01 * COST
    exact = life.profit(PRODUCT, premium=even, **TERMS).sel(quantity="profit").variance()
    assert values.var() == pytest.approx(exact["individual"].item(), rel=0.02)


def test_cash_flows_show_benefits_expenses_and_premiums_apart(life):
    terms = {"premium": 500, "months": TERM, "assumptions": BASIS}
    expenses = 0.05 * BENEFITS + 50 * PAYERS + 700 * np.eye(MONTHS + 1)[0]
    expected = [BENEFITS, expenses, 500 * PAYERS, BENEFITS + expenses - 500 * PAYERS]
    np.testing.assert_allclose(life.cash_flows(PRODUCT, **terms).mean().T[3:], expected, atol=1e-9)
    first = life.cash_flows(PRODUCT, yearly=True, **terms).sel(year=1).mean()
    assert first.sel(product="total") == pytest.approx(BENEFITS[1:13].sum())
    assert first.sel(product="premiums") == pytest.approx(500 * PAYERS[:12].sum())


def test_with_no_margin_the_reserve_at_issue_is_zero(life):
    terms = TERMS | {"assumptions": replace(BASIS, margin=0)}
    gross = life.level_premium(PRODUCT, **terms).mean()[-1].item()
    for premium in (gross, "level"):
        parts = life.reserves(PRODUCT, premium=premium, split=True, **terms).sel(month=0, state="H")
        expenses = 700 + 0.05 * COST + 0.1 * gross * ANNUITY
        assert parts.mean().to_numpy() == pytest.approx(
            [COST, expenses, gross * ANNUITY, 0], abs=1e-7
        )


def test_reserves_satisfy_the_recursion_from_month_to_month(life):
    found = (
        life.reserves(LongTermCare(3000) + LumpSum(5000), premium=500, **TERMS).mean().to_numpy()
    )
    for year, expected in enumerate(found):
        reserve = found[year + 1] if year < 5 else np.zeros(2)
        for month in range(12 * year + 12, 12 * year, -1):
            stay = (1 - LAPSE[min(year, 2)]) ** (1 / 12) if month < TERM else 1
            owed = [stay * reserve[0], reserve[1] + 1.05 * 3000, 1.05 * 5000]
            reserve = V * STEP[:2] @ owed - np.array([0.9 * 500 * (month - 1 < TERM), 0])
        np.testing.assert_allclose(reserve + 700 * (year == 0), expected)


def test_profit_at_the_gross_premium_is_the_margin(life):
    found = life.profit(PRODUCT, premium=GROSS, policies=1000, **TERMS).mean().to_series()
    assert found["profit"] == pytest.approx(1000 * 0.08 * GROSS * ANNUITY)
    assert found["loss_ratio"] == pytest.approx(COST / (GROSS * ANNUITY))


@pytest.mark.parametrize(("policies", "slack"), [(60, 0.01), (3000, 0.003)])
def test_the_chance_of_a_loss_is_that_of_a_mixture_of_binomials(constant, policies, slack):
    """One premium is paid, and a death pays 1. The slack is simulation's, or that of whole claims."""
    rates, most = np.array([0.2, 0.22, 0.25]), int(0.22 * policies)
    life, terms = (
        constant({"A -> Dead": rates}).project(age=99),
        {"policies": policies, "months": 1},
    )
    chance = stats.binom.sf(most, policies, -np.expm1(-rates)).mean()
    found = life.profit(LumpSum(1), 0, premium=(most + 0.5) / policies, **terms)
    assert found.sel(quantity="chance_of_loss").mean() == pytest.approx(chance, abs=slack)
    split = found.sel(quantity="profit").variance().iloc[0]
    dying = -np.expm1(-rates)
    assert split["parameter"] == pytest.approx(np.var(policies * dying, ddof=1))
    assert split["individual"] == pytest.approx(policies * np.mean(dying * (1 - dying)))

    solved = life.profit(LumpSum(1), 0, chance_of_loss=0.05, **terms).sel(quantity="premium")
    covered = np.floor(policies * solved.mean().item())
    more, fewer = stats.binom.sf([[covered - 1], [covered + (policies > 200)]], policies, dying)
    assert fewer.mean() - slack < 0.05 < more.mean() + slack


def test_a_file_keeps_every_assumption_and_finds_its_tables_beside_it(life, tmp_path, monkeypatch):
    (tmp_path / "basis").mkdir()
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": range(90, 100), "rate": 0.025}).to_csv("basis/q.csv", index=False)
    stress = Stress("=cure", {"recovery": [2, 1.5]}, lapse=0)
    rates = {"tables": {"H -> Dead": "basis/q.csv"}, "scale": {"H -> Dead": 2}}
    replace(BASIS, interest={0.5: 0.04, 30: 0.04}, stresses=[stress], **rates).save("basis/a.toml")
    monkeypatch.chdir(tmp_path / "basis")
    assert Assumptions.load("a.toml").stresses == (stress,)
    found = life.level_premium(PRODUCT, months=TERM, assumptions="a.toml")
    assert found.mean()[-1] == pytest.approx(GROSS)
    assert "H -> Dead from q.csv; H -> Dead x 2" in found.notes[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lapse = [0.05, 2]", "between 0 and 1, and is 2. For 2% write 0.02"),
        ("lapse = -0.1", "between 0 and 1"),
        ("lapse = '5%'", "must be a finite number"),
        ("premium_expense = 0.7\nmargin = 0.3", "leave nothing of the premium"),
        ("initial_expense = -1", "cannot be negative"),
        ("lapses = 0.1", "Did you mean 'lapse'"),
        ("interest = 3", "For 3% write 0.03"),
        ("[[stresses]]\nname = 'x'\nscale = {death = 2}", "neither a transition"),
        ("[[stresses]]\nlapse = 2", "needs a name"),
        ("# nothing", "holds no assumptions"),
        ("lapse 0.1", "not a file of assumptions"),
    ],
)
def test_bad_assumptions_are_refused_with_their_file(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(mlfi.InputError, match=f"a.toml.*{cause}"):
        Assumptions.load(tmp_path / "a.toml")


def test_every_table_of_money_says_what_it_valued(life, constant):
    book = constant(RATES, groups={"disabled": ["D"]}).portfolio(5, PRODUCT, age=94)
    results = (life.price, life.level_premium, life.reserves, life.cash_flows)
    tables = [one(PRODUCT).summary() for one in results]
    for table in (*tables, life.simulate(1, PRODUCT), book.summary(), book.values()):
        said = " ".join(table.attrs["notes"])
        assert "care of 3,000 a month in D after a 2-month wait for at most 9 months" in said
        assert "an annuity of 100 a month, and a lump sum of 5,000 on entering Dead" in said
        assert "from age 94, state H; to age 100" in said


def test_a_horizon_that_cuts_off_much_of_a_benefit_is_named_though_few_outlive_it(constant):
    life = constant({"A -> Dead": 0.2}).project(age=80)  # 1.8% are left
    with pytest.warns(mlfi.ModelWarning, match="cuts about 36% off the value of `annuity`"):
        life.price(Annuity(1, deferred=180), 0)  # (1/e - 1/e^5) / (1 - 1/e^5)
    with pytest.warns(mlfi.ModelWarning, match="in the reserves from age 86 on"):
        life.reserves(Annuity(1), 0)  # 14 years before the end, as ln(20) / 0.2 is 14.98
    assert "max_age" not in " ".join(life.price(Annuity(1), 0).notes)


def test_a_report_takes_a_series_as_its_yield_curve():
    fit, curve = mlfi.published("sherris-wei-3", "static"), pd.Series({1: 0.02, 30: 0.04})
    said = Results(posterior_of(fit), {}, None, curve).what()
    assert "spot rates of 2% at year 1 and 4% at year 30" in said
