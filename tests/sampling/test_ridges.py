import numpy as np
import pytest

from bayes_mlfi.compiled.density import Density
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.sampling.ridges import Shears, along_ridge
from bayes_mlfi.sampling.settings import Sampling

WIDTH, SIZE = 0.2, 6


@kernel
def banana(point, width):
    """Standard normals, except that the second lies within `width` of the first's hyperbola."""
    curve = np.sqrt(2 + point[0] ** 2)
    off, gradient = (point[1] - 3 * curve) / width, -point
    gradient[0] += off / width * 3 * point[0] / curve
    gradient[1] = -off / width
    return -((point**2).sum() - point[1] ** 2 + off**2) / 2, gradient


def normals_of(points):
    normals = points.copy()
    normals[..., 1] = (points[..., 1] - 3 * np.sqrt(2 + points[..., 0] ** 2)) / WIDTH
    return normals


def test_the_map_is_exact_and_leaves_a_banana_nearly_normal():
    draws = np.random.default_rng(0).normal(size=(500, SIZE))
    draws[:, 1] = 3 * np.sqrt(2 + draws[:, 0] ** 2) + WIDTH * draws[:, 1]
    shears, z = Shears.of(Density.of(banana, WIDTH), draws, np.ones((500, 1)))
    density, steps = shears.density(Density.of(banana, WIDTH)), 1e-6 * np.eye(SIZE)
    assert shears.points(z) == pytest.approx(draws)
    for point in z[:3]:
        jacobian = (shears.points(point + steps) - shears.points(point - steps)) / 2e-6
        assert np.linalg.det(jacobian) == pytest.approx(np.linalg.det(shears.root), rel=1e-5)
        slopes = [(density(point + one)[0] - density(point - one)[0]) / 2e-6 for one in steps]
        assert density(point)[1] == pytest.approx(slopes, abs=1e-5)
    assert np.mean([((density(one)[1] + one) ** 2).sum() for one in z]) < 0.5


def test_the_draws_along_a_banana_have_its_distribution():
    points, stats = along_ridge(
        Density.of(banana, WIDTH),
        lambda rng: rng.normal(size=SIZE),
        Sampling(progress=False),
        lambda points: points[:, :1],
    )
    normals = normals_of(points).reshape(-1, SIZE)
    assert normals.mean(axis=0) == pytest.approx(np.zeros(SIZE), abs=0.1)
    assert normals.std(axis=0) == pytest.approx(np.ones(SIZE), abs=0.08)
    assert not stats["diverging"].any()
