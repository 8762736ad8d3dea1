import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.projection.monthly import MonthlySteps


@given(
    st.integers(0, 10**6),
    st.integers(2, 6),
    st.sampled_from([1e-6, 0.1, 10, 1e4]),
    st.sampled_from([1, 3, WIDTH, WIDTH + 3]),
)
def test_a_month_is_the_exponential_of_any_generator(seed, states, size, draws):
    rng = np.random.default_rng(seed)
    allowed = (rng.random((states, states)) < 0.5) & ~np.eye(states, dtype=bool)
    allowed[0, 1] = True
    monthly = MonthlySteps(states, *np.array(np.nonzero(allowed)))
    rates = size * rng.lognormal(0, 2, (2, allowed.sum(), draws))
    steps = monthly.at(rates)
    for segment, draw in np.ndindex(2, draws):
        generator = np.zeros((states, states))
        generator[allowed] = rates[segment, :, draw]
        expected = expm((generator - np.diag(generator.sum(axis=1))) / 12)
        found = np.where(monthly.place >= 0, steps[segment, monthly.place, draw], 0.0)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert steps.min() >= 0
