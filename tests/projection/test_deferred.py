"""Large results work a block at a time, and results and projections go through pickle."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.projection import deferred


@pytest.fixture(scope="module")
def life(five):
    return five["frailty"].project([95, 97.5], 2012, female=[0, 1], draws=7)


@pytest.mark.parametrize("block", [1000, 5000])  # part of a profile, and two profiles
def test_a_result_too_large_to_hold_gives_the_same_figures(life, monkeypatch, block):
    def figures(result):
        part = (2 * result).sel(month=[24, 0, 48], state=["D", "H"])
        return result.summary(), result.variance(2), part.summary(), result.mean().to_dataframe("x")

    held = life.occupancy()
    monkeypatch.setattr(deferred, "_HELD", 100)
    monkeypatch.setattr(deferred, "_BLOCK", block)
    lazy = life.occupancy()
    for found, expected in zip(figures(lazy), figures(held), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    assert "whole" not in vars(lazy._values)
    assert lazy.draws.identical(held.draws)


def test_a_summary_never_holds_all_the_draws(five, monkeypatch):
    monkeypatch.setattr(deferred, "_HELD", 0)
    monkeypatch.setattr(deferred, "_BLOCK", 1e5)
    monkeypatch.setattr(deferred, "_MOST_NUMBERS", 1e6)
    life = five["frailty"].project(np.linspace(95, 96, 30), 2012, female=0, draws=256)
    tracemalloc.start()
    rows, peak = len(life.occupancy().summary()), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * 256 * 8 / 2
    with pytest.raises(mlfi.InputError, match=r"Take its summary\(\)"):
        life.occupancy().draws  # noqa: B018


def test_a_result_and_a_projection_come_back_whole_from_pickle(life):
    product = mlfi.LongTermCare(3000, 2, cap=4, ends=True) + mlfi.Annuity(10)
    prices = life.price(product)
    result = prices.sel(product="ltc") + 2 * prices.sel(product="annuity")
    restored, again = pickle.loads(pickle.dumps((result, life)))
    assert restored.notes == result.notes
    pd.testing.assert_frame_equal(restored.variance(2), result.variance(2))
    assert again.price(product).draws.identical(prices.draws)
