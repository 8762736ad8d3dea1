"""What has already happened to each policy in a table, with checks that each row is consistent."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import finite, warn
from bayes_mlfi.pricing.claims import months_paid
from bayes_mlfi.pricing.own_terms import OwnTerms
from bayes_mlfi.pricing.parts import counts_claims, meters_of
from bayes_mlfi.spec.states import StateSpace
from bayes_mlfi.tables.sheet import OLDEST, Sheet

COLUMNS = ("in_state", "months_paid", "policy_year")
UNKNOWN = -1


@dataclass(frozen=True)
class History:
    """The policies' pasts. Each array has an entry for each row of the table."""

    stays: np.ndarray  # months in the state, or UNKNOWN
    paid: np.ndarray  # months of care paid, or UNKNOWN
    years: np.ndarray  # whole years since issue

    @classmethod
    def none(cls, rows: int) -> "History":
        """The empty history of so many new policies."""
        return cls(np.full(rows, UNKNOWN), np.full(rows, UNKNOWN), np.zeros(rows, dtype=int))

    @property
    def known(self) -> np.ndarray:
        """Whether the row says anything of its stay or its claims."""
        return (self.stays != UNKNOWN) | (self.paid != UNKNOWN)

    @property
    def in_force(self) -> np.ndarray:
        """Whether the policy has a past, and so is not at its issue."""
        return (self.years > 0) | (self.stays > 0) | (self.paid > 0)


def read_history(
    sheet: Sheet,
    columns: Collection[str],
    space: StateSpace,
    terms: OwnTerms,
    states: np.ndarray,
    profiles: pd.DataFrame,
) -> History:
    """Read and check those `columns` that the sheet has. `profiles` has each age, and any duration."""
    present = [name for name in COLUMNS if name in columns and name in sheet]
    if not present:
        return History.none(len(sheet))
    if "age" not in profiles:  # under a horizon
        profiles = profiles.assign(age=OLDEST)
    if "age" not in sheet:
        for age in profiles["age"].unique():
            finite("age", age, 0)
    lived = 12 * profiles["age"].to_numpy(dtype=float) + 1e-6

    def column(name: str, months: int = 1, needed: bool = False) -> np.ndarray:
        if name not in present:
            return np.full(len(sheet), UNKNOWN)
        values = np.nan_to_num(sheet.amounts(name, needed), nan=UNKNOWN)
        unit = "months" if months == 1 else "years"
        sheet.refuse(values % 1 != 0, f"{name!r} should be a whole number of {unit}.")
        sheet.refuse(
            (values - (months > 1)) * months > lived,
            f"{name!r} is longer than the person has lived. Give it in {unit}.",
        )
        return values.astype(int)

    stays, paid, year = column("in_state"), column("months_paid"), column("policy_year", 12, True)
    sheet.refuse(year == 0, "'policy_year' is 0, and a policy's first year is 1.")
    sheet.refuse(
        (year != UNKNOWN) & (paid > 12 * year),
        "'months_paid' is more months than the policy has run by its 'policy_year'.",
    )
    duration = pd.to_numeric(profiles.get("duration", pd.Series(np.nan, profiles.index))).to_numpy()
    sheet.refuse(
        (stays != UNKNOWN) & (np.abs(12 * duration - stays) >= 1),
        "'in_state', in months, and the duration, in years, disagree. Give one of them.",
    )
    history = History(stays, paid, np.maximum(year - 1, 0))
    sheet.refuse(
        history.known & (states == UNKNOWN),
        "'in_state' and 'months_paid' need the policy's own state, not a mix. Give it in 'state'.",
    )
    _check_claims(sheet, space, terms, states, history, np.isnan(duration))
    sheet.refuse(
        (year == 1) & _has_claimed(space, terms, states, history),
        "'policy_year' is 1, so the policy is about to begin, yet 'months_paid' or 'in_state' says "
        "that care was paid. Give the year that it begins next, or 0 in 'months_paid'.",
    )
    return history


