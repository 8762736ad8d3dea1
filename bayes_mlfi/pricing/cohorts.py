"""Policies gathered into cohorts, each of which shares its future rates and so one computation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import warn
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.history import UNKNOWN
from bayes_mlfi.pricing.interpolation import Pivots, pivots_of
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.paths import Path
from bayes_mlfi.projection.profiles import row_profile
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.rows import distinct, members_of
from bayes_mlfi.tables.sheet import Sheet

MOST_EXACT = 2000  # distinct profiles, past which continuous covariates are interpolated
_CONTINUOUS = 30  # distinct values
_MOST_ROWS = 1000  # of an interpolated cohort, whose values are all held at once


@dataclass(frozen=True)
class Cohort:
    """Policies whose profiles differ at most in their starting state and continuous covariates."""

    profiles: tuple[Profile, ...]  # one, or one for each pivot. Its start mixes all the policies'
    rows: np.ndarray
    pivots: Pivots | None = None

    @property
    def profile(self) -> Profile:
        """One of the profiles, for what they all share."""
        return self.profiles[0]

    @property
    def weights(self) -> np.ndarray:
        """What each profile's value counts for in each policy's: (row, profile)."""
        return np.ones((len(self.rows), 1)) if self.pivots is None else self.pivots.weights


def cohorts_of(
    posterior: Posterior,
    sheet: Sheet,
    table: pd.DataFrame,
    given: Mapping[str, Any],
    setting: Setting,
    *,
    states: np.ndarray,
    stays: np.ndarray,
    section: np.ndarray,
) -> Iterator[Cohort]:
    """The cohorts of a `table` of profiles. None has rows of two of the book's `section` (row,)."""
    spec = posterior.spec
    table = _by_month(spec, table, given, setting, sheet.source)
    columns = {name: table[name].to_numpy(dtype=object) for name in table}

    def cohort(rows: np.ndarray, pivots: Pivots | None = None) -> Cohort:
        shared: dict[str, Any] = {}
        if states[rows[0]] != UNKNOWN:
            shared["start"] = np.eye(len(spec.states))[np.unique(states[rows])].mean(axis=0)
        if (longest := int(stays[rows].max())) != UNKNOWN:
            shared["longest_stay"] = max(longest, 1)
        profiles = []
        for row in rows[:1] if pivots is None else rows[pivots.rows]:
            own = {**given, **{name: column[row] for name, column in columns.items()}}
            profile = row_profile(spec, sheet, sheet.frame.index[row], own, setting)
            profiles.append(replace(profile, **shared))
        return Cohort(tuple(profiles), rows, pivots)

    def alike(names: Sequence[str]) -> np.ndarray:
        keys = [section, *(table[name].array for name in names)]
        return distinct(pd.DataFrame(dict(enumerate(keys))))[0]

    exact, continuous = alike(list(table)), _continuous(spec, table)
    if exact.max() < MOST_EXACT or not continuous:
        yield from map(cohort, members_of(exact))
        return
    points = _points(posterior, table, given, continuous)
    for family in members_of(alike([name for name in table if name not in continuous])):
        in_order = family[np.argsort(table[continuous[0]].to_numpy()[family], kind="stable")]
        for rows in map(np.sort, np.array_split(in_order, -(-len(family) // _MOST_ROWS))):
            if (pivots := pivots_of(points[rows])) is not None:
                yield cohort(rows, pivots)
            else:
                code = np.unique(exact[rows], return_inverse=True)[1]
                yield from (cohort(rows[some]) for some in members_of(code))


def _continuous(spec: ModelSpec, table: pd.DataFrame) -> list[str]:
    """The covariates that are numbers with many values."""
    return [
        name
        for name in spec.covariates
        if name in table
        and name not in spec.groupings
        and table[name].dtype.kind == "f"
        and table[name].nunique() > _CONTINUOUS
    ]


def _points(
    posterior: Posterior, table: pd.DataFrame, given: Mapping[str, Any], continuous: list[str]
) -> np.ndarray:
    """Where each policy lies, (row, any): its log rates, and its covariates in case those miss one."""
    names = posterior.spec.covariates
    age = float(table["age"].median() if "age" in table else given.get("age", 0))
    shared = {
        name: Path.of(name, value, age).values[0] if isinstance(value, Mapping) else value
        for name, value in given.items()
        if name in names
    }
    log_rates = posterior.log_rates_of(table[[n for n in names if n in table]], shared, age)
    own = table[continuous].to_numpy()
    return np.hstack([log_rates, own / np.ptp(own, axis=0)])


def _by_month(
    spec: ModelSpec, table: pd.DataFrame, given: Mapping[str, Any], setting: Setting, source: str
) -> pd.DataFrame:
    """Round ages and years down to the month, where no month's rates would change.

    A month has the rates that hold at its start, so that is wherever rates and the projection's end
    fall on whole months, and the age last birthday at entry to the state stays what it was.
    """
    time = spec.calendar
    edges = {"age": [setting.max_age], "year": [time.origin, time.step] if time else []}
    if "year" in table and np.ptp(table["year"]) > 0:
        warn(
            f"{source}: the policies start in different years. Each is valued at its own start, "
            "and the values are added as they are."
        )
    rounded = {
        name: np.floor((table[name] + TOLERANCE) * 12) / 12
        for name, steps in edges.items()
        if name in table and all(abs(12 * x - round(12 * x)) < TOLERANCE for x in steps)
    }
    duration = table["duration"].fillna(0) if "duration" in table else given.get("duration")
    if "age" in rounded and duration is not None:
        exact, moved = (
            np.floor(age - duration + TOLERANCE) for age in (table["age"], rounded["age"])
        )
        rounded["age"] = np.where(exact == moved, rounded["age"], table["age"])
    return table.assign(**rounded)
