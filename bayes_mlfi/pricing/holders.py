"""Policies whose holders' profiles come from their histories."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.pricing.cohorts import Cohort
from bayes_mlfi.pricing.history import UNKNOWN, History
from bayes_mlfi.projection.chain import Profile
from bayes_mlfi.projection.profiles import BUILT_IN, Profiles
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.sheet import OLDEST, Sheet, Source, label
from bayes_mlfi.tables.side_tables import read_side_table


def read_holders(
    spec: ModelSpec, source: Source, people: Profiles, extra: Sequence[str]
) -> tuple[Sheet, pd.DataFrame, list[Profile]]:
    """The policies' sheet with any `extra` columns, each holder's age and state, and their profiles."""
    sheet = read_side_table(source, spec, tuple(dict.fromkeys((*BUILT_IN, *extra, "id"))))
    sheet.require(["id"], "policies beside histories need")
    if both := [name for name in (*BUILT_IN, *spec.covariates) if name in sheet]:
        raise InputError(
            f"{sheet.source} has {listing(both)}, which the histories give. Remove that."
        )
    ids = pd.Index([*map(label, people.coords["id"][1])])
    place = ids.get_indexer([*map(label, sheet.frame["id"])])
    sheet.refuse(place < 0, "'id' has no history, or one that ends in an absorbing state.")
    holders = [people.each[i] for i in place]
    table = {
        "age": [one.age if one.has_age else OLDEST for one in holders],
        "state": [spec.states[one.start.argmax()] for one in holders],
    }
    return sheet, pd.DataFrame(table, sheet.frame.index), holders


def years_in_force(sheet: Sheet, holders: Sequence[Profile], stated: np.ndarray) -> np.ndarray:
    """The whole years since issue, by each holder's ``policy_year`` clock or as the sheet `stated`."""
    run = np.array([one.covariates["policy_year"] for one in holders]) - 1
    if "policy_year" not in sheet:
        return (run + TOLERANCE).astype(int)
    sheet.refuse(
        np.abs(stated - run) >= 1 - TOLERANCE,
        "'policy_year' is not that of the holder's last row. Remove the column, or correct it.",
    )
    return stated


def check_stays(sheet: Sheet, holders: Sequence[Profile], history: History) -> None:
    """Hold what the policies say of their stays against their holders' histories."""
    sheet.refuse(
        history.known & np.array([one.start.max() < 1 for one in holders]),
        "'in_state' and 'months_paid' need a known state, and the holder's last row has a set.",
    )
    seen = 12 * np.array([one.duration for one in holders], dtype=float)
    extra = np.where(history.stays == UNKNOWN, 0, history.stays - seen)
    sheet.refuse(
        extra <= -1,
        "'in_state' is fewer months than the holder's history shows in that state. Correct one of them.",
    )
    if (longer := np.flatnonzero(extra >= 1)).size:
        warn(
            f"{sheet.source}, {sheet.place(longer)}: 'in_state' is more months than the holder's "
            "history shows in that state. It is taken as given."
        )


def one_each(holders: Sequence[Profile], stays: np.ndarray) -> Iterator[Cohort]:
    """A cohort for each policy. `stays` (row,) are the months in the state, where they are given."""
    for row, (holder, stay) in enumerate(zip(holders, stays.tolist(), strict=True)):
        longest = 0 if stay == UNKNOWN else max(stay, 1)
        yield Cohort((replace(holder, longest_stay=longest),), np.array([row]))
