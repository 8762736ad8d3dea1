"""Coordinates in which the residual is standard normal, whatever the other parameters are.

Given the smooth surface, the residual's posterior is very nearly that of a weighted regression of
what the surface misses. Along that regression's principal axes its precision is diagonal at any
scale of the prior, so each coefficient is

    its conditional mean + its conditional sd * z

The sampler moves z, and the surface moves as if the residual had been integrated out. There is no
funnel. The Jacobian is exact, so poor weights cost speed and nothing else.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.hidden.model.survival import Array


class Whitening(NamedTuple):
    """The residual's weighted regression and its principal axes. With no residual, all are empty."""

    place: Array  # (cell,): in the flattened (age, cohort)
    starts: Array  # (cell + 1,): each cell's first entry in the sparse design
    columns: Array  # (entry,): the effect
    loadings: Array  # (entry,)
    target: Array  # (cell,): the working log rate
    weight: Array  # (cell,)
    axes: Array  # (axis, effect)
    information: Array  # (axis,): from the deaths
    rotation: Array  # (axis, innovation)

    @classmethod
    def of(
        cls, place: Array, design: sparse.csr_array, root: Array, target: Array, weight: Array
    ) -> "Whitening":
        """Find the axes from the residual's `design`, (cell, effect), and its prior covariance's `root`."""
        gram = (design.T @ design.multiply(weight[:, None])).toarray()
        information, vectors = np.linalg.eigh(root.T @ gram @ root)
        entries = design.indptr.astype(np.uint32), design.indices.astype(np.uint32), design.data
        axes, rotation = (np.ascontiguousarray(one.T) for one in (root @ vectors, vectors))
        information = np.maximum(information, 0)
        return cls(place, *entries, target, weight, axes, information, rotation)

    @classmethod
    def none(cls) -> "Whitening":
        """The empty whitening of a model without a residual."""
        row, places, table = np.zeros(0), np.zeros(0, np.uint32), np.zeros((0, 0))
        return cls(row.astype(int), places, places, row, row, row, table, row, table)


@kernel
def _to_cells(coefficients: Array, whitening: Whitening) -> Array:
    """Each cell's residual, (cell,), from the `coefficients` along the axes, (axis,)."""
    axes, columns, loadings = whitening.axes, whitening.columns, whitening.loadings
    effects, found = np.zeros(axes.shape[1]), np.empty(len(whitening.place))
    for axis in range(len(axes)):
        for effect in range(len(effects)):
            effects[effect] += axes[axis, effect] * coefficients[axis]
    for cell in range(len(found)):
        total = 0.0
        for entry in range(whitening.starts[cell], whitening.starts[cell + 1]):
            total += loadings[entry] * effects[columns[entry]]
        found[cell] = total
    return found


@kernel
def _to_axes(values: Array, whitening: Whitening) -> Array:
    """The transpose of `_to_cells`."""
    axes, columns, loadings = whitening.axes, whitening.columns, whitening.loadings
    effects, found = np.zeros(axes.shape[1]), np.empty(len(axes))
    for cell in range(len(values)):
        for entry in range(whitening.starts[cell], whitening.starts[cell + 1]):
            effects[columns[entry]] += loadings[entry] * values[cell]
    for axis in range(len(axes)):
        total = 0.0
        for effect in range(len(effects)):
            total += axes[axis, effect] * effects[effect]
        found[axis] = total
    return found


@kernel
def coefficients_at(
    smooth: Array, z: Array, log_scale: float, whitening: Whitening
) -> tuple[Array, Array]:
    """The residual along each axis, and its conditional mean, given the `smooth` (age, cohort)."""
    rates, missed = smooth.reshape(-1), np.empty(len(whitening.place))
    for cell, place in enumerate(whitening.place):
        missed[cell] = whitening.weight[cell] * (whitening.target[cell] - log(rates[place]))
    mean, found, prior = _to_axes(missed, whitening), np.empty(len(z)), exp(-2 * log_scale)
    for axis in range(len(z)):
        precision = whitening.information[axis] + prior
        mean[axis] /= precision
        found[axis] = mean[axis] + z[axis] / sqrt(precision)
    return found, mean


@kernel
def with_residual(smooth: Array, coefficients: Array, whitening: Whitening) -> Array:
    """The `smooth` death rates times the exponential of the residual, (age, cohort)."""
    mortality, residual = smooth.copy(), _to_cells(coefficients, whitening)
    rates = mortality.reshape(-1)
    for cell, place in enumerate(whitening.place):
        rates[place] *= exp(residual[cell])
    return mortality


@kernel
def pull_back_residual(
    d_mortality: Array,
    mortality: Array,
    smooth: Array,
    coefficients: Array,
    mean: Array,
    log_scale: float,
    whitening: Whitening,
) -> tuple[float, Array, float]:
    """The log of the prior times the Jacobian, and the total derivatives in z and in `log_scale`.

    `d_mortality`, the likelihood's slope in `mortality`, is overwritten with the total derivative in
    `smooth`.
    """
    slopes, rates, plain = d_mortality.reshape(-1), mortality.reshape(-1), smooth.reshape(-1)
    d_residual = np.empty(len(whitening.place))
    for cell, place in enumerate(whitening.place):
        d_residual[cell] = slopes[place] * rates[place]
    d_z, d_mean = _to_axes(d_residual, whitening), np.empty(len(mean))
    total, d_scale, prior = 0.0, 0.0, exp(-2 * log_scale)
    for axis in range(len(mean)):
        value, precision = coefficients[axis], whitening.information[axis] + prior
        slope = d_z[axis] - prior * value
        total -= (prior * value**2 + log(precision / prior)) / 2
        d_scale += prior * value**2 - 1 + prior / precision * (1 + slope * (value + mean[axis]))
        d_z[axis], d_mean[axis] = slope / sqrt(precision), slope / precision
    d_missed = _to_cells(d_mean, whitening)
    for cell, place in enumerate(whitening.place):
        slopes[place] = (d_residual[cell] - whitening.weight[cell] * d_missed[cell]) / plain[place]
    return total, d_z, d_scale
