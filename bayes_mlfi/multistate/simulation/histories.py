"""Synthetic life histories in continuous time, under one draw of a multi-state model."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.rates import RatesByPlace, RateTables
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct

_MOST_CHANGES = 10_000  # in one life


@dataclass(frozen=True)
class Histories:
    """Every change of the model's state, in order of person and time."""

    first: np.ndarray  # (person,): the true state at the start
    person: np.ndarray
    time: np.ndarray
    state: np.ndarray


class Truth:
    """A simulator of some people's lives, which takes a posterior's first draw as the truth.

    `people` has the ``time`` and ``age`` at which each is first seen, the time at which follow-up
    would ``stop``, the covariates, and the first reading of each of the model's ``[clocks]``. The
    draw's factor must cover those times. `scale` (person, transition) multiplies their rates.
    """

    def __init__(
        self, posterior: MultiStatePosterior, people: pd.DataFrame, scale: np.ndarray | float = 1.0
    ) -> None:
        self._spec, self._model = posterior.spec, LatentParameters.of(posterior.design)
        self.latent, self._values = self._model.states, self._model.inner(posterior.arrays(1))[0]
        self._time, self._age, self._stop = (
            people[n].to_numpy(float, copy=True) for n in ("time", "age", "stop")
        )
        self._tables = RateTables(posterior, people)
        self._by_person = self._tables.by_person * scale

    def live(
        self,
        latent: np.ndarray,
        rng: np.random.Generator,
        duration: np.ndarray | float = 0.0,
        unknown: np.ndarray | bool = False,
        follows: np.ndarray | bool = False,
    ) -> Histories:
        """Simulate the people's histories, starting from these `latent` states.

        Each first stay has already lasted `duration` years, or at least so long if that is
        `unknown`. A row that `follows` carries on the life of the row before, from where that ended.
        """
        size = len(latent)
        flags = (np.full(size, unknown), np.full(size, follows))
        lives = (self._time, self._tables.readings, self._stop, *flags)
        ended, since = latent.copy(), self._time - duration
        if "duration" in self._spec.variables:  # a term never learns an unknown duration
            since = np.where(unknown, math.inf, since)
        changes = self._run(np.arange(size), lives, ended, since, False, rng)
        return Histories(self.latent.state[np.where(follows, np.roll(ended, 1), latent)], *changes)

    def aged(self, start: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Plausible states at entry, and the years spent in them.

        Each person is aged from `start` at the youngest age, with no person effect, and survives.
        """
        latent, size = self.latent, len(self._age)
        new = latent.entry[start, len(latent.share) // 2]
        dead = self._spec.members(self._spec.absorbing)[latent.state]
        years, no = self._age - self._tables.youngest, np.zeros(size, dtype=bool)
        readings = np.full_like(self._tables.readings, self._tables.youngest)
        lives = (np.zeros(size), readings, years, no, no)
        states, since, pending = np.full(size, new), np.zeros(size), np.arange(size)
        for _ in range(200):  # the few who never survive keep `start`
            self._run(pending, lives, states, since, True, rng)
            pending = pending[dead[states[pending]]]
            states[pending], since[pending] = new, 0.0
            if not len(pending):
                break
        return latent.state[states], years - since

    def latent_given(self, recorded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each person's latent state, given the state `recorded` at their first row."""
        if not self._spec.has_latent_states:
            return recorded
        ages = np.floor(self._age + TOLERANCE)
        row, rows = distinct(pd.DataFrame({"state": recorded, "age": ages}))
        chances = self._model.first(rows["state"].tolist(), rows["age"].tolist())
        return _choose(chances.at(self._values), row, rng)

    def answers(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the recorded states of people who are truly in these `states`."""
        if not self._spec.misclassified:
            return states
        each = [1 << state for state in range(len(self._spec.states))]
        chances = self._model.answers(each).at(self._values)
        return _choose(chances[:, self.latent.entry[:, 0]].T, states, rng)

    def _run(
        self,
        people: np.ndarray,
        lives: tuple[np.ndarray, ...],
        states: np.ndarray,
        since: np.ndarray,
        frozen: bool,
        rng: np.random.Generator,
    ) -> list[np.ndarray]:
        """Simulate these people, and give the person, time and new state of each change.

        `states` and `since` are moved on to the end. If `frozen`, the first period's rates hold.
        """
        tables, latent, found = self._tables, self.latent, []
        offsets = np.exp(self._values @ self._model.offsets)
        source, target = (
            self._spec.stay_clock[latent.state[e]] for e in (latent.source, latent.target)
        )
        restarts = (latent.transition >= 0) & ((source < 0) | (source != target))
        moves = (latent.source, latent.target, latent.transition, offsets, restarts)
        bands = np.array([*tables.durations.ends, math.inf])
        for some, profile, table in tables.blocks(people, frozen):
            of_people = (some, profile, self._by_person, lives, states, since)
            changes = _simulate_lives(table, moves, bands, *of_people, rng)
            if len(changes) and np.bincount(changes[:, 0].astype(int)).max() >= _MOST_CHANGES:
                raise InputError(
                    "The rates are too fast to simulate: a life changes state without end."
                )
            found.append(changes[latent.transition[changes[:, 2].astype(int)] >= 0])
        person, time, move = np.vstack(found).T
        return [person.astype(int), time, latent.state[latent.target[move.astype(int)]]]


def _choose(chances: np.ndarray, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a column for each `row`, with the probabilities in that row of `chances`."""
    below = chances.cumsum(axis=1)
    below, uniform = below / below[:, -1:], rng.random(len(row))
    return sum((column[row] <= uniform for column in below.T), np.zeros_like(row))


@kernel
def _simulate_lives(
    rates: RatesByPlace,
    moves: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    ends: np.ndarray,
    people: np.ndarray,
    profile: np.ndarray,
    by_person: np.ndarray,
    lives: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    states: np.ndarray,
    since: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate each life by exponential waiting times, between the moments at which its rates change.

    Gives the person, time and move of each change, as (change, 3). `by_person` (person,
    transition) multiplies the `rates`, and `ends` are those of the bands of duration.
    """
    source, target, transition, offset, restarts = moves
    start, readings, stop, unknown, follows = lives
    changes, rate = [(0.0, 0.0, 0.0) for _ in range(0)], np.zeros(len(source))
    for place, person in enumerate(people):
        before = person - 1 if follows[person] else person
        now, state, entered, unseen = start[person], states[before], since[before], unknown[person]
        limit = len(changes) + _MOST_CHANGES
        while now < stop[person] and len(changes) < limit:
            band = np.searchsorted(ends, now - entered + TOLERANCE, side="right")
            end, at = min(stop[person], entered + ends[band]), 0
            for c in range(len(rates.strides)):
                origin = start[person] - readings[person, c]
                step = np.searchsorted(rates.ends[c], now - origin + TOLERANCE, side="right")
                end, at = min(end, origin + rates.ends[c, step]), at + step * rates.strides[c]
            if unseen and band < len(ends) - 1:
                band = ~band
            row = rates.rates[profile[place], at]
            by_band = rates.by_band[rates.kind[profile[place], at], band]
            total = 0.0
            for m, t in enumerate(transition):
                rate[m] = offset[m] if source[m] == state else 0.0
                if t >= 0:
                    rate[m] *= row[t] * by_person[person, t] * by_band[t]
                total += rate[m]
            wait = rng.standard_exponential() / total
            if now + wait < end:
                chance, move = rng.random() * total, 0
                for m in range(len(source)):
                    if source[m] == state and chance >= 0:
                        move, chance = m, chance - rate[m]
                state = target[move]
                if restarts[move]:
                    entered, unseen = now + wait, False
                changes.append((float(person), now + wait, float(move)))
            now = min(now + wait, end)
        states[person], since[person] = state, entered
        if len(changes) >= limit:
            break
    table = np.empty((len(changes), 3))
    for i, change in enumerate(changes):
        table[i, 0], table[i, 1], table[i, 2] = change
    return table
