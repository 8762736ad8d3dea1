"""`Model.prior`: draws from the prior, held as a fit."""

from pathlib import Path

import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi.cli import main

STORED = Path(__file__).parents[1] / "stored"
NOTE = "These are draws from the prior."


@pytest.fixture(scope="module")
def prior(small_counts):
    return mlfi.model("sherris-wei-3").prior(small_counts, draws=200)


def test_the_implied_life_expectancy_is_that_of_the_stated_prior(small_counts):
    model = mlfi.Model(
        states=["H", "Dead"],
        transitions=["H -> Dead"],
        priors={"intercept": {"mean": 0.0, "sd": 0.3}},
    )
    deaths = small_counts.query("`from` == 'H' and to == 'Dead'")
    years = model.prior(deaths, draws=4000).project(age=50).expectancy()
    # A constant rate's expectancy is its reciprocal, which is then log-normal.
    logs = np.log(years.sel(quantity="life_expectancy")).summary()
    assert logs.loc[0, ["mean", "sd"]].tolist() == pytest.approx([0, 0.3], abs=0.02)


def test_the_outcomes_are_not_used_and_the_seed_is(prior, small_counts):
    def draws(data, seed):
        return prior.model.prior(data, draws=200, seed=seed).summary()["mean"]

    assert draws(small_counts.eval("events = 3 * events"), 0).equals(prior.summary()["mean"])
    assert (draws(small_counts, 1) != prior.summary()["mean"]).all()


def test_a_saved_prior_prices_and_says_what_it_is(prior, tmp_path):
    prior.save(tmp_path / "prior.nc")
    loaded = mlfi.load(tmp_path / "prior.nc")
    before, after = (
        one.project(age=65, year=2012, female=1).price(mlfi.Annuity(1000))
        for one in (prior, loaded)
    )
    np.testing.assert_array_equal(before.draws, after.draws)
    assert np.isfinite(after.draws).all()
    assert any(note.startswith(NOTE) for note in after.notes)
    assert not any("converge" in note for note in after.notes)
    assert not loaded.diagnose().converged
    assert "200 draws from the prior\nThese are draws from the prior: nothing" in repr(loaded)
    assert loaded.summary()["r_hat"].isna().all()


def test_what_needs_a_fit_is_refused(prior, small_counts, tmp_path):
    for call in (
        prior.goodness_of_fit,
        prior.log_likelihood,
        prior.design_effects,
        prior.to_arviz,
        lambda: prior.diagnose(full=True),
        lambda: prior.report(tmp_path / "report.html"),
        lambda: prior.project(age=65, year=2012, state="observed", female=1).expectancy(),
        lambda: mlfi.compare({"a": prior, "b": prior}),
        lambda: mlfi.plots.ranks(prior),
    ):
        with pytest.raises(mlfi.InputError, match="prior were fitted to no data"):
            call()


def test_a_prior_function_of_the_users_is_drawn(small_counts):
    import pymc as pm

    def common(transitions, columns):
        return pm.Normal("common", 2, 0.01) * np.ones((len(transitions), len(columns)))

    model = mlfi.model("sherris-wei-3", variant="static")
    table = model.prior(small_counts, draws=50, priors={"female": common}).summary()
    np.testing.assert_allclose(table.query("term in ('female', 'common')")["mean"], [2] * 5, 0.01)


def test_hidden_care_has_a_prior_from_the_command_line(tmp_path, capsys):
    stored = mlfi.load(STORED / "format-1-hidden-care.nc")
    cells = stored.goodness_of_fit(["year", "age"]).rename(columns={"observed": "deaths"})
    cells.to_csv(tmp_path / "deaths.csv", index=False)
    (tmp_path / "model.toml").write_text(stored.model.to_toml())
    model, deaths, out = (str(tmp_path / name) for name in ("model.toml", "deaths.csv", "prior.nc"))
    assert main(["prior", model, deaths, "--out", out, "--draws", "30"]) == 0
    years = mlfi.hidden.cohorts(mlfi.load(out)).expectancy()
    assert years.draws.sizes["draw"] == 30
    assert years.notes[0].startswith(NOTE)
