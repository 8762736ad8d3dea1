"""What a model family hands to the projection: a monthly Markov chain for each draw.

A chain's nodes are usually the model's states. Where a rate depends on when a state was entered,
that state has a node for each time of entry or length of stay, and unseen phases and classes of
person have nodes too. Draws are the last axis of every array, so that the
kernels' inner loops run over them and vectorise.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from bayes_mlfi.errors import InputError, finite, whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.tables.sheet import OLDEST

FASTEST = 1e9  # a yearly rate; anything quicker is as good as at once

type Mix = tuple[np.ndarray, np.ndarray]  # some nodes, (part,), and their shares, (part, draw)


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes, and the edges that a month's step can take, staying put included.

    Chains that can share a graph should, since work on it is remembered by identity.
    """

    state: np.ndarray  # (node,): the model's state that each node is in
    source: np.ndarray  # (edge,)
    target: np.ndarray  # (edge,)


@dataclass(frozen=True)
class Chain:
    """One person's monthly steps, for a block of draws."""

    graph: Graph
    segment: np.ndarray  # (month,): a run of months with the same rates shares a segment
    probability: np.ndarray  # (segment, edge, draw); sums to one over each node's edges
    start: np.ndarray  # (node, draw)
    entry: np.ndarray  # (month + 1, state): the node of one who enters the state at that month-end
    earlier: np.ndarray | None = None  # `entry` for the month-ends before the start, if it differs
    # Where a stay can be in several nodes: `mix` for one stay, as some nodes and their shares.
    stayed: Callable[[int, int, int], Mix] | None = None

    def mix(self, month: int, state: int, stays: np.ndarray) -> np.ndarray:
        """The chance of each node, for someone who at `month` has been in `state` for so long.

        It is (stay, node, draw). `stays` are in months, up to the profile's `longest_stay`. Reserves
        and books of policies know the nodes only through this.
        """
        mix = np.zeros((len(stays), *self.start.shape))
        if self.stayed is not None:
            for of_stay, months in zip(mix, stays.tolist(), strict=True):
                nodes, shares = self.stayed(month, state, months)
                of_stay[nodes] = shares
            return mix
        entry = self.entry if self.earlier is None else np.vstack([self.earlier, self.entry])
        entered = np.maximum(len(entry) - len(self.entry) + month - stays, 0)
        mix[np.arange(len(stays)), entry[entered, state]] = 1.0
        return mix

    def restarted(self, month: int, state: int, months: int) -> "Chain":
        """The chain of the next `months`, for someone who enters `state` at `month`."""
        (start,) = self.mix(month, state, np.zeros(1, dtype=int))
        segment, entry = self.segment[month : month + months], self.entry[month:]
        return replace(self, segment=segment, start=start, entry=entry[: months + 1], stayed=None)


@dataclass(frozen=True)
class Profile:
    """The person, or the population, that is projected."""

    age: float
    year: float | None
    start: np.ndarray  # (state,): the chance of each
    duration: float | None = None  # years already spent in that state
    # Each is a value or a `Path`. They include what the model's own clocks read at the start.
    covariates: Mapping[str, Any] = field(default_factory=dict)
    longest_stay: int = 0  # in months: the most that `Chain.mix` will be asked about
    # A population's mix of states, which replaces `start`; that is then even over the living states.
    mix: Literal["observed", "stable"] | None = None
    people: tuple[tuple[float, Mapping[str, Any]], ...] = ()  # to average: shares, other covariates
    past: Any = None  # the person's history, from which their family works out the start
    starts_anew: bool = False  # if so, `start` holds, and the past tells only who they are
    has_age: bool = True  # if not, `age` is 0 and counts the years from the start
    breaks: tuple[int, ...] = ()  # more months at which `Setting.segments` starts one


