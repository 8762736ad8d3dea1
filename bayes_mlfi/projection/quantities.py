"""Expectancies, occupancy and life tables from one chain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.equations import covariance, readings
from bayes_mlfi.projection.rewards import Reward, first_entry, time_in, trapezoid
from bayes_mlfi.projection.short_stays import Continuous
from bayes_mlfi.spec.states import StateSpace

RADIX = 100_000


@dataclass(frozen=True)
class Course:
    """A chain, with its `rates` (month, transition, draw) if time is to be counted within months.

    Without those, first entries need the chain in which each of `Quantities.members` is `absorbing`.
    """

    chain: Chain
    rates: np.ndarray | None = None
    absorbing: Sequence[Chain] = ()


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

    def expectancy(self, course: Course, age: float) -> np.ndarray:
        """The quantities of `expectancy_names`, from a starting `age`: (quantity, draw)."""
        years = self.years(course)
        life, years = self.alive @ years, self.sets @ years
        ever, wait, _ = self._first_entries(course)
        return np.vstack([life, years, years / life, ever, age + wait])

    def expectancy_variance(self, course: Course) -> np.ndarray:
        """The variance between lives, for the quantities that a life has: (quantity, draw)."""
        if course.rates is None:
            years = [covariance(course.chain, (reward,))[0, 0] for reward in self._in_set]
        else:
            years = [self._continuous(course).variance(row) for row in (self.alive, *self.sets)]
        ever, wait, wait_squared = self._first_entries(course)
        return np.vstack([*years, ever * np.nan, ever * (1 - ever), wait_squared - wait**2])

    def _continuous(self, course: Course) -> Continuous:
        assert course.rates is not None
        return Continuous(self.space, course.chain, course.rates)

    def _first_entries(self, course: Course) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance of an entry, and the first two moments of the years until it: (set, draw)."""
        if course.rates is None:
            months = np.maximum(np.arange(len(course.chain.segment) + 1) - 0.5, 0)  # mid-month
            powers = (months / 12) ** np.arange(3)[:, None]
            pairs = zip(course.absorbing, self._entries, strict=True)
            sums = [powers @ readings(chain, (reward,))[:, 0] for chain, reward in pairs]
        else:
            sums = [self._continuous(course).first_entry(row) for row in self.members]
        ever, first, second = np.stack(sums, axis=1)
        return np.minimum(ever, 1.0), _ratio(first, ever), _ratio(second, ever)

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


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A ratio that is NaN where there is nobody to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)
