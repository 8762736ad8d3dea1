from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.families import replicates_of
from bayes_mlfi.posterior.sensitivity import sensitivity
from bayes_mlfi.report.findings import check_energy, check_predictions, check_priors
from bayes_mlfi.report.sampler import chain_table


@pytest.fixture(scope="module")
def replicates(small_fit):
    return replicates_of(small_fit._posterior)


def test_residuals_of_the_true_model_are_standard_normal(replicates):
    assert replicates.scores.mean() == pytest.approx(0, abs=0.1)
    assert replicates.scores.std() == pytest.approx(1, abs=0.1)
    assert check_predictions(replicates).level == "ok"


def test_a_bend_in_age_that_the_model_lacks_is_caught(replicates):
    cells = replicates.cells
    bend = np.where(cells["series"] == "H -> D", 1 + 0.2 * np.cos(cells["age"] / 5), 1)
    bent = replace(replicates, cells=cells.assign(observed=cells["observed"] * bend))
    finding = check_predictions(bent)
    assert finding.level == "warning"
    assert "H -> D by age" in finding.message
    assert "Dead" not in finding.message


def test_pooling_loses_no_events(replicates, small_counts):
    pooled = replicates.along("age", least=500)
    assert pooled.cells["observed"].sum() == small_counts["events"].sum()
    assert pooled.expected.mean(axis=1).min() >= 500
    assert len(pooled.cells) < 4 * 30


def test_negative_binomial_replicas_have_its_variance(small_fit):
    idata = small_fit.idata.copy()
    idata["posterior"]["dispersion"] = 0 * idata["posterior"]["intercept"] + 0.5
    noisy = replicates_of(replace(small_fit._posterior, idata=idata)).of("D -> H")
    # A total joins two cells, men's and women's, whose rates of recovery are the same.
    variance = noisy.expected + 2 * (0.5 * noisy.expected / 2) ** 2
    assert ((noisy.drawn - noisy.expected) ** 2 / variance).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_without_the_data_a_continuous_covariate_is_approximated_closely(spline_fit, spells):
    rough, exact = (
        replicates_of(spline_fit._posterior),
        replicates_of(spline_fit._posterior, [spells]),
    )
    assert "holds no values of mass" in rough.notes[0]
    stored = exact.expected[:, ::5].mean(axis=1)  # a fit keeps the mean of 200 of its 1,000 draws
    assert rough.expected.mean(axis=1) == pytest.approx(stored, rel=1e-9)
    assert rough.expected.std(axis=1) == pytest.approx(exact.expected.std(axis=1), rel=0.1)


def test_a_panel_fit_has_everyone_at_risk_of_each_next_state(panel_fit, panel_data):
    totals = replicates_of(panel_fit._posterior).summed().cells.set_index("series")
    following = panel_data.groupby("id")["state"].shift(-1)[panel_data["state"] == "H"].dropna()
    assert totals.loc["H -> D", "at_risk"] == pytest.approx(len(following))
    assert totals.loc["H -> D", "observed"] == (following == "D").sum()


def conjugate(data_precision):
    """Draws under a Normal(0, 1) prior and one observation of 1, and their log prior."""
    precision = 1 + data_precision
    draws = np.random.default_rng(0).normal(data_precision / precision, precision**-0.5, 100_000)
    return {"x": draws}, -(draws**2) / 2


@pytest.mark.parametrize(("priors", "sd"), [("wider", 1.25), ("narrower", 0.8)])
def test_reweighting_gives_the_conjugate_posterior_of_the_other_prior(priors, sd):
    row = sensitivity(*conjugate(1)).set_index("priors").loc[priors]
    precision = 1 + sd**-2
    assert row["mean"] == pytest.approx(1 / precision, abs=0.01)
    assert row["shift"] == pytest.approx((1 / precision - 0.5) * 2**0.5, abs=0.01)
    assert row["stretch"] == pytest.approx((2 / precision) ** 0.5 - 1, abs=0.01)


@pytest.mark.parametrize(("data_precision", "level"), [(0.5, "warning"), (400, "ok")])
def test_a_result_that_leans_on_its_prior_is_a_warning(data_precision, level):
    table = sensitivity(*conjugate(data_precision)).assign(is_result=True)
    assert check_priors(table).level == level


def test_weights_with_a_heavy_tail_are_not_trusted():
    log_prior = -5 * np.random.default_rng(0).exponential(size=4000)  # a Pareto k of 1.8
    table = sensitivity({"x": log_prior}, log_prior).assign(is_result=False)
    assert "Pareto k" in check_priors(table).message


def test_a_stuck_chain_makes_the_weights_unreliable():
    values, log_prior = conjugate(1)
    log_prior[:25_000] = log_prior.min()
    assert "Pareto k" in check_priors(sensitivity(values, log_prior).assign(is_result=True)).message


def test_the_energy_check_agrees_with_arviz(small_fit):
    from arviz_stats.base import array_stats

    bfmi = chain_table(small_fit._posterior)["BFMI"]
    energy = small_fit.idata["sample_stats"]["energy"].to_numpy()
    assert bfmi.to_numpy() == pytest.approx(array_stats.bfmi(energy))
    assert check_energy(bfmi).level == "ok"
    assert check_energy(pd.Series([0.9, 0.2])).level == "warning"