def _has_claimed(
    space: StateSpace, terms: OwnTerms, states: np.ndarray, history: History
) -> np.ndarray:
    """Whether each policy has claimed: by `months_paid`, or else by a stay in care past the wait."""
    claimed = history.paid > 0
    for k, cover in meters_of(terms.products[0], space).items():
        waited = cover.care[states] & (history.stays >= np.maximum(terms.of_part(k, "waiting"), 1))
        claimed |= waited & (history.paid == UNKNOWN)
    return claimed


def _check_claims(
    sheet: Sheet,
    space: StateSpace,
    terms: OwnTerms,
    states: np.ndarray,
    history: History,
    no_duration: np.ndarray,
) -> None:
    covers, paid = meters_of(terms.products[0], space), history.paid
    if not covers:
        sheet.refuse(paid > 0, "'months_paid' counts months of care, and the product pays none.")
        return
    care = np.any([cover.care for cover in covers.values()], axis=0)
    most = np.max([terms.of_part(k, "cap", np.inf) for k in covers], axis=0)
    cap = most[(paid > most).argmax()]
    sheet.refuse(paid > most, f"'months_paid' is more than the cap, {cap:g} months.")
    sheet.refuse(
        (paid > 0) & ~space.reach[care].any(axis=0)[states],
        "'months_paid' says that care was paid, and in this model nobody returns from care to "
        "this state.",
    )
    implied, stays = np.zeros(len(sheet)), np.maximum(history.stays, 0)
    netted = any(getattr(part, "less_claims", False) for part in terms.products[0].parts)
    meters, longest = [meters_of(one, space) for one in terms.products], np.zeros(len(sheet))
    for k, cover in covers.items():
        own = months_paid(cover.amounts[states] > 0, terms.of_part(k, "waiting"), stays)
        lasts = np.array([some[k].most_months for some in meters])[terms.place, states]
        implied, longest = np.maximum(implied, np.minimum(own, lasts)), np.maximum(longest, lasts)
        if len(set(cover.amounts) - {0}) > 1:
            sheet.refuse(
                (paid > own) & (netted | (terms.of_part(k, "pool") > 0)),
                "the care benefit differs by state, so 'months_paid' does not say how much was "
                "paid. Give 0 there, and what is left in 'pool', 'cap' or the lump sum's column.",
            )
    implied *= np.array([counts_claims(product) for product in terms.products])[terms.place]
    run = 12 * (history.years + 1)
    too_many = (paid == UNKNOWN) & (history.years > 0) & (implied > run)
    sheet.refuse(
        too_many,
        "'in_state' implies more months of care paid than the policy has run by its 'policy_year' "
        f"({_against(implied, run, too_many)}). Correct one of them, or give 'months_paid'.",
    )
    # The latest month's payment may not have been made yet.
    too_few, overdrawn = (paid != UNKNOWN) & (paid < implied - 1), paid > longest
    cautions = {
        f"'months_paid' is fewer than 'in_state' implies ({_against(paid, implied, too_few)}), as "
        "after a late claim. It is taken as given.": too_few,
        f"'months_paid' is more than the pool can pay ({_against(paid, longest, overdrawn)}), so "
        "the pool is taken as used up. If those months drew less, give 0 there and what is left in "
        "'pool'.": overdrawn,
        "a policy in care has no 'in_state', so its stay is taken to have just begun.": (
            care[states]
            & (states != UNKNOWN)
            & (history.stays == UNKNOWN)
            & no_duration
            & history.known.any()
        ),
    }
    for caution, rows in cautions.items():
        if rows.any():
            warn(f"{sheet.source}, {sheet.place(np.flatnonzero(rows))}: {caution}")


def _against(these: np.ndarray, those: np.ndarray, rows: np.ndarray) -> str:
    """Two numbers of months, in the first of some flagged `rows`."""
    first = rows.argmax()
    return f"{these[first]:g} against {those[first]:g}{' in the first' if rows.sum() > 1 else ''}"
