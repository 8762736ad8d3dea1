"""A book in force, its stresses, and the rate card."""

import pickle
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, Assumptions, LongTermCare, LumpSum, Scenario, Stress
from bayes_mlfi.pricing import book as book_module

BASIS = Assumptions(
    lapse=[0.5, 0.1, 0.03], initial_expense=700, premium_expense=0.1, claim_expense=0.05
)
CARE = LongTermCare(3000, 3, cap=14, growth=0.02)
PRODUCT = CARE + Annuity(200, deferred=30) + LumpSum(900, "disabled")
TERMS = {"months": 55, "assumptions": BASIS}


@pytest.fixture(scope="module")
def five():
    return mlfi.published("sherris-wei-5")


@pytest.fixture(scope="module")
def hidden():
    return mlfi.published("gourieroux-lu", "semi-markov")


@pytest.mark.parametrize("family", ["five", "hidden"])
def test_a_policys_value_is_its_reserve_in_every_state_and_year(request, family):
    """Policies of one age were sold in different years, so they share a backward pass."""
    fit, who = request.getfixturevalue(family), {"female": 1} if family == "five" else {}
    rows, variance = [], 0
    for year in (1, 2, 3, 6):
        life = fit.project(89.3 - year, 2011 - year, draws=3, **who)
        for stay in (0, 2, 3, 9, 40) if year > 1 else (0,):
            reserves = life.reserves(PRODUCT, premium=80 * year, in_state=stay, **TERMS)
            reserves = reserves.sel(month=12 * year - 12)
            rows += [reserves.summary().assign(policy_year=year, in_state=stay, premium=80 * year)]
            variance += reserves.variance(2)["individual"].sum() if stay == 9 else 0
    table, figures = pd.concat(rows, ignore_index=True), ["mean", "sd", "lower", "upper"]
    table["count"] = 100
    given = {"age": 88.3, "year": 2010, "draws": 3, **TERMS, **who}
    book = fit.portfolio(table.drop(columns=figures), PRODUCT, **given)
    np.testing.assert_allclose(book.values()[figures], 100 * table[figures], atol=1e-6)
    assert book.means.mean() == pytest.approx(100 * table["mean"].sum())
    some = fit.portfolio(table.query("in_state == 9"), PRODUCT, **given)
    assert some.variances.mean() == pytest.approx(100 * variance)


def test_a_claim_in_payment_is_an_annuity_for_what_is_left_of_its_cap(constant):
    fit = constant({"H -> D": 0.1, "D -> Dead": 0.3}, groups={"disabled": ["D"]})
    table = pd.DataFrame({"in_state": [1, 5, 5, 5, 30], "months_paid": [None, None, 3, 11, None]})
    found = fit.portfolio(table, LongTermCare(1, 3, cap=12), 0, age=90, state="D").values()["mean"]
    paid = [range(2, 14), range(1, 10), range(1, 10), [1], []]
    assert found.tolist() == pytest.approx([np.exp(-0.025 * np.array(m)).sum() for m in paid])


def test_an_earlier_claim_leaves_a_smaller_cap(five):
    given = {"age": 90, "year": 2012, "female": 0, "draws": 2}
    book = five.portfolio(pd.DataFrame({"months_paid": [10, 14]}), CARE, **given)
    fresh = five.project(**given).price(replace(CARE, cap=4)).mean().item()
    assert book.values()["mean"].tolist() == pytest.approx([fresh, 0])


def test_months_in_care_before_the_start_are_the_duration(hidden):
    cover, start = LongTermCare(3000), {"year": 2009, "state": "LTC", "max_age": 110}
    price = hidden.project(85, duration=5, **start).price(cover).mean().item()
    reserves = hidden.project(85, **start).reserves(cover, in_state=60)
    assert reserves.sel(month=0, state="LTC").mean() == pytest.approx(price)
    assert round(price) == 44_065
    book = hidden.portfolio(pd.DataFrame({"in_state": [60], "count": 999}), cover, age=85, **start)
    assert book.means.item() == pytest.approx(999 * price)
    assert "No duration" not in " ".join(book.notes)


def test_a_table_rounds_a_duration_as_a_single_policy_does(hidden):
    table = pd.DataFrame({"age": [85.07, 85.07, 85.0], "duration": [5.05, 5.08, 5.05]})
    start = {"year": 2009, "state": "LTC"}
    singly = hidden.project(profiles=table, **start).price(CARE).mean().to_numpy().ravel()
    np.testing.assert_allclose(hidden.portfolio(table, CARE, **start).values()["mean"], singly)
    assert singly[0] != pytest.approx(singly[1])


