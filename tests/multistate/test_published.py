import numpy as np
import pytest

import bayes_mlfi as mlfi


def row(name, variant, term, place):
    table = mlfi.published(name, variant).summary().query("term == @term")
    return table[table["period" if term == "factor" else "transition"] == place].iloc[0]


def test_published_estimates_show_their_printed_errors():
    assert row("sherris-wei-5", "frailty", "loading", "MD -> M")[["mean", "sd"]].tolist() == [
        0.1029,
        0.0226,
    ]
    assert row("sherris-wei-5", "frailty", "factor", 8)["mean"] == 0.3587
    assert row("sherris-wei-3", "trend", "female", "D -> Dead")["mean"] == -0.3658


def test_two_yearly_rates_are_halved():
    halved = np.exp(row("li-shao-sherris", "static", "intercept", "D -> H")["mean"])
    assert halved == pytest.approx(np.exp(0.9150) / 2)


def test_results_from_published_estimates_say_what_they_leave_out():
    life = mlfi.published("sherris-wei-3").project(age=65, year=2012, female=0, draws=10)
    assert "future factor's uncertainty only" in repr(life)
    assert "starts from zero" in repr(life)
