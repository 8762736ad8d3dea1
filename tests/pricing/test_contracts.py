"""Contracts as they are sold, against a plain monthly loop that keeps each account in money."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, Assumptions, LongTermCare, LumpSum
from bayes_mlfi.cli import main

RATES = {"H -> A": 0.9, "A -> H": 0.8, "A -> B": 0.7, "H -> Dead": 0.1, "B -> Dead": 0.4}
STEP = expm(np.array([[-1, 0.9, 0, 0.1], [0.8, -1.5, 0.7, 0], [0, 0, -0.4, 0.4], [0] * 4]) / 12)
MONTHS, V, LAPSE = 36, 1.04 ** (-1 / 12), 0.1
BASIS = Assumptions(lapse=LAPSE, interest=0.04)


@pytest.fixture(scope="module")
def fit(constant):
    return constant(RATES, groups={"disabled": ["A", "B"]})


@dataclass
class Terms:
    """Care, an annuity and a death benefit."""

    amounts: tuple = (3000, 3000)
    waiting: int = 2
    cap: int | None = None
    pool: float | None = None
    utilisation: float = 1.0
    ends: bool = False
    less_claims: bool = False
    growth: float = 0.0
    increases: str = "monthly"
    annuity: float = 100
    death: float = 20_000

    def product(self):
        grown = {"growth": self.growth, "increases": self.increases}
        limits = {name: getattr(self, name) for name in ("cap", "pool", "utilisation", "ends")}
        a, b = self.amounts
        care = LongTermCare(a if a == b else {"A": a, "B": b}, self.waiting, **limits, **grown)
        death = LumpSum(self.death, less_claims=self.less_claims, **grown)
        return care + Annuity(self.annuity, **grown) + death

    def index(self, month):
        years = max(month - 1, 0) // 12 if self.increases == "yearly" else month / 12
        return (1 + self.growth) ** years

    def flows(self, state=0, run=0, paid=0, spent=0, since=0, paying=(0,), lapse=LAPSE):
        """Each month-end's care, annuity and death benefit, and the share who pay a premium."""
        cap, pool = self.cap or np.inf, self.pool or np.inf
        flows = np.zeros((MONTHS + 1, 4))
        people = (
            {} if self.ends and (paid >= cap or spent >= pool) else {(state, run, paid, spent): 1.0}
        )
        flows[0, 3] = len(people) * (state in paying)
        for month in range(1, MONTHS + 1):
            later, index = defaultdict(float), self.index(since + month)
            for (state, run, paid, spent), share in people.items():
                death = max(self.death - spent, 0) if self.less_claims else self.death
                flows[month, 2] += share * STEP[state, 3] * death * index
                for now in np.flatnonzero(STEP[state, :3] > 1e-15):
                    chance = share * STEP[state, now] * (1 - lapse * (now in paying)) ** (1 / 12)
                    care = 0
                    if now and run >= self.waiting and paid < cap:
                        care = min(self.amounts[now - 1] * self.utilisation, pool - spent)
                    flows[month, :2] += chance * index * np.array([care, self.annuity])
                    account = (paid + (care > 0), round(spent + care, 6))
                    if not (self.ends and (account[0] >= cap or account[1] >= pool)):
                        flows[month, 3] += chance * (now in paying) * (month < MONTHS)
                        later[now, min(run + 1, self.waiting) if now else 0, *account] += chance
            people = later
        return flows

    def values(self, **start):
        return V ** np.arange(MONTHS + 1) @ self.flows(**start)


