"""The factors' coordinates for the sampler. They change its speed, and not the posterior.

*Shear.* A factor's mean trades off against each intercept, and its slope against each trend. So the
likelihood sees only its *wiggle*, what is left without them, and the sampled intercept and trend
absorb its *drift*. Their priors are shifted to match.

*Stretch.* Doubling the loadings and halving a factor changes no rate, which makes a curved ridge;
and a small scale squeezes the loadings into a funnel. So each transition's loadings are sampled in
units of their posterior sd given the paths and the scale, as a regression on the wiggles would put it.

*Squeeze.* Large data fix a wiggle's shape and never its size, which makes a thin cone. Sampling the
steps at a root of their true size keeps chains away from its tip.

*Anchors.* Several factors can be rotated into each other. The sampler takes the one rotation in which
an anchor transition loads on the first factor alone, a second on the first two, and so on. With
Bartlett's Jacobian that favours no transition, and `symmetries.aligned` undoes it.
"""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np

from bayes_mlfi.multistate.factor.kernels import FactorArrays, fill_each
from bayes_mlfi.multistate.factor.process import SCALE, Factor, named, stacked
from bayes_mlfi.multistate.symmetries import leading_signs
from bayes_mlfi.posterior.draws import Draws

_SQUEEZE = 0.5  # steps are coordinates times their mean square to this power


