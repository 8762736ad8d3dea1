import numpy as np
import pytest

import bayes_mlfi as mlfi


def test_simulated_lives_have_the_means_and_variances_of_the_forward_equations(five):
    product = (
        mlfi.LongTermCare(3000, waiting=3, cap=24) + mlfi.Annuity(1000) + mlfi.LumpSum(9000, "ill")
    )
    life = five["frailty"].project(
        age=75.5, year=2012, state={"H": 0.8, "D": 0.2}, female=1, draws=200
    )
    lives = life.simulate(300_000, product)
    exact = {
        "lifetime": life.expectancy().sel(quantity="life_expectancy"),
        "years_in_care": life.expectancy().sel(quantity="years_in:disabled"),
        "present_value": life.price(product).sel(product="total"),
    }
    for name, result in exact.items():
        assert lives[name].mean() == pytest.approx(float(result.mean()), abs=4 * lives[name].sem())
        assert lives[name].var() == pytest.approx(result.variance(2)["total"].item(), rel=0.02)


def test_each_life_follows_its_own_draw(known_fit):
    lives = known_fit({"intercept": np.log([[0.5], [2.0]])}).project(age=20).simulate(100_000)
    assert list(lives) == ["draw", "lifetime"]
    outlived = (lives["lifetime"] > 1).groupby(lives["draw"]).mean()
    np.testing.assert_allclose(outlived, np.exp([-0.5, -2.0]), atol=0.01)


def test_the_seed_fixes_the_lives_and_profiles_keep_their_labels(five):
    first, again, other = (
        five["static"].project(age=[60, 99], female=0, seed=seed).simulate(50) for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert (first["lifetime"] <= 100 - first["start_age"] + 1e-9).all()
    assert first["start_age"].value_counts().tolist() == [50, 50]
