"""A change of coordinates that turns a long, bent ridge of a density into the normal of a pilot.

The ridge is traced in steps of one linear function of the point, its *place*. At each place, Newton's
method finds the peak and the curvature across the ridge, and Laplace's approximation gives the mass.
A *straight* point then stands for the place with the same quantile, and the same whitened offset from
the peak. The map is one to one and its Jacobian is counted, so a poor trace can slow a sampler, and
never bias it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.linalg import null_space
from scipy.special import ndtri

from bayes_mlfi.threads import in_threads

type Array = np.ndarray
type Density = Callable[[Array], tuple[float, Array]]

_DEEPEST = 10.0  # the fall in log mass at which a trace ends
_MOST_STEPS = 14  # each way
_FIRST_STEP, _STRIDE = 0.7, 1.1  # in the pilot's sds; and each step over the last
_NEWTON_STEPS, _NUDGE = 8, 1e-4
_TRUSTED, _FAR = 3.7, 1e4  # sds. Past the first the map goes on straight, as far as the second


class _Knot(NamedTuple):
    place: float
    peak: Array  # (across,)
    root: Array  # (across, across): lower triangular, of the covariance there
    remainder: float
    log_mass: float


@dataclass(frozen=True)
class Ridge:
    """A point's leading coordinates are ``origin + (place, across) @ basis``. The rest never change.

    `curve` takes a straight place to the true one, the remainder there, the shift across the ridge,
    and the flat matrix that stretches an offset from it.
    """

    origin: Array
    basis: Array
    inverse: Array
    curve: PchipInterpolator

    @classmethod
    def traced(
        cls, density: Density, remainder: Callable[[Array], float], pilot: Array, along: Array
    ) -> "Ridge | None":
        """That of `density` plus `remainder`, or None if it cannot be followed from the pilot's mean.

        `pilot` is (draw, coordinate), and `along` weighs the leading coordinates to give the place.
        """
        size, mean = len(along), pilot.mean(axis=0)
        white = np.linalg.cholesky(np.cov(pilot[:, :size].T)).T
        first = white @ along / np.linalg.norm(white @ along)
        basis = np.vstack([first, null_space(first[None]).T]) @ white

        def knot(place: float, across: Array) -> _Knot | None:
            def point(across: Array) -> Array:
                return np.r_[mean[:size] + np.r_[place, across] @ basis, mean[size:]]

            def sliced(across: Array) -> tuple[float, Array]:
                value, gradient = density(point(across))
                return value, basis[1:] @ gradient[:size]

            if (found := _peak(sliced, across)) is None:
                return None
            value, peak, root = found
            rest = remainder(point(peak))
            mass = value + rest + np.log(np.diag(root)).sum()
            return _Knot(place, peak, root, rest, mass) if math.isfinite(mass) else None

        if (middle := knot(0.0, np.zeros(size - 1))) is None:
            return None
        below, above = in_threads(lambda way: _followed(knot, middle, way), (-1.0, 1.0))
        if not (below and above):
            return None
        if (curve := _curve([*below[::-1], middle, *above], middle)) is None:
            return None
        return cls(mean[:size], basis, np.linalg.inv(basis), curve)

    def point(self, straight: Array) -> Array:
        """The point that a straight one stands for."""
        return self._moved(straight)[0]

    def remainder(self, straight: Array) -> float:
        """The part of the remainder that the trace foresees, and that `straightened` adds."""
        return float(self._moved(straight)[2][1])

    def straightened(self, density: Density) -> Density:
        """The same distribution, with that part of the remainder, over straight points."""
        size = len(self.origin)

        def of_straight(straight: Array) -> tuple[float, Array]:
            point, own, values = self._moved(straight)
            if not abs(own[0]) < _FAR:
                return -math.inf, np.zeros(len(point))
            value, gradient = density(point)
            _, rest, _, stretch = self._parts(values)
            d_place, d_rest, d_shift, d_stretch = self._parts(self.curve(own[0], 1))
            slopes, widths = self.basis @ gradient[:size], np.diag(stretch)
            onward = slopes @ np.r_[d_place, d_shift + d_stretch @ own[1:]] + d_rest
            onward += self.curve(own[0], 2)[0] / d_place + (np.diag(d_stretch) / widths).sum()
            back = self.inverse @ np.r_[onward, slopes[1:] @ stretch]
            value += rest + math.log(d_place) + np.log(widths).sum()
            return value, np.r_[back, gradient[size:]]

        return of_straight

    def _moved(self, straight: Array) -> tuple[Array, Array, Array]:
        size = len(self.origin)
        own = (straight[:size] - self.origin) @ self.inverse
        values = self.curve(np.clip(own[0], -_FAR, _FAR))
        place, _, shift, stretch = self._parts(values)
        moved = self.origin + np.r_[place, shift + stretch @ own[1:]] @ self.basis
        return np.r_[moved, straight[size:]], own, values

    def _parts(self, values: Array) -> tuple[float, float, Array, Array]:
        across = len(self.origin) - 1
        return (
            values[0],
            values[1],
            values[2 : 2 + across],
            values[2 + across :].reshape(across, -1),
        )


def _peak(density: Density, start: Array) -> tuple[float, Array, Array] | None:
    """By Newton's method: the value, the point, and the root of the covariance there."""
    point = start
    for _ in range(_NEWTON_STEPS):
        value, slope = density(point)
        curvature = np.array([slope - density(point + h)[1] for h in _NUDGE * np.eye(len(point))])
        curvature = (curvature + curvature.T) / (2 * _NUDGE)
        if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] < 1e-6:
            return None
        covariance = np.linalg.inv(curvature)
        step = covariance @ slope
        if (gain := slope @ step / 2) < 0.02:
            return value + gain, point + step, np.linalg.cholesky(covariance)
        point = point + step / max(math.sqrt(gain) / 3, 1)
    return None


