import numpy as np
import pytest
from scipy.stats import kstest, norm

import bayes_mlfi as mlfi
from bayes_mlfi.assessment.rank_plots import calibration_ranks
from bayes_mlfi.assessment.ranks import Calibration
from bayes_mlfi.assessment.replication import Replication, rank_of


def study_of(ranks, broken=None, converged=True):
    """From ranks as (replication, quantity)."""
    rows = [{f"q{k}": value for k, value in enumerate(row)} for row in ranks]
    done = {i: Replication(converged, row, row, row) for i, row in enumerate(rows)}
    return Calibration(done, broken or {}, [])


def test_ranks_are_uniform_even_when_most_draws_tie():
    rng = np.random.default_rng(0)
    ranks = [rank_of(row[0], row[1:], rng) for row in rng.poisson(0.3, (3000, 10))]
    assert kstest(ranks, "uniform").pvalue > 0.001


def test_uniform_ranks_rarely_raise_an_alarm():
    rng = np.random.default_rng(0)
    alarms = sum(not study_of(rng.random((100, 3))).passed for _ in range(200))
    assert alarms <= 7  # the 99.9% bound, at one in a hundred


@pytest.mark.parametrize(("bias", "scale"), [(0.5, 1), (0, 1.5), (0, 0.5)])
def test_biased_narrow_and_wide_intervals_are_each_caught(bias, scale):
    scores = np.random.default_rng(0).normal([0, bias], [1, scale], (200, 2))
    study = study_of(norm.cdf(scores))
    assert list(study.summary()["passed"]) == [True, False]
    assert study.headline.endswith("uneven for q1.")


def test_coverage_is_the_share_of_truths_in_the_central_interval():
    table = study_of(np.array([[0.01, 0.1, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 0.97, 0.98]]).T).summary()
    assert table.loc[0, ["coverage_50", "coverage_95"]].tolist() == [0.3, 0.8]


def test_replications_that_broke_down_or_did_not_converge_are_named():
    study = study_of((np.arange(20)[:, None] + 0.5) / 20, {20: "Too fast."}, converged=False)
    assert not study.passed
    assert study.headline.startswith("Inconclusive")
    assert "20 of 20 fits did not converge" in repr(study)
    assert "Too fast." in study._repr_html_()


def test_the_plot_counts_each_quantitys_ranks():
    study = study_of(np.column_stack([(np.arange(50) + 0.5) / 50, np.full(50, 0.99)]))
    even, piled = (ax.containers[0].datavalues for ax in calibration_ranks(study).axes)
    assert list(even) == [5] * 10
    assert list(piled) == [0] * 9 + [50]
    with pytest.raises(mlfi.InputError, match="did not rank 'q9'"):
        calibration_ranks(study, ["q9"])