@dataclass(frozen=True)
class FactorSpace:
    """`information` (transition,) is the precision that the data give a log rate.

    `signal` (transition, any) is roughly the shifts over their standard errors, or any rotation of
    them. The transitions in which it is clearest are the anchors.
    """

    factor: Factor
    information: np.ndarray
    signal: np.ndarray
    squeezed: bool = True

    @cached_property
    def arrays(self) -> FactorArrays:
        """For the kernels."""
        factor, (_, shapes, spread) = self.factor, self._basis
        seen = int(np.count_nonzero(spread))
        free = np.ones((len(self.information), factor.count), bool)
        anchor = np.zeros(free.shape)
        for k, s in enumerate(self._anchors):
            free[s, k + 1 :], anchor[s, k] = False, factor.count - 1 - k
        place = factor.count * len(shapes) + free.cumsum().reshape(free.shape) - 1
        return FactorArrays(
            shapes,
            spread,
            seen,
            _SQUEEZE if self.squeezed and seen else 0.0,
            np.array(self.information, float),
            np.array(factor.loading_sd, float),
            np.where(free, place, -1),
            anchor,
            factor.scale_sd is not None,
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.arrays.place.max()) + 1 + self.arrays.has_scale

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A chain's first point. A stretched loading of one moves a rate by about its error."""
        return rng.standard_normal(self.size)

    def terms(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """At (..., coordinate): the reported terms, and the points' whole ``log_prior``.

        Also the log rates' ``drift`` (transition, 2) and ``wiggle`` (transition, period).
        """
        arrays, factor, leading = self.arrays, self.factor, points.shape[:-1]
        flat = np.array(points.reshape(-1, self.size), float, order="C")
        scores, steps = (
            np.empty((len(flat), n, factor.count)) for n in (len(arrays.place), len(arrays.shapes))
        )
        scale, log_prior = np.empty(len(flat)), np.empty(len(flat))
        fill_each(flat, arrays, scores, steps, scale, log_prior)
        loadings = scores * scale[:, None, None] * factor.loading_sd[:, None]
        shifts = loadings @ (steps.swapaxes(1, 2) @ arrays.shapes)
        terms = named(loadings, self._basis[0].T @ steps)
        terms |= {"drift": shifts[..., :2], "wiggle": shifts[..., 2:]}
        terms["log_prior"] = log_prior + self._log_constant
        if factor.scale_sd is not None:
            terms[SCALE] = scale * factor.scale_sd
        return {name: one.reshape((*leading, *one.shape[1:])) for name, one in terms.items()}

    def points(self, draws: Draws) -> np.ndarray:
        """The reverse of `terms`, up to a rotation, in a space that is not `squeezed`."""
        assert not self.squeezed
        arrays, factor, (loadings, paths) = self.arrays, self.factor, stacked(draws)
        if self._anchors:
            turn, triangle = np.linalg.qr(loadings[:, self._anchors].swapaxes(1, 2), "complete")
            turn[..., :-1] *= np.sign(np.diagonal(triangle, axis1=1, axis2=2))[:, None]
            last = (loadings @ turn)[..., -1]
            weights = np.sqrt(self.information)
            turn[..., -1] *= leading_signs(last * weights)
            loadings, paths = loadings @ turn, paths @ turn
        steps = np.linalg.inv(self._basis[0].T) @ paths
        scale = draws[SCALE] / factor.scale_sd if factor.scale_sd else np.ones(len(steps))
        sd = scale[:, None, None] * factor.loading_sd[:, None]
        gram = steps.swapaxes(1, 2) * arrays.spread @ steps
        weights = sd**2 * self.information[:, None]
        lower = np.linalg.cholesky(np.eye(factor.count) + weights[..., None] * gram[:, None])
        stretched = np.einsum("dsjk,dsj->dsk", lower, loadings / sd)
        stretched[:, arrays.anchor > 0] = _unsoftened(stretched[:, arrays.anchor > 0])
        parts = [steps.swapaxes(1, 2).reshape(len(steps), -1), stretched[:, arrays.place >= 0]]
        return np.hstack(parts + [_unsoftened(scale)[:, None]] * arrays.has_scale)

    @property
    def mirror(self) -> np.ndarray:
        """(coordinate,): -1 for those of the last factor, whose sign the anchors leave free."""
        signs, steps, last = np.ones(self.size), len(self.arrays.shapes), self.arrays.place[:, -1]
        signs[(self.factor.count - 1) * steps : self.factor.count * steps] = -1
        signs[last[last >= 0]] = -1
        return signs

    @cached_property
    def _basis(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each standard normal step's walk (step, period), and `FactorArrays`' shapes and spread."""
        shares, elapsed = self.factor.shares, self.factor.elapsed
        walk = np.tril(np.ones((len(shares),) * 2))
        slope = shares * elapsed / max(shares @ elapsed**2, 1e-9)
        drift = np.vstack([shares, slope]) @ walk
        wiggle = walk - drift[0] - np.outer(elapsed, drift[1])
        # In this rotation of the steps, the prior and the likelihood are both close to diagonal.
        _, sizes, rotation = np.linalg.svd(np.sqrt(shares)[:, None] * wiggle)
        rotation *= np.where(rotation[:, :1] < 0, -1, 1)
        shapes = rotation @ np.vstack([drift, wiggle]).T
        return rotation @ walk.T, shapes, np.where(sizes > 1e-6, sizes**2, 0.0)

    @cached_property
    def _anchors(self) -> list[int]:
        """The clearest transition, then the clearest in what that one leaves, and so on."""
        count = self.factor.count
        anchors: list[int] = []
        left, sizes, _ = np.linalg.svd(self.signal, full_matrices=False)
        rest = (left * sizes)[:, :count]
        for _ in range(count - 1):
            lengths = (rest**2).sum(axis=1)
            lengths[anchors] = -1
            anchors.append(s := int(lengths.argmax()))
            rest = rest - np.outer(rest @ rest[s], rest[s]) / max(lengths[s], 1e-300)
        return anchors

    @property
    def _log_constant(self) -> float:
        """That of the normals and any half-normal, with the volume of the rotations left out."""
        arrays, count = self.arrays, self.factor.count
        normals = count * (len(arrays.shapes) + len(arrays.place)) + arrays.has_scale
        spheres = sum(
            np.log(2) + k / 2 * np.log(np.pi) - lgamma(k / 2) for k in range(2, count + 1)
        )
        return spheres + arrays.has_scale * np.log(2) - normals * np.log(2 * np.pi) / 2


def without_factors(transitions: int, periods: int) -> FactorArrays:
    """The kernels' arrays for a model that has none."""
    none, each = np.zeros((transitions, 0)), np.zeros(transitions)
    shapes = np.zeros((0, 2 + periods))
    return FactorArrays(shapes, np.zeros(0), 0, 0.0, each, each, none.astype(np.int64), none, False)


def _unsoftened(values: np.ndarray) -> np.ndarray:
    """The reverse of softplus."""
    return values + np.log(-np.expm1(-values))
