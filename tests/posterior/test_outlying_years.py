"""Finding the years that stand out, in series whose shocks are known."""

import numpy as np
import pytest

from bayes_mlfi.posterior.outlying_years import outlying_years

YEARS = np.arange(1990, 2021)


def found(extra, seed=0, known=(), **options):
    """In a fall of 2% a year with 1.5% of noise, of which the search is told only 0.5%."""
    logs = -0.02 * (YEARS - 1990) + np.random.default_rng(seed).normal(0, 0.015, len(YEARS))
    variances = np.full(len(YEARS), 0.005**2)
    return outlying_years(
        YEARS, logs + extra, variances, known, **{"sd": 0.2, "odds": 10} | options
    )


@pytest.mark.parametrize("years", [[1990], [2005], [2020], [2019, 2020], [1995, 2012]])
def test_bad_years_are_found_with_their_sizes(years):
    assert found(0.2 * np.isin(YEARS, years)) == pytest.approx(dict.fromkeys(years, 0.2), abs=0.05)


def test_ordinary_years_are_seldom_named():
    assert sum(bool(found(0, seed)) for seed in range(30)) <= 2


def test_a_change_of_trend_is_no_shock():
    assert not any(found(0.02 * np.maximum(YEARS - turn, 0)) for turn in (2005, 2012, 2016, 2019))


def test_a_known_shock_is_not_found_again_and_hides_no_other():
    assert list(found(0.5 * (YEARS == 2000) + 0.15 * (YEARS == 2020), known=[2000])) == [2020]


def test_what_lingers_of_a_fading_shock_is_not_another():
    fading = np.where(YEARS >= 2015, 0.3 * 0.5 ** (YEARS - 2015), 0)
    assert list(found(fading, fade=0.5)) == [2015]
    assert list(found(0.3 * (YEARS == 2015), fade=0.5)) == [2015]
