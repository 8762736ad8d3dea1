"""Synthetic life histories in continuous time, under one draw of a multi-state model."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.compiled import kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.rates import RateTables
from bayes_mlfi.spec.calendar import TOLERANCE

_MOST_CHANGES = 10_000  # in one life


@dataclass(frozen=True)
class Histories:
    """Every change of state, in order of person and time."""

    person: np.ndarray
    time: np.ndarray
    state: np.ndarray


class Truth:
    """Some people's lives under a posterior's first draw.

    `people` has the ``time`` and ``age`` at which each is first seen, the time at which follow-up
    would ``stop``, and the covariates. The draw's factor must cover those times. `scale` (person,
    transition) multiplies their rates.
    """

    def __init__(
        self, posterior: MultiStatePosterior, people: pd.DataFrame, scale: np.ndarray | float = 1.0
    ) -> None:
        self._latent = LatentStates.of(posterior.spec)
        self._time, self._age, self._stop = (
            people[n].to_numpy(float, copy=True) for n in ("time", "age", "stop")
        )
        self._tables = RateTables(posterior, people)
        self._own = self._tables.own * scale

    def live(self, states: np.ndarray, rng: np.random.Generator) -> Histories:
        """What happens to the people, from these first `states`."""
        everyone = np.arange(len(states))
        return self._run(everyone, (self._time, self._age, self._stop, states), False, rng)

    def first_states(self, start: int, living: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Plausible states at entry: each person is aged from `start` at the youngest age, and survives."""
        states, pending = np.full(len(self._age), start), np.arange(len(self._age))
        years = self._age - self._tables.youngest
        ages = np.full(len(years), float(self._tables.youngest))
        for _ in range(200):  # the few who never survive keep `start`
            past = self._run(pending, (0 * years, ages, years, states), True, rng)
            states[past.person] = past.state
            pending = pending[~living[states[pending]]]
            states[pending] = start
            if not len(pending):
                break
        return states

    def _run(
        self,
        people: np.ndarray,
        lives: tuple[np.ndarray, ...],
        frozen: bool,
        rng: np.random.Generator,
    ) -> Histories:
        tables, latent, found = self._tables, self._latent, []
        calendar = (0.0, math.inf) if frozen else (tables.origin, tables.step)
        clock = (*calendar, tables.youngest)
        for some, profile, rates in tables.blocks(people, frozen):
            theirs = (one[some] for one in (self._own, *lives))
            changes = _live(rates, latent.source, latent.target, profile, *theirs, clock, rng)
            person = changes[:, 0].astype(int)
            if len(changes) and np.bincount(person).max() >= _MOST_CHANGES:
                raise InputError(
                    "The rates are too fast to simulate: a life changes state without end."
                )
            found.append((some[person], changes[:, 1], changes[:, 2].astype(int)))
        return Histories(*(np.concatenate(column) for column in zip(*found, strict=True)))


@kernel
def _live(
    rates: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    profile: np.ndarray,
    own: np.ndarray,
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
                total += row[t] * own[person, t] * (source[t] == state)
            wait = rng.standard_exponential() / total
            if now + wait < end:
                chance, left = rng.random() * total, state
                for t in range(len(source)):
                    if source[t] == left and chance >= 0:
                        state, chance = target[t], chance - row[t] * own[person, t]
                changes.append((float(person), now + wait, float(state)))
            now = min(now + wait, end)
        if len(changes) >= limit:
            break
    table = np.empty((len(changes), 3))
    for i, change in enumerate(changes):
        table[i, 0], table[i, 1], table[i, 2] = change
    return table
