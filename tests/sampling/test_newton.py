import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

from bayes_mlfi.sampling.newton import maximise

EVENTS, EXPOSURE = np.array([30.0, 12.0]), np.array([100.0, 400.0])
DESIGN = np.array([[1.0, 0.0], [1.0, 1.0]])
MODE = np.log([0.3, 0.1])  # the first group's rate, and the rate ratio
COVARIANCE = np.array([[1 / 30, -1 / 30], [-1 / 30, 1 / 30 + 1 / 12]])


def poisson(point):
    expected = EXPOSURE * np.exp(DESIGN @ point)
    return (EVENTS - expected) @ DESIGN, DESIGN.T * expected @ DESIGN


def test_a_poisson_regression_finds_the_crude_rates_and_their_covariance():
    start = np.zeros(2)
    mode, curvature = maximise(poisson, start, tolerance=1e-16, most_steps=50)
    np.testing.assert_allclose(mode, MODE)
    np.testing.assert_allclose(np.linalg.inv(curvature), COVARIANCE)
    assert not start.any()


def test_the_curvature_may_be_a_cholesky_factor():
    def factored(point):
        gradient, curvature = poisson(point)
        return gradient, cho_factor(curvature)

    mode, root = maximise(factored, np.zeros(2), tolerance=1e-16, most_steps=50, solve=cho_solve)
    np.testing.assert_allclose(mode, MODE)
    np.testing.assert_allclose(cho_solve(root, np.eye(2)), COVARIANCE)


@pytest.mark.parametrize(
    ("tolerance", "most_steps", "steps"), [(1.1, 50, 9), (0.9, 50, 10), (0.9, 3, 3)]
)
def test_the_search_ends_by_the_full_steps_length_or_at_the_limit(tolerance, most_steps, steps):
    # A normal with mean 10 and sd 2, in steps of 1. From 8, the full step is one standard error.
    mode, _ = maximise(
        lambda point: ((10 - point) / 4, np.eye(1) / 4),
        np.zeros(1),
        tolerance=tolerance,
        most_steps=most_steps,
        shorten=lambda point, step: np.clip(step, -1, 1),
    )
    assert mode.tolist() == [steps]