def _followed(
    knot: Callable[[float, Array], _Knot | None], middle: _Knot, way: float
) -> list[_Knot]:
    """The knots to one side. Each search starts in line with the last two."""
    knots, slant, step = [middle], np.zeros(len(middle.peak)), _FIRST_STEP * way
    for _ in range(_MOST_STEPS):
        last = knots[-1]
        if (found := knot(last.place + step, last.peak + slant * step)) is None:
            step /= 2
            continue
        knots.append(found)
        if found.log_mass < max(one.log_mass for one in knots) - _DEEPEST:
            break
        slant, step = (found.peak - last.peak) / step, step * _STRIDE
    return knots[1:]


def _curve(knots: list[_Knot], middle: _Knot) -> PchipInterpolator | None:
    """A monotone interpolant, so that the place always rises and no stretch reaches zero."""
    places, peaks, roots, remainders, log_masses = map(np.array, zip(*knots, strict=True))
    fine = np.linspace(places[0], places[-1], 200)
    masses = np.exp(PchipInterpolator(places, log_masses - log_masses.max())(fine)) + 1e-9
    straight = ndtri((masses.cumsum() - masses / 2) / masses.sum())
    kept = abs(straight) < _TRUSTED
    if kept.sum() < 2:
        return None
    fine, straight = fine[kept], straight[kept]
    lines = CubicSpline(places, np.column_stack([remainders, peaks - middle.peak]))(fine)
    stretches = (roots @ np.linalg.inv(middle.root)).reshape(len(places), -1)
    values = np.column_stack([fine, lines, PchipInterpolator(places, stretches)(fine)])

    def beyond(end: int, inner: int, far: float) -> Array:
        slopes = (values[end] - values[inner]) / (straight[end] - straight[inner])
        slopes[1] = slopes[1 + lines.shape[1] :] = 0  # the remainder and the stretch are held
        return values[end] + slopes * (far - straight[end])

    ends = beyond(0, 1, -_FAR), beyond(-1, -2, _FAR)
    return PchipInterpolator(np.r_[-_FAR, straight, _FAR], np.vstack([ends[0], values, ends[1]]))
