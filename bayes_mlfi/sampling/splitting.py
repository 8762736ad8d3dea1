"""Hamiltonian Monte Carlo for a costly density that has a cheap surrogate (Neal, 2011, section 5.1).

A trajectory *glides* in many small steps under the surrogate, and between glides it gets a *kick*
from the difference between the two gradients. That keeps volume and is reversible, so accepting by
the exact density gives exact draws. A worse surrogate only needs more kicks.

In the tails the surrogate can be much worse than elsewhere. So a trajectory that fails outright is
tried again with more kicks, by delayed rejection (Modi, Barnett and Carpenter, 2024).

Where even a kick costs too much, a middle density takes the exact one's place, and each move that it
accepts must pass a second test by the exact value: delayed acceptance (Christen and Fox, 2005).
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_mlfi.compiled.density import specialised
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.threads import in_threads

type Array = np.ndarray

_LENGTH = 2.3  # of a trajectory on average, where a standard normal comes round in 2 pi
_MOST_KICKS = 64
_WARM_UP, _WINDOW = 140, 40  # draws. The mass matrix is revised after each whole window
_TRUST = 15  # the draws that the old mass matrix counts for
_FAILED, _FINER = 0.05, 4  # below this chance, try again with so many times the kicks
_ACCEPT, _GLIDE_ACCEPT = 0.82, 0.95
_DIVERGENT = 1000.0  # a rise in energy
_TOGETHER = 20  # draws of each chain between looks at the progress, and at Ctrl-C
_surrogate: Any = None  # `specialised` fills it in


def split_hmc(
    exact: Callable[[Array], tuple[float, Array]],
    surrogate: Callable,
    data: Any,
    pilot: Array,
    sampling: Sampling,
    title: str = "Sampling",
    remainder: Callable[[Array], float] | None = None,
) -> tuple[Array, xr.Dataset]:
    """The points drawn, (chain, draw, coordinate), and the sampler's statistics.

    `surrogate` is a kernel ``(point, data) -> (log density, gradient)``, and `pilot` its own draws,
    which give each chain its start and its mass matrix. A `remainder` is what `exact` still lacks
    of the log density, and needs no gradient. Then ``passed`` is 1 or 0 for each move that it tested.
    """
    glide, tune = _glider(surrogate), sampling.warmed_in(_WARM_UP).tune

    def begin(number: int) -> _Chain:
        rng = np.random.default_rng([sampling.seed, 2, number])
        return _Chain(
            exact,
            lambda *state: glide(*state, data),
            pilot[number],
            rng,
            sampling.target_accept or _ACCEPT,
            remainder or (lambda _: 0.0),
        )

    def go_on(task: tuple[_Chain, tuple[int, ...]]) -> list[tuple[Array, dict[str, float]]]:
        return [task[0].warm_up(i) if i < tune else task[0].draw() for i in task[1]]

    found: list[list] = [[] for _ in pilot]
    with stage(title, tune + sampling.draws) as bar:
        chains = list(in_threads(begin, range(len(pilot))))
        for some in batched(range(tune + sampling.draws), _TOGETHER):
            for own, more in zip(
                found, in_threads(go_on, [(chain, some) for chain in chains]), strict=True
            ):
                own += more
            if some[-1] < tune:  # one chain may be warming up in a hard place
                usual = np.median([chain.large for chain in chains])
                for chain in chains:
                    chain.large = usual
            bar.advance(len(some))
    points = np.array([[point for point, _ in own[tune:]] for own in found])
    stats = {
        name: (("chain", "draw"), [[one[name] for _, one in own[tune:]] for own in found])
        for name in found[0][0][1]
        if remainder or name != "passed"
    }
    return points, xr.Dataset(
        stats, {"chain": np.arange(len(pilot)), "draw": np.arange(sampling.draws)}
    )


class _State(NamedTuple):
    point: Array
    value: float
    gradient: Array
    residual: Array  # the gradient less the surrogate's


class _Chain:
    """It moves in white coordinates: a step of `white` is ``white @ root`` in the point."""

    def __init__(
        self,
        exact: Callable,
        glide: Callable,
        pilot: Array,
        rng: np.random.Generator,
        accept: float,
        remainder: Callable[[Array], float],
    ) -> None:
        self._exact, self._glide, self._rng, self._accept = exact, glide, rng, accept
        size = pilot.shape[1]
        slopes = np.array(
            [glide(point, np.zeros(size), np.eye(size), 0.0, 0)[3] for point in pilot]
        )
        self._starts, self.large = pilot[:: max(len(pilot) // 40, 1)], _LENGTH / 2
        self._root = _root(_covariance(pilot), _covariance(slopes))
        self._small, self._spent = self._glide_step(), 0
        # The surrogate's tails may hold points that the exact density all but rules out.
        tried = [self._at(pilot[i], slopes[i]) for i in range(0, len(pilot), -(-len(pilot) // 3))]
        self._state = max(tried, key=lambda state: state.value)
        self._remainder, self._rest = remainder, remainder(self._state.point)
        self._window: list[_State] = []

    def warm_up(self, number: int) -> tuple[Array, dict[str, Any]]:
        """`draw`, and then tune the time between kicks and the mass matrix."""
        point, stats = self.draw()
        large = self.large * math.exp(
            (stats["acceptance_rate"] - self._accept) / (number + 9) ** 0.5
        )
        self.large = min(max(large, _LENGTH / _MOST_KICKS), _LENGTH)
        self._window.append(self._state)
        if len(self._window) == _WINDOW:
            white = np.linalg.solve(self._root.T, np.array([one.point for one in self._window]).T)
            slopes = self._root @ np.array([one.gradient for one in self._window]).T
            both = (np.cov(one) * _WINDOW + np.eye(len(point)) * _TRUST for one in (white, slopes))
            self._root, self._window = _root(*both) @ self._root, []
            self._small = self._glide_step()
        return point, stats

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """The next point, and its statistics."""
        rng, start, self._spent = self._rng, self._state, 0
        # Varied, so that no chain resonates, and so that now and then one leaves the steepest place.
        length, finer = _LENGTH * rng.uniform(0.5, 1.5), _FINER if rng.random() < 0.03 else 1
        kicks = finer * max(int(length / self.large + rng.random()), 1)
        coarse, push = (length, kicks, finer), rng.standard_normal(len(start.point))
        end, momentum, rise = self._trajectory(start, push, *coarse)
        chance = first = _chance(rise)
        accepted = rng.random() < first
        if not accepted and first < _FAILED:
            end, momentum, rise = self._trajectory(
                start, push, length, kicks * _FINER, finer * _FINER
            )
            chance = _chance(rise)
            if chance:  # the way back must also have been a second try
                back = _chance(self._trajectory(end, -momentum, *coarse)[2])
                chance = (
                    _chance(rise - math.log((1 - back) / (1 - first))) if back < _FAILED else 0.0
                )
            accepted = rng.random() < chance
        energy, passed = push @ push / 2 - start.value, math.nan
        if accepted:
            rest = self._remainder(end.point)
            passed = accepted = rest >= self._rest or rng.random() < _chance(self._rest - rest)
        if accepted:
            self._state, self._rest = end, rest
        return self._state.point, {
            "diverging": not rise < _DIVERGENT,
            "energy": energy + (rise if accepted else 0.0) - self._rest,
            "passed": float(passed),
            "n_steps": self._spent,
            "step_size": length / kicks,
            "acceptance_rate": first,
            "lp": self._state.value + self._rest,
        }

    def _trajectory(
        self, start: _State, push: Array, length: float, kicks: int, finer: int
    ) -> tuple[_State, Array, float]:
        """Where it ends, the momentum there, and the rise in energy, which is infinite if it diverged."""
        state, momentum, step = start, push, length / kicks
        steps = math.ceil(finer * step / self._small)
        lowest = highest = 0.0
        for _ in range(kicks):
            momentum = momentum + step / 2 * (self._root @ state.residual)
            point, momentum, value, slope = self._glide(
                state.point, momentum, self._root, step / steps, steps
            )
            if not math.isfinite(value):
                return start, push, math.inf
            state = self._at(point, slope)
            with np.errstate(all="ignore"):
                momentum = momentum + step / 2 * (self._root @ state.residual)
                rise = (momentum @ momentum - push @ push) / 2 + start.value - state.value
            lowest, highest = min(rise, lowest), max(rise, highest)
            if not highest - lowest < _DIVERGENT:  # which holds alike on the way back
                return start, push, math.inf
        return state, momentum, rise

    def _at(self, point: Array, slope: Array) -> _State:
        value, gradient = self._exact(point)
        self._spent += 1
        return _State(point, value, gradient, gradient - slope)

    def _glide_step(self) -> float:
        """The longest of some steps at which the surrogate's own energy is well kept."""
        for step in 0.4 * 0.75 ** np.arange(16):
            rises = []
            for point in self._starts:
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


def _chance(rise: float) -> float:
    return math.exp(-max(rise, 0))


def _covariance(rows: Array) -> Array:
    found = np.atleast_2d(np.cov(rows.T))
    return found + np.diag(np.diag(found) + 1e-12) * 0.01 * len(found) / len(rows)


def _root(of_points: Array, of_slopes: Array) -> Array:
    """Of the covariance halfway between that of the draws and the inverse of that of their gradients."""

    def square_root(matrix: Array) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 1e-14 * values[-1])) @ vectors.T

    half = square_root(of_slopes)
    inverse = np.linalg.inv(half)
    return np.ascontiguousarray(
        square_root(inverse @ square_root(half @ of_points @ half) @ inverse)
    )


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
