"""The factors' coordinates for the sampler. They change its speed, and not the posterior.

*Drift.* A factor's mean trades off against each intercept, and its slope against each trend. So the
likelihood sees only the *detrended* path, and the intercept's and trend's coordinates absorb the rest.

*Steps.* Large data fix a detrended path's shape and never its size, which makes a thin cone. Sampling
the steps at a root of their true size keeps chains away from its tip.

*Loadings.* Doubling the loadings and halving a factor changes no rate, which makes a curved ridge;
and a small scale squeezes the loadings into a funnel. So each transition's loadings are sampled in
units of their posterior sd given the paths and the scale, as a regression on the paths would put it.

*Anchors.* Several factors can be rotated into each other. The sampler takes the one rotation in which
an anchor transition loads on the first factor alone, a second on the first two, and so on. With
Bartlett's Jacobian that favours no transition, and `symmetries.aligned` undoes it.
"""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_mlfi.multistate.factor.process import Factor
from bayes_mlfi.multistate.symmetries import leading_signs
from bayes_mlfi.sampling.transforms import Hinted, given, inverse_softplus

_FLOOR = 0.05  # added to the coordinates' mean square, so that the steps are smooth at zero


@dataclass(frozen=True)
class FactorCoordinates:
    """What the data say of the factors, from which their transforms are made.

    `information` (transition,) is the precision that the data give a log rate. `signal`
    (transition, period) is roughly each level's excess over a fit with no factor, in standard errors.
    """

    factor: Factor
    information: np.ndarray
    signal: np.ndarray

    @cached_property
    def drift(self) -> np.ndarray:
        """The weights (period, 2) that give a path's mean and its slope."""
        shares, elapsed = self.factor.shares, self.factor.elapsed
        return np.column_stack([shares, shares * elapsed / max(shares @ elapsed**2, 1e-9)])

    def of_steps(self) -> tuple[Any, ...]:
        """The transform of the steps (factor, period), its start and its hints."""
        sizes, rotation = self._components
        start = self._leading[1] @ rotation.T * (sizes > 0)
        start *= np.sqrt(np.count_nonzero(sizes) / np.maximum((start**2).sum(1), 1e-12))[:, None]
        seen = sizes > 0
        hints = rotation, 1.0 * seen, seen / max(int(seen.sum()), 1)
        return _Squeezed(), given(start.ravel()), *map(given, hints)

    def of_scores(self, steps: Any, sd: Any) -> tuple[Any, ...]:
        """The same for the loadings over their `sd`, (transition, factor)."""
        sizes, rotation = self._components
        detrended = steps @ given(rotation.T * sizes)
        precision = sd**2 * given(self.information)
        place = np.flatnonzero(self._free)
        start = given(np.clip(self._leading[0], -10, 10).ravel()[place])
        if self.factor.count == 1:
            return _Scaled(), start, precision, detrended
        # The rotations that the anchors leave out have the volume of these spheres together.
        spheres = range(2, self.factor.count + 1)
        volume = [np.log(2) + k / 2 * np.log(np.pi) - lgamma(k / 2) for k in spheres]
        size, count = self._free.size, self.factor.count
        transition, factor = np.divmod(np.arange(size), count)
        rows = given(np.eye(count)[factor]) @ detrended
        weights = precision[given(transition)][:, None] * given(
            1.0 * np.equal.outer(transition, transition)
        )
        hints = map(given, (np.eye(size)[place], self._power, 1.0 * self._free.ravel(), volume))
        return _Standardised(), start, given(np.eye(size)) + weights * (rows @ rows.T), *hints

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of coordinates of the steps and of the loadings."""
        return self.factor.count * len(self.factor.shares), int(self._free.sum())

    def anchored(self, loadings: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws (draw, ..., factor) in the rotation that the coordinates take."""
        if not self._anchors:
            return loadings, paths
        turn, triangle = np.linalg.qr(loadings[:, self._anchors].swapaxes(1, 2), "complete")
        turn[..., :-1] *= np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
        turn[..., -1] *= leading_signs((loadings @ turn)[..., -1] * np.sqrt(self.information))
        return loadings @ turn, paths @ turn

    @property
    def mirror(self) -> np.ndarray:
        """Over the steps' coordinates and then the loadings': -1 for the last factor's, and else 1."""
        signs = np.r_[np.ones(self.factor.count - 1), -1.0]
        return np.r_[signs.repeat(len(self.factor.shares)), (signs * self._free)[self._free]]

    @cached_property
    def _components(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of each component's detrended path, and the rotation (component, step).

        In this rotation of the steps, the prior and the likelihood are both close to diagonal.
        """
        _, sizes, rotation = np.linalg.svd(self._detrended_walk)
        rotation *= np.where(rotation[:, :1] < 0, -1, 1)
        return np.where(sizes > 1e-6, sizes, 0.0), rotation

    @cached_property
    def _detrended_walk(self) -> np.ndarray:
        """What each step adds to the detrended path, weighted by exposure: (period, step)."""
        shares, elapsed = self.factor.shares, self.factor.elapsed
        walk = np.tril(np.ones((len(shares),) * 2))
        mean, slope = self.drift.T @ walk
        return np.sqrt(shares)[:, None] * (walk - mean - np.outer(elapsed, slope))

    @cached_property
    def _leading(self) -> tuple[np.ndarray, np.ndarray]:
        """The signal's leading components, as loadings (transition, factor) and steps (factor, step)."""
        left, sizes, right = np.linalg.svd(self.signal, full_matrices=False)
        count = self.factor.count
        return (left * sizes)[:, :count], right[:count] @ self._detrended_walk

    @cached_property
    def _anchors(self) -> list[int]:
        """The clearest transition, then the clearest in what that one leaves, and so on."""
        anchors: list[int] = []
        rest = self._leading[0]
        for _ in range(self.factor.count - 1):
            lengths = (rest**2).sum(axis=1)
            lengths[anchors] = -1
            anchors.append(s := int(lengths.argmax()))
            rest = rest - np.outer(rest @ rest[s], rest[s]) / max(lengths[s], 1e-300)
        return anchors

    @cached_property
    def _power(self) -> np.ndarray:
        """The power of each loading (transition, factor) in the Jacobian of the rotation."""
        power = np.zeros((len(self.information), self.factor.count))
        for k, s in enumerate(self._anchors):
            power[s, k] = self.factor.count - 1 - k
        return power

    @cached_property
    def _free(self) -> np.ndarray:
        """Whether each loading (transition, factor) has a coordinate. After an anchor they are zero."""
        return (self._power.cumsum(axis=1) - self._power) == 0


class FaintFactors(FactorCoordinates):
    """Coordinates for data that see only some sums of the levels, and faintly, as a nation's totals do.

    The steps are sampled as they are, and the loadings along the axes of what the data say of them.
    Here `information` is a matrix over the levels, once the parameters have taken their share.
    """

    @property
    def sizes(self) -> tuple[int, int]:
        return self.factor.count * self.signal.shape[1], self.factor.count * len(self.signal)

    def of_steps(self) -> tuple[Any, ...]:
        shape = self.factor.count, self.signal.shape[1]
        return _Along(), *map(given, (np.eye(*shape).ravel(), np.eye(shape[0]), np.ones(shape)))

    def of_scores(self, steps: Any, sd: Any) -> tuple[Any, ...]:
        (transitions, periods), usual = self.signal.shape, self.factor.loading_sd
        to_levels = np.kron(np.diag(usual), np.tri(periods))
        of_steps = (to_levels.T @ self.information @ to_levels).reshape((transitions, periods) * 2)
        axes = np.linalg.eigh(np.einsum("stut->su", of_steps))[1]
        along = np.einsum("sa,stuv,ua->tav", axes, of_steps, axes).reshape(periods, -1)
        products = (steps @ given(along)).reshape((steps.shape[0], -1, steps.shape[1]))
        precision = (products * steps[:, None]).sum(axis=2).T * ((sd / given(usual)) ** 2)[:, None]
        return _Along(), given(np.zeros(self.sizes[1])), given(axes), 1 / pt.sqrt(1 + precision)


class _Along(Hinted):
    """``axes @ (scale * coordinates)``, for a table of coordinates and orthonormal axes."""

    name = "along"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        axes, scale = hints
        return (axes.T @ value / scale).ravel()

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        axes, scale = hints
        return axes @ (scale * coordinates.reshape(scale.shape)), pt.log(scale).sum()


class _Squeezed(Hinted):
    """The steps' components that the data see are coordinates times their root mean square."""

    name = "squeezed"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        rotation, seen, weights = hints
        components = value @ rotation.T
        square = (pt.sqrt(_FLOOR**2 + 4 * (components**2 * weights).sum(axis=1)) - _FLOOR) / 2
        return (components / (1 + seen * (pt.sqrt(_FLOOR + square)[:, None] - 1))).ravel()

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        rotation, seen, weights = hints
        rows = coordinates.reshape((-1, rotation.shape[0]))
        square = (rows**2 * weights).sum(axis=1)
        components = rows * (1 + seen * (pt.sqrt(_FLOOR + square)[:, None] - 1))
        jacobian = seen.sum() * pt.log(_FLOOR + square) / 2 + pt.log1p(square / (_FLOOR + square))
        return components @ rotation, jacobian.sum()


class _Standardised(Hinted):
    """Each transition's scores times the Cholesky root of their precision given the paths.

    The scores are laid flat, so that the precision is one block-diagonal matrix. PyTensor cannot
    compile the gradient of a stack of Cholesky roots.
    """

    name = "standardised"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        precision, select, power, _, _ = hints
        flat = pt.linalg.cholesky(precision, lower=False) @ value.ravel()
        return select @ pt.where(power.ravel() > 0, inverse_softplus(flat), flat)

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        precision, select, table, free, volume = hints
        root, flat = pt.linalg.cholesky(precision, lower=False), coordinates @ select
        positive, power = pt.softplus(flat), table.ravel()
        scores = pt.linalg.solve_triangular(root, pt.where(power > 0, positive, flat), b_ndim=1)
        of_anchors = (power > 0) * (power * pt.log(positive) - pt.softplus(-flat))
        of_root = (free + power) * pt.log((root * pt.eye(power.size)).sum(axis=1))
        return scores.reshape(table.shape), volume.sum() + (of_anchors - of_root).sum()


class _Scaled(Hinted):
    """`_Standardised` for one factor, where each root is a number and there are no anchors."""

    name = "standardised"

    def to_coordinates(self, value: Any, *hints: Any) -> Any:
        return value[:, 0] * self._root(*hints)

    def from_coordinates(self, coordinates: Any, *hints: Any) -> tuple[Any, Any]:
        root = self._root(*hints)
        return (coordinates / root)[:, None], -pt.log(root).sum()

    def _root(self, precision: Any, detrended: Any) -> Any:
        return pt.sqrt(1 + precision * (detrended**2).sum())
