"""Hamiltonian Monte Carlo for a costly density that has a cheap surrogate (Neal, 2011, section 5.1).

The Hamiltonian is split in two. A trajectory takes a few *outer* steps, each of which updates the
momentum by the exact gradient less the surrogate's. Within each, many cheap *inner* leapfrog steps
follow the surrogate alone. That keeps volume and is reversible, so accepting by the exact density
gives exact draws. A worse surrogate only needs more outer steps.

In the tails the surrogate can be much worse than elsewhere. So a trajectory that fails outright is
tried again with shorter steps, by delayed rejection (Modi, Barnett and Carpenter, 2024).

Where even a few exact gradients cost too much, a closer approximation takes the exact density's
place, and each move that it accepts must pass a second test by the exact value. That is delayed
acceptance (Christen and Fox, 2005).
"""

import math
from collections.abc import Callable
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_mlfi.compiled.density import Density, evaluate
from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.progress import stage
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.threads import in_threads

type Array = np.ndarray

_LENGTH = 2.3  # of a trajectory on average, where a standard normal comes round in 2 pi
_MOST_OUTER_STEPS = 64
_WARM_UP, _WINDOW = 140, 40  # draws. The mass matrix is revised after each whole window
_TRUST = 15  # the draws that the old mass matrix counts for
_FAILED, _FINER = 0.05, 4  # below this chance, try again with so many times the steps
_ACCEPT, _INNER_ACCEPT = 0.82, 0.95
_DIVERGENT = 1000.0  # a rise in energy
_TOGETHER = 20  # draws of each chain between looks at the progress, and at Ctrl-C


