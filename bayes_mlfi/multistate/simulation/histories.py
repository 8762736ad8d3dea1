"""Synthetic life histories in continuous time, under one draw of a multi-state model."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.dynamics import Intensities
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct

_MOST_CHANGES = 10_000  # in one life


@dataclass(frozen=True)
class Histories:
    """Every change of state, in order of person and time."""

    person: np.ndarray
    time: np.ndarray
    state: np.ndarray


class Truth:
    """The rates of a posterior's first draw, tabulated for some people.

    `people` has the ``time`` and ``age`` at which each is first seen, the time at which follow-up
    would ``stop``, and the covariates. The draw's factor must cover those times.
    """

    def __init__(self, posterior: MultiStatePosterior, people: pd.DataFrame) -> None:
        spec = posterior.spec
        self._latent = LatentStates.of(spec)
        self._time, self._age, self._stop = (
            people[n].to_numpy(float, copy=True) for n in ("time", "age", "stop")
        )
        self._profile, profiles = distinct(people[list(spec.covariates)])
        self._youngest = math.floor(self._age.min())
        ages = np.arange(self._youngest, (self._age + self._stop - self._time).max() + 1)
        self._origin, self._step, periods = 0.0, math.inf, 1
        if spec.uses_calendar and spec.time is not None:
            self._origin, self._step = spec.time.origin, spec.time.step
            periods = int(spec.time.period(self._stop.max()))
        shape = (len(profiles), len(ages) if "age" in spec.variables else 1, periods)
        profile, age, period = np.indices(shape).reshape(3, -1)
        cells = profiles.take(profile).assign(age=ages[age], period=period + 1)
        intensities = Intensities(posterior, Setting(draws=1), 1, periods)
        rates = intensities.at(posterior.design.matrix(cells), period + 1, slice(None))
        self._rates = rates.reshape(*shape, -1)

    def live(self, states: np.ndarray, rng: np.random.Generator) -> Histories:
        """What happens to the people, from these first `states`."""
        clock = (self._origin, self._step, self._youngest)
        return self._run(
            self._rates, self._profile, self._time, self._age, self._stop, states, clock, rng
        )

    def first_states(self, start: int, living: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Plausible states at entry: each person is aged from `start` at the youngest age, and survives."""
        states, pending = np.full(len(self._age), start), np.arange(len(self._age))
        rates, clock = np.ascontiguousarray(self._rates[:, :, :1]), (0.0, math.inf, self._youngest)
        for _ in range(200):  # the few who never survive keep `start`
            years, tried = self._age[pending] - self._youngest, states[pending]
            ages = np.full(len(pending), float(self._youngest))
            past = self._run(
                rates, self._profile[pending], 0 * years, ages, years, tried, clock, rng
            )
            tried[past.person] = past.state
            states[pending[living[tried]]] = tried[living[tried]]
            pending = pending[~living[tried]]
        return states

    def _run(self, rates: np.ndarray, *arguments: object) -> Histories:
        changes = _live(rates, self._latent.source, self._latent.target, *arguments)
        if len(changes) and np.bincount(changes[:, 0].astype(int)).max() >= _MOST_CHANGES:
            raise InputError(
                "The rates are too fast to simulate: a life changes state without end."
            )
        return Histories(changes[:, 0].astype(int), changes[:, 1], changes[:, 2].astype(int))


@kernel
def _live(
    rates: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    profile: np.ndarray,
    start: np.ndarray,
    age: np.ndarray,
    stop: np.ndarray,
    states: np.ndarray,
    clock: tuple[float, float, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """(change, 3): person, time and new state. `rates` is (profile, age, period, transition)."""
    origin, step, youngest = clock
    changes = [(0.0, 0.0, 0.0) for _ in range(0)]
    for person in range(len(start)):
        now, state, limit = start[person], states[person], len(changes) + _MOST_CHANGES
        while now < stop[person] and len(changes) < limit:
            years = math.floor(age[person] + now - start[person] + TOLERANCE)
            period = max(math.floor((now - origin + TOLERANCE) / step), 0)
            end = min(
                stop[person], start[person] + years + 1 - age[person], origin + (period + 1) * step
            )
            row = rates[
                profile[person],
                min(years - youngest, rates.shape[1] - 1),
                min(period, rates.shape[2] - 1),
            ]
            total = 0.0
            for t in range(len(source)):
                total += row[t] * (source[t] == state)
            wait = rng.standard_exponential() / total
            if now + wait < end:
                chance, left = rng.random() * total, state
                for t in range(len(source)):
                    if source[t] == left and chance >= 0:
                        state, chance = target[t], chance - row[t]
                changes.append((float(person), now + wait, float(state)))
            now = min(now + wait, end)
        if len(changes) >= limit:
            break
    table = np.empty((len(changes), 3))
    for i, change in enumerate(changes):
        table[i, 0], table[i, 1], table[i, 2] = change
    return table