BOOK = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d"],
        "age": [88.0, 88.02, 91.5, 93],
        "state": ["H", "MD", "M", "D"],
        "in_state": [0, 6, 3, 1],
        "policy_year": [1, 4, 2, 7],
        "premium": [2000, 100, 10, 50],
        "region": ["north", "south", "north", None],
        "branch": ["x", "x", "y", "y"],
        "count": [1000, 500, 700, 300],
    }
)
GIVEN = {"year": 2012, "female": 0, "draws": 6, "assumptions": BASIS}


@pytest.fixture(scope="module")
def book(five):
    return five.portfolio(BOOK, CARE, by="region", **GIVEN)


def test_a_group_has_the_draws_of_its_own_book(five, book):
    for by, value in (("region", "north"), ("count", 500), ("branch", "x")):
        alone = five.portfolio(BOOK[BOOK[by] == value], CARE, **GIVEN)
        row = book.values(by).set_index(by).loc[value]
        assert [row["mean"], row["sd"]] == pytest.approx(
            [alone.means.mean(), alone.means.std(ddof=1)]
        )
        assert row["benefits"] + row["expenses"] - row["premiums"] == pytest.approx(row["mean"])
    assert pickle.loads(pickle.dumps(book)).values("region")["policies"].tolist() == [
        1700,
        500,
        300,
    ]


def test_a_small_book_in_force_is_simulated_with_its_exact_mean_and_spread(five):
    small = five.portfolio(BOOK.assign(count=2), PRODUCT, **GIVEN)
    total, simulated = small.summary().iloc[0], small._valuation.simulated.ravel()
    assert simulated.mean() == pytest.approx(total["mean"], abs=4 * total["sd"] / 20_000**0.5)
    assert simulated.std() == pytest.approx(total["sd"], rel=0.03)


def test_a_variance_from_a_few_draws_is_near_that_from_all(five, monkeypatch):
    table = pd.DataFrame({"age": 90 + np.arange(24) / 12, "count": 20})
    exact = five.portfolio(table, CARE, **GIVEN | {"draws": 128})
    monkeypatch.setattr(book_module, "_MOST_WORK", 0)
    quick = five.portfolio(table, CARE, **GIVEN | {"draws": 128})
    assert (quick.means == exact.means).all()
    assert quick.variances.mean() == pytest.approx(exact.variances.mean(), rel=0.05)
    assert "a few draws" in quick.notes[-1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"months_paid": 15}, "more than the cap, 14 months"),
        ({"months_paid": 13, "policy_year": 1}, "more months than the policy has run"),
        ({"months_paid": 2, "policy_year": 1}, "about to begin"),
        ({"policy_year": 1}, "about to begin"),
        ({"in_state": 1200}, "longer than the person has lived"),
        ({"in_state": 2.5}, "whole number of months"),
        ({"policy_year": 0}, "first year is 1"),
        ({"policy_year": 2019}, "longer than the person has lived"),
        ({"duration": 3.0}, "and the duration, in years, disagree"),
        ({"premium": -1}, "'premium' is negative"),
        ({"state": "stable"}, "need the policy's own state"),
    ],
)
def test_a_row_that_contradicts_itself_is_named(five, change, cause):
    table = pd.DataFrame(
        [row | change if row["id"] == "b" else row for row in BOOK.to_dict("records")]
    )
    with pytest.raises(mlfi.InputError, match=rf"row 1 \(person b\): .*{cause}"):
        five.portfolio(table, CARE, **GIVEN)


def test_nobody_has_a_past_claim_in_a_state_that_care_never_leads_to(hidden):
    with pytest.raises(mlfi.InputError, match="nobody returns from care"):
        hidden.portfolio(pd.DataFrame({"months_paid": [2]}), CARE, age=80, year=2009)


def test_each_stress_is_the_book_valued_under_its_shock(five, book):
    def scaled(*pairs):
        return {"scenario": Scenario(scale={t: by for names, by in pairs for t in names})}

    deaths = [f"{state} -> Dead" for state in ("H", "M", "D", "MD")]
    onsets, recoveries = ["H -> D", "H -> MD", "M -> MD"], ["D -> H", "D -> M", "MD -> M"]
    shocks = {
        "mortality": scaled((deaths, 1.15)),
        "longevity": scaled((deaths, 0.8)),
        "disability": scaled((onsets, [1.35, 1.25]), (recoveries, 0.8)),
        "lapse up": {"assumptions": replace(BASIS, lapse=[0.75, 0.15, 0.045])},
        "lapse down": {"assumptions": replace(BASIS, lapse=[0.3, 0.05, 0.015])},
        "mine": scaled((["H -> D"], 2)) | {"interest": 0.02},
    }
    found = book.stresses(Stress("mine", {"H->D": 2}, interest=-0.01)).set_index("stress")
    base = book.values()["mean"]
    for name, shock in shocks.items():
        shocked = five.portfolio(BOOK, CARE, **GIVEN | shock)
        change, rises = shocked.means - book.means, (shocked.values()["mean"] - base).clip(lower=0)
        assert found.loc[name, ["mean", "sd", "adverse"]].tolist() == pytest.approx(
            [change.mean(), change.std(ddof=1), rises.sum()]
        )
    lost = -0.4 * np.array([base[0] - 1000 * 700, base[2]])  # the two who owe premiums
    assert found.loc["mass lapse", ["mean", "adverse"]].tolist() == pytest.approx(
        [lost.sum(), lost[0]]
    )
    assert found.loc["model, systematic", "mean"] == pytest.approx(
        book.means.max() - book.means.mean()
    )
    assert "The horizons differ" in " ".join(found.attrs["notes"])


