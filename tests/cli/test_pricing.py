import shlex

import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

MAN = "sherris-wei-5 --variant static --age 65 --year 2012 --state H --set female=0"
CARE, ANNUITY = 31_317.18, 154_102.74  # computed independently from the published estimates


def test_price_defaults_to_the_papers_products(table):
    found = table(f"price {MAN}")
    assert list(found) == ["product", "mean", "sd", "lower", "upper"]
    assert found["product"].tolist() == ["ltc", "annuity", "life_care_annuity"]
    assert found["mean"].tolist() == pytest.approx([CARE, ANNUITY, CARE + ANNUITY], abs=0.01)


def test_every_product_option_reaches_the_library(table):
    found = table(
        f"price {MAN} --ltc D=2000,MD=3000 --waiting 1 --cap 12 --annuity 50 --deferred 24 "
        "--lump-sum 900 --lump-sum ill=70 --growth 0.01 --interest 1=0.02,30=0.04 "
        "--level-premium --waived MD --premium-months 60"
    )
    product = (
        mlfi.LongTermCare({"D": 2000, "MD": 3000}, 1, cap=12, growth=0.01)
        + mlfi.Annuity(50, deferred=24, growth=0.01)
        + mlfi.LumpSum(900, growth=0.01)
        + mlfi.LumpSum(70, "ill", growth=0.01)
    )
    life = mlfi.published("sherris-wei-5", "static").project(65, female=0)
    expected = life.level_premium(product, {1: 0.02, 30: 0.04}, waived="MD", months=60).mean()
    assert found["mean"].tolist() == pytest.approx(expected.to_numpy())


def test_monthly_cash_flows_discount_to_the_premium(table):
    flows = table(f"cashflows {MAN} --monthly").query("product == 'ltc'")
    assert flows["mean"] @ 1.03 ** (-flows["month"] / 12) == pytest.approx(CARE, abs=0.01)


@pytest.mark.parametrize(("premium", "first"), [("", CARE + ANNUITY), ("--premium level", 0)])
def test_the_first_reserve_is_the_price_less_the_premiums(table, premium, first):
    assert table(f"reserves {MAN} {premium}")["mean"][0] == pytest.approx(first, abs=0.01)


def test_a_portfolio_is_a_number_alike_or_a_file(table, tmp_path):
    (tmp_path / "book.csv").write_text("count,ltc,annuity\n300,6000,0\n")
    alike, book = (table(f"portfolio {MAN} --policies {p}") for p in (1000, tmp_path / "book.csv"))
    assert alike["mean"][0] == pytest.approx(1000 * (CARE + ANNUITY))
    assert book["mean"][0] == pytest.approx(600 * CARE)


def test_lives_are_described_and_written_as_synthetic(table, tmp_path):
    found = table(f"lives {MAN} --lives 4000 --out {tmp_path}/lives.csv").set_index("quantity")
    written = pd.read_csv(tmp_path / "lives.csv")
    assert written["synthetic"].tolist() == [1] * 4000
    assert found.loc["lifetime", "median"] == pytest.approx(written["lifetime"].median())
    assert found.loc["lifetime", "mean"] == pytest.approx(17.140, abs=4 * written["lifetime"].sem())


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("price --interest 3", "For 3% write 0.03"),
        ("price --interest one=0.03", "terms in years"),
        ("price --ltc -5", "cannot be negative"),
        ("price --annuity -5", "cannot be negative"),
        ("price --lump-sum X=5", "Unknown state or group"),
        ("price --waived D", "Add --level-premium"),
        ("reserves --premium-months 12", "Add --premium"),
        ("reserves --premium 5 --waived X", "Unknown state or group"),
        ("price --lapse 0.05", "single premium does not lapse"),
        ("price --level-premium --lapse 5", "For 5% write 0.05"),
        ("price --level-premium --margin 0.5 --premium-expense 0.5", "leave nothing"),
        ("price --set age=80", "age is given twice"),
        ("price --trend-until 30", "is a calendar year"),
        ("portfolio --policies 10 --level 99.5", "between 0 and 1"),
        ("portfolio --policies 1e30", "past the limit"),
        ("portfolio --policies absent.csv", "no file absent.csv"),
    ],
)
def test_bad_input_exits_2_with_one_message(capsys, command, cause):
    profile = (
        "sherris-wei-5 --variant trend --age 65 --year 2012 --set female=0"  # which would warn
    )
    assert main(shlex.split(f"{command} {profile}")) == 2
    out, error = capsys.readouterr()
    assert not out
    assert len(error.splitlines()) == 1
    assert cause in error


