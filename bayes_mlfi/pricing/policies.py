"""A table of policies, gathered into cohorts that share their future rates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, warn, whole
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.pricing.products import Product, part_names
from bayes_mlfi.projection.chain import Chain, Profile, Setting
from bayes_mlfi.projection.profiles import check_single, profile_of, read_profiles, row_profile
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Sheet


@dataclass(frozen=True)
class Cohort:
    """Policies whose profiles differ at most in their starting state."""

    profile: Profile  # its start mixes those of all the policies
    starts: np.ndarray  # (start, state): the distinct ones
    start: np.ndarray  # (policy,): which of them each has
    sizes: np.ndarray  # (policy, part): multiples of the product's own benefits
    counts: np.ndarray  # (policy,)

    def starts_in(self, chain: Chain) -> np.ndarray:
        """(start, node, draw): `starts` on the nodes of the profile's chain."""
        mixed = np.where(self.profile.start > 0, self.profile.start, 1.0)
        return (self.starts / mixed)[:, chain.graph.state, None] * chain.start

    def powers(self, order: int) -> list[np.ndarray]:
        """(start, part), (start, part, part) and so on: products of sizes, summed over policies."""
        products = np.eye(len(self.starts))[self.start] * self.counts[:, None]
        sums = []
        for _ in range(order):
            products = np.einsum("p...,pk->p...k", products, self.sizes)
            sums.append(products.sum(axis=0))
        return sums


def cohorts_of(
    spec: ModelSpec,
    policies: int | PathLike | pd.DataFrame,
    product: Product,
    given: Mapping[str, Any],
    setting: Setting,
) -> list[Cohort]:
    """From a number of policies alike, or a table of them. `given` is what they all share."""
    if isinstance(policies, int | float | np.number):
        check_single(given, "A portfolio takes one, or else a table of policies.")
        count = whole("The number of policies", policies, 1)
        profile, sizes = profile_of(spec, given, setting), np.ones((1, len(product.parts)))
        return [
            Cohort(profile, profile.start[None], np.array([0]), sizes, np.array([float(count)]))
        ]

    sheet, table = read_profiles(spec, policies, given, ("count", *part_names(product)))
    counts = sheet.amounts("count") if "count" in sheet else np.ones(len(sheet))
    sheet.refuse(counts % 1 != 0, "'count' should be a whole number of policies.")
    if not counts.any():
        raise InputError(f"{sheet.source}: every 'count' is 0, so there is nothing to value.")
    sizes, states = _sizes(sheet, product), table.pop("state") if "state" in table else None
    if states is not None:
        states = pd.Categorical(states, spec.states).codes
        sheet.refuse(
            spec.members(spec.absorbing)[states],
            "'state' is absorbing, so there is nothing to value. Remove the row.",
        )
    code, kinds = distinct(_by_month(spec, table, setting, sheet.source).assign(_all=0))
    members = np.split(np.argsort(code, kind="stable"), np.cumsum(np.bincount(code))[:-1])
    cohorts = []
    for kind, rows in zip(kinds.to_dict("records"), members, strict=True):
        del kind["_all"]  # it is there so that a table of benefits alone has one kind
        profile = row_profile(spec, sheet, sheet.frame.index[rows[0]], {**given, **kind}, setting)
        starts, start = profile.start[None], np.zeros_like(rows)
        if states is not None:
            present, start = np.unique(states[rows], return_inverse=True)
            starts = np.eye(len(spec.states))[present]
            profile = replace(profile, start=starts.mean(axis=0))
        cohorts.append(Cohort(profile, starts, start, sizes[rows], counts[rows]))
    return cohorts


def _sizes(sheet: Sheet, product: Product) -> np.ndarray:
    sizes = np.ones((len(sheet), len(product.parts)))
    for k, (name, part) in enumerate(zip(part_names(product), product.parts, strict=True)):
        if name in sheet:
            if isinstance(part.benefit, Mapping) or not part.benefit:
                raise InputError(
                    f"{sheet.source}: the column {name!r} replaces that benefit, so the product "
                    "must give it as one amount above 0."
                )
            sizes[:, k] = sheet.amounts(name) / part.benefit
    return sizes


def _by_month(spec: ModelSpec, table: pd.DataFrame, setting: Setting, source: str) -> pd.DataFrame:
    """Round ages and years down to the month, where no month's rates would change.

    A month has the rates that hold at its start, so that is wherever rates and the projection's end
    fall on whole months.
    """
    time = spec.calendar
    edges = {"age": [setting.max_age], "year": [time.origin, time.step] if time else []}
    if "year" in table and np.ptp(table["year"]) > 0:
        warn(
            f"{source}: the policies start in different years. Each is valued at its own start, "
            "and the values are added as they are."
        )
    return table.assign(
        **{
            name: np.floor((table[name] + TOLERANCE) * 12) / 12
            for name, own in edges.items()
            if name in table and all(abs(12 * x - round(12 * x)) < TOLERANCE for x in own)
        }
    )
