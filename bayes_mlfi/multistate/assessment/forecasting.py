"""Forecast scoring: refit without the last periods, let the factor run on, and score those periods."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.family import Entry
from bayes_mlfi.multistate.assessment.scoring import affordable, by_unit
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import Stays, stays_between
from bayes_mlfi.multistate.data.stays import split as split_stays
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.data.visits import Visits, mask_of
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.fitting import refit
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.sampling.settings import Sampling
from bayes_mlfi.spec.calendar import TOLERANCE


def period_starts(entries: Sequence[Entry]) -> np.ndarray:
    """The calendar times at which the data's periods start."""
    calendar = entries[0].posterior.spec.time
    for entry in entries:
        if entry.posterior.spec.time != calendar or "period" not in entry.data.cells:
            raise InputError(
                f"A forecast needs the same periods in every fit, and {entry.name} has none, or "
                "others. Give each model one [time] table that covers the data, and fit again."
            )
    return calendar.start(np.unique(entries[0].data.cells["period"]))


def forecast(
    entry: Entry, cutoff: float, sampling: Sampling, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """(draw, unit) after `cutoff`, under a refit before it; and whether that converged."""
    spec, data = entry.posterior.spec, entry.data
    past, future = split(spec, data, cutoff)
    predictor = Predictor.of(spec, past)
    predictor.design.matrix(future.cells)  # a category that is new shows before the sampling
    posterior = refit(predictor, past, sampling)
    draws = posterior.arrays(affordable(posterior.size, future))
    # One period more than the cells have: under `panel` they are only a guide.
    draws = continued(draws, data.cells["period"].max() + 1, rng)
    values = by_unit(predictor, future, draws)
    if data.likelihood == "panel":
        # The chance of someone's later visits, given their earlier ones, is a ratio.
        assert past.visits is not None
        assert future.visits is not None
        people = _people(future.visits)
        earlier = _rows(past.visits, np.isin(past.visits.person, people))
        if len(earlier.opens):
            known = by_unit(predictor, replace(past, visits=earlier), draws)
            values[:, np.searchsorted(people, _people(earlier))] -= known
    return values, posterior.verdict.converged


def split(spec: Spec, data: Dataset, cutoff: float) -> tuple[Dataset, Dataset]:
    """What was known by `cutoff`, and what is scored.

    Under `panel` the second is the whole history of everyone who was seen after it.
    """
    assert spec.time is not None
    if data.stays is None:
        early = data.cells["period"] < spec.time.period(cutoff)
        past, future = (data.cells[rows].reset_index(drop=True) for rows in (early, ~early))
        return replace(data, cells=past), replace(data, cells=future)
    if data.likelihood != "panel" or data.visits is None:
        before, after = (
            replace(data, cells=guide_cells(stays, spec), stays=stays, visits=None)
            for stays in _split_stays(data.stays, cutoff)
        )
        if spec.person_effect:
            after = replace(after, stays=_given_the_past(data.stays, cutoff))
        return before, after
    seen = data.visits
    later = np.isin(seen.person, seen.person[seen.time > cutoff + TOLERANCE])
    return _with(data, _until(seen, spec, cutoff), spec), _with(data, _rows(seen, later), spec)


def _split_stays(stays: Stays, cutoff: float) -> tuple[Stays, Stays]:
    """An event at the cutoff belongs to the period that has just ended."""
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


def _until(seen: Visits, spec: Spec, cutoff: float) -> Visits:
    """Whoever is between visits at the cutoff is known then to have had no timed death.

    Without that row, the deaths since the last visit would count and the survivors would not.
    """
    kept, opens = seen.time <= cutoff + TOLERANCE, seen.opens
    between = opens[(seen.time[opens] < cutoff - TOLERANCE) & ~kept[opens + 1]] + 1
    time, states = seen.time.copy(), seen.states.copy()
    time[between] = cutoff
    states[between] = mask_of(~(spec.timed & spec.members(spec.absorbing)))
    kept[between] = True
    return _rows(replace(seen, time=time, states=states), kept)


def _rows(seen: Visits, chosen: np.ndarray) -> Visits:
    arrays = {k: v[chosen] for k, v in vars(seen).items() if isinstance(v, np.ndarray)}
    return replace(seen, covariates=seen.covariates[chosen].reset_index(drop=True), **arrays)


def _people(seen: Visits) -> np.ndarray:
    """Those who have a score, in its order."""
    return np.unique(seen.person[seen.opens])


def _with(data: Dataset, seen: Visits, spec: Spec) -> Dataset:
    stays = stays_between(seen, spec)
    return replace(data, cells=guide_cells(stays, spec), stays=stays, visits=seen)
