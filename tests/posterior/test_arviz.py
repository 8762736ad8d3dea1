"""What `Fit.to_arviz` gives, in ArviZ's own functions."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_mlfi as mlfi

STORED = Path(__file__).parents[1] / "stored"


def draw_all(tree, term, series):
    """The number of panels in each of ArviZ's plots."""
    plots = [
        az.plot_ppc_dist(tree, kind="ecdf", num_samples=5, backend="matplotlib"),
        az.plot_ppc_interval(tree, coords={"series": series}, backend="matplotlib"),
        az.plot_prior_posterior(tree, var_names=term, backend="matplotlib"),
    ]
    panels = [sum(ax.has_data() for ax in one.viz["figure"].item().axes) for one in plots]
    plt.close("all")
    return panels


def test_counts_have_their_predictions_prior_and_loo(small_fit, small_counts):
    tree = small_fit.to_arviz()
    of_one = small_counts.query("`from` == 'H' and to == 'D'").groupby(["age", "year"])["events"]
    observed = tree["observed_data"]["events"].sel(series="H -> D")
    np.testing.assert_array_equal(observed, of_one.sum())
    replicas = tree["posterior_predictive"]["events"].sum("total")
    assert replicas.mean() == pytest.approx(small_counts["events"].sum(), rel=0.005)
    assert set(tree["prior"].data_vars) == set(tree["posterior"].data_vars)
    assert az.loo(tree).n_data_points == len(small_counts)
    assert draw_all(tree, "trend", "H -> D") == [1, 1, 4]


def test_a_panel_is_scored_by_person_and_predicts_its_pairs_of_states(panel_fit, panel_data):
    tree, by_person = panel_fit.to_arviz(panel_data), panel_data.groupby("id")
    assert az.loo(tree).n_data_points == (by_person.size() > 1).sum()
    onsets = (by_person["state"].shift() == "H") & (panel_data["state"] == "D")
    assert tree["observed_data"]["pairs"].sel(series="H -> D").sum() == onsets.sum()
    assert draw_all(tree, "trend", "H -> D") == [1, 1, 4]
    with pytest.raises(mlfi.InputError, match="Give the data too"):
        panel_fit.to_arviz()


def test_hidden_care_predicts_its_deaths():
    fit = mlfi.load(STORED / "format-1-hidden-care.nc")
    tree, cells = fit.to_arviz(), fit.goodness_of_fit(["age", "year"])
    np.testing.assert_array_equal(tree["observed_data"]["events"], cells["observed"])
    assert az.loo(tree).n_data_points == len(cells)
    assert draw_all(tree, "m", "Deaths") == [1, 1, 1]
