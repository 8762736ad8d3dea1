"""A Numba kernel goes to nutpie with its data, and comes back as draws."""

import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import truncnorm

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.settings import Sampling


class Normals(NamedTuple):
    means: np.ndarray
    sd: float
    walled: bool


@kernel
def log_density(point, data):
    (means, sd, walled), (column, _) = data
    if column >= means.shape[1]:
        raise IndexError
    total, gradient = 0.0, np.zeros(len(point))
    for i in range(len(point)):
        gradient[i] = (means[i, column] - point[i]) / sd**2
        total -= (gradient[i] * sd) ** 2 / 2
    return -np.inf if walled and point[0] < 0 else total, gradient


def draws_of(size, walled=False, column=1, seed=0):
    means = np.arange(6.0 * size).reshape(size, 6)[:, ::2] - 2  # not contiguous
    density = Density.of(
        log_density, (Normals(means, 0.5, walled), (column, np.zeros(0, np.int32)))
    )
    return nuts.sample(density, lambda rng: rng.random(size), Sampling(seed, tune=200))


@pytest.mark.parametrize("size", [1, 3])
def test_the_kernel_sees_its_data_at_any_size(size):
    points, stats = draws_of(size)
    assert points.shape == (4, 1000, size)
    np.testing.assert_allclose(points.mean(axis=(0, 1)), 6 * np.arange(size), atol=0.05)
    np.testing.assert_allclose(stats["lp"], -2 * ((points - 6 * np.arange(size)) ** 2).sum(axis=-1))


def test_a_step_to_no_density_is_rejected():
    points, stats = draws_of(1, walled=True)
    assert points.min() >= 0
    assert points.mean() == pytest.approx(truncnorm(0, np.inf, scale=0.5).mean(), abs=0.05)
    assert stats["diverging"].any()


def test_an_error_in_the_kernel_stops_the_sampler():
    with pytest.raises(RuntimeError):
        draws_of(1, column=3)


def test_the_seed_decides_the_draws():
    first, again, other = (draws_of(2, seed=seed)[0] for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_a_second_fit_of_another_formula_compiles_nothing(small_fit, small_counts, tmp_path):
    small_counts[small_counts["year"] < 2010].to_csv(tmp_path / "counts.csv", index=False)
    program = """if True:
        import sys, numba.core.event, bayes_mlfi
        model = bayes_mlfi.model("sherris-wei-3", formula="poly(age, 3) * female")
        with numba.core.event.install_recorder("numba:compile") as compiled:
            model.fit("counts.csv", draws=20, tune=20).save("fit.nc")
        kinds = [type(event.data["dispatcher"]).__name__ for _, event in compiled.buffer]
        print(kinds.count("CPUDispatcher"))  # PyTensor also looks up BLAS, in object mode
        import nutpie  # whose core was loaded without it
        print(nutpie.ChainProgress.__name__)
    """
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["0", "PyChainProgress"]
