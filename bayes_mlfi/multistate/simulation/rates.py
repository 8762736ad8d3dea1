"""The rates of people to simulate: a table by each clock's step, times a multiplier for each person."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.bands import first_band
from bayes_mlfi.multistate.predictor.covariates import clocks_of
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.projecting.durations import Durations
from bayes_mlfi.multistate.projecting.intensities import Intensities
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.spec.clocks import Steps
from bayes_mlfi.tables.rows import distinct

_MOST_CELLS = 2_000_000  # in one table
_MOST_FOR_ONE = 20_000_000  # cells for one profile


class Axis(NamedTuple):
    """One clock's side of a table."""

    ends: np.ndarray  # the reading at which each step but the last ends
    values: np.ndarray  # what the rows have in each step; only one, if no rate depends on it


class RatesByPlace(NamedTuple):
    """Some profiles' rates, as the kernel reads them. A *place* is one step of every clock."""

    rates: np.ndarray  # (profile, place, transition)
    ends: np.ndarray  # (clock, step): `Axis.ends`, filled out with infinity
    strides: np.ndarray  # (clock,): how far each step moves the place
    kind: np.ndarray  # (profile, place): its row of `by_band`
    by_band: np.ndarray  # (kind, band, transition): what duration multiplies the rates by


class RateTables:
    """The rates of a posterior's first draw.

    A table has a row for each profile of covariates. Where those are too many, a covariate that
    shares no term with a clock goes into `by_person` (person, transition), which multiplies the
    table's rates. If they are still too many, people are tabulated a block at a time. `readings`
    (person, clock) are those of age, the calendar and the model's ``[clocks]`` as each starts.
    """

    def __init__(self, posterior: MultiStatePosterior, people: pd.DataFrame) -> None:
        spec, design = posterior.spec, posterior.design
        self._design, self.durations = design, Durations(design)
        self.youngest = math.floor(people["age"].min())
        self.readings = people[["age", "time", *spec.clocks]].to_numpy(float, copy=True)
        highest = (self.readings + (people["stop"] - people["time"]).to_numpy()[:, None]).max(
            axis=0
        )
        self._axes = {"age": _axis(Steps.whole_years(self.youngest), highest[0], spec.uses_age)}
        self._axes["period"] = _still(1)
        if spec.uses_calendar and spec.time is not None:
            ends, years = _axis(Steps.periods(spec.time), highest[1], True)
            self._axes["period"] = Axis(ends, spec.time.period(years))
        for name, high in zip(spec.clocks, highest[2:], strict=True):
            self._axes[name] = _axis(design.steps(name), high, name in spec.variables)
        periods = len(self._axes["period"].values)
        self._intensities = Intensities(posterior, Setting(draws=1), 1, periods)
        places = math.prod(len(axis.values) for axis in self._axes.values())
        if places > _MOST_FOR_ONE:
            raise InputError("The model's clocks have too many steps together to simulate.")
        self._most_profiles = max(_MOST_CELLS // places, 1)

        covariates = people[list(spec.covariates)].reset_index(drop=True)
        effects = effects_of(posterior.arrays(1), design)[0].T
        self.by_person = np.ones((len(people), len(spec.transitions)))
        self._profile, self._profiles = distinct(covariates)
        if len(self._profiles) > self._most_profiles:
            alike = covariates.assign(
                **{name: covariates[name].iloc[0] for name in _free_of_clocks(spec)}
            )
            actual, common = (
                design.matrix(rows.assign(age=self.youngest, **clocks_of(design)))
                for rows in (covariates, alike)
            )
            self.by_person = np.exp((actual - common) @ effects)
            self._profile, self._profiles = distinct(alike)
        self._whole: dict[bool, RatesByPlace] = {}

    def blocks(
        self, people: np.ndarray, frozen: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, RatesByPlace]]:
        """Blocks of the `people`, with their profiles and the table of those.

        If `frozen`, only age moves: the calendar stays in its first period, and any other clock at
        its mean in the data.
        """
        if len(self._profiles) <= self._most_profiles:
            if frozen not in self._whole:
                self._whole[frozen] = self._table(self._profiles, frozen)
            yield people, self._profile[people], self._whole[frozen]
            return
        for low in range(0, len(people), self._most_profiles):
            some = people[low : low + self._most_profiles]
            used, profile = np.unique(self._profile[some], return_inverse=True)
            yield some, profile, self._table(self._profiles.take(used), frozen)

    def _table(self, profiles: pd.DataFrame, frozen: bool) -> RatesByPlace:
        design, axes = self._design, dict(self._axes)
        if frozen:
            axes["period"] = _still(1)
            for name in design.spec.clocks:
                mean = design.seen.get(name, {}).get("mean", 0.0)
                axes[name] = _still(design.steps(name).at(mean))
        sizes = [len(axis.values) for axis in axes.values()]
        profile, *steps = np.indices((len(profiles), *sizes)).reshape(1 + len(sizes), -1)
        clocks = {name: axes[name].values[at] for name, at in zip(axes, steps, strict=True)}
        cells = profiles.take(profile).assign(**clocks, **first_band(design.spec))
        everyone = slice(None)
        rates = self._intensities.at(design.matrix(cells), clocks["period"], everyone)
        kind, shifts = self.durations.shifts(cells, unknown=True)
        by_band = self._intensities.by_band(self.durations.columns, shifts, everyone)
        ends = np.full((len(axes), 1 + max(len(axis.ends) for axis in axes.values())), np.inf)
        for row, axis in zip(ends, axes.values(), strict=True):
            row[: len(axis.ends)] = axis.ends
        strides = [math.prod(sizes[k + 1 :]) if size > 1 else 0 for k, size in enumerate(sizes)]
        return RatesByPlace(
            rates.reshape(len(profiles), math.prod(sizes), -1),
            ends,
            np.array(strides),
            kind.reshape(len(profiles), -1),
            by_band[..., 0].copy(),
        )


def _axis(steps: Steps, highest: float, is_used: bool) -> Axis:
    each = np.arange(steps.index(highest) + 1)
    return Axis(steps.start(each[1:]), steps.value(each if is_used else each[:1]))


def _still(value: float | np.ndarray) -> Axis:
    return Axis(np.empty(0), np.array([value]))


def _free_of_clocks(spec: Spec) -> list[str]:
    """The covariates that share no term with a clock."""
    terms = (term for name in spec.transitions for term in formulas.parse(spec.formula_of(name)))
    together = [set(formulas.variables(str(term))) for term in terms]
    mixed = [names for names in together if names - set(spec.covariates)]
    return [name for name in spec.covariates if not any(name in names for names in mixed)]
