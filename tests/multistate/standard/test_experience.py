"""Actual against expected, by hand and against other programs."""

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

TABLE = pd.DataFrame({"age": range(60, 100), "rate": np.arange(60, 100) / 1000})
MODEL = mlfi.Model(states=["A", "D"], transitions=["A -> D"], standard={"A -> D": TABLE})
SPELLS = pd.DataFrame(
    [
        (1, 2020.0, 2021.5, "D", 64.5, "North", 100.0),
        (2, 2020.5, 2022.0, None, 70.25, "North", 300.0),
        (3, 2021.0, 2021.5, "D", 80.1, "South", 200.0),
    ],
    columns=["id", "start", "stop", "to", "age", "region", "benefit"],
).assign(**{"from": "A"})
EXPECTED = np.array([0.5 * 0.064 + 0.065, 0.75 * 0.070 + 0.75 * 0.071, 0.5 * 0.080])  # by person


def test_expected_events_are_the_tables_rate_times_the_time_at_risk():
    table = mlfi.experience(MODEL, SPELLS, by="region")
    assert list(table) == ["from", "to", "region", "actual", "expected", "ratio", "lower", "upper"]
    assert table["actual"].tolist() == [1, 1]
    np.testing.assert_allclose(table["expected"], [EXPECTED[:2].sum(), EXPECTED[2]])


def test_a_study_by_year_and_band_of_age_splits_the_time():
    table = mlfi.experience(MODEL, SPELLS, by=["year", "age:5"], exposure=True)
    assert table[["year", "age", "actual"]].to_numpy().tolist() == [
        *([2020, 60, 0], [2020, 65, 0], [2020, 70, 0]),
        *([2021, 65, 1], [2021, 70, 0], [2021, 80, 1]),
    ]
    np.testing.assert_allclose(table["exposure"], [0.5, 0.5, 0.5, 0.5, 1, 0.5])


def test_bands_can_start_anywhere_and_the_plot_names_their_spans():
    table = mlfi.experience(MODEL, SPELLS, by=["age:65/71", "benefit:200"], exposure=True)
    by_hand = [[64, 0, 0.5], [65, 0, 1], [65, 200, 0.75], [71, 200, 1.25]]
    np.testing.assert_allclose(table[["age", "benefit", "exposure"]], by_hand)
    figure = mlfi.plots.experience(table)
    assert [one.get_text() for one in figure.axes[0].get_xticklabels()] == ["64", "65-70", "71+"]


def test_a_study_by_amount_weighs_each_person():
    table = mlfi.experience(MODEL, SPELLS, amount="benefit")
    assert table.loc[0, ["actual", "expected"]].tolist() == pytest.approx(
        [300, EXPECTED @ [100, 300, 200]]
    )


@pytest.mark.parametrize("amount", [None, "benefit"])
def test_the_interval_is_the_exact_poisson_one(amount):
    """The bounds of 0 and of 10 events are those of R's poisson.test."""
    counts = pd.DataFrame(
        {"from": "A", "to": "D", "age": [60, 80], "events": [0, 10], "benefit": 7}
    )
    table = mlfi.experience(MODEL, counts.assign(exposure=100), by="age", amount=amount)
    bounds = table[["lower", "upper"]].mul([6, 8], axis=0)
    np.testing.assert_allclose(bounds, [[0, 3.688879], [4.795389, 18.390356]], rtol=1e-6)


def test_intervals_by_amount_hold_the_truth_at_their_rate():
    rng, size = np.random.default_rng(0), 400 * 50
    counts = pd.DataFrame({"from": "A", "to": "D", "age": 80, "study": np.arange(size) // 50})
    counts = counts.assign(
        exposure=10.0, events=rng.poisson(0.8, size), benefit=rng.lognormal(size=size)
    )
    table = mlfi.experience(MODEL, counts, by="study", amount="benefit")
    assert 0.92 < ((table["lower"] < 1) & (table["upper"] > 1)).mean() < 0.995


def test_a_fit_expects_its_own_rates_with_their_doubt(small_fit, small_counts):
    table = mlfi.experience(small_fit, small_counts)
    np.testing.assert_allclose(table["ratio"], 1, atol=0.01)
    # On its own data, the fit's doubt about a total is as great as the total's own noise.
    widths = (table["upper"] - table["lower"]) * np.sqrt(table["actual"]) / (2 * 1.96)
    np.testing.assert_allclose(widths, np.sqrt(2), rtol=0.1)


def test_later_years_are_held_against_the_trend():
    paper = mlfi.published("sherris-wei-3", "trend")
    later = pd.DataFrame(
        {
            "from": ["H"],
            "to": "D",
            "age": 70,
            "year": 2030,
            "female": 1,
            "events": 5,
            "exposure": 100,
        }
    )
    terms = paper.summary().query("transition == 'H -> D'").set_index("term")["mean"]
    rate = np.exp(terms[["intercept", "age", "female", "trend"]] @ [1, 70, 1, 17])
    assert mlfi.experience(paper, later)["expected"].item() == pytest.approx(100 * rate)


def test_the_command_prints_the_study_and_draws_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(MODEL.to_toml())
    SPELLS.to_csv("d.csv", index=False)
    assert (
        main(["experience", "m.toml", "d.csv", "--by", "year,region", "--csv", "--plot", "a.png"])
        == 0
    )
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "from,to,year,region,actual,expected,ratio,lower,upper"
    assert len(lines) == 4
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (MODEL.replace(standard={"A -> D": None}), {}, r"no \[standard\]"),
        (MODEL, {"by": "plan"}, "no column 'plan'"),
        (MODEL, {"by": "region:5"}, "does not hold numbers"),
        (MODEL, {"by": "age:wide"}, "as in age:5"),
        (MODEL, {"by": "age:70/60"}, "in rising order"),
        (MODEL, {"amount": "region"}, "should be 0 or more"),
        (MODEL.replace(likelihood="panel"), {}, "events that were seen"),
        (mlfi.model("hidden-care"), {}, "Hidden care"),
    ],
)
def test_a_study_that_cannot_be_made_is_refused(model, options, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        mlfi.experience(model, SPELLS, **options)
