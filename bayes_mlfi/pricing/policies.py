"""A table of policies, checked, and divided into sections that share their terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, listing, nearest, whole
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.assumptions import under
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.claims import Meter
from bayes_mlfi.pricing.cohorts import Cohort, cohorts_of
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.history import COLUMNS, UNKNOWN, History, read_history
from bayes_mlfi.pricing.holders import check_stays, one_each, read_holders, years_in_force
from bayes_mlfi.pricing.own_terms import TERMS, OwnTerms, read_terms
from bayes_mlfi.pricing.parts import part_names
from bayes_mlfi.pricing.products import LongTermCare, meter_of
from bayes_mlfi.pricing.tails import MOST_LIVES
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.profiles import (
    BUILT_IN,
    Profiles,
    check_single,
    profile_of,
    read_profiles,
)
from bayes_mlfi.spec.states import StateSpace
from bayes_mlfi.tables.rows import distinct, members_of
from bayes_mlfi.tables.sheet import Source


@dataclass(frozen=True)
class Section:
    """Policies that have one product, and whose assumptions change the model's rates alike."""

    product: Product
    rows: np.ndarray  # in order
    cohorts: Sequence[Cohort]
    years: int = 0  # since issue, as far as the rates depend on that
    paid_up: bool = False  # no premium is due, so no fitted lapse acts


@dataclass(frozen=True)
class Policies:
    """A checked table of policies. Each array has an entry for each row."""

    table: pd.DataFrame  # as it was read, indexed by the row numbers that the user sees
    sections: tuple[Section, ...]
    counts: np.ndarray
    sizes: np.ndarray  # (row, reward): multiples of its product's benefits, and then the premium
    states: np.ndarray  # or UNKNOWN, where the cohort's profile gives the start
    history: History
    cautions: tuple[str, ...] = ()

    @classmethod
    def new(
        cls,
        profiles: Sequence[Profile],
        premiums: Sequence[float],
        product: Product,
        count: int = 1,
    ) -> "Policies":
        """So many new policies for each profile, each with its premium."""
        rows = len(profiles)
        cohorts = [Cohort((profile,), np.array([row])) for row, profile in enumerate(profiles)]
        return cls(
            pd.DataFrame(index=pd.RangeIndex(1, rows + 1)),
            (Section(product, np.arange(rows), cohorts, paid_up=not any(premiums)),),
            np.full(rows, float(count)),
            np.column_stack([np.ones((rows, len(product.parts))), premiums]),
            np.full(rows, UNKNOWN),
            History.none(rows),
        )

    @property
    def cohorts(self) -> list[Cohort]:
        """The cohorts of all the sections."""
        return [cohort for section in self.sections for cohort in section.cohorts]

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
    posterior: Posterior,
    policies: int | Source,
    contract: Contract,
    premium: float | None,
    given: Mapping[str, Any],
    setting: Setting,
    labels: Sequence[str] = (),
    people: Profiles | None = None,
) -> Policies:
    """Read a number of identical policies, or a table of them. `given` is what they all share.

    With `people` from histories, each row takes the profile of its ``id``.
    """
    spec, product = posterior.spec, contract.product
    charged = 0.0 if premium is None else finite("The premium", premium, 0)
    # A covariate keeps its column, whatever else that name could mean.
    taken = {name.casefold() for name in spec.covariates}
    ours = ("count", *part_names(product), *COLUMNS, "premium", *TERMS)
    headers = {name: f"policy_{name}" if name.casefold() in taken else name for name in ours}
    if isinstance(policies, int | float | np.number):
        if people is not None:
            raise InputError(
                "Beside histories, give a table of policies, each with its holder's id."
            )
        check_single(given, "A portfolio takes one, or else a table of policies.")
        count, profile = (
            whole("The number of policies", policies, 1),
            profile_of(spec, given, setting),
        )
        if "policy_year" not in given or "policy_year" not in spec.clock_starts:
            return _within_limit(Policies.new([profile], [charged], product, count))
        policies = pd.DataFrame({headers["count"]: [count]}, [1])  # in force, as a table's can be

    headers = {name: one for name, one in headers.items() if one.casefold() not in taken}
    extra = (*headers.values(), *labels)
    listed = {name.casefold() for name in (*BUILT_IN, *spec.covariates, "id")}
    extra = tuple(n for n in dict.fromkeys(extra) if n not in labels or n.casefold() not in listed)
    holders = None
    if people is None:
        sheet, table = read_profiles(spec, policies, given, extra)
    else:
        sheet, table, holders = read_holders(spec, policies, people, extra)
    policy_columns = [name for name, header in headers.items() if header in sheet]
    sheet = sheet.assign(**{name: sheet.frame[headers[name]] for name in policy_columns})
    counts = sheet.amounts("count") if "count" in policy_columns else np.ones(len(sheet))
    sheet.refuse(counts % 1 != 0, "'count' should be a whole number of policies.")
    if not counts.any():
        raise InputError(f"{sheet.source}: every 'count' is 0, so there is nothing to value.")
    premiums = np.full(len(sheet), charged)
    if "premium" in policy_columns:
        if premium is not None:
            raise InputError("Give premium as a column of the table, or as one value, not both.")
        premiums = sheet.amounts("premium")
    states = np.full(len(sheet), UNKNOWN)
    if "state" in table:
        states = pd.Index(spec.states).get_indexer(table["state"])
        # A population's mix, such as `stable`, makes a cohort of its own.
        table["state"] = table["state"].where(states == UNKNOWN, spec.living[0])
        sheet.refuse(
            spec.members(spec.absorbing)[states] & (states != UNKNOWN),
            "'state' is absorbing, so there is nothing to value. Remove the row.",
        )
    elif {"in_state", "months_paid"} & {*policy_columns}:
        start = profile_of(
            spec, {"age": 0, "state": given.get("state", spec.living[0])}, setting
        ).start
        states[:] = start.argmax() if start.max() == 1 else UNKNOWN

    shared = {name: given[name] for name in ("age", "duration") if name in given}
    terms = read_terms(sheet, policy_columns, product)
    history = read_history(sheet, policy_columns, spec, terms, states, table.assign(**shared))
    if holders is not None and spec.clock_starts.get("policy_year") == 1:
        history = replace(history, years=years_in_force(sheet, holders, history.years))
    elif "policy_year" in given and "policy_year" in spec.clock_starts:
        year = int(finite("policy_year", pd.to_numeric(given["policy_year"], errors="coerce"), 1))
        history = replace(history, years=np.full(len(sheet), year - 1))
    if "duration" in table:
        table.loc[history.stays != UNKNOWN, "duration"] = np.nan
    growth = np.column_stack([terms.of_part(k, "growth") for k in range(len(product.parts))])
    sizes = np.column_stack([terms.sizes * (1.0 + growth) ** history.years[:, None], premiums])

    section, keys = _sections(contract, setting, terms, history, premiums)
    cohorts: list[list[Cohort]] = [[] for _ in range(len(keys))]
    if holders is None:
        places = {"states": states, "stays": history.stays, "section": section}
        found = cohorts_of(posterior, sheet, table, given, setting, **places)
    else:
        check_stays(sheet, holders, history)
        found, states = one_each(holders, history.stays), np.where(history.known, states, UNKNOWN)
    for cohort in found:
        cohorts[section[cohort.rows[0]]].append(cohort)
    sections = tuple(
        Section(terms.products[place], rows, some, years, paid_up)
        for (place, years, paid_up), rows, some in zip(
            keys.itertuples(index=False), members_of(section), cohorts, strict=True
        )
    )

    cautions = []
    unread = [name for name in spec.clock_starts if name not in table and name not in given]
    if unread and holders is None and history.years.any():
        cautions.append(
            f"{sheet.source} has policies in force and no {listing(unread)}, so that clock starts "
            "afresh for each. Give its reading as a column."
        )
    hidden = taken & {*map(str.casefold, table)}
    cautions += [
        f"{sheet.source}: {name!r} is a covariate of the model, so it is not read as a term of the "
        f"policies too. For that, add a column 'policy_{name}'."
        for name in ours
        if name.casefold() in hidden and name not in policy_columns
        if name != "premium" or premium is None
    ]
    owing = (premiums > 0) & (12 * history.years < contract.term)
    owing &= spec.reach[:, contract.paying].any(axis=1)[states]
    if (spent := np.flatnonzero(owing & _spent(spec, terms, states, history))).size:
        cautions.append(
            f"{sheet.source}, {sheet.place(spent)}: the cap or the pool is used up, and premiums "
            "are valued as still to come. If the policy ends there, give the cover ends=True (--ends)."
        )
    assert sheet.whole is not None
    return _within_limit(
        Policies(sheet.whole, sections, counts, sizes, states, history, tuple(cautions))
    )