CONTRACTS = {
    "a pool that the last month empties": Terms(pool=20_000),
    "utilisation": Terms(pool=20_000, utilisation=0.7),
    "a pool of a whole number of months": Terms(pool=7000, utilisation=1 / 3, ends=True),
    "amounts by state": Terms((1700, 3000), pool=15_000, utilisation=0.9, ends=True),
    "a cap that ends the policy": Terms(cap=5, ends=True),
    "a cap and a pool": Terms((1000, 3000), 0, cap=6, pool=11_000, ends=True),
    "a death benefit less claims": Terms(less_claims=True),
    "less claims that stop first": Terms((2000, 3000), cap=4, less_claims=True),
    "increases on anniversaries": Terms(growth=0.05, increases="yearly"),
    "all at once": Terms(
        pool=16_000, utilisation=0.8, ends=True, less_claims=True, growth=0.05, increases="yearly"
    ),
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_a_contract_matches_a_plain_monthly_loop(fit, name):
    terms, life = CONTRACTS[name], fit.project(age=97)
    product, single = terms.product(), terms.values(lapse=0)
    np.testing.assert_allclose(life.price(product, 0.04).mean()[:3], single[:3], rtol=1e-9)
    for waived, paying in ((None, (0,)), ([], (0, 1, 2))):
        *benefits, annuity = terms.values(paying=paying)
        premium = life.level_premium(product, waived=waived, assumptions=BASIS).mean()
        np.testing.assert_allclose(premium[:3], np.divide(benefits, annuity), rtol=1e-9)
    flows = life.cash_flows(product, premium=1, assumptions=BASIS).mean()[:, [0, 1, 2, 5]]
    np.testing.assert_allclose(flows, terms.flows(), rtol=1e-9, atol=1e-12)


def test_simulated_lives_have_the_mean_and_variance_of_tied_benefits(fit):
    terms, life = CONTRACTS["all at once"], fit.project(age=97)
    values = life.simulate(100_000, terms.product(), 0.04)["present_value"]
    assert values.mean() == pytest.approx(terms.values(lapse=0)[:3].sum(), abs=4 * values.sem())
    variance = life.price(terms.product(), 0.04).variance()["individual"].iloc[-1]
    assert values.var() == pytest.approx(variance, rel=0.03)


BOOK = pd.DataFrame(
    [
        ("H", 0, 0, 1, 3000, 20_000, None, None, None, None),
        ("H", 4, 3, 2, 2000, 9000, 0, None, 13_000, 0.02),
        ("A", 1, 2, 3, 1500, 30_000, 4, 5, None, None),
        ("B", 7, 5, 3, 3000, 20_000, 3, 8, 40_000, 0),
        ("A", 0, 0, 4, 6000, 40_000, None, None, 32_000, None),
    ],
    columns=[
        *("state", "in_state", "months_paid", "policy_year", "ltc", "lump_sum"),
        *("waiting", "cap", "pool", "growth"),
    ],
).assign(premium=[400, 300, 200, 100, 0], count=[1, 20, 300, 2, 5])


def plain_book():
    """Each row's flows for all its policies, (row, month, reward)."""
    found = []
    for row in BOOK.astype(object).where(BOOK.notna(), None).to_dict("records"):
        own = {
            name: row[name]
            for name in ("waiting", "cap", "pool", "growth")
            if row[name] is not None
        }
        own |= {"amounts": (row["ltc"],) * 2, "death": row["lump_sum"]}
        terms, state = Terms(**vars(CONTRACTS["all at once"]) | own), "HAB".index(row["state"])
        flows = terms.flows(
            state,
            run=min(row["in_state"] + 1, terms.waiting) if state else 0,
            paid=row["months_paid"],
            spent=row["months_paid"] * 0.8 * row["ltc"],
            since=12 * row["policy_year"] - 12,
        )
        found.append(row["count"] * flows * [1, 1, 1, row["premium"]])
    return np.array(found)


def test_a_books_rows_have_their_own_terms_and_its_cash_flows_add_up(fit):
    book = fit.portfolio(BOOK, CONTRACTS["all at once"].product(), age=97, assumptions=BASIS)
    flows = plain_book()
    values = flows @ [1, 1, 1, -1] @ V ** np.arange(MONTHS + 1)
    np.testing.assert_allclose(book.values()["mean"], values, rtol=1e-9)
    found, total = (
        book.cash_flows().pivot(index="year", columns="product", values="mean"),
        flows.sum(0),
    )
    benefits, premiums = total[1:, :3].reshape(3, 12, 3).sum(1), total[:-1, 3].reshape(3, 12).sum(1)
    np.testing.assert_allclose(found[["ltc", "annuity", "lump_sum"]], benefits, rtol=1e-9)
    np.testing.assert_allclose(found["net_outgo"], benefits.sum(1) - premiums, rtol=1e-9)


def test_a_books_cash_flows_sum_to_its_value_at_no_interest():
    """The policy years differ in lapses, term and deferral, so they go forward apart and then join."""
    table = pd.DataFrame({"age": [90, 90, 90, 90, 93.5], "policy_year": [1, 2, 3, 9, 2]})
    product, basis = (
        LongTermCare(3000, 3, cap=9) + Annuity(9, deferred=40),
        Assumptions(lapse=[0.3, 0.1, 0.02], initial_expense=500, claim_expense=0.1),
    )
    given = {"year": 2012, "female": 0, "draws": 3, "premium": 70, "months": 55}
    book = mlfi.published("sherris-wei-5").portfolio(table, product, 0, assumptions=basis, **given)
    sums = book.cash_flows().groupby("product")["mean"].sum()
    expected = book.values()[["benefits", "expenses", "premiums", "mean"]].sum()
    np.testing.assert_allclose(
        sums[["life_care_annuity", "expenses", "premiums", "net_outgo"]], expected
    )


def test_a_recovered_policyholder_with_no_cap_left_is_named_or_worth_nothing(fit):
    table = pd.DataFrame({"id": ["x"], "months_paid": 12, "policy_year": 5, "premium": 200})
    with pytest.warns(mlfi.ModelWarning, match=r"person x\): the cap or the pool is used up.*ends"):
        assert fit.portfolio(table, LongTermCare(3000, cap=12), age=90).means < 0
    ended = fit.portfolio(table, LongTermCare(3000, cap=12, ends=True) + Annuity(5), age=90)
    assert ended.means == 0
    assert "ends=True" not in " ".join(ended.notes)


def test_an_overdrawn_pool_is_named_and_one_that_is_just_used_up_is_not(fit):
    table = pd.DataFrame({"state": "A", "in_state": 30, "months_paid": [4, 5, 2]})
    with pytest.warns(mlfi.ModelWarning) as caught:  # 2,400 a month, so the fourth empties it
        book = fit.portfolio(table, LongTermCare(3000, pool=9000, utilisation=0.8), age=99)
    said = " ".join(str(one.message) for one in caught)
    assert "row 1: 'months_paid' is more than the pool can pay (5 against 4)" in said
    assert "row 2: 'months_paid' is fewer than 'in_state' implies (2 against 4)" in said
    assert (book.values()["mean"] > 0).tolist() == [False, False, True]


def test_a_small_book_with_a_costly_variance_takes_it_from_its_simulated_totals(fit, monkeypatch):
    product = CONTRACTS["all at once"].product()
    exact = fit.portfolio(BOOK.assign(count=2), product, age=97)
    monkeypatch.setattr("bayes_mlfi.pricing.book._MOST_IF_SIMULATED", 0)
    quick = fit.portfolio(BOOK.assign(count=2), product, age=97)
    assert "20,000 simulated totals" in quick.notes[-1]
    assert quick.means == exact.means
    assert quick.variances == pytest.approx(exact.variances, rel=0.05)  # it errs by about 1%


def test_a_cap_that_cannot_bind_is_not_counted_unless_past_claims_bring_it_near(fit):
    life, cover = fit.project(age=97), LongTermCare(3000, 2, cap=10**7, pool=1e12, ends=True)
    assert life.price(cover).mean() == life.price(LongTermCare(3000, 2)).mean()
    table = pd.DataFrame({"months_paid": [95]})
    book = fit.portfolio(table, LongTermCare(3000, 2, cap=99), 0.04, age=97)
    assert book.means == pytest.approx(Terms(cap=4).values(lapse=0)[0])


class Admission(mlfi.Benefit):
    """Paid on each entry to A in the first two years."""

    def remember(self, memory, state):
        return (state if memory is None else memory[1]), state

    def pays(self, memory, state):
        return state == "A" and memory[0] != "A"

    def covers(self, months):
        return months <= 24


class Always(mlfi.Benefit):
    def pays(self, memory, state):
        return 1


def test_a_users_own_benefit_is_priced_reserved_and_booked(fit):
    entries = [np.linalg.matrix_power(STEP, month)[0, 0] * STEP[0, 1] for month in range(24)]
    values = np.cumsum(500 * np.array(entries) * V ** np.arange(1, 25))
    life = fit.project(age=97)
    assert life.price(Admission(500), 0.04).sel(product="admission").mean() == pytest.approx(
        values[23]
    )
    reserve = life.reserves(Admission(500), 0.04).sel(month=12, state="H").mean()
    assert reserve == pytest.approx(values[11])
    table = pd.DataFrame({"policy_year": [1, 2, 3], "admission": [500, 1000, 500]})
    book = fit.portfolio(table, Admission(500), 0.04, age=97).values()["mean"]
    assert book.tolist() == pytest.approx([values[23], 2 * values[11], 0])
    assert life.price(Always(1)).mean() == pytest.approx(
        life.price(Annuity(1) + LumpSum(1)).mean()[-1].item()
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: LongTermCare(1, pool=0), "nothing would be paid"),
        (lambda: LongTermCare(1, utilisation=80), "at most 1"),
        (lambda: LongTermCare(1, ends="no"), "True or False"),
        (lambda: Annuity(1, increases="often"), "'monthly' or 'yearly'"),
        (lambda: LumpSum(1, less_claims=True), "pays no care"),
        (lambda: LongTermCare(1, growth=0.03) + LumpSum(1, less_claims=True), "same growth"),
        (lambda: mlfi.Benefit(1), "needs a method pays"),
    ],
)
def test_bad_terms_are_refused_with_their_cause(fit, build, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        fit.project(age=99).price(build())


@pytest.mark.parametrize(
    ("columns", "product", "cause"),
    [
        ({"cap": 2.5}, LongTermCare(1), "row 0: 'cap' should be a whole number"),
        ({"pool": 2}, LongTermCare(3000), "row 0: the pool is under"),
        ({"growth": 3}, Annuity(1), "For 3% write 0.03"),
        ({"waiting": 3}, Annuity(1), "the product has none"),
        ({"cap": 3, "months_paid": 4}, LongTermCare(1, cap=9), "more than the cap, 3 months"),
        ({"months_paid": 4}, LongTermCare({"A": 1, "B": 2}, pool=9), "differs by state"),
    ],
)
def test_a_rows_bad_terms_are_refused_with_their_place(fit, columns, product, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        fit.portfolio(pd.DataFrame(columns, [0]), product, age=99)


def test_a_column_of_words_named_pool_is_still_a_label(fit):
    book = fit.portfolio(pd.DataFrame({"pool": ["x", "y", "x"]}), Annuity(1), age=99, by="pool")
    assert book.values("pool")["policies"].tolist() == [2, 1]


def test_a_pool_below_one_payment_is_queried_as_months(fit):
    with pytest.warns(mlfi.ModelWarning, match="For months, give cap"):
        fit.project(age=99).price(LongTermCare(3000, pool=24))


def test_a_waiting_period_of_90_is_queried_as_days(fit):
    with pytest.warns(mlfi.ModelWarning, match="90 is 7.5 years. For 90 days, give 3"):
        price = fit.project(age=99).price(LongTermCare(3000, waiting=90))
    assert "For 90 days" in price.notes[-1]
    with pytest.warns(mlfi.ModelWarning, match="row 1: 'waiting' is in months"):
        fit.portfolio(pd.DataFrame({"waiting": [3, 90]}), LongTermCare(3000), age=99)


def test_the_command_line_takes_every_term_and_writes_a_books_cash_flows(fit, tmp_path, capsys):
    fit.save(saved := tmp_path / "fit.nc")
    options = (
        f"portfolio {saved} --policies 1 --age 97 --interest 0.04 --waiting 2 --annuity 100 --pool 16000 "
        "--utilisation 0.8 --ends --lump-sum 20000 --less-claims --growth 0.05 --increases yearly "
        f"--cash-flows {tmp_path / 'flows.csv'} --csv"
    )
    assert main(options.split()) == 0
    terms, mean = CONTRACTS["all at once"], capsys.readouterr().out.splitlines()[1].split(",")[1]
    assert float(mean) == pytest.approx(terms.values(lapse=0)[:3].sum())
    flows = pd.read_csv(tmp_path / "flows.csv").query("product == 'total'")
    assert flows["mean"].sum() == pytest.approx(terms.flows(lapse=0)[:, :3].sum())
