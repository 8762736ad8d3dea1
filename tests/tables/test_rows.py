import numpy as np
import pytest

from bayes_mlfi.tables.rows import ranked


@pytest.mark.parametrize(("count", "largest"), [(0, 1), (5, 9), (200_001, 300_000), (50, 10**12)])
def test_keys_are_ranked_as_numpy_ranks_them(count, largest):
    keys = np.random.default_rng(0).integers(0, largest, count)
    levels, places = np.unique(keys, return_inverse=True)
    found = ranked(keys)
    np.testing.assert_array_equal(found[0], places)
    np.testing.assert_array_equal(found[1], levels)
