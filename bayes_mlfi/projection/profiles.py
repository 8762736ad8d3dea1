"""From the arguments of `project` to checked profiles and their labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, given_only, listing, nearest, warn
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.paths import Path, in_words
from bayes_mlfi.projection.scenario import Scenario, read_for
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.names import dimension_of
from bayes_mlfi.tables.sheet import OLDEST, Sheet, Source
from bayes_mlfi.tables.side_tables import read_side_table

BUILT_IN = ("age", "year", "state", "duration")  # the parts of a profile that are not covariates
MIXES = ("observed", "stable")
_SHARED = ("max_age", "horizon", "draws", "seed", "basis")


@dataclass(frozen=True)
class Profiles:
    """Profiles in a flat list, and the dimensions that they fold into."""

    each: tuple[Profile, ...]
    dims: tuple[str, ...]
    coords: dict[str, Any]
    notes: tuple[str, ...] = ()  # what every result must say of them
    histories: Any = None  # those that they were taken from, which know the `true_states`

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return tuple(len(self.coords[dim]) for dim in self.dims)


def given_and_setting(
    spec: ModelSpec,
    /,
    covariates: Mapping[str, Any] | None = None,
    scenario: Scenario | None = None,
    **arguments: Any,
) -> tuple[dict[str, Any], Setting]:
    """Split the arguments of `project` into the parts of a profile, and what all profiles share."""
    shared = given_only(**{name: arguments.pop(name, None) for name in _SHARED})
    given = merged(given_only(**arguments), covariates or {})
    if "horizon" in shared:
        shared.setdefault("max_age", OLDEST)
    setting = Setting(scenario=scenario or Scenario(), **shared)
    setting = replace(setting, scenario=read_for(spec, setting.scenario))
    if setting.horizon is None or abs(12 * setting.horizon - round(12 * setting.horizon)) < 1e-3:
        return given, setting
    months = round(12 * setting.horizon)
    warn(f"A projection has whole months, so horizon={setting.horizon:g} is taken as {months}/12.")
    return given, replace(setting, horizon=months / 12)


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """The union of two mappings of a profile's parts, which must not contradict each other."""
    for name in first.keys() & second.keys():
        if not np.array_equal(first[name], second[name]):
            raise InputError(
                f"{name} is given twice, as {first[name]} and as {second[name]}. Give it once."
            )
    return {**first, **second}


def profiles_of(
    spec: ModelSpec,
    given: Mapping[str, Any],
    table: Source | None,
    setting: Setting,
    averaged: bool = False,
) -> Profiles:
    """The checked profiles, from a `table` if there is one and otherwise from the values `given`.

    Those that are to be `averaged` over people may lack covariates.
    """
    if table is None:
        return crossed(spec, given, setting)
    return tabled(spec, table, given, setting, averaged)


def crossed(spec: ModelSpec, given: Mapping[str, Any], setting: Setting) -> Profiles:
    """A profile for every combination of the values given. Each list becomes a dimension."""
    lists = {name: list(values) for name, values in given.items() if _is_list(values)}
    for name, values in lists.items():
        if not values:
            raise InputError(f"{name} is an empty list. Give it at least one value.")
        if len(set(map(str, values))) < len(values):
            raise InputError(f"{name} lists a value twice. Give each once.")
    each = tuple(
        profile_of(spec, {**given, **dict(zip(lists, values, strict=True))}, setting)
        for values in product(*lists.values())
    )
    coords = {
        dimension_of(name, lists): [_shown(name, v) for v in values]
        for name, values in lists.items()
    }
    return Profiles(each, tuple(coords), coords)


def tabled(
    spec: ModelSpec, source: Source, given: Mapping[str, Any], setting: Setting, averaged: bool
) -> Profiles:
    """A profile for each row of a table. `given` values serve for the columns that it lacks."""
    sheet, table = read_profiles(spec, source, given, averaged=averaged)
    each = tuple(
        row_profile(spec, sheet, label, {**given, **row}, setting)
        for label, row in zip(sheet.frame.index, table.to_dict("index").values(), strict=True)
    )
    coords = {dimension_of(n, table): ("profile", table[n].to_numpy()) for n in table}
    if "id" in sheet:
        coords["id"] = ("profile", sheet.frame["id"].to_numpy())
    return Profiles(each, ("profile",), {"profile": np.arange(len(each)), **coords})


def read_profiles(
    spec: ModelSpec,
    source: PathLike | pd.DataFrame,
    given: Mapping[str, Any],
    extra: tuple[str, ...] = (),
    averaged: bool = False,
) -> tuple[Sheet, pd.DataFrame]:
    """A table's sheet, with any `extra` columns, and its checked profile columns."""
    covariates = spec.covariates
    names = dict.fromkeys((*BUILT_IN, *spec.clock_starts, *extra, "id"))
    sheet = read_side_table(source, spec, tuple(names))
    needed = ["age"] if spec.uses_age else []
    if not averaged:
        needed += covariates
    for name in needed:
        if name not in sheet and name not in given:
            raise InputError(
                f"{sheet.source} has no column {name!r}, which each profile needs. Its columns are "
                f"{listing(sheet.headers, most=15)}. Add it, or give one value for all the rows."
            )
    check_single(given, "Beside a table, give one value for all the rows, or a column.")
    for name in given:
        if name in sheet:
            raise InputError(f"Give {name} as a column of the table, or as one value, not both.")
    table = sheet.covariates([name for name in covariates if name in sheet], codes=spec.groupings)
    if "age" in sheet:
        table["age"] = sheet.ages()
    for name in (name for name in spec.clock_starts if name in sheet):
        table[name] = sheet.amounts(name)
    if "year" in sheet:
        table["year"] = sheet.years("year", None)
    if "state" in sheet:
        table["state"] = _states(spec, sheet)
    if "duration" in sheet:
        table["duration"] = sheet.amounts("duration", needed=False)
    return sheet, table