def test_a_shock_with_nothing_to_act_on_is_left_out_or_refused(hidden):
    book = hidden.portfolio(300, CARE, age=90, year=2009)
    found = book.stresses()
    assert found["shock"][2] == "inception x 1.35/1.25"
    assert "nothing to act on: lapse up, lapse down, mass lapse" in found.attrs["notes"][-1]
    with pytest.raises(mlfi.InputError, match="scales recovery, and the model has none"):
        book.stresses(Stress("cure", {"recovery": 2}))


def test_the_rate_card_has_numbers_as_numbers_and_text_as_text(five, tmp_path):
    life, name = five.project([85, 90], 2012, female=[0, 1], draws=5), '=HYPERLINK("x")'
    life.rate_card(tmp_path / "card.xlsx", {name: CARE}, assumptions=BASIS, title="#N/A")
    card = openpyxl.load_workbook(tmp_path / "card.xlsx")
    assert card.sheetnames == ["Rate card", "Premiums", "Stresses", "Assumptions", "Verdict"]
    kinds = {cell.data_type for sheet in card for row in sheet.iter_rows() for cell in row}
    assert kinds == {"n", "s"}

    expected = life.level_premium(CARE, assumptions=BASIS).summary().iloc[3]
    front, figures = card["Rate card"], expected[["mean", "lower", "upper"]].tolist()
    assert [front[cell].value for cell in ("F4", "A7", "B7")] == ["female", name, 90]
    assert [cell.value for cell in front["F7:H7"][0]] == pytest.approx(figures)
    assert front["F7"].number_format == "#,##0.00"
    given = GIVEN | {"age": 90, "female": 1, "draws": 5, "premium": expected["mean"]}
    stressed = five.portfolio(300, CARE, **given).stresses()["mean"][:6] / 300
    assert [cell.value for cell in card["Stresses"]["D8:I8"][0]] == pytest.approx(stressed.tolist())
    assumed = dict(card["Assumptions"].iter_rows(min_row=5, max_col=2, values_only=True))
    assert assumed["Lapse rate, policy year 3 on"] == 0.03


@pytest.mark.parametrize("year", [{}, {"policy_year": 1}])
def test_only_a_new_policy_has_the_initial_expense(five, year):
    table = pd.DataFrame({"in_state": [0, 5, 0], "months_paid": [0, 0, 0 if year else 4], **year})
    given = GIVEN | {"age": 95, "assumptions": Assumptions(initial_expense=700)}
    with pytest.warns(UserWarning, match="in force, with no initial expense"):
        found = five.portfolio(table, CARE, **given).values()["expenses"]
    assert found.tolist() == pytest.approx([700, 0, 700 if year else 0])


def test_headers_may_be_spelt_as_in_a_spreadsheet(five, tmp_path):
    table, path = BOOK.assign(months_paid=[0, 9, 0, 0]), tmp_path / "policies.csv"
    theirs = {"policy_year": "Policy Year", "months_paid": "Months paid", "in_state": "InState"}
    table.rename(columns=theirs).to_csv(path, index=False)
    found = five.portfolio(path, CARE, by="Policy Year", **GIVEN)
    np.testing.assert_allclose(found.means, five.portfolio(table, CARE, **GIVEN).means)
    with pytest.raises(mlfi.InputError, match="both 'policy_year' and 'Policy Year'"):
        five.portfolio(table.assign(**{"Policy Year": 2}), CARE, **GIVEN)


def test_a_stay_cannot_have_used_more_of_a_cap_than_the_policy_has_run(five):
    row, cover = pd.DataFrame({"in_state": [70], "policy_year": 2}), replace(CARE, cap=60)
    given = GIVEN | {"age": 95, "state": "D"}
    with pytest.raises(
        mlfi.InputError, match=r"row 0.*implies more months of care paid.*60 against 24"
    ):
        five.portfolio(row, cover, **given)
    assert five.portfolio(row.assign(months_paid=12), cover, **given).means.min() > 0


