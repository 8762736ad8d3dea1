import numpy as np
import pytest
from scipy.linalg import expm

from bayes_mlfi.hidden.model.survival import observables, pull_back, survive

AGES, COHORTS, YEARS = 9, 5, 11


def inputs(seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.02, 0.3, (2, 4, AGES)) * np.array([1, 1, 2, 0.1])[:, None]
    a[0, :2] = b[0, :2] = 0
    return a, b, rng.uniform(0.3, 1.2, YEARS)


def plain(a, b, factor):
    """One matrix exponential for each cell, with a state for each age at entry."""
    found = np.zeros((2, AGES, COHORTS))
    for cohort in range(COHORTS):
        state = np.eye(1 + AGES)[0]
        for age in range(min(AGES, YEARS - cohort)):
            onset, death, care, slope = a[:, age] + b[:, age] * factor[cohort + age]
            rates = np.diag([-onset - death, *(-care - slope * (age - np.arange(AGES)))])
            rates[0, 1 + age] = onset
            after = state @ expm(rates)
            both = state + after
            found[:, age, cohort] = -np.log(after.sum() / state.sum()), both[1:].sum() / both.sum()
            state = after
    return found


def test_the_kernel_matches_matrix_exponentials():
    a, b, factor = inputs()
    found = observables(survive(a, b, factor, COHORTS), YEARS)
    np.testing.assert_allclose(found, plain(a, b, factor), rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("equal_rates", [False, True])
def test_the_reverse_pass_matches_finite_differences_of_the_plain_version(equal_rates):
    point, rng = inputs(), np.random.default_rng(1)
    if equal_rates:
        for part in point[:2]:
            part[2] = part[0] + part[1] + 1e-4
    slopes = rng.normal(size=(2, AGES, COHORTS))
    gradients = pull_back(*point, survive(*point, COHORTS), *slopes)
    for which, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape) * (point[which] != 0)
        ends = [
            plain(*(x + sign * step if i == which else x for i, x in enumerate(point)))
            for sign in (1, -1)
        ]
        assert (gradient * step).sum() == pytest.approx(
            (slopes * (ends[0] - ends[1])).sum() / 2, rel=1e-6
        )


def survival(onset, death, care):
    a = np.tile([[onset], [death], [care], [0.0]], 30)
    autonomous, in_care, *_ = survive(a, np.zeros_like(a), np.ones(30), 1)
    return (autonomous + in_care)[:, 0]


@pytest.mark.parametrize("care", [0.02, 0.1505, 0.9])
def test_constant_rates_give_equation_7(care):
    onset, death, y = 0.1, 0.05, np.arange(31)
    leave = onset + death
    via_care = (leave * np.exp(-care * y) - care * np.exp(-leave * y)) / (leave - care)
    expected = (onset * via_care + death * np.exp(-leave * y)) / leave
    np.testing.assert_allclose(survival(onset, death, care), expected, rtol=1e-10)


def test_equal_rates_give_equation_8():
    onset, death, y = 0.125, 0.0625, np.arange(31)
    leave = onset + death
    expected = (onset * (1 + leave * y) + death) / leave * np.exp(-leave * y)
    np.testing.assert_allclose(survival(onset, death, leave), expected, rtol=1e-12)
