import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from bayes_mlfi.lanes import WIDTH
from bayes_mlfi.projection.monthly import monthly_steps
from bayes_mlfi.spec.states import closure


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
    ends, entries = ([i.copy() for i in np.nonzero(one)] for one in (allowed, closure(allowed)))
    rates = size * rng.lognormal(0, 2, (2, allowed.sum(), draws))
    steps = monthly_steps(rates, *ends, *entries)
    for segment, draw in np.ndindex(2, draws):
        generator = np.zeros((states, states))
        generator[allowed] = rates[segment, :, draw]
        expected = expm((generator - np.diag(generator.sum(axis=1))) / 12)
        np.testing.assert_allclose(steps[segment, :, draw], expected[*entries], atol=1e-9)
    assert steps.min() >= 0
