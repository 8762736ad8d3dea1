"""A projection: some profiles' futures, and every question that can be asked of them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr

from bayes_mlfi.errors import InputError, listing, warn, whole
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.averages import for_populations
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Setting
from bayes_mlfi.projection.deferred import Deferred, Values, frame_of, mapped
from bayes_mlfi.projection.entries import Entering, WithEntries
from bayes_mlfi.projection.exits import Closing, exit_moves, undeclared_exits
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.quantities import Absorbing, Course, Quantities
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.rewards import Reward
from bayes_mlfi.projection.sharing import batches_of, chains_of
from bayes_mlfi.projection.short_stays import ShortStays, short_stays
from bayes_mlfi.projection.totals import Life, totals_of
from bayes_mlfi.tables.rows import members_of
from bayes_mlfi.threads import in_threads

BLOCK = 128  # draws worked on together: enough to vectorise, few enough to stay in cache
_MANY = 200  # profiles, past which fewer draws are looked at beforehand


@dataclass(frozen=True)
class Jointly:
    """A question that is put to all the profiles of a batch at once."""

    answers: Callable[[Dynamics, list[int], slice], Iterable[np.ndarray]]


# A profile's answer for a block of draws is (..., draw).
type Question = Callable[[Dynamics, int, slice], np.ndarray] | Jointly
type Counted = Callable[..., Sequence[Reward]]  # from an entry's places, the rewards that it sums


def blocks(draws: int, size: int = BLOCK) -> list[slice]:
    """The draws, a block at a time."""
    return [slice(low, min(low + size, draws)) for low in range(0, draws, size)]


def of_chain(answer: Callable[[Chain], np.ndarray]) -> Question:
    """A function of a profile's chain, wrapped as a `Question` of its dynamics."""
    return Jointly(lambda *which: map(answer, chains_of(*which)))


def fit_identity(posterior: Posterior) -> int:
    """A hash that identifies a posterior, however often and wherever it is loaded."""
    draws = sorted(one.tobytes() for one in posterior.arrays(2).values())
    return int.from_bytes(hashlib.sha256(b"".join(draws)).digest()[:8])


def left_alive(shares: Sequence[float], setting: Setting, held: Sequence[str] = ()) -> list[str]:
    """A warning, if stopping at `max_age` cuts off much of any of these cohorts. A horizon is meant to.

    Where clocks are `held` as covariates, more years would only add to that error.
    """
    if max(shares) < 0.05 or setting.horizon is not None:
        return []
    up_to = "Up to " if len(shares) > 1 else ""
    cure = "Raise max_age (--max-age) to count them."
    if held:
        cure = f"That may be because {listing(held)} cannot advance, so correct the model first."
    return [
        f"{up_to}{max(shares):.1%} are still alive at max_age, {setting.max_age:g}, "
        f"and their later years are not counted. {cure}"
    ]


