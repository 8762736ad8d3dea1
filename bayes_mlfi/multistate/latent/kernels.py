"""Evaluating a table of `Chances` inside a kernel, and its gradient."""

import math

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.latent.parameters import Chances


@kernel
def chances_at(chances: Chances, parameters: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The table at one vector of parameters, as `Chances.at` gives it, with only these `columns`."""
    shares, (rows, width) = _shares(chances, parameters), chances.shape
    flat, table = np.zeros(rows * width), np.empty((rows, len(columns)))
    for t in range(len(chances.entry)):
        first, second = shares[chances.shares[t, 0]], shares[chances.shares[t, 1]]
        flat[chances.entry[t]] += chances.constant[t] * first * second
    for i in range(rows):
        for j in range(len(columns)):
            table[i, j] = flat[i * width + columns[j]]
    return table


@kernel
def pull_back_chances(
    chances: Chances,
    parameters: np.ndarray,
    columns: np.ndarray,
    adjoint: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add to the parameters' `gradient`, from the `adjoint` of what `chances_at` gave."""
    shares, (rows, width) = _shares(chances, parameters), chances.shape
    flat, by_log, totals = np.zeros(rows * width), np.zeros(len(shares)), np.zeros(len(shares))
    for i in range(rows):
        for j in range(len(columns)):
            flat[i * width + columns[j]] += adjoint[i, j]
    for t in range(len(chances.entry)):
        first, second = chances.shares[t, 0], chances.shares[t, 1]
        part = flat[chances.entry[t]] * chances.constant[t] * shares[first] * shares[second]
        for share in (first, second):
            by_log[share] += part
            totals[chances.group[share]] += part
    for i in range(len(shares)):
        for p in range(len(parameters)):
            gradient[p] += (by_log[i] - shares[i] * totals[chances.group[i]]) * chances.logits[i, p]


@kernel
def _shares(chances: Chances, parameters: np.ndarray) -> np.ndarray:
    """Each softmax share at these parameters: (share,)."""
    shares, totals = np.empty(len(chances.group)), np.zeros(len(chances.group))
    for i in range(len(shares)):
        logit = 0.0
        for p in range(len(parameters)):
            logit += chances.logits[i, p] * parameters[p]
        shares[i] = math.exp(logit)
        totals[chances.group[i]] += shares[i]
    for i in range(len(shares)):
        shares[i] /= totals[chances.group[i]]
    return shares
