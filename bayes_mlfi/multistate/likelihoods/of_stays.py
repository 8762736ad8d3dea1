"""The observation model of stays, whose starts and ends are known or imputed halfway.

Stays usually reduce to counts without loss. They do not under a person effect, and a continuous
covariate would give each person-year a cell of its own. The likelihood then goes stay by stay.
"""

from dataclasses import replace
from itertools import batched

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.checks.replicates import (
    replicate_cells,
)
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import Stays, count, count_by_person
from bayes_mlfi.multistate.data.stays import split as split_stays
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.likelihoods.by_stay.exact import StayLikelihood
from bayes_mlfi.multistate.likelihoods.of_counts import CountModel
from bayes_mlfi.multistate.likelihoods.protocol import ExactLikelihood
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import continuous_covariates
from bayes_mlfi.multistate.predictor.log_rates import log_rates_by_block
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws, thinned
from bayes_mlfi.posterior.replicates import Replicates, draws_to_replicate
from bayes_mlfi.spec.calendar import TOLERANCE


class StayModel(CountModel):
    """People's stays, scored by person. `ObservationModel` says what each method gives."""

    def is_costly(self, spec: Spec, data: Dataset) -> bool:
        if data.stays is None or spec.noise != "poisson":
            return False
        return spec.person_effect or bool(continuous_covariates(spec, data.stays.profiles))

    def of_people(self, predictor: Predictor, data: Dataset) -> tuple[ExactLikelihood, int]:
        exact = StayLikelihood.of(predictor, _stays(data))
        return exact, len(exact.person)

    def cells(self, spec: Spec, data: Dataset) -> pd.DataFrame | None:
        if spec.person_effect:
            return None
        return count(_stays(data), spec) if self.is_costly(spec, data) else data.cells

    def expected(self, predictor: Predictor, data: Dataset, draws: Draws) -> pd.DataFrame:
        if not self.is_costly(predictor.spec, data):
            return super().expected(predictor, data, draws)
        exact, some = StayLikelihood.of(predictor, _stays(data), totals=True), thinned(draws, 200)
        total = sum(exact.at_draws(exact.expected, some), np.zeros(1))
        return exact.parts.at.cells().assign(expected=total / len(some["intercept"]))

    def pointwise(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        if self.is_costly(predictor.spec, data):
            exact = StayLikelihood.of(predictor, _stays(data))
            row = np.dtype((float, (exact.person.max() + 1,)))
            return np.fromiter(exact.at_draws(exact.by_person, draws), row, len(draws["intercept"]))
        events, exposure = count_by_person(_stays(data), predictor.spec)
        most = 4_000_000 * len(data.cells) // max(events.shape)
        blocks = log_rates_by_block(draws, predictor.design, data.cells, most)
        return np.vstack([block @ events.T - np.exp(block) @ exposure.T for _, block in blocks])

    def total(self, predictor: Predictor, data: Dataset, draws: Draws) -> np.ndarray:
        if not self.is_costly(predictor.spec, data):
            return super().total(predictor, data, draws)
        exact = StayLikelihood.of(predictor, _stays(data))
        return np.fromiter(exact.at_draws(exact.value, draws), float)

    def split(self, spec: Spec, data: Dataset, cutoff: float) -> tuple[Dataset, Dataset]:
        past, future = (
            replace(data, cells=guide_cells(stays, spec), stays=stays, visits=None)
            for stays in _before_and_after(_stays(data), cutoff)
        )
        if spec.person_effect:
            future = replace(future, stays=_given_the_past(_stays(data), cutoff))
        return past, future

    def replicates(self, posterior: MultiStatePosterior, data: Dataset | None) -> Replicates:
        if data is None or not self.is_costly(posterior.spec, data):
            return super().replicates(posterior, data)
        exact = StayLikelihood.of(posterior.predictor, _stays(data), totals=True)
        means = exact.at_draws(exact.expected, draws_to_replicate(posterior, len(data.cells)))
        blocks = ((np.array(some), None) for some in batched(means, 20))
        return replicate_cells(posterior, exact.parts.at.cells(), blocks)


def _stays(data: Dataset) -> Stays:
    assert data.stays is not None
    return data.stays


def _before_and_after(stays: Stays, cutoff: float) -> tuple[Stays, Stays]:
    """The stays cut at `cutoff`. An event at that time belongs to the period that has just ended."""
    if stays.held_at is not None:
        early = stays.held_at < cutoff - TOLERANCE
        return stays.take(early), stays.take(~early)
    ended = stays.stop <= cutoff + TOLERANCE
    past = replace(
        stays,
        stop=np.where(ended, stays.stop, cutoff),
        transition=np.where(ended, stays.transition, -1),
    )
    start = np.maximum(stays.start, cutoff)
    age = None if stays.age is None else stays.age + (start - stays.start)
    future = replace(stays, start=start, age=age)
    return past.take(ended | (stays.start < cutoff - TOLERANCE)), future.take(~ended)


def _given_the_past(stays: Stays, cutoff: float) -> Stays:
    """All the stays of those seen after `cutoff`. Earlier ones have no weight, and still inform."""
    stays, _ = split_stays(stays, np.full((len(stays.start), 1), cutoff))
    later = stays.stop > cutoff + TOLERANCE
    stays = replace(stays, weight=stays.weights * later)
    return stays.take(np.isin(stays.person, stays.person[later]))
