"""Forecast scoring: refit without the last periods, let the factor run on, and score those periods."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.assessment.entries import Entry
from bayes_mlfi.assessment.refitting import refit
from bayes_mlfi.assessment.scores import Scores, affordable, pointwise, predictive
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.data.stays import Stays, count, stays_between
from bayes_mlfi.data.visits import Visits, mask_of
from bayes_mlfi.errors import InputError
from bayes_mlfi.families import family_of
from bayes_mlfi.inference.design import Design
from bayes_mlfi.inference.hidden import rates
from bayes_mlfi.inference.settings import Sampling
from bayes_mlfi.spec.hidden import HiddenCareSpec
from bayes_mlfi.spec.mlfi import TOLERANCE, Spec


def cutoff_for(entries: Sequence[Entry], periods: int) -> float:
    """The calendar time at which the last so many periods start."""
    first = entries[0]
    if isinstance(first.data, Deaths):
        starts = np.unique(first.data.cells["year"])
    else:
        calendar = first.posterior.basis.spec.time
        for entry in entries:
            if entry.posterior.basis.spec.time != calendar or "period" not in entry.data.cells:
                raise InputError(
                    f"A forecast needs the same periods in every fit, and {entry.name} has none, or "
                    "others. Give each model one [time] table that covers the data, and fit again."
                )
        assert calendar is not None
        starts = calendar.start(np.unique(first.data.cells["period"]))
    if len(starts) - periods < 2:
        raise InputError(
            f"The data have {len(starts)} periods, and a refit needs two, so {periods} cannot be "
            "held out. Forecast fewer."
        )
    return float(starts[-periods])


def forecast(entry: Entry, cutoff: float, seed: int, progress: bool) -> Scores:
    """The score of what came after `cutoff`, under a refit with the fit's own sampler settings."""
    spec, rng = entry.posterior.spec, np.random.default_rng(seed)
    sampling = Sampling(**entry.posterior.record["sampling"] | {"seed": seed}, progress=progress)
    try:
        if isinstance(spec, HiddenCareSpec):
            return _of_deaths(spec, entry.data, int(cutoff), sampling, rng)
        return _of_transitions(spec, entry.data, cutoff, sampling, rng)
    except InputError as error:
        raise InputError(f"{entry.name}, refitted to the data before {cutoff:g}: {error}") from None


def _of_transitions(
    spec: Spec, data: Dataset, cutoff: float, sampling: Sampling, rng: np.random.Generator
) -> Scores:
    past, future = split(spec, data, cutoff)
    design = Design.of(spec, past)
    design.basis.matrix(future.cells)  # a category that is new shows before the sampling
    posterior = refit(design, past, sampling)
    draws = posterior.arrays(affordable(posterior.size, future))
    if "factor" in draws:
        fitted = draws["factor"]
        # One more than the cells have: under `panel` they are only a guide.
        steps = rng.standard_normal((len(fitted), data.cells["period"].max() + 1 - fitted.shape[1]))
        draws["factor"] = np.hstack([fitted, fitted[:, -1:] + steps.cumsum(axis=1)])
    values = pointwise(design, future, draws)
    if data.likelihood == "panel":
        # The chance of someone's later visits, given their earlier ones, is a ratio.
        assert past.visits is not None
        assert future.visits is not None
        people = _people(future.visits)
        earlier = _rows(past.visits, np.isin(past.visits.person, people))
        if len(earlier.opens):
            known = pointwise(design, replace(past, visits=earlier), draws)
            values[:, np.searchsorted(people, _people(earlier))] -= known
    return predictive(values, posterior.verdict.converged)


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
            replace(data, cells=count(stays, spec), stays=stays, visits=None)
            for stays in _split_stays(data.stays, cutoff)
        )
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
    return replace(data, cells=count(stays, spec), stays=stays, visits=seen)


def _of_deaths(
    spec: HiddenCareSpec, data: Deaths, cutoff: int, sampling: Sampling, rng: np.random.Generator
) -> Scores:
    def before(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["year"] < cutoff].reset_index(drop=True)

    people = spec.population
    cohorts = (people.cohorts[0], min(people.cohorts[1], cutoff - 1 - people.ages[0]))
    people = people.model_copy(update={"cohorts": cohorts, "last_year": cutoff - 1})
    spec = spec.model_copy(update={"population": people})
    past = replace(data, cells=before(data.cells), survey=before(data.survey))
    posterior = family_of(spec).fit(spec, past, sampling)
    draws, cells = posterior.arrays(), data.cells[data.cells["year"] >= cutoff]
    expected = rates.cell_rates(spec, draws, cells, rng)[0] * cells["exposure"].to_numpy()
    values = rates.log_likelihood(draws, expected, cells["deaths"].to_numpy())
    return predictive(values, posterior.verdict.converged)