GROSS = "--lapse 0.05,0.02,0.007 --initial-expense 500 --premium-expense 0.1 --claim-expense 0.05"
BASIS = {"initial_expense": 500, "premium_expense": 0.1, "claim_expense": 0.05}


def test_a_gross_premium_leaves_no_reserve_and_no_profit_but_its_margin(table, tmp_path):
    mlfi.Assumptions(lapse=[0.05, 0.02, 0.007], margin=0.5, **BASIS).save(tmp_path / "a.toml")
    kept = f"{MAN} --assumptions {tmp_path}/a.toml --margin 0"
    premium = table(f"price {MAN} --level-premium {GROSS}")["mean"].iloc[-1]
    first = table(f"reserves {kept} --premium {premium}").iloc[0]
    assert first["mean"] == pytest.approx(0, abs=1e-6)
    assert first["expenses"] == pytest.approx(
        500 + 0.05 * first["benefits"] + first["premiums"] / 10
    )
    flows = table(f"cashflows {kept} --premium level --monthly").query("product == 'net_outgo'")
    assert flows["mean"] @ 1.03 ** (-flows["month"] / 12) == pytest.approx(0, abs=1e-6)
    even = table(f"profit {kept} --chance-of-loss 0.5 --policies 1e8").set_index("quantity")
    assert even.loc["premium", "mean"] == pytest.approx(premium, rel=1e-6)


def test_a_book_is_valued_by_any_column_and_stressed(table, tmp_path):
    (tmp_path / "book.csv").write_text("id,Region,count\n007,north,300\n7,south,1\n8,north,2\n")
    book = f"{MAN} --policies {tmp_path}/book.csv --annuity 0"
    found = table(f"portfolio {book} --by region --out {tmp_path}/values.csv")
    assert found["mean"].tolist() == pytest.approx([302 * CARE, CARE])
    assert pd.read_csv(tmp_path / "values.csv", dtype=str)["id"].tolist() == ["007", "7", "8"]
    change = table(f"stress {book} --own-only --stress 'worse: H -> D=1.35/1.25'")["mean"][0]
    scaled = table(f"price {MAN} --scale 'H -> D=1.35/1.25'")["mean"][0]
    assert change == pytest.approx(303 * (scaled - CARE), abs=3)  # CARE is given to the cent


@pytest.mark.parametrize(
    ("given", "warned"),
    [("--ltc 3000", True), ("--annuity 5", True), ("--ltc 3000 --annuity 0", False), ("", False)],
)
def test_a_default_benefit_beside_a_given_one_is_named(capsys, given, warned):
    assert main(shlex.split(f"reserves {MAN} {given}")) == 0
    error = capsys.readouterr().err
    assert "note: Valued: care of 3,000 a month in D or MD" in error
    assert ("is valued too, by default" in error) == warned


def test_output_never_replaces_a_table_that_the_assumptions_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": range(60, 121), "rate": 0.1}).to_csv("q.csv", index=False)
    mlfi.Assumptions(tables={"H -> Dead": "q.csv"}).save("basis.toml")
    command = f"portfolio {MAN} --policies 10 --assumptions basis.toml --out q.csv"
    assert main(shlex.split(command)) == 2
    assert "would write over q.csv" in capsys.readouterr().err
    assert list(pd.read_csv("q.csv")) == ["age", "rate"]