@dataclass(frozen=True)
class Setting:
    """What all the profiles of one projection share."""

    max_age: float = 100
    draws: int | None = None
    seed: int = 0
    basis: Literal["cohort", "period"] = "cohort"
    scenario: Scenario = field(default_factory=Scenario)
    path: int = 0  # another value gives the same parameter draws other futures of the factor
    before: Scenario | None = None  # what a population has lived under, if a shock begins now
    horizon: float | None = None  # years, after which it stops even short of `max_age`
    years_in_force: int = 0  # which an outside table by policy year counts on from
    clocks_run: bool = True  # if not, a model's own clocks stay as they read at the start

    def __post_init__(self) -> None:
        if finite("max_age", self.max_age, 0) > OLDEST:
            raise InputError(f"max_age is {self.max_age:g}, and can be at most {OLDEST}.")
        if self.horizon is not None and not 1 / 24 < finite("horizon", self.horizon, 0) <= OLDEST:
            raise InputError(
                f"horizon is {self.horizon:g}. Give it in years, from one month to {OLDEST} years."
            )
        if self.draws is not None:
            object.__setattr__(self, "draws", whole("draws", self.draws, 1))
        enforce("draws", self.draws or 0, "Ask for fewer.")
        if self.basis not in ("cohort", "period"):
            raise InputError(f"basis must be 'cohort' or 'period', and is {self.basis!r}.")
        if not isinstance(self.scenario, Scenario):
            raise InputError("scenario must be a Scenario, such as Scenario(trend_until=2030).")
        object.__setattr__(self, "seed", whole("seed", self.seed))

    def segments(
        self, profile: Profile, calendar: Time | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each month's segment, and each segment's age last birthday and period of `calendar`."""
        elapsed = np.arange(self.months(profile)) / 12
        age = np.floor(profile.age + elapsed + TOLERANCE).astype(int)
        period = np.ones(len(age), dtype=int)
        if calendar is not None:
            if profile.year is None:
                raise InputError(
                    "This model's rates move with time, so give the starting year (--year)."
                )
            distance = abs(profile.year - calendar.origin) / calendar.step
            enforce("periods", distance, "Check that the year is a calendar year.")
            period = calendar.period(profile.year + self.calendar_years(elapsed))
        new = np.r_[True, (np.diff(age) != 0) | (np.diff(period) != 0)]
        new[: 12 * self.scenario.scale_years : 12] = True
        if any("policy_year" in table.clocks for table in self.scenario.tables.values()):
            new[::12] = True
        new[list(profile.breaks)] = True
        if self.scenario.shocks or any(t.years is not None for t in self.scenario.tables.values()):
            if profile.year is None:
                what = "The scenario's shock" if self.scenario.shocks else "An outside table"
                raise InputError(f"{what} is by year, so give the starting year (--year).")
            new[1:] |= np.diff(np.floor(profile.year + elapsed + TOLERANCE)) != 0
        return np.cumsum(new) - 1, age[new], period[new]

    def calendar_years(self, elapsed: np.ndarray) -> np.ndarray:
        """How far the calendar moves in these `elapsed` years. On the period basis it stands still."""
        return elapsed if self.basis == "cohort" else np.zeros_like(elapsed)

    def months(self, profile: Profile) -> int:
        """How many steps reach `max_age` or the `horizon`, whichever comes first."""
        months = math.ceil((self.max_age - profile.age - TOLERANCE) * 12)
        return months if self.horizon is None else min(months, round(12 * self.horizon))

    @property
    def extent(self) -> str:
        """How far a projection runs, in words: ``to age 100``, or ``for 4 years``."""
        if self.horizon is None:
            return f"to age {self.max_age:g}"
        years = f"for {self.horizon:.4g} {'year' if self.horizon == 1 else 'years'}"
        return years if self.max_age == OLDEST else f"{years} or to age {self.max_age:g}"

    def factor_rng(self) -> np.random.Generator:
        """The random generator for the factor's future steps, which nothing else draws from."""
        return np.random.default_rng([self.seed, 0, self.path])

    def shock_rng(self) -> np.random.Generator | None:
        """The random generator for the shocks to come, or None if the scenario has none by chance."""
        return (
            np.random.default_rng([self.seed, 6, self.path]) if self.scenario.new_shocks else None
        )


class Dynamics(Protocol):
    """A posterior's future, for some profiles that share its draws and factor paths."""

    draws: int
    warnings: Sequence[str]  # such as a profile far outside the data

    def chain(self, profile: int, draws: slice) -> Chain:
        """One profile's chain. It is called from several threads at once."""

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The yearly rates, (month, transition, draw), of people with this `start` (node, draw)."""


type DynamicsOf = Callable[[Posterior, Setting, Sequence[Profile]], Dynamics]


def draws_for(posterior: Posterior, setting: Setting) -> int:
    """How many draws to project: all of them, unless the setting says otherwise.

    A published estimate is repeated, once for each path of the factor.
    """
    if setting.draws is not None:
        return setting.draws
    return 4000 if posterior.is_published and posterior.spec.has_factor else posterior.size
