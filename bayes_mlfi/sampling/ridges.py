"""Sampling a long, curved ridge, which a change of variables straightens. A pilot's draws give it.

A *shear* measures a point along one direction, and moves it sideways by a curve of that measure. It
keeps volume, and is undone by moving back. The map is a linear one followed by a few shears, so the
posterior is unchanged, and a poor map costs only speed.

Under a standard normal, the gradient at z is -z. So each shear is the one that most lowers the mean of
|z + gradient|² over the pilot, which is the Fisher divergence. That is linear least squares for a given
direction, and the best direction is taken from a list, as in projection pursuit.

NUTS would turn back once the many short directions had, long before it crossed the ridge. So a
trajectory here has a set length.
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_mlfi.compiled.density import Density, evaluate
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.sampling import nuts
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.sampling.steering import covariance_of, mass_root

type Array = np.ndarray

_KNOTS = np.array([-1.5, 0.0, 1.5])  # in sds. A curve is a sum of hyperbolas, so it ends straight
_MOST = 12  # shears
_LEAST_GAIN = 0.015  # of the divergence, for one more
_WIDEST = 8  # axes that are tried as directions
_LENGTH = 6.4  # the least of a trajectory, where a standard normal comes round in 2 pi
_ACCEPT, _PILOT_DEPTH, _DEPTH = 0.95, 5, 7


def along_ridge(
    density: Density,
    start: nuts.Start,
    sampling: Sampling,
    suspects: Callable[[Array], Array],
    title: str = "Sampling",
) -> tuple[Array, xr.Dataset]:
    """The points drawn, (chain, draw, coordinate), and the sampler's statistics.

    The pilot takes the place of most of the warm-up. `suspects` gives, for some points, quantities
    along which the ridge may run.
    """
    options: dict[str, Any] = {"target_accept": _ACCEPT, "check_turning": False}
    size, tune = len(start(np.random.default_rng(0))), sampling.tune
    draws = max(tune // 4, 3 * size // sampling.chains, 10)
    short = replace(
        sampling, seed=sampling.seed ^ 2**62, tune=max(tune // 4, min(tune, 100)), draws=draws
    )
    pilot = nuts.sample(
        density, start, short, "low_rank", "Sampling a pilot", maxdepth=_PILOT_DEPTH, **options
    )[0].reshape(-1, size)
    shears, z = Shears.of(density, pilot, suspects(pilot))
    z, stats = nuts.sample(
        shears.density(density),
        lambda rng: z[rng.integers(len(z))].copy(),
        replace(sampling, tune=max(tune // 8, min(tune, 60))),
        title=title,
        target_integration_time=_LENGTH,
        maxdepth=_DEPTH,
        **options,
    )
    return shears.points(z), stats.assign(reached_max_treedepth=stats["tree_depth"] == _DEPTH)


class Shears(NamedTuple):
    """The map from z to ``centre + z @ root``, and then through each shear in turn."""

    centre: Array  # (coordinate,)
    root: Array  # (coordinate, coordinate)
    directions: Array  # (shear, coordinate): a point less the centre, times this, is its measure
    moves: Array  # (shear, knot, coordinate): each has a measure of 0
    heights: Array  # (shear, knot): each hyperbola's mean, which is taken off it

    @classmethod
    def of(cls, density: Density, draws: Array, suspects: Array) -> tuple["Shears", Array]:
        """The map for some `draws` (draw, coordinate), and their z.

        `suspects` (draw, any) are quantities along which the ridge may run.
        """
        centre = draws.mean(axis=0)
        points, slopes = draws - centre, np.array([density(one)[1] for one in draws])
        suspects = np.c_[points, (suspects - suspects.mean(axis=0))[:, np.ptp(suspects, 0) > 0]]
        found: list[tuple[Array, Array, Array]] = []
        while True:
            root = mass_root(covariance_of(points), covariance_of(slopes))
            root = np.linalg.eigh(np.cov(np.linalg.solve(root.T, points.T)))[1].T @ root
            inverse = np.linalg.inv(root)
            z, gradient = points @ inverse, slopes @ root.T
            tried = np.r_[np.linalg.lstsq(z, suspects)[0].T, np.eye(len(centre))[-_WIDEST:]]
            best = min((_Shear.along(one, z, gradient) for one in tried), key=_Shear.divergence)
            gain = 1 - best.divergence() / ((z + gradient) ** 2).sum()
            if len(found) == _MOST or not gain > _LEAST_GAIN:
                break
            found.insert(0, (inverse @ best.direction, best.moves @ root, best.heights))
            points, slopes = best.z @ root, best.gradient @ inverse.T
        shapes = (len(centre),), (len(_KNOTS), len(centre)), (len(_KNOTS),)
        directions, moves, heights = (
            np.array([one[k] for one in found]).reshape(-1, *shape)
            for k, shape in enumerate(shapes)
        )
        return cls(centre, np.ascontiguousarray(root), directions, moves, heights), z

    def density(self, density: Density) -> Density:
        """The density of z."""
        return Density.of(_sheared, (self, density.handle), keeping=density)

    def points(self, z: Array) -> Array:
        """The points for z, (..., coordinate)."""
        flat = [_place(one, self)[0] for one in z.reshape(-1, z.shape[-1])]
        return np.reshape(flat, z.shape)


class _Shear(NamedTuple):
    """One shear of whitened draws, with the draws and their gradients once it is undone."""

    direction: Array
    moves: Array
    heights: Array
    z: Array
    gradient: Array

    @classmethod
    def along(cls, direction: Array, z: Array, gradient: Array) -> "_Shear":
        """The best in this direction. The gradients are taken to be uncorrelated, with it too."""
        unit = direction / np.linalg.norm(direction)
        sd = (z @ unit).std()
        offsets = (z @ unit / sd)[:, None] - _KNOTS
        curves = np.hypot(1, offsets)
        tilts, heights, misfit = offsets / curves / sd, curves.mean(axis=0), z + gradient
        curves -= heights
        normal = curves.T @ curves + gradient.var(axis=0)[:, None, None] * (tilts.T @ tilts)
        wanted = misfit.T @ curves - gradient.T @ (tilts * (misfit @ unit)[:, None])
        moves = np.linalg.solve(normal, wanted[..., None])[..., 0].T
        moves -= np.outer(moves @ unit, unit)
        turned = gradient + np.outer((gradient @ moves.T * tilts).sum(axis=1), unit)
        return cls(unit / sd, moves, heights, z - curves @ moves, turned)

    def divergence(self) -> float:
        return ((self.z + self.gradient) ** 2).sum()


@kernel
def _place(z: Array, shears: Shears) -> tuple[Array, Array]:
    """The point for `z`, and each hyperbola's slope there: (shear, knot)."""
    centre, root, directions, moves, heights = shears
    point, tilts = np.zeros(len(z)), np.empty(heights.shape)
    for i in range(len(z)):
        for j in range(len(z)):
            point[j] += z[i] * root[i, j]
    for s in range(len(directions)):
        measure = 0.0
        for j in range(len(z)):
            measure += directions[s, j] * point[j]
        for k in range(len(_KNOTS)):
            curve = sqrt(1 + (measure - _KNOTS[k]) ** 2)
            tilts[s, k], height = (measure - _KNOTS[k]) / curve, curve - heights[s, k]
            for j in range(len(z)):
                point[j] += height * moves[s, k, j]
    for j in range(len(z)):
        point[j] += centre[j]
    return point, tilts


@kernel
def _sheared(z: Array, data: Any) -> tuple[float, Array]:
    shears, handle = data
    point, tilts = _place(z, shears)
    value, slopes = evaluate(handle, point, len(point))
    for s in range(len(tilts) - 1, -1, -1):
        along = 0.0
        for k in range(len(_KNOTS)):
            for j in range(len(z)):
                along += slopes[j] * shears.moves[s, k, j] * tilts[s, k]
        for j in range(len(z)):
            slopes[j] += along * shears.directions[s, j]
    gradient = np.empty(len(z))
    for i in range(len(z)):
        total = 0.0
        for j in range(len(z)):
            total += shears.root[i, j] * slopes[j]
        gradient[i] = total
    return value, gradient
