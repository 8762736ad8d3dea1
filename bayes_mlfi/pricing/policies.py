"""A table of policies, checked, and gathered into cohorts that share their future rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, nearest, warn, whole
from bayes_mlfi.pricing.history import COLUMNS, UNKNOWN, History, read_history
from bayes_mlfi.pricing.products import Product, part_names
from bayes_mlfi.pricing.tails import MOST_LIVES
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.profiles import (
    BUILT_IN,
    check_single,
    profile_of,
    read_profiles,
    row_profile,
)
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Sheet, Source


@dataclass(frozen=True)
class Cohort:
    """Policies whose profiles differ at most in their starting state."""

    profile: Profile  # its start mixes those of all the policies
    rows: np.ndarray


@dataclass(frozen=True)
class Policies:
    """A checked table of policies. Each array has an entry for each row."""

    table: pd.DataFrame  # as it was read, indexed by the row numbers that the user sees
    cohorts: tuple[Cohort, ...]
    counts: np.ndarray
    sizes: np.ndarray  # (row, reward): multiples of the product's benefits, and then the premium
    states: np.ndarray  # or UNKNOWN, where the cohort's profile gives the start
    history: History

    @classmethod
    def new(
        cls, profiles: Sequence[Profile], premiums: Sequence[float], parts: int, count: int = 1
    ) -> "Policies":
        """So many new policies for each profile, each with its premium."""
        rows = len(profiles)
        return cls(
            pd.DataFrame(index=pd.RangeIndex(1, rows + 1)),
            tuple(Cohort(profile, np.array([row])) for row, profile in enumerate(profiles)),
            np.full(rows, float(count)),
            np.column_stack([np.ones((rows, parts)), premiums]),
            np.full(rows, UNKNOWN),
            History.none(rows),
        )

    @property
    def lives(self) -> int:
        """How many policies there are."""
        return int(self.counts.sum())

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Some of the table's columns, named in any letter case."""
        known = {str(name).casefold(): name for name in self.table}
        for name in names:
            if str(name).casefold() not in known:
                raise InputError(
                    f"The policies have no column {name!r}. {nearest(name, self.table)}"
                )
        return self.table[list(dict.fromkeys(known[name.casefold()] for name in names))]


def read_policies(
    spec: ModelSpec,
    policies: int | Source,
    product: Product,
    premium: float | None,
    given: Mapping[str, Any],
    setting: Setting,
    labels: Sequence[str] = (),
) -> Policies:
    """Read a number of identical policies, or a table of them. `given` is what they all share."""
    charged = 0.0 if premium is None else finite("The premium", premium, 0)
    if isinstance(policies, int | float | np.number):
        check_single(given, "A portfolio takes one, or else a table of policies.")
        count, profile = (
            whole("The number of policies", policies, 1),
            profile_of(spec, given, setting),
        )
        return _within_limit(Policies.new([profile], [charged], len(product.parts), count))

    # A covariate keeps its column, whatever else that name could mean.
    policy_columns = [name for name in (*COLUMNS, "premium") if name not in spec.covariates]
    extra = ("count", *part_names(product), *policy_columns, *labels)
    listed = {name.casefold() for name in (*BUILT_IN, *spec.covariates, "id")}
    extra = tuple(n for n in dict.fromkeys(extra) if n not in labels or n.casefold() not in listed)
    sheet, table = read_profiles(spec, policies, given, extra)
    counts = sheet.amounts("count") if "count" in sheet else np.ones(len(sheet))
    sheet.refuse(counts % 1 != 0, "'count' should be a whole number of policies.")
    if not counts.any():
        raise InputError(f"{sheet.source}: every 'count' is 0, so there is nothing to value.")
    premiums = np.full(len(sheet), charged)
    if "premium" in sheet and "premium" in policy_columns:
        if premium is not None:
            raise InputError("Give premium as a column of the table, or as one value, not both.")
        premiums = sheet.amounts("premium")
    states = np.full(len(sheet), UNKNOWN)
    if "state" in table:
        states = pd.Index(spec.states).get_indexer(table["state"])
        # A population's mix, such as `stable`, makes a cohort of its policy_columns.
        table["state"] = table["state"].where(states == UNKNOWN, spec.living[0])
        sheet.refuse(
            spec.members(spec.absorbing)[states] & (states != UNKNOWN),
            "'state' is absorbing, so there is nothing to value. Remove the row.",
        )
    elif {"in_state", "months_paid"} & {*policy_columns} & {*sheet.frame}:
        start = profile_of(
            spec, {"age": 0, "state": given.get("state", spec.living[0])}, setting
        ).start
        states[:] = start.argmax() if start.max() == 1 else UNKNOWN

    shared = {name: given[name] for name in ("age", "duration") if name in given}
    history = read_history(sheet, policy_columns, spec, product, states, table.assign(**shared))
    if "duration" in table:
        table.loc[history.stays != UNKNOWN, "duration"] = np.nan
    sizes = np.column_stack([_sizes(sheet, product, history), premiums])
    cohorts = _cohorts(spec, sheet, table, given, setting, states, history)
    assert sheet.whole is not None
    return _within_limit(Policies(sheet.whole, cohorts, counts, sizes, states, history))


def _within_limit(policies: Policies) -> Policies:
    if policies.lives > MOST_LIVES:
        raise InputError(
            f"{policies.lives:.3g} policies is past the limit of {MOST_LIVES:,}. Check the count."
        )
    return policies


def _cohorts(
    spec: ModelSpec,
    sheet: Sheet,
    table: pd.DataFrame,
    given: Mapping[str, Any],
    setting: Setting,
    states: np.ndarray,
    history: History,
) -> tuple[Cohort, ...]:
    code, kinds = distinct(_by_month(spec, table, given, setting, sheet.source).assign(_all=0))
    members = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    cohorts = []
    for kind, rows in zip(kinds.to_dict("records"), members, strict=True):
        del kind["_all"]  # it is there so that a table of benefits alone has one kind
        profile = row_profile(spec, sheet, sheet.frame.index[rows[0]], {**given, **kind}, setting)
        if states[rows[0]] != UNKNOWN:
            start = np.eye(len(spec.states))[np.unique(states[rows])].mean(axis=0)
            profile = replace(profile, start=start)
        if (longest := int(history.stays[rows].max())) != UNKNOWN:
            profile = replace(profile, longest_stay=max(longest, 1))
        cohorts.append(Cohort(profile, rows))
    return tuple(cohorts)


def _sizes(sheet: Sheet, product: Product, history: History) -> np.ndarray:
    """Each policy's benefits as multiples of the product's, with growth since issue, (row, part)."""
    sizes = (1.0 + np.array([part.growth for part in product.parts])) ** history.years[:, None]
    for k, (name, part) in enumerate(zip(part_names(product), product.parts, strict=True)):
        if name in sheet:
            if isinstance(part.benefit, Mapping) or not part.benefit:
                raise InputError(
                    f"{sheet.source}: the column {name!r} replaces that benefit, so the product "
                    "must give it as one amount above 0."
                )
            sizes[:, k] *= sheet.amounts(name) / part.benefit
    return sizes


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
