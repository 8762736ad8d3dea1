"""Expectancies, occupancy and life tables from one chain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.equations import covariance, cumulants, readings
from bayes_mlfi.projection.rewards import Reward, first_entry, time_in, trapezoid
from bayes_mlfi.projection.sharing import totals_of_each
from bayes_mlfi.projection.short_stays import Continuous
from bayes_mlfi.spec.states import StateSpace

RADIX = 100_000


@dataclass(frozen=True)
class Course:
    """A chain, with its `rates` (month, transition, draw) if time is to be counted within months."""

    chain: Chain
    rates: np.ndarray | None = None


type Absorbing = Iterable[Mapping[int, Chain]]  # as `WithEntries.absorbing` gives


class Quantities:
    """The rewards behind each quantity, made once for a model. Draws are every result's last axis."""

    def __init__(self, space: StateSpace) -> None:
        self.space = space
        self.alive = space.members(space.living)
        self.names = list(dict.fromkeys([*space.living, *space.groups]))
        members = np.array([space.members(name) for name in self.names])
        self.sets = members & self.alive  # a group may hold a death, which takes up no years
        self._in_state = tuple(time_in(row) for row in np.eye(len(space.states)))
        self._in_set = [time_in(row) for row in (self.alive, *self.sets)]
        self.members = members
        self._entries = [first_entry(row) for row in members]
        self._living = tuple(self._in_state[s] for s in np.flatnonzero(self.alive))
        self._held = [(Reward(time_in(row).reading, _at_the_end), time_in(row)) for row in members]

    def occupancy(self, chain: Chain) -> np.ndarray:
        """The chance of being in each state at each month-end: (month + 1, state, draw)."""
        return np.minimum(readings(chain, self._in_state), 1.0)

    def survival(self, chain: Chain) -> np.ndarray:
        """The chance of being alive at each month-end: (month + 1, draw)."""
        return np.minimum(readings(chain, (self._in_set[0],))[:, 0], 1.0)

    def in_state_at(self, month: int, state: int | None = None) -> list[Reward]:
        """The reward behind an entry of `occupancy`, or with no `state` one of `survival`."""
        reward = self._in_set[0] if state is None else self._in_state[state]
        return [Reward(reward.reading, lambda months: np.arange(months + 1) == month)]

    def prevalence(self, chain: Chain) -> np.ndarray:
        """Each living state's and group's share of those alive: (month + 1, set, draw)."""
        living = self.occupancy(chain) * self.alive[:, None]
        return _ratio(self.sets @ living, living.sum(axis=1, keepdims=True))

    def probabilities(self, chain: Chain, starts: np.ndarray, months: int) -> np.ndarray:
        """Transition probabilities over `months`: (start, living state, state, draw)."""
        return np.array(
            [
                [
                    self.occupancy(chain.restarted(m, i, months))[-1]
                    for i in np.flatnonzero(self.alive).tolist()
                ]
                for m in starts
            ]
        )

    @property
    def expectancy_names(self) -> list[str]:
        """The labels of `expectancy`."""
        kinds = ("years_in", "share_in", "ever_in", "age_at_first")
        return ["life_expectancy", *(f"{kind}:{name}" for kind in kinds for name in self.names)]

    def expectancy_rewards(self, quantity: int) -> list[Reward]:
        """What an entry of `expectancy` counts along a life, or nothing if it is a ratio."""
        none = [None] * len(self.names)
        reward = [*self._in_set, *none, *self._entries, *none][quantity]
        return [reward] if reward else []

    def years(self, course: Course) -> np.ndarray:
        """The expected years in each state: (state, draw)."""
        if course.rates is not None:
            return self._continuous(course).years_by_month().sum(axis=0)
        weights = trapezoid(len(course.chain.segment))
        return np.tensordot(weights, self.occupancy(course.chain), axes=1)

    def expectancies(
        self, courses: list[Course], absorbing: Absorbing, ages: np.ndarray
    ) -> np.ndarray:
        """The quantities of `expectancy_names` from these starting `ages`: (course, quantity, draw).

        A course that has rates must be alone.
        """
        if courses[0].rates is not None:
            years = self.years(courses[0])[None, self.alive]
            ever, wait, _ = self._in_continuous_time(courses[0])[:, None]
        else:
            chains = [one.chain for one in courses]
            years = totals_of_each(chains, self._living)
            ends = np.array([len(one.segment) / 12 for one in chains])[:, None]
            ever, wait = np.zeros((2, len(chains), len(self.names), years.shape[-1]))
            ever[:] = 1.0
            for k, outside in enumerate(absorbing):
                if some := list(outside):
                    # If a set is never left, the years spent in it are what remains after the entry.
                    found = totals_of_each(list(outside.values()), self._held[k])
                    ever[some, k] = np.minimum(found[:, 0], 1.0)
                    wait[some, k] = np.maximum(ends[some] - _ratio(found[:, 1], found[:, 0]), 0)
        life, years = years.sum(axis=1, keepdims=True), self.sets[:, self.alive] @ years
        return np.concatenate([life, years, years / life, ever, ages[:, None, None] + wait], axis=1)

    def expectancy_variance(self, course: Course, absorbing: Absorbing) -> np.ndarray:
        """The variance between lives, for the quantities that a life has: (quantity, draw)."""
        if course.rates is not None:
            years = [self._continuous(course).variance(row) for row in (self.alive, *self.sets)]
            ever, wait, wait_squared = self._in_continuous_time(course)
            return np.vstack([*years, ever * np.nan, ever * (1 - ever), wait_squared - wait**2])
        years = [covariance(course.chain, (reward,))[0, 0] for reward in self._in_set]
        entering, waiting = np.zeros((2, len(self.names), len(years[0])))
        for k, outside in enumerate(absorbing):
            for chain in outside.values():
                ((ever, rest),), (spread,) = cumulants(chain, self._held[k], chain.start[None], 2)
                entering[k] = spread[0, 0]
                waiting[k] = _ratio(spread[1, 1] + rest**2, ever) - _ratio(rest, ever) ** 2
        return np.vstack([*years, entering * np.nan, *np.maximum([entering, waiting], 0)])

    def _continuous(self, course: Course) -> Continuous:
        assert course.rates is not None
        return Continuous(self.space, course.chain, course.rates)

    def _in_continuous_time(self, course: Course) -> np.ndarray:
        """The chance of an entry, and the first two moments of the years until it: (3, set, draw)."""
        sums = [self._continuous(course).first_entry(row) for row in self.members]
        ever, first, second = np.stack(sums, axis=1)
        return np.array([np.minimum(ever, 1.0), _ratio(first, ever), _ratio(second, ever)])

    @property
    def life_table_names(self) -> list[str]:
        """The labels of `life_table`."""
        by_set = (f"{kind}:{n}" for kind in ("in", "years_lived", "years_in") for n in self.names)
        return ["alive", "deaths", "death_probability", "life_expectancy", *by_set]

    def life_table(self, course: Course) -> np.ndarray:
        """The life table of `RADIX` people at the start: (year, quantity, draw)."""
        chain, sets = course.chain, RADIX * np.vstack([self.alive, self.sets])
        people = sets @ self.occupancy(chain)
        starts = np.arange(0, len(chain.segment), 12)
        at_start, at_end = people[starts], people[np.r_[starts[1:], len(chain.segment)]]
        if course.rates is None:
            lived = np.add.reduceat((people[1:] + people[:-1]) / 24, starts)
        else:
            lived = np.add.reduceat(sets @ self._continuous(course).years_by_month(), starts)
        alive = at_start[:, :1]
        ahead = _ratio(lived[::-1].cumsum(axis=0)[::-1], alive)
        deaths = alive - at_end[:, :1]
        whole = (alive, deaths, _ratio(deaths, alive), ahead[:, :1])
        return np.concatenate([*whole, at_start[:, 1:], lived[:, 1:], ahead[:, 1:]], axis=1)


def _at_the_end(months: int) -> np.ndarray:
    return np.arange(months + 1) == months


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A ratio that is NaN where there is nobody to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)
