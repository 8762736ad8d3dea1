"""The log-likelihood of a nation's deaths and prevalence, as a kernel of (effects, levels, own)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import exp, log
from typing import Any, NamedTuple

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.multistate.nation.cohorts import (
    Lifelines,
    Lives,
    Readings,
    cohorts_of,
    expected_in_rows,
    follow,
    readings_of,
    slopes_through,
)
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.nation.noise import FLOORS, Observed, normal_errors, observed_of
from bayes_mlfi.multistate.nation.terms import FIRST_MIX
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws

type Array = np.ndarray
type Arguments = tuple[Array, Array, Array]


class NationArrays(NamedTuple):
    """The kernel's data. The last of `own` are so many `first_mixes`, and then the noise's logits."""

    cohorts: Lifelines
    readings: Readings
    observed: Observed
    first_mixes: int


@dataclass(frozen=True)
class NationLikelihood:
    """The kernel with its data, and what it expects of each row."""

    predictor: Predictor
    data: NationArrays
    nation: Nation
    node_of_cell: Array

    @classmethod
    def of(cls, predictor: Predictor, nation: Nation) -> "NationLikelihood":
        """The likelihood of a nation's rows under a predictor."""
        cohorts, nodes = cohorts_of(predictor, nation)
        readings = readings_of(predictor, nation, nodes, len(cohorts.parent))
        mixes = len(predictor.nation.labels[FIRST_MIX])
        return cls(
            predictor, NationArrays(cohorts, readings, observed_of(nation), mixes), nation, nodes
        )

    def gradient(self, *terms: Array, on_every_core: bool = False) -> tuple[Any, ...]:
        """The value without its constant, and its gradient in each of the three terms."""
        return log_likelihood(*(np.array(one, float, order="C") for one in terms), self.data)

    def value(self, *terms: Array) -> float:
        """The log-likelihood, up to a constant."""
        return self.gradient(*terms)[0]

    def arguments(self, draws: Draws) -> Iterator[Arguments]:
        """The three terms at each draw."""
        predictor = self.predictor
        terms = *predictor.terms(draws, len(predictor.shares)), predictor.nation.inner(draws)
        return zip(*map(np.ascontiguousarray, terms), strict=True)

    def lives(self, *terms: Array) -> Lives:
        """The cohorts' mixes."""
        effects, levels, own = (np.array(one, float, order="C") for one in terms)
        return follow(effects, levels, _first_mix(own, self.data), self.data.cohorts)

    def expected(self, *terms: Array) -> Array:
        """Each row's death rate or prevalence."""
        table = expected_in_rows(self.lives(*terms), self.data.readings)[1][:, self.node_of_cell]
        return (self.nation.averaging @ table.T)[np.arange(len(self._source)), self._source]

    @cached_property
    def _source(self) -> Array:
        return self.nation.rows["source"].factorize()[0]

    def errors(self, *terms: Array) -> Array:
        """The log of each pooled row's observed over its expected value."""
        expected = expected_in_rows(self.lives(*terms), self.data.readings)[0]
        with np.errstate(all="ignore"):
            return self.data.observed.value - np.log(expected)

    @property
    def noises(self) -> int:
        """How many of the last of `own` are the noise's."""
        return len(FLOORS) * len(self.data.observed.counts)

    def pointwise(self, draws: Draws) -> Array:
        """The density (draw, row) of each pooled row's logarithm, given all the others, as a log.

        That is what leave-one-out needs where errors are shared (Bürkner, Gabry and Vehtari 2021).
        """
        found = []
        for terms in self.arguments(draws):
            _, pulls, diagonal, _ = normal_errors(
                self.errors(*terms), terms[2][-self.noises :], self.data.observed
            )
            found.append((np.log(diagonal / (2 * np.pi)) - pulls**2 / diagonal) / 2)
        return np.array(found)


@kernel
def log_likelihood(effects: Array, levels: Array, own: Array, data: NationArrays) -> tuple:
    """The value without its constant, and its gradient in the effects, the levels and `own`."""
    cohorts, readings, observed, mixes = data
    first_mix, noises = _first_mix(own, data), len(own) - len(FLOORS) * len(observed.counts)
    lives = follow(effects, levels, first_mix, cohorts)
    expected, table = expected_in_rows(lives, readings)
    errors = np.empty(len(expected))
    for r in range(len(errors)):
        errors[r] = observed.value[r] - log(expected[r]) if expected[r] > 0 else np.nan
    value, d_rows, _, d_noise = normal_errors(errors, own[noises:], observed)
    for r in range(len(errors)):
        d_rows[r] /= expected[r]
    d_effects, d_levels, d_first = slopes_through(
        d_rows, table, lives, first_mix, cohorts, readings, levels.shape[1]
    )
    d_own = np.zeros(len(own))
    for j in range(mixes):
        d_own[noises - mixes + j] = d_first[j + 1]
    for j in range(len(d_noise)):
        d_own[noises + j] = d_noise[j]
    return value, d_effects, d_levels, d_own


@kernel
def _first_mix(own: Array, data: NationArrays) -> Array:
    found = np.ones(data.readings.members.shape[1])
    first = len(own) - len(FLOORS) * len(data.observed.counts) - data.first_mixes
    for j in range(data.first_mixes):
        found[j + 1] = exp(own[first + j])
    return found