class Projector:
    """The expectancies, probabilities and life tables of some profiles.

    Results have a dimension for each argument that was a list, or ``profile`` for a table.
    """

    def __init__(
        self, posterior: Posterior, dynamics_of: DynamicsOf, profiles: Profiles, setting: Setting
    ) -> None:
        self._posterior, self.profiles, self.setting = posterior, profiles, setting
        self.spec = posterior.spec
        self._dynamics_of = for_populations(dynamics_of)
        self._left, self._short = self._look_ahead()
        self._cut_short = left_alive(self._left, setting, posterior.held_clocks(profiles.each))
        cautions = [*self._dynamics.warnings, *self._cut_short, *undeclared_exits(posterior.spec)]
        cautions += next(([short.caution] for short in self._short if short), [])
        for caution in (*posterior.verdict.caveats, *cautions):
            warn(caution)
        self.notes = (*posterior.caveats, *cautions, *profiles.notes)
        if setting.horizon is not None:
            self.notes += (f"Lives are followed {setting.extent}, and nothing later is counted.",)

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._dynamics_of(self._posterior, self.setting, self.profiles.each)

    @cached_property
    def _quantities(self) -> Quantities:
        return Quantities(self._posterior.spec)

    def __getstate__(self) -> dict[str, Any]:
        """What a pickle or a copy holds. The rest is made again when it is needed."""
        return {k: v for k, v in vars(self).items() if k not in ("_dynamics", "_quantities")}

    def expectancy(self) -> Result:
        """Life expectancy, and for each living state and group X four quantities more.

        Returns
        -------
        Result
            By ``quantity``: ``life_expectancy`` and ``years_in:X``, in years; ``share_in:X``, those
            years over the life expectancy; ``ever_in:X``, the chance of ever being in X, however
            briefly; and ``age_at_first:X``, the mean age at the first entry. Where a state's stays are
            short, the years are in continuous time too, and a warning says so. With a ``horizon``
            they are restricted to it, and with no age, ``age_at_first`` is in years from the start.

        Examples
        --------
        >>> import bayes_mlfi as mlfi
        >>> life = mlfi.published("sherris-wei-5", variant="static").project(age=65, female=0)
        >>> years = life.expectancy().sel(quantity="years_in:disabled")
        >>> round(float(years.mean()), 2)
        1.47
        """
        each, quantities, life = self.profiles.each, self._quantities, self._for_life()
        entering = Entering(life._dynamics_of, quantities.members)
        ages = np.array([profile.age for profile in each])

        def courses(
            dynamics: Dynamics, some: list[int], draws: slice
        ) -> tuple[list[Course], Absorbing]:
            if self._is_continuous(some[0]):
                return [self._course(dynamics, some[0], draws)], ()
            assert isinstance(dynamics, WithEntries)
            chains = dynamics.chains(some, draws)
            return [*map(Course, chains)], dynamics.absorbing(some, draws, chains)

        def means(dynamics: Dynamics, some: list[int], draws: slice) -> np.ndarray:
            return quantities.expectancies(*courses(dynamics, some, draws), ages[some])

        def variances(dynamics: Dynamics, profile: int, draws: slice) -> np.ndarray:
            (course,), absorbing = courses(dynamics, [profile], draws)
            return quantities.expectancy_variance(course, absorbing)

        return life._varied(self.profiles, self.setting, entering)._result(
            Jointly(means),
            {"quantity": quantities.expectancy_names},
            variances,
            None if any(self._short) else quantities.expectancy_rewards,
        )

    def occupancy(self) -> Result:
        """The chance of being in each ``state`` at each ``month``'s end.

        Returns
        -------
        Result
            Probabilities by ``month`` and ``state``, from month 0 to ``max_age``.
        """
        labels = {"month": self._months(), "state": list(self._posterior.spec.states)}
        return self._chances(self._quantities.occupancy, labels, self._quantities.in_state_at)

    def survival(self) -> Result:
        """The chance of being alive at each ``month``'s end.

        Returns
        -------
        Result
            Probabilities by ``month``, from month 0 to ``max_age``.
        """
        return self._for_life()._chances(
            self._quantities.survival, {"month": self._months()}, self._quantities.in_state_at
        )

    def prevalence(self) -> Result:
        """The share of those alive at each ``month``'s end who are in each ``state`` or group.

        Returns
        -------
        Result
            Shares from 0 to 1, by ``month`` and ``state``.
        """
        labels = {"month": self._months(), "state": self._quantities.names}
        return self._for_life()._chances(self._quantities.prevalence, labels)

    def rates(self) -> Result:
        """Each ``transition``'s yearly rate, in the month that starts at each ``month``.

        Returns
        -------
        Result
            Events per person-year, by ``month`` and ``transition``.
        """
        labels = {
            "month": self._months()[:-1],
            "transition": list(self._posterior.spec.transitions),
        }
        return self._result(lambda dynamics, i, draws: dynamics.rates(i, draws), labels)

    def probabilities(self, months: int = 12) -> Result:
        """The chance of going ``from`` one state ``to`` another in `months`, from each anniversary.

        Parameters
        ----------
        months
            The length of the step, in months; by default 12.

        Returns
        -------
        Result
            Probabilities by starting ``month``, ``from`` and ``to``.
        """
        months, spec = whole("months", months, 1), self._posterior.spec
        if months > min(self.setting.months(profile) for profile in self.profiles.each):
            end = "max_age" if self.setting.horizon is None else "the horizon"
            raise InputError(f"{months} months reach past {end}. Ask for fewer, or raise it.")

        def answer(chain: Chain) -> np.ndarray:
            starts = np.arange(0, len(chain.segment) - months + 1, 12)
            return self._quantities.probabilities(chain, starts, months)

        starts = self._months()[:-months:12]
        labels = {"month": starts, "from": list(spec.living), "to": list(spec.states)}
        return self._chances(answer, labels)

    def life_table(self) -> Result:
        """A multi-state life table of 100,000 people, for the year from each anniversary.

        Returns
        -------
        Result
            By ``month`` and ``quantity``: ``alive``, ``deaths``, ``death_probability`` and the
            remaining ``life_expectancy``; and for each living state and group X, ``in:X`` at the
            year's start, ``years_lived:X`` during it, and the remaining ``years_in:X`` for each
            person alive.
        """
        labels = {"month": self._months()[:-1:12], "quantity": self._quantities.life_table_names}
        return self._for_life()._result(
            lambda *which: self._quantities.life_table(self._course(*which)), labels
        )

    def _months(self) -> np.ndarray:
        return np.arange(max(self.setting.months(p) for p in self.profiles.each) + 1)

    def _look_ahead(self) -> tuple[tuple[float, ...], tuple[ShortStays | None, ...]]:
        """Each profile's share alive at the end, and any short stays, judged from a few draws."""
        dynamics, spec, count = self._dynamics, self._posterior.spec, len(self.profiles.each)
        some = slice(0, None, max(dynamics.draws // (8 if count > _MANY else 64), 1))
        if spec.exits:
            closing = Closing(self._dynamics_of, exit_moves(spec))
            dynamics = closing(self._posterior, self.setting, self.profiles.each)

        def look(batch: list[int]) -> dict[int, tuple[float, ShortStays | None]]:
            looks = (short_stays(spec, chain) for chain in chains_of(dynamics, batch, some))
            pairs = zip(batch, looks, strict=True)
            return {i: (at_end @ self._quantities.alive, short) for i, (short, at_end) in pairs}

        batches = (one.tolist() for one in members_of(batches_of(dynamics, count)) if len(one))
        found = {i: one for each in in_threads(look, batches) for i, one in each.items()}
        left, short = zip(*(found[i] for i in range(count)), strict=True)
        return left, short

    def _is_continuous(self, profile: int) -> bool:
        short = self._short[profile]
        return short is not None and short.followed

    def _course(self, dynamics: Dynamics, profile: int, draws: slice) -> Course:
        rates = dynamics.rates(profile, draws) if self._is_continuous(profile) else None
        return Course(dynamics.chain(profile, draws), rates)

    def _for_life(self) -> Self:
        """This projection with the model's exits closed, so that each life is followed to its end."""
        spec = self._posterior.spec
        if not spec.exits:
            return self
        closing = Closing(self._dynamics_of, exit_moves(spec))
        other = self._varied(self.profiles, self.setting, closing)
        other.notes += (
            f"{listing(spec.exits)} is an exit and not a death, so those who take it are counted "
            "as living on at the rates of those who stay.",
        )
        return other

    def _varied(
        self, profiles: Profiles, setting: Setting, dynamics_of: DynamicsOf | None = None
    ) -> Self:
        """A projection of the same draws, for other profiles, another setting or other dynamics."""
        other = copy(self)
        other.profiles, other.setting = profiles, setting
        other._dynamics_of, other._quantities = dynamics_of or self._dynamics_of, self._quantities
        new = [caution for caution in other._dynamics.warnings if caution not in self.notes]
        for caution in new:
            warn(caution)
        other.notes = (*self.notes, *new)
        return other

    def _chances(
        self,
        answer: Callable[[Chain], np.ndarray],
        labels: dict[str, Any],
        counted: Counted | None = None,
    ) -> Result:
        result = self._result(of_chain(answer), labels, counted=counted)
        return replace(result, _between_lives=lambda: mapped(result._values, lambda p: p * (1 - p)))

    @cached_property
    def _fit(self) -> int:
        return fit_identity(self._posterior)

    def _lives(self) -> list[Life]:
        def chains(profile: int) -> Iterator[Chain]:
            return (self._dynamics.chain(profile, one) for one in blocks(self._dynamics.draws))

        return [
            Life(
                (self._fit, repr(replace(self.setting, draws=None)), repr(one)), partial(chains, i)
            )
            for i, one in enumerate(self.profiles.each)
        ]

    def _result(
        self,
        question: Question,
        labels: dict[str, Any],
        between_lives: Question | None = None,
        counted: Counted | None = None,
        rows: Profiles | None = None,
    ) -> Result:
        """The answers to a `question`, with the means to split their variance later.

        `between_lives` gives the variance between lives, and `counted` the rewards behind an entry.
        """
        draws = self._ask(self._dynamics, question, labels, rows)
        spec, scenario = self._posterior.spec, self.setting.scenario
        shocked = spec.chance_of_shock > 0 and scenario.new_shocks
        random = shocked or (spec.has_factor and scenario.factor is None)

        def again(path: int) -> Values:
            if path == 0 or not (spec.has_factor or shocked):
                return draws
            setting = replace(self.setting, path=path)
            dynamics = self._dynamics_of(self._posterior, setting, self.profiles.each)
            return self._ask(dynamics, question, labels, rows)

        return Result(
            draws,
            self.notes,
            _again=again,
            _between_lives=None
            if between_lives is None
            else lambda: self._ask(self._dynamics, between_lives, labels),
            _one_estimate=self._posterior.size == 1,
            _totals=counted
            and (lambda: totals_of(frame_of(draws), self._lives(), len(labels), counted)),
            _seeds=frozenset([self.setting.seed] if random else []),
            _fits=frozenset([self._fit] if self._posterior.size > 1 else []),
            _chains=self._posterior.chains,
        )

    def _ask(
        self,
        dynamics: Dynamics,
        question: Question,
        labels: dict[str, Sequence],
        rows: Profiles | None = None,
    ) -> Values:
        """Put a question to every profile, or the first few `rows`, and label the answers."""
        profiles = rows or self.profiles
        shape = tuple(len(values) for values in labels.values())
        cells = int(np.prod(shape))
        size = BLOCK // 4 if any(len(one.people) > 8 for one in self.profiles.each) else BLOCK
        batch = np.arange(count := len(self.profiles.each))
        if isinstance(question, Jointly):
            alone = [*map(self._is_continuous, range(count))] if any(self._short) else False
            batch = np.where(alone, count + batch, batches_of(dynamics, count))

        def answers(some: list[int], draws: slice) -> Iterable[np.ndarray]:
            if isinstance(question, Jointly):
                return question.answers(dynamics, some, draws)
            return [question(dynamics, some[0], draws)]

        def compute(entries: np.ndarray) -> np.ndarray:
            values = np.full((len(entries), dynamics.draws), np.nan)  # an older profile ends sooner
            profile, cell = np.divmod(entries, cells)
            order = np.argsort(profile, kind="stable")
            asked, firsts = np.unique(profile[order], return_index=True)
            places = dict(zip(asked.tolist(), np.split(order, firsts[1:]), strict=False))

            def fill(task: tuple[list[int], slice]) -> None:
                for one, answer in zip(task[0], answers(*task), strict=True):
                    flat, some = answer.reshape(-1, answer.shape[-1]), places[one]
                    some = some[cell[some] < len(flat)]
                    values[some, task[1]] = flat[cell[some]]

            # In a large batch most of the time is Python's, so it takes more draws at once.
            tasks = [
                (asked[some].tolist(), draws)
                for some in members_of(batch[asked])
                if len(some)
                for draws in blocks(dynamics.draws, size * (4 if len(some) > 16 else 1))
            ]
            list(in_threads(fill, tasks))
            return values

        coords = profiles.coords | labels
        if "month" in labels and profiles.each[0].has_age:
            ages = np.reshape([profile.age for profile in profiles.each], profiles.shape)
            elapsed = np.asarray(labels["month"]) / 12
            if np.ptp(ages):
                coords["age"] = ((*profiles.dims, "month"), ages[..., None] + elapsed)
            else:
                coords["age"] = ("month", ages.flat[0] + elapsed)
        dims = (*profiles.dims, *labels, "draw")
        numbers = np.arange(len(profiles.each) * cells).reshape(*profiles.shape, *shape, 1)
        entries = xr.DataArray(numbers, coords, dims)
        return Deferred(entries, dynamics.draws, compute, cells, batch).settled()

    def __repr__(self) -> str:
        return repr(self.expectancy())

    def _repr_html_(self) -> str:
        return self.expectancy()._repr_html_()