def test_paid_up_policies_among_others_are_warned_of(five, book):
    with pytest.warns(UserWarning, match="In 1 of the rows the premium is 0"):
        five.portfolio(BOOK.assign(premium=[9, 9, 0, 9]), CARE, **GIVEN)
    assert "paid up" not in " ".join(book.notes)


def test_nobody_lapses_from_a_single_premium_whatever_the_stress_is_called(five, tmp_path):
    life = five.project(90, 2012, state=["H", "M"], female=0, draws=2)
    basis = Assumptions(stresses=[Stress("state", mass_lapse=0.4)])
    life.rate_card(tmp_path / "card.xlsx", CARE, single=True, assumptions=basis)
    table = pd.read_excel(tmp_path / "card.xlsx", "Stresses", header=3, nrows=2)
    assert table["state (stress)"].tolist() == [0, 0]


def test_a_term_with_a_fraction_needs_quotes(tmp_path):
    (tmp_path / "basis.toml").write_text("interest = { 0.5 = 0.02 }")
    with pytest.raises(mlfi.InputError, match="in quotes"):
        Assumptions.load(tmp_path / "basis.toml")


def test_selection_in_the_assumptions_counts_from_issue_and_a_shock_from_the_valuation(five):
    selection = {"H -> D": [0.3, 0.6, 0.8, 1], "D -> Dead": 1.1}
    given = {"female": 1, "draws": 2}
    terms = {"premium": 90, "assumptions": replace(BASIS, scale=selection)}
    table = pd.DataFrame({"policy_year": [1, 3, 11]})
    book = five.portfolio(table, CARE, age=90, year=2022, **terms, **given)
    reserves = [
        five.project(90 - years, 2022 - years, **given)
        .reserves(CARE, **terms)
        .sel(month=12 * years)
        for years in (0, 2, 10)
    ]
    expected = [one.sel(state="H").mean().item() for one in reserves]
    assert book.values()["mean"].tolist() == pytest.approx(expected)
    shock = {"H -> D": [2, 1]}
    terms["scenario"] = Scenario(scale=shock)
    change = five.portfolio(table, CARE, age=90, year=2022, **terms, **given).means - book.means
    assert book.stresses(Stress("mine", shock), standard=False)["mean"][0] == pytest.approx(
        change.mean()
    )


@pytest.mark.parametrize(
    ("product", "onsets", "recoveries"),
    [
        (LumpSum(9, on="M"), ["H -> M"], []),
        (LongTermCare({"D": 2, "MD": 3}) + LumpSum(0, on="M"), ["D -> MD"], []),
        (LongTermCare({"D": 9}), [], ["D -> MD"]),
        (Annuity(9), [], []),
    ],
)
def test_the_disability_shock_follows_the_products_own_claims(five, product, onsets, recoveries):
    book = five.portfolio(300, product, age=98, year=2012, female=0, draws=1)
    shock = dict.fromkeys(["H -> D", "H -> MD", "M -> MD", *onsets], (1.35, 1.25))
    shock |= dict.fromkeys(["D -> H", "D -> M", "MD -> M", *recoveries], 0.8)
    found = book.stresses(Stress("mine", shock)).set_index("stress")["mean"]
    assert found["disability"] == pytest.approx(found["mine"])


def test_a_select_table_counts_from_each_policys_issue(constant):
    table = pd.DataFrame({"policy_year": [1, 2, 3], "rate": [0.1, 0.2, 0.4]})
    basis = Assumptions(tables={"A -> Dead": table})
    policies = pd.DataFrame({"policy_year": [1, 2, 9]})
    book = constant({"A -> Dead": 1}).portfolio(policies, LumpSum(1), 0, age=98, assumptions=basis)
    np.testing.assert_allclose(book.values()["mean"], -np.expm1([-0.3, -0.6, -0.8]))


def test_the_disability_shock_raises_the_value_of_a_lump_sum_on_illness():
    book = mlfi.published("sherris-wei-5", "static").portfolio(
        1000, LumpSum(50_000, on="M"), age=65, female=0
    )
    assert book.stresses()["mean"][2] > 2e6


def test_assumptions_name_a_table_on_another_drive_in_full(tmp_path, monkeypatch):
    def no_way(path, start):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr("os.path.relpath", no_way)
    Assumptions(tables={"H -> D": tmp_path / "q.csv"}).save(tmp_path / "basis.toml")
    assert (tmp_path / "q.csv").as_posix() in (tmp_path / "basis.toml").read_text()
