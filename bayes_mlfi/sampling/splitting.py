"""Hamiltonian Monte Carlo for a costly density that has a cheap surrogate (Neal, 2011, section 5.1).

A trajectory *glides* in many small steps under the surrogate, and between glides it gets a *kick*
from the difference between the two gradients. That keeps volume and is reversible, so accepting by
the exact density gives exact draws. A worse surrogate only needs more kicks.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import batched
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.density import specialised
from bayes_mlfi.sampling.settings import Sampling

type Array = np.ndarray

_LENGTH = 2.0  # of a trajectory on average, where a standard normal comes round in 2 pi
_MOST_KICKS = 64
_WARM_UP = 100
_ACCEPT, _GLIDE_ACCEPT = 0.8, 0.95
_DIVERGENT = 1000.0  # a rise in energy
_TOGETHER = 20  # draws of each chain between looks at the progress, and at Ctrl-C
_surrogate: Any = None  # `specialised` fills it in


def split_hmc(
    exact: Callable[[Array], tuple[float, Array]],
    surrogate: Callable,
    data: Any,
    pilot: Array,
    sampling: Sampling,
) -> tuple[Array, xr.Dataset]:
    """The points drawn, (chain, draw, coordinate), and the sampler's statistics.

    `surrogate` is a kernel ``(point, data) -> (log density, gradient)``, and `pilot` its own draws,
    which give each chain its start and its mass matrix.
    """
    glide, tune = _glider(surrogate), min(sampling.tune, _WARM_UP)

    def begin(number: int) -> _Chain:
        rng = np.random.default_rng([sampling.seed, 2, number])
        return _Chain(
            exact,
            lambda *state: glide(*state, data),
            pilot[number],
            rng,
            sampling.target_accept or _ACCEPT,
        )

    def go_on(task: tuple[_Chain, tuple[int, ...]]) -> list[tuple[Array, dict[str, float]]]:
        return [task[0].draw(adapt=0.6 / (i + 4) ** 0.5 * (i < tune)) for i in task[1]]

    found: list[list] = [[] for _ in pilot]
    with stage("Sampling the exact posterior", tune + sampling.draws) as bar:
        chains = list(in_threads(begin, range(len(pilot))))
        for some in batched(range(tune + sampling.draws), _TOGETHER):
            for own, more in zip(
                found, in_threads(go_on, [(chain, some) for chain in chains]), strict=True
            ):
                own += more
            bar.advance(len(some))
    points = np.array([[point for point, _ in own[tune:]] for own in found])
    stats = {
        name: (("chain", "draw"), [[one[name] for _, one in own[tune:]] for own in found])
        for name in found[0][0][1]
    }
    return points, xr.Dataset(
        stats, {"chain": np.arange(len(pilot)), "draw": np.arange(sampling.draws)}
    )


class _Chain:
    """It moves in white coordinates: a step of `white` is ``white @ root`` in the point."""

    def __init__(
        self,
        exact: Callable,
        glide: Callable,
        pilot: Array,
        rng: np.random.Generator,
        accept: float,
    ) -> None:
        self._exact, self._glide, self._rng, self._accept = exact, glide, rng, accept
        size = pilot.shape[1]
        slopes = np.array(
            [glide(point, np.zeros(size), np.eye(size), 0.0, 0)[3] for point in pilot]
        )
        self._root = _root(pilot, slopes)
        self._small = self._glide_step(pilot[:: max(len(pilot) // 60, 1)])
        self._large = _LENGTH / 2
        # The surrogate's tails may hold points that the exact density all but rules out.
        tried = {i: exact(pilot[i]) for i in range(0, len(pilot), -(-len(pilot) // 3))}
        best = max(tried, key=lambda i: tried[i][0])
        self._point, (self._value, gradient) = pilot[best], tried[best]
        self._kick = self._root @ (gradient - slopes[best])

    def draw(self, adapt: float) -> tuple[Array, dict[str, Any]]:
        """The next point and its statistics. The time between kicks is tuned at the rate `adapt`."""
        rng, point, kick = self._rng, self._point, self._kick
        # Varied, so that no chain resonates, and so that now and then one leaves a steep place.
        length, finer = _LENGTH * rng.uniform(0.5, 1.5), rng.choice([1, 4], p=[0.95, 0.05])
        kicks = min(max(int(finer * length / self._large + rng.random()), 1), _MOST_KICKS)
        step, momentum = length / kicks, rng.standard_normal(len(point))
        steps = math.ceil(finer * step / self._small)
        before, taken = momentum @ momentum / 2 - self._value, 0
        while taken < kicks:
            point, momentum, value, slope = self._glide(
                point, momentum + step / 2 * kick, self._root, step / steps, steps
            )
            taken += 1
            if not math.isfinite(value):
                break
            value, gradient = self._exact(point)
            kick = self._root @ (gradient - slope)
            momentum = momentum + step / 2 * kick
            if not momentum @ momentum / 2 - value - before < _DIVERGENT:
                break
        rise = momentum @ momentum / 2 - value - before if math.isfinite(value) else math.inf
        chance = math.exp(-max(rise, 0)) if rise < _DIVERGENT else 0.0
        if accepted := rng.random() < chance:
            self._point, self._value, self._kick = point, value, kick
        self._large = min(
            max(self._large * math.exp(adapt * (chance - self._accept)), _LENGTH / _MOST_KICKS),
            _LENGTH,
        )
        return self._point, {
            "diverging": not rise < _DIVERGENT,
            "energy": before + rise if accepted else before,
            "n_steps": taken,
            "step_size": step,
            "acceptance_rate": chance,
            "lp": self._value,
        }

    def _glide_step(self, starts: Array) -> float:
        """The longest of some steps at which the surrogate's own energy is well kept."""
        for step in 0.4 * 0.75 ** np.arange(16):
            rises = []
            for point in starts:
                momentum = self._rng.standard_normal(len(point))
                before = (
                    momentum @ momentum / 2 - self._glide(point, momentum, self._root, 0.0, 0)[2]
                )
                _, momentum, value, _ = self._glide(
                    point, momentum, self._root, step, math.ceil(_LENGTH / step)
                )
                rises.append(
                    momentum @ momentum / 2 - value - before if math.isfinite(value) else math.inf
                )
            if np.exp(-np.maximum(rises, 0)).mean() >= _GLIDE_ACCEPT:
                break
        return 0.7 * step  # steps are cheap, and the exact posterior may be steeper