def steered_hmc(
    exact: Callable[[Array], tuple[float, Array]],
    surrogate: Density,
    pilot: Array,
    sampling: Sampling,
    title: str = "Sampling",
    remainder: Callable[[Array], float] | None = None,
) -> tuple[Array, xr.Dataset]:
    """Sample `exact`. Gives the points (chain, draw, coordinate) and the sampler's statistics.

    The `pilot` is draws of the `surrogate`,
    which give each chain its start and its mass matrix. A `remainder` is what `exact` still lacks
    of the log density, and needs no gradient. Then ``passed`` is 1 or 0 for each move that it tested.
    """
    tune = sampling.warmed_in(_WARM_UP).tune

    def begin(number: int) -> _Chain:
        rng = np.random.default_rng([sampling.seed, 2, number])
        return _Chain(
            exact,
            lambda *state: _leapfrog(*state, surrogate.handle),
            pilot[number],
            rng,
            sampling.target_accept or _ACCEPT,
            remainder or (lambda _: 0.0),
        )

    def advance(task: tuple[_Chain, tuple[int, ...]]) -> list[tuple[Array, dict[str, float]]]:
        chain, numbers = task
        return [chain.warm_up(i) if i < tune else chain.draw() for i in numbers]

    found: list[list] = [[] for _ in pilot]
    with stage(title, tune + sampling.draws) as bar:
        chains = list(in_threads(begin, range(len(pilot))))
        for some in batched(range(tune + sampling.draws), _TOGETHER):
            for so_far, more in zip(
                found, in_threads(advance, [(chain, some) for chain in chains]), strict=True
            ):
                so_far += more
            if some[-1] < tune:  # one chain may be warming up in a hard place
                usual = np.median([chain.outer_step for chain in chains])
                for chain in chains:
                    chain.outer_step = usual
            bar.advance(len(some))
    points = np.array([[point for point, _ in chain[tune:]] for chain in found])
    stats = {
        name: (("chain", "draw"), [[one[name] for _, one in chain[tune:]] for chain in found])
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
    """One Markov chain. Its mass matrix is held as `_root`: momentum m moves the point by ``m @ root``."""

    def __init__(
        self,
        exact: Callable,
        leapfrog: Callable,
        pilot: Array,
        rng: np.random.Generator,
        accept: float,
        remainder: Callable[[Array], float],
    ) -> None:
        self._exact, self._leapfrog, self._rng, self._accept = exact, leapfrog, rng, accept
        size = pilot.shape[1]
        slopes = np.array(
            [leapfrog(point, np.zeros(size), np.eye(size), 0.0, 0)[3] for point in pilot]
        )
        self._starts, self.outer_step = pilot[:: max(len(pilot) // 40, 1)], _LENGTH / 2
        self._root = mass_root(covariance_of(pilot), covariance_of(slopes))
        self._inner_step, self._gradients = self._tuned_inner_step(), 0
        # The surrogate's tails may hold points that the exact density all but rules out.
        tried = [self._at(pilot[i], slopes[i]) for i in range(0, len(pilot), -(-len(pilot) // 3))]
        self._state = max(tried, key=lambda state: state.value)
        self._remainder, self._last_remainder = remainder, remainder(self._state.point)
        self._window: list[_State] = []

    def warm_up(self, number: int) -> tuple[Array, dict[str, Any]]:
        """Make one draw, and then tune the outer step and the mass matrix."""
        point, stats = self.draw()
        tuned = self.outer_step * math.exp(
            (stats["acceptance_rate"] - self._accept) / (number + 9) ** 0.5
        )
        self.outer_step = min(max(tuned, _LENGTH / _MOST_OUTER_STEPS), _LENGTH)
        self._window.append(self._state)
        if len(self._window) == _WINDOW:
            white = np.linalg.solve(self._root.T, np.array([one.point for one in self._window]).T)
            slopes = self._root @ np.array([one.gradient for one in self._window]).T
            both = (np.cov(one) * _WINDOW + np.eye(len(point)) * _TRUST for one in (white, slopes))
            self._root, self._window = mass_root(*both) @ self._root, []
            self._inner_step = self._tuned_inner_step()
        return point, stats

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """The next point, and its statistics."""
        rng, start, self._gradients = self._rng, self._state, 0
        # Varied, so that no chain resonates, and so that now and then one leaves the steepest place.
        length, finer = _LENGTH * rng.uniform(0.5, 1.5), _FINER if rng.random() < 0.03 else 1
        outer_steps = finer * max(int(length / self.outer_step + rng.random()), 1)
        coarse, initial = (length, outer_steps, finer), rng.standard_normal(len(start.point))
        end, momentum, rise = self._trajectory(start, initial, *coarse)
        chance = first = _chance(rise)
        accepted = rng.random() < first
        if not accepted and first < _FAILED:
            end, momentum, rise = self._trajectory(
                start, initial, length, outer_steps * _FINER, finer * _FINER
            )
            chance = _chance(rise)
            if chance:  # the way back must also have been a second try
                back = _chance(self._trajectory(end, -momentum, *coarse)[2])
                chance = (
                    _chance(rise - math.log((1 - back) / (1 - first))) if back < _FAILED else 0.0
                )
            accepted = rng.random() < chance
        energy, passed = initial @ initial / 2 - start.value, math.nan
        if accepted:
            remainder = self._remainder(end.point)
            fall = self._last_remainder - remainder
            passed = accepted = fall <= 0 or rng.random() < _chance(fall)
        if accepted:
            self._state, self._last_remainder = end, remainder
        return self._state.point, {
            "diverging": not rise < _DIVERGENT,
            "energy": energy + (rise if accepted else 0.0) - self._last_remainder,
            "passed": float(passed),
            "n_steps": self._gradients,
            "step_size": length / outer_steps,
            "acceptance_rate": first,
            "lp": self._state.value + self._last_remainder,
        }

    def _trajectory(
        self, start: _State, initial: Array, length: float, outer_steps: int, finer: int
    ) -> tuple[_State, Array, float]:
        """Integrate one trajectory. Gives its end, momentum and rise in energy, infinite if it diverged."""
        state, momentum, step = start, initial, length / outer_steps
        steps = math.ceil(finer * step / self._inner_step)
        lowest = highest = 0.0
        for _ in range(outer_steps):
            momentum = momentum + step / 2 * (self._root @ state.residual)
            point, momentum, value, slope = self._leapfrog(
                state.point, momentum, self._root, step / steps, steps
            )
            if not math.isfinite(value):
                return start, initial, math.inf
            state = self._at(point, slope)
            with np.errstate(all="ignore"):
                momentum = momentum + step / 2 * (self._root @ state.residual)
                rise = (momentum @ momentum - initial @ initial) / 2 + start.value - state.value
            lowest, highest = min(rise, lowest), max(rise, highest)
            if not highest - lowest < _DIVERGENT:  # which holds alike on the way back
                return start, initial, math.inf
        return state, momentum, rise

    def _at(self, point: Array, slope: Array) -> _State:
        value, gradient = self._exact(point)
        self._gradients += 1
        return _State(point, value, gradient, gradient - slope)

    def _tuned_inner_step(self) -> float:
        """The longest inner step, on a grid, that keeps the surrogate's energy well."""
        for step in 0.4 * 0.75 ** np.arange(16):
            rises = []
            for point in self._starts:
                momentum = self._rng.standard_normal(len(point))
                before = (
                    momentum @ momentum / 2 - self._leapfrog(point, momentum, self._root, 0.0, 0)[2]
                )
                _, momentum, value, _ = self._leapfrog(
                    point, momentum, self._root, step, math.ceil(_LENGTH / step)
                )
                rises.append(
                    momentum @ momentum / 2 - value - before if math.isfinite(value) else math.inf
                )
            if np.exp(-np.maximum(rises, 0)).mean() >= _INNER_ACCEPT:
                break
        return 0.7 * step  # steps are cheap, and the exact posterior may be steeper


def _chance(rise: float) -> float:
    """The Metropolis chance of accepting this rise in energy."""
    return math.exp(-max(rise, 0))


def covariance_of(rows: Array) -> Array:
    """The sample covariance, shrunk a little towards its diagonal."""
    found = np.atleast_2d(np.cov(rows.T))
    return found + np.diag(np.diag(found) + 1e-12) * 0.01 * len(found) / len(rows)


def mass_root(of_points: Array, of_slopes: Array) -> Array:
    """The root of the inverse mass matrix.

    That is the geometric mean of the draws' covariance and the inverse of their gradients'.
    """

    def square_root(matrix: Array) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 1e-14 * values[-1])) @ vectors.T

    half = square_root(of_slopes)
    inverse = np.linalg.inv(half)
    return np.ascontiguousarray(
        square_root(inverse @ square_root(half @ of_points @ half) @ inverse)
    )


@kernel
def _leapfrog(
    start: Array, initial: Array, root: Array, step: float, steps: int, handle: Array
) -> tuple:
    """Leapfrog steps. Gives the point, the momentum, and the surrogate's value and gradient there."""
    point, momentum = start.copy(), initial.copy()
    for n in range(steps + 1):
        value, gradient = evaluate(handle, point, len(point))
        share = step if 0 < n < steps else step / 2  # the ends are half steps
        if not math.isfinite(value):
            break
        for i in range(len(point)):
            force = 0.0
            for j in range(len(point)):
                force += root[i, j] * gradient[j]
            momentum[i] += share * force
        if n == steps:
            break
        for i in range(len(point)):
            for j in range(len(point)):
                point[j] += step * momentum[i] * root[i, j]
    return point, momentum, value, gradient
