"""Memory in visits: do the states at the two visits before predict the next?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_mlfi.multistate.checks.memory.score_test import (
    Contrast,
    Outcomes,
    ScoreTest,
    nuisance_columns,
    score_tests,
)
from bayes_mlfi.multistate.data.pieces import running
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.likelihoods.panel.pairs import predictions
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import first_state, is_open

_TIMES = 12  # stretches of time, for a model without periods
_SURE = 1e-9


def tests_of_visits(predictor: Predictor, visits: Visits, draws: Draws) -> Iterator[ScoreTest]:
    """The score tests of each state, against each other that can be recorded next."""
    spec, opens = predictor.spec, visits.opens
    state = np.where(is_open(visits.states), -1, first_state(visits.states))
    follows = np.r_[False, np.diff(visits.person) == 0]
    before = np.where(follows, np.roll(state, 1), -1)
    earlier = np.where(follows, np.roll(before, 1), -1)
    weight = np.ones(len(opens)) if visits.weight is None else visits.weight[opens]
    usable = (state[opens] >= 0) & (weight > 0)
    if not (usable & (before[opens] >= 0) & (before != state)[opens]).any():
        return
    chances = predictions(predictor, visits, draws).clip(_SURE, 1 - _SURE)
    # A record that is a set is shared among its states as the model expects.
    observed = chances * (visits.states[opens + 1, None] >> np.arange(len(spec.states)) & 1)
    observed /= observed.sum(axis=1, keepdims=True)
    years = float(np.median(np.diff(visits.time)[opens])), np.inf

    for s in np.unique(state[opens[usable]]):
        in_state = np.flatnonzero(usable & (state[opens] == s))
        rows, here = opens[in_state], spec.states[s]
        last, second = before[rows], np.where(before[rows] == s, earlier[rows], -1)
        contrasts = [
            Contrast(
                f"after {name} at the visit before as after {here}", last == r, last == s, years
            )
            for r, name in enumerate(spec.states)
            if r != s and (last == r).any()
        ]
        if not contrasts:
            continue
        words = f"after two visits in {here} as after three or more"
        contrasts.append(Contrast(words, (second >= 0) & (second != s), second == s, years))
        known = [_columns(predictor, visits, rows), last < 0, (last == s) & (second < 0)]
        sizes, log_odds = weight[in_state] ** np.array([[1], [2], [3]]), logit(chances[in_state])
        for j in np.flatnonzero(chances[in_state].sum(axis=0) > 1):
            if j != s:  # its own log odds stand for the gap, and for any latent parameters
                centred = log_odds[:, [s, j]] - log_odds[:, [s, j]].mean(axis=0)
                outcomes = Outcomes(sizes[0] * observed[in_state, j], sizes, log_odds[:, j])
                nuisance = np.column_stack([*known, centred])
                yield from score_tests(int(s), int(j), outcomes, nuisance, contrasts)


def _columns(predictor: Predictor, visits: Visits, rows: np.ndarray) -> np.ndarray:
    """The nuisance columns at these visits."""
    time, cells = visits.time[rows], visits.covariates.take(rows).reset_index(drop=True)
    age = None if visits.age is None else visits.age[rows]
    if age is not None:
        cells["age"] = np.floor(age + TOLERANCE)
    origins = None if visits.origins is None else visits.origins[rows]
    for name, steps, readings in running(predictor.spec, time, origins):
        cells[name] = steps.at(readings)
    if visits.calendar is not None and predictor.spec.uses_calendar:
        period = cells["period"] = visits.calendar.period(time).clip(1, len(predictor.shares))
    else:
        period = pd.cut(time, _TIMES, labels=False)
    places = predictor.places(cells)
    return nuisance_columns(places.rows[places.profile], age, period)
