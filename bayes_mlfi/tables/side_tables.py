"""The one reader of the tables beside the data: profiles, policies, populations and rates.

Each is read as the model's data are: with its decimal mark, its order of dates, its types and its
codes for no value, in any letter case. A column is a covariate or one of ours, and never both.
One that is neither is named in a warning.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, naming, warn
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables.cells import Kind
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.reader import open_table
from bayes_mlfi.tables.sheet import Sheet, Source, label, same_code


@dataclass(frozen=True)
class Conventions:
    """The part of a model by which its tables are read. A standard is read before the rest is known."""

    covariates: tuple[str, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    data: Reading = field(default_factory=Reading)


def read_side_table(
    source: Source,
    spec: ModelSpec | Conventions,
    names: Sequence[str],
    *,
    synonyms: Mapping[str, Sequence[str]] | None = None,
    renames: Mapping[str, str] | None = None,
    labels: Sequence[str] = (),
    ignored: Collection[str] | None = (),
    others: bool = False,
) -> Sheet:
    """A sheet of those of the `names`, and of the model's covariates, that the table has.

    Parameters
    ----------
    source
        A file in any format, or a DataFrame.
    spec
        The model.
    names
        Our names for columns. ``in_state`` is also found as ``In state`` or ``InState``. One that
        is exactly a covariate's name is that covariate.
    synonyms
        Other headers for some of the names, as in ``{"sex": ["gender"]}``, best first.
    renames
        Headers that come before our own names, as in a table that may be the data.
    labels
        Columns of the user's own that are read as covariates are, such as those to group by.
    ignored
        Headers that may go unused without a word. With None, the caller names the `unused` ones.
    others
        Whether to keep every other column, as codes under its header in lower case.
    """
    covariates, given = tuple(dict.fromkeys([*spec.covariates, *labels])), spec.columns
    choices = {
        name: [
            *([renames[name]] if renames and name in renames else []),
            name,
            *([given[name]] if name in given and name in (*covariates, "id") else []),
            *(() if name in covariates else (synonyms or {}).get(name, ())),
        ]
        for name in dict.fromkeys((*covariates, *names))
    }
    wanted = [
        header.replace("_", gap) for some in choices.values() for header in some for gap in "_ -"
    ]
    with open_table(source, spec.data, wanted, beside_data=True) as table:
        headers = _headers(table.source, table.names, choices, covariates)
        kinds: dict[str, Kind] = {
            headers[n]: spec.data.types.get(n, "code") for n in covariates if n in headers
        }
        rest = [one for one in table.names if one not in headers.values()] if others else []
        headers |= {one.casefold(): one for one in rest if one.casefold() not in headers}
        kinds |= dict.fromkeys(rest, "code")
        used = [header for name, header in headers.items() if name in choices]
        read = table.read(used, ids=[headers.get("id", "id")], kinds=kinds)
    sheet = replace(Sheet.of(read, headers, headers), found=headers)
    if ignored is not None:
        for caution in unused(sheet, list(choices), ignored):
            warn(caution)
    labelled = {k: v for k, v in sheet.labels.items() if spec.data.types.get(k) != "number"}
    sheet = replace(sheet, labels=labelled)
    for name, codes in codes_for_none(spec):
        if name in sheet:
            column = sheet.frame[name]
            sheet = sheet.assign(**{name: column.mask(same_code(column, codes))})
            cure = f"The model's [data.missing] takes {listing(codes)} for none. Fill it in."
            sheet = replace(sheet, cures={**sheet.cures, name: cure})
    return sheet


def codes_for_none(spec: ModelSpec | Conventions) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each covariate that ``[data.missing]`` gives codes, by its name or its header, and those codes."""
    for name, (key, codes) in product(spec.covariates, spec.data.missing.items()):
        if key.casefold() in folded([name, spec.columns.get(name, name)]):
            yield name, codes


def unused(sheet: Sheet, used: Sequence[str], ignored: Collection[str] = ()) -> list[str]:
    """A warning of the columns that serve for none of the `used` names, if there are any."""
    serving, quiet = {sheet.found.get(name) for name in used}, folded(ignored)
    left = [
        repr(one) for one in sheet.headers if one not in serving and one.casefold() not in quiet
    ]
    if not left:
        return []
    return [
        f"{sheet.source}: {naming('the column', 'the columns', left)} went unused. The columns "
        f"that count are {listing(used, most=30)}."
    ]


def rows_with(column: pd.Series, value: Any) -> np.ndarray:
    """Whether each cell is this value: as spelled, or else in any case, or else as a number.

    So ``01234`` and ``1234`` stay apart where a table has both.
    """
    spelled = column.astype(object).map(label, na_action="ignore")
    exact = (spelled == label(value)).to_numpy()
    return exact if exact.any() else same_code(column, [label(value)])


def _headers(
    source: str, present: Sequence[str], choices: Mapping[str, list[str]], covariates: Sequence[str]
) -> dict[str, str]:
    """The header for each name. Exact spellings are settled first, and covariates before others."""
    found: dict[str, str] = {}
    for rank, spelling in product(
        range(max(map(len, choices.values()))), (str, str.casefold, _bare)
    ):
        for name, some in choices.items():
            is_covariate = name in covariates
            if name in found or rank >= len(some) or (is_covariate and spelling is _bare):
                continue
            taken = {one for other, one in found.items() if (other in covariates) != is_covariate}
            matches = [one for one in present if spelling(one) == spelling(some[rank])]
            if free := [one for one in matches if one not in taken]:
                found[name] = free[0]
    for header in (header for name, header in found.items() if "_" in name):
        for other in present:
            if other not in found.values() and _bare(other) == _bare(header):
                raise InputError(f"{source} has both {header!r} and {other!r}. Keep one.")
    return found


def _bare(header: str) -> str:
    return re.sub(r"[ _-]", "", header.casefold())