def _within_limit(policies: Policies) -> Policies:
    if policies.lives > MOST_LIVES:
        raise InputError(
            f"{policies.lives:.3g} policies is past the limit of {MOST_LIVES:,}. Check the count."
        )
    return policies


def _sections(
    contract: Contract, setting: Setting, terms: OwnTerms, history: History, premiums: np.ndarray
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's section, and each section's ``product``, ``years`` and whether it is ``paid_up``."""
    last = max(map(np.size, contract.assumptions.scale.values()), default=1) - 1
    for table in under(setting.scenario, contract.assumptions, contract.space).tables.values():
        last = max(last, int(table.axes.get("policy_year", [0])[-1]))  # a select table's
    if contract.fitted_lapses and np.isfinite(contract.term):
        last = max(last, math.ceil(contract.term / 12))
    keys = {
        "product": terms.place,
        "years": np.minimum(history.years, last),
        "paid_up": (premiums == 0) & bool(contract.fitted_lapses),
    }
    return distinct(pd.DataFrame(keys))


def _spent(space: StateSpace, terms: OwnTerms, states: np.ndarray, history: History) -> np.ndarray:
    """Whether each policy has used up a cover that does not end it."""

    @cache
    def is_spent(place: int, *past: int) -> bool:
        return any(meter.resume(*past).used_up for meter in meters(place))

    @cache
    def meters(place: int) -> list[Meter]:
        covers = [one for one in terms.products[place].parts if isinstance(one, LongTermCare)]
        return [meter_of(one, space) for one in covers if not one.ends and (one.cap or one.pool)]

    rows = np.column_stack([terms.place, states, np.maximum(history.stays, 0), history.paid])
    spent = np.zeros(len(rows), dtype=bool)
    spent[history.known] = [is_spent(*row) for row in rows[history.known].tolist()]
    return spent
