import numba
import numpy as np

from bayes_mlfi.compiled.lanes import WIDTH, equal, exp, largest, load, maximum, store


@numba.njit(fastmath={"contract", "reassoc", "nsz"})
def apply(x, out):
    for i in range(len(x) // WIDTH):
        value = load(x, i)
        store(out[0], i, exp(value))
        store(out[1], i, maximum(value, 2) * 3 - value / 4 + equal(value, 0.0))
        store(out[2], i, largest(value))


def test_vectors_give_what_numpy_gives():
    x = np.r_[0.0, np.random.default_rng(0).uniform(-60, 60, 100 * WIDTH - 1)]
    out = np.empty((3, len(x)))
    apply(x, out)
    np.testing.assert_allclose(out[0], np.exp(x), rtol=2e-14)
    np.testing.assert_allclose(out[1], np.maximum(x, 2) * 3 - x / 4 + (x == 0))
    np.testing.assert_array_equal(out[2], x.reshape(-1, WIDTH).max(axis=1).repeat(WIDTH))
