"""A projection: some profiles' futures, and every question that can be asked of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_mlfi.compiled import in_threads
from bayes_mlfi.errors import InputError, warn, whole
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Setting
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.projection.result import Result

BLOCK = 128  # draws worked on together: enough to vectorise, few enough to stay in cache
_MOST_NUMBERS = 1e9  # in one result

type Question = Callable[[Dynamics, int, slice], np.ndarray]  # a profile's block: (..., draw)


def blocks(draws: int) -> list[slice]:
    """The draws, a block at a time."""
    return [slice(low, min(low + BLOCK, draws)) for low in range(0, draws, BLOCK)]


def of_chain(answer: Callable[[Chain], np.ndarray]) -> Question:
    """A question that needs only the chain."""
    return lambda dynamics, profile, draws: answer(dynamics.chain(profile, draws))


def left_alive(shares: Sequence[float], max_age: float) -> list[str]:
    """A warning, if stopping at `max_age` cuts off much of any of these cohorts."""
    if max(shares) < 0.05:
        return []
    return [
        f"{'Up to ' * (len(shares) > 1)}{max(shares):.1%} are still alive at max_age, {max_age:g}, "
        "and their later years are not counted. Raise max_age (--max-age) to count them."
    ]


class Projector:
    """Results have a dimension for each argument that was a list, or ``profile`` for a table."""

    def __init__(
        self, posterior: Posterior, dynamics_of: DynamicsOf, profiles: Profiles, setting: Setting
    ) -> None:
        self._posterior, self.profiles, self.setting = posterior, profiles, setting
        self._dynamics_of = dynamics_of
        self._dynamics = dynamics_of(posterior, setting, profiles.each)
        self._quantities = Quantities(posterior.spec)
        cautions = [*self._dynamics.warnings, *left_alive(self._left(), setting.max_age)]
        for caution in (*posterior.verdict.caveats, *cautions):
            warn(caution)
        self.notes = (*posterior.caveats, *cautions)

    def expectancy(self) -> Result:
        """Life expectancy, and for each living state and group X four quantities more.

        Returns
        -------
        Result
            By ``quantity``: ``life_expectancy`` and ``years_in:X``, in years; ``share_in:X``, those
            years over the life expectancy; ``ever_in:X``, the chance of being in X at some
            month-end; and ``age_at_first:X``, the mean age at the first.
        """
        each, quantities = self.profiles.each, self._quantities
        return self._result(
            lambda dynamics, i, draws: quantities.expectancy(dynamics.chain(i, draws), each[i].age),
            {"quantity": quantities.expectancy_names},
            of_chain(quantities.expectancy_variance),
        )

    def occupancy(self) -> Result:
        """The chance of being in each ``state`` at each ``month``'s end.

        Returns
        -------
        Result
            Probabilities by ``month`` and ``state``, from month 0 to ``max_age``.
        """
        labels = {"month": self._months(), "state": list(self._posterior.spec.states)}
        return self._chances(self._quantities.occupancy, labels)

    def survival(self) -> Result:
        """The chance of being alive at each ``month``'s end.

        Returns
        -------
        Result
            Probabilities by ``month``, from month 0 to ``max_age``.
        """
        return self._chances(self._quantities.survival, {"month": self._months()})

    def prevalence(self) -> Result:
        """The share of those alive at each ``month``'s end who are in each ``state`` or group.

        Returns
        -------
        Result
            Shares from 0 to 1, by ``month`` and ``state``.
        """
        labels = {"month": self._months(), "state": self._quantities.names}
        return self._chances(self._quantities.prevalence, labels)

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
            raise InputError(f"{months} months reach past max_age. Ask for fewer, or raise it.")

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
        return self._result(of_chain(self._quantities.life_table), labels)

    def _months(self) -> np.ndarray:
        return np.arange(max(self.setting.months(p) for p in self.profiles.each) + 1)

    def _left(self) -> list[float]:
        """The share of each profile that is alive at the end, from draws spread over all."""
        some = slice(0, None, max(self._dynamics.draws // 64, 1))

        def left(profile: int) -> float:
            return self._quantities.survival(self._dynamics.chain(profile, some))[-1].mean()

        return list(in_threads(left, range(len(self.profiles.each))))

    def _chances(self, answer: Callable[[Chain], np.ndarray], labels: dict[str, Any]) -> Result:
        result = self._result(of_chain(answer), labels)
        return replace(result, _between_lives=lambda: result.draws * (1 - result.draws))

    def _result(
        self, question: Question, labels: dict[str, Any], between_lives: Question | None = None
    ) -> Result:
        draws = self._ask(self._dynamics, question, labels)

        def again(path: int) -> xr.DataArray:
            if path == 0 or not self._posterior.spec.has_factor:
                return draws
            setting = replace(self.setting, path=path)
            dynamics = self._dynamics_of(self._posterior, setting, self.profiles.each)
            return self._ask(dynamics, question, labels)

        return Result(
            draws,
            self.notes,
            _again=again,
            _between_lives=between_lives
            and (lambda: self._ask(self._dynamics, between_lives, labels)),
            _one_estimate=self._posterior.size == 1,
        )

    def _ask(
        self, dynamics: Dynamics, question: Question, labels: dict[str, Sequence]
    ) -> xr.DataArray:
        """Put a question to every profile and block of draws, and label the answers."""
        profiles = self.profiles
        shape = (*(len(values) for values in labels.values()), dynamics.draws)
        if len(profiles.each) * np.prod(shape, dtype=float) > _MOST_NUMBERS:
            raise InputError("That result would not fit in memory. Use fewer profiles or draws.")
        values = np.full((len(profiles.each), *shape), np.nan)  # an older profile ends sooner
        tasks = [(i, draws) for i in range(len(profiles.each)) for draws in blocks(dynamics.draws)]
        answers = in_threads(lambda task: question(dynamics, *task), tasks)
        for (i, draws), answer in zip(tasks, answers, strict=True):
            values[i, : len(answer), ..., draws] = answer

        coords = profiles.coords | labels
        if "month" in labels:
            ages = np.reshape([profile.age for profile in profiles.each], profiles.shape)
            elapsed = np.asarray(labels["month"]) / 12
            if np.ptp(ages):
                coords["age"] = ((*profiles.dims, "month"), ages[..., None] + elapsed)
            else:
                coords["age"] = ("month", ages.flat[0] + elapsed)
        dims = (*profiles.dims, *labels, "draw")
        return xr.DataArray(values.reshape(profiles.shape + shape), coords, dims)

    def __repr__(self) -> str:
        return repr(self.expectancy())

    def _repr_html_(self) -> str:
        return self.expectancy()._repr_html_()