def _states(spec: ModelSpec, sheet: Sheet) -> np.ndarray:
    """A column of states' names, among which ``observed`` and ``stable`` may stand."""
    words = [word for word in MIXES if _mix(spec, word)]
    sheet.present("state")
    places = sheet.states("state", spec, blanks=words)
    names = np.array(spec.states, dtype=object)[places]
    names[places < 0] = [_mix(spec, cell) for cell in sheet.frame["state"][places < 0]]
    return names


def check_single(given: Mapping[str, Any], cure: str) -> None:
    """Refuse a list where profiles are not crossed."""
    for name, value in given.items():
        if _is_list(value):
            raise InputError(f"{name} has several values. {cure}")


def row_profile(
    spec: ModelSpec, sheet: Sheet, label: Any, row: Mapping[str, Any], setting: Setting
) -> Profile:
    """One checked profile from a table's row, which is named in any error."""
    try:
        return profile_of(spec, row, setting)
    except InputError as error:
        raise InputError(f"{sheet.source}, row {label}: {error}") from None


def profile_of(spec: ModelSpec, given: Mapping[str, Any], setting: Setting) -> Profile:
    """One checked profile. Its covariates are left for the model family to check."""
    has_age = given.get("age") is not None
    if not has_age and (spec.uses_age or setting.horizon is None):
        end = "max_age" if setting.horizon is None else "the horizon"
        other = "" if spec.uses_age else " Or give no age, and horizon (--horizon) in years."
        raise InputError(
            f"A projection needs the starting age (--age), and runs from there to {end}.{other}"
        )
    age = finite("age", given["age"], 0) if has_age else 0.0
    year, duration = given.get("year"), given.get("duration")
    state = given.get("state", spec.living[0])
    if mix := _mix(spec, state):
        state = dict.fromkeys(spec.living, 1 / len(spec.living))
        if not pd.isna(duration):
            raise InputError(
                f"A start from `{mix}` has its own mix of durations. Give no duration."
            )
    profile = Profile(
        age=age,
        year=None if year is None else finite("year", year),
        start=_start(spec, state),
        mix=mix,
        duration=None if pd.isna(duration) else finite("duration", duration, 0),
        covariates=_covariates(spec, given, age),
        has_age=has_age,
    )
    if setting.months(profile) < 1:
        raise InputError(
            f"The age {age:g} is at or past max_age, {setting.max_age:g}. Raise max_age (--max-age)."
        )
    return profile


def _covariates(spec: ModelSpec, given: Mapping[str, Any], age: float) -> dict[str, Any]:
    """The covariates with any paths checked, and then each of the model's clocks at the start."""
    found: dict[str, Any] = {
        name: Path.of(name, value, age) if isinstance(value, Mapping) else value
        for name, value in given.items()
        if name not in (*BUILT_IN, *spec.clock_starts)
    }
    for name, start in spec.clock_starts.items():
        reading = given.get(name, start)
        if isinstance(reading, str):  # as the command line gives a fraction
            reading = pd.to_numeric(reading, errors="coerce")
        found[name] = finite(f"The clock {name}", reading, start)
        if found[name] > OLDEST:
            raise InputError(f"The clock {name} is {found[name]:g}. Give it in years.")
    return found


def _mix(spec: ModelSpec, state: Any) -> Any:
    """Which of `MIXES` the `state` is, if any. A state of the model keeps its name."""
    word = str(state).strip().casefold()
    return word if word in MIXES and word not in map(str.casefold, spec.states) else None


def _start(spec: ModelSpec, state: Any) -> np.ndarray:
    """The chance of starting in each state, (state,), from one state or a mapping of shares."""
    start, living = np.zeros(len(spec.states)), spec.living
    by_case = {name.casefold(): name for name in spec.states}
    for given, share in (state if isinstance(state, Mapping) else {state: 1.0}).items():
        name = by_case.get(str(given).casefold())
        if name is None:
            raise InputError(
                f"Unknown starting state {given!r}. {nearest(given, [*living, *MIXES])}"
            )
        if name not in living:
            raise InputError(
                f"{name} is absorbing, so there is nothing to project. Start in {listing(living)}."
            )
        start[spec.index(name)] += finite(f"The share in {name}", share, 0)
    if abs(start.sum() - 1) > 1e-6:
        raise InputError(f"The starting shares add up to {start.sum():g}, and should add up to 1.")
    return start / start.sum()


def _shown(name: str, value: Any) -> Any:
    """A mix of states or a path as the command line writes it, and anything else as it is."""
    if not isinstance(value, Mapping):
        return value
    if name != "state":
        return in_words(value)
    return ",".join(f"{state}={share:g}" for state, share in value.items())


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | pd.Series | pd.Index) or np.ndim(value) > 0
