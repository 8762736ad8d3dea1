"""Telling from a table's headers which layout it is in, and which column is which."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data import counts, spells, visits
from bayes_mlfi.multistate.data.hrs.names import WAVE_YEAR
from bayes_mlfi.multistate.data.layouts import events, policies, synonyms, waves
from bayes_mlfi.multistate.data.layouts.layout import Layout
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Sheet, check_renames

STANDARD = {"counts": counts.COLUMNS, "visits": visits.COLUMNS, "spells": spells.COLUMNS}
LAYOUTS: tuple[Layout, ...] = (
    policies.LAYOUT,
    waves.LAYOUT,
    waves.BESIDE_VISITS,
    events.LAYOUT,
)  # the first that fits is taken
_OPTIONAL = ("age", "year", "weight", "status", "synthetic", WAVE_YEAR)


@dataclass(frozen=True)
class Selection:
    """The columns to read from one table, by our names for them."""

    names: list[str]
    renames: dict[str, str]  # the headers of those that go by another name, and must be there
    layout: Layout | None = None  # None for counts, visits and spells

    @classmethod
    def of(cls, headers: Sequence[str], spec: Spec) -> "Selection":
        """What to read from a table with these headers."""
        renames = synonyms.renames(headers, spec) | spec.columns | spec.survey.columns
        names = list(dict.fromkeys([*_standard_names(spec), *renames]))
        present = folded(headers)
        whole = (folded(renames.get(c, c) for c in one) <= present for one in STANDARD.values())
        if any(whole) and not spec.data.events:
            return cls(names, renames)
        for layout in LAYOUTS:
            if (found := layout.find(headers, spec)) is not None:
                supplied = {name for name, header in found.items() if header is None}
                return cls(
                    [name for name in dict.fromkeys([*names, *found]) if name not in supplied],
                    {name: header for name, header in (renames | found).items() if header},
                    layout,
                )
        return cls(names, renames)

    def header(self, name: str) -> str:
        """A column's name in the user's file."""
        return self.renames.get(name, name)

    @property
    def headers(self) -> list[str]:
        """Every column that could be used, as the user's file would name it."""
        return [self.header(name) for name in self.names]


def likely_headers(spec: Spec) -> list[str]:
    """The names by which to find the header among a file's first rows."""
    renames = spec.columns | spec.survey.columns
    named = [column for given in spec.data.events.values() for column in given[:2]]
    names = (*_standard_names(spec), *policies.NAMES)
    return [*(renames.get(name, name) for name in names), *named, *synonyms.KNOWN]


def layout_of(sheet: Sheet) -> str:
    """The standard layout that has the largest share of its columns here. Its reader names any missing."""
    share = {name: np.mean([c in sheet for c in columns]) for name, columns in STANDARD.items()}
    best = max(share, key=lambda name: share[name])
    if share[best] < 0.3:
        options = "; ".join(f"{name} has {', '.join(cols)}" for name, cols in STANDARD.items())
        raise InputError(
            f"{sheet.source} is in no known layout: {options}. Its columns are "
            f"{listing(sheet.headers, most=15)}. Rename them under the model's [columns]. "
            f"{events.ADVICE}"
        )
    if best == "visits" and share[best] < 1 and not ("id" in sheet and _repeats_ids(sheet)):
        sheet.require(visits.COLUMNS, "visits need", events.ADVICE)
    return best


def _repeats_ids(sheet: Sheet) -> bool:
    return bool(sheet.frame["id"].duplicated().any())


def _standard_names(spec: Spec) -> list[str]:
    """Every column that the model could use, by its standard name."""
    required = [name for columns in STANDARD.values() for name in columns]
    names = list(dict.fromkeys([*required, *_OPTIONAL, *spec.survey.columns, *spec.covariates]))
    names += [name for name in spec.clocks if name not in names]
    if spec.times_stays or "duration" in spec.columns:
        names.append("duration")
    check_renames(spec.columns, [*names, *synonyms.ON_DEMAND, *policies.NAMES])
    # A column that the model has given another meaning, such as kg = "weight", loses its usual one.
    renames = spec.columns | spec.survey.columns
    unused = folded(renames.values()) & {"weight", "status"} - set(renames)
    if spec.survey.weight is False:
        unused.add("weight")
    return [name for name in names if name not in unused]