def _root(points: Array, slopes: Array) -> Array:
    """Of the covariance halfway between that of the draws and the inverse of that of their gradients."""

    def power(matrix: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T

    def covariance(rows: Array) -> Array:
        found = np.atleast_2d(np.cov(rows.T))
        return found + np.diag(np.diag(found) + 1e-12) * 0.01 * len(found) / len(rows)

    half = power(covariance(slopes), 0.5)
    inverse = np.linalg.inv(half)
    return power(inverse @ power(half @ covariance(points) @ half, 0.5) @ inverse, 0.5)


@cache
def _glider(surrogate: Callable) -> Callable:
    return specialised(_glide, _surrogate=surrogate)


def _glide(start: Array, push: Array, root: Array, step: float, steps: int, data: Any) -> tuple:
    """Leapfrog steps. Gives the point, the momentum, and the surrogate's value and gradient there."""
    point, momentum = start.copy(), push.copy()
    for n in range(steps + 1):
        value, gradient = _surrogate(point, data)
        share = step * ((n > 0) + (n < steps)) / 2
        if not math.isfinite(value):
            break
        for i in range(len(point)):
            force = 0.0
            for j in range(len(point)):
                force += root[i, j] * gradient[j]
            momentum[i] += share * force
        for i in range(len(point) if n < steps else 0):
            for j in range(len(point)):
                point[j] += step * momentum[i] * root[i, j]
    return point, momentum, value, gradient
