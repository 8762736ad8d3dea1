"""What a scenario's multipliers and outside tables do to the rates of any family."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.populations.rate_tables import RateTable
from bayes_mlfi.projection.chain import FASTEST, Profile, Setting
from bayes_mlfi.projection.paths import at_ages
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.spec.model import ModelSpec

_NEEDED = (
    "which the projection passes through. Add them, or change the start or max_age (--max-age)."
)


class Adjustments:
    """A setting's scenario, laid out on each profile's `Setting.segments` of the `calendar`.

    `everyone` holds what an outside table may ask of a model with no covariates, such as its sex.
    """

    def __init__(
        self,
        space: ModelSpec,
        setting: Setting,
        profiles: Sequence[Profile],
        calendar: Time | None,
        everyone: Mapping[str, Any] | None = None,
    ) -> None:
        scenario = setting.scenario
        self.warnings = _stopped_early(setting, profiles, calendar)
        by_year = scenario.multipliers(space)
        tables = {space.transition_index(name): one for name, one in scenario.tables.items()}
        for table in (table for table in tables.values() if "duration" in table.clocks):
            raise InputError(
                f"{table.source} is by duration, and a scenario does not count the time in a state. "
                "Give it under the model's [standard]."
            )
        self.replaced = list(tables)  # the transitions that have an outside table
        self._multipliers: list[np.ndarray] = []  # for each profile, (segment, transition)
        self._outside: list[np.ndarray] = []  # for each profile, (replaced transition, segment)
        if not (scenario.scale or tables or scenario.shocks):
            return
        unmet = set(scenario.shocks)
        for profile in profiles:
            segment, ages, _ = setting.segments(profile, calendar)
            months = np.unique(segment, return_index=True)[1]
            elapsed = setting.calendar_years(months / 12)
            years = np.floor((profile.year or 0) + elapsed + TOLERANCE)
            if not profile.has_age and any("age" in table.clocks for table in tables.values()):
                raise InputError("An outside table is by age, so give the starting age (--age).")
            own = {n: at_ages(v, profile.age + months / 12) for n, v in profile.covariates.items()}
            person = {**(everyone or {}), **own}
            policy_years = setting.years_in_force + 1 + months // 12
            clocks = {"age": ages, "year": years, "policy_year": policy_years}
            scales = by_year[np.minimum(months // 12, len(by_year) - 1)]
            self._multipliers.append(scales * _by_shocks(scenario, space, years))
            unmet -= set(years)
            if "policy_year" in person and "policy_year" in space.clock_starts:
                person["policy_year"] = np.floor(person["policy_year"] + months / 12 + TOLERANCE)
            rates = [table.at(clocks | person, _NEEDED) for table in tables.values()]
            self._outside.append(np.minimum(rates, FASTEST))
            for table in tables.values():
                self._note_the_last_year(table, years[-1])
                self.warnings += [one for one in table.unused(person) if one not in self.warnings]
        if unmet:
            self.warnings.append(
                f"The projection does not pass through {listing(sorted(unmet))}, so the scenario's "
                "shock there has no effect."
            )

    def apply(
        self,
        profile: int,
        rates: np.ndarray,
        transitions: Sequence[int] | None = None,
        segments: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """The rates under the scenario, from the model's `rates` (segment, transition, ..., draw).

        `transitions` says which the second axis holds, if not all in order. One may come twice.
        `segments` says the same of the first axis.
        """
        if not self._multipliers:
            return rates
        chosen = np.arange(rates.shape[1]) if transitions is None else np.asarray(transitions)
        spread = (..., *[None] * (rates.ndim - 2))
        multipliers = self._multipliers[profile][segments]
        rates = rates * multipliers[:, chosen][spread]
        for transition, by_segment in zip(self.replaced, self._outside[profile], strict=True):
            outside = by_segment[segments]
            rates[:, chosen == transition] = (outside * multipliers[:, transition])[:, None][spread]
        return np.minimum(rates, FASTEST, out=rates)

    def _note_the_last_year(self, table: RateTable, reached: float) -> None:
        if table.years is not None and reached > table.years.max():
            caution = (
                f"{table.source} ends in {table.years.max():g}, so that year's rates are held."
            )
            if caution not in self.warnings:
                self.warnings.append(caution)


def _by_shocks(scenario: Scenario, space: ModelSpec, years: np.ndarray) -> np.ndarray:
    """What the scenario's shocks multiply each rate by in these calendar `years`: (year, transition)."""
    multipliers = np.ones((len(years), len(space.transitions)))
    for year, shock in scenario.shocks.items():
        if isinstance(shock, Mapping):
            for name, multiplier in shock.items():
                multipliers[years == year, space.transition_index(name)] = multiplier
        else:
            dies = space.members(space.deaths)[space.ends[1]]
            multipliers[years == year] = np.where(dies, shock, 1.0)
    return multipliers


def _stopped_early(
    setting: Setting, profiles: Sequence[Profile], calendar: Time | None
) -> list[str]:
    """Warnings about `trend_until`. A stop before the start undoes some of the past trend too."""
    until, years = setting.scenario.trend_until, [p.year for p in profiles if p.year is not None]
    if until is None or calendar is None or not years:
        return []
    if calendar.period(until) >= calendar.period(start := max(years)):
        if setting.basis == "period":
            return [
                "trend_until has no effect, since the period basis stops the trend at the start."
            ]
        return []
    cure = f"To stop it at the start, give {start:g}; to stop it 30 years on, give {start + 30:g}."
    if until < calendar.origin:
        raise InputError(
            f"trend_until (--trend-until) is a calendar year, and {until:g} is before the model's "
            f"first, {calendar.origin:g}, so the trend would run backwards. {cure}"
        )
    return [
        f"The trend stops in {until:g}, before the projection starts in {start:g}, so the rates go "
        f"back to the level of {until:g}. {cure}"
    ]
