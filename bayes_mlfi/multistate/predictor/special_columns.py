"""The columns of group effects, smooths and offsets, and of a term that keeps every level.

Each such term is a *part* of its formula's encoding. A part is plain data: its ``kind``, ``term`` and
``columns``, its ``penalties``, and whatever the data fixed.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_mlfi.errors import InputError
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.predictor import formulas, smooths
from bayes_mlfi.multistate.predictor.ordinary_columns import encode, evaluate
from bayes_mlfi.multistate.predictor.specials import Special
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import label

type Part = dict[str, Any]


def learn_part(special: Special, rows: pd.DataFrame, clocks: Collection[str] = ()) -> Part:
    """Fix a special term's levels, knots and scales from these rows. `clocks` count from an event."""
    if special.kind == "standard":
        names = {"term": str(special), "columns": [str(special)], "penalties": []}
        return {"kind": "offset", "standard": int(special.value), **names}
    part: Part = {
        "kind": special.kind,
        "term": str(special),
        "value": _learn_value(special.value, rows),
    }
    values = _values(part["value"], rows)
    if not np.isfinite(values).all():
        at = rows.loc[~np.isfinite(values).all(axis=1), list(formulas.variables(special.value))]
        where = ", ".join(f"{name} = {value}" for name, value in at.iloc[0].items())
        raise InputError(f"The term {special} has no finite value at {where}.")
    if special.kind == "group":
        return part | _learn_groups(special, part["value"]["columns"], values, rows)
    if values.shape[1] != 1 or part["value"]["levels"]:
        raise InputError(f"{special} needs one column of numbers, and {special.value} is not one.")
    if special.kind == "smooth":
        return part | _learn_smooth(special, values[:, 0], rows, special.value in clocks)
    return part | {"columns": [str(special)], "penalties": []}


def learn_every_level(term: str, rows: pd.DataFrame) -> Part:
    """An ordinary term with no reference level, so that each level has a column."""
    value = {"text": term} | encode(term, rows, every_level=True)
    columns = value["columns"]
    return {"kind": "levels", "term": term, "value": value, "columns": columns, "penalties": []}


def columns_of(part: Part, rows: pd.DataFrame) -> np.ndarray:
    """The columns (row, column) of a part that is not a group effect."""
    values = _values(part["value"], rows)
    if part["kind"] == "smooth":
        columns = smooths.basis(values[:, 0], np.array(part["knots"]), np.array(part["basis"]))
        if "by" in part:
            others = _values(part["by"], rows)
            if "span" in part:  # two numbers, between which the curves blend as their lines do
                others = (others - part["span"][0]) / np.ptp(part["span"])
                others = np.c_[1 - others, others]
            columns = others[:, :, None] * columns[:, None]
    else:
        columns = values
    return columns.reshape(len(rows), len(part["columns"]))


def group_columns(part: Part, rows: pd.DataFrame) -> csr_array:
    """A group effect's columns (row, column). Each row has one entry for each slope."""
    values = _values(part["value"], rows)
    slopes = values - part["centres"] if values.shape[1] else np.ones((len(rows), 1))
    firsts = np.arange(slopes.shape[1]) * (len(part["groups"]) + 1)
    places = group_index(part, rows)[:, None] + firsts
    entries = slopes.ravel(), places.ravel(), np.arange(len(rows) + 1) * len(firsts)
    return csr_array(entries, shape=(len(rows), len(part["columns"])))


def group_index(part: Part, rows: pd.DataFrame) -> np.ndarray:
    """Each row's place among a group effect's groups. Any that the data lacked come after the last."""
    code, found = distinct(rows[part["by"]])
    places = {tuple(group): at for at, group in enumerate(part["groups"])}
    known = [places.get(tuple(group), len(places)) for group in _labels(found)]
    return np.array(known, dtype=int)[code]


def fresh_level(levels: Iterable[str]) -> str:
    """The name of a level that the data lack: ``new``, in brackets if a real level has that name."""
    name, taken = "new", {level.casefold() for level in levels}
    while name in taken:
        name = f"({name})"
    return name


def _learn_groups(
    special: Special, slopes: Sequence[str], values: np.ndarray, rows: pd.DataFrame
) -> Part:
    name, groups = ":".join(special.by), _labels(distinct(rows[list(special.by)])[1])
    levels = [":".join(group) for group in groups]
    if len(groups) == 1:
        raise InputError(
            f"{special} needs two or more groups to learn their sd from, and {name} is always "
            f"{levels[0]}. Take it out of the formula, or add data from other groups."
        )
    enforce("columns", (len(groups) + 1) * max(len(slopes), 1), f"Merge some levels of {name!r}.")
    if not np.ptp(values, axis=0).all():
        raise InputError(f"{special} has no slope to learn, since {special.value} is constant.")
    units = {f"{slope} | {name}": 1 / sd for slope, sd in zip(slopes, values.std(0), strict=True)}
    levels.append(fresh_level(levels))
    penalties = [
        {"name": stem, "columns": [f"{stem}[{level}]" for level in levels], "unit": float(unit)}
        for stem, unit in (units or {name: 1.0}).items()
    ]
    centres = values.mean(axis=0).tolist()
    return {"by": list(special.by), "groups": groups, "centres": centres} | _listed(penalties)


def _learn_smooth(special: Special, x: np.ndarray, rows: pd.DataFrame, is_clock: bool) -> Part:
    if len(np.unique(x)) < 3:
        raise InputError(
            f"{special} needs three or more values of {special.value} to bend through, and the data "
            f"have {len(np.unique(x))}. Write {special.value} alone."
        )
    knots, basis = smooths.learn_basis(x, special.knots, is_clock)
    part: Part = {"knots": knots.tolist(), "basis": basis.tolist()}
    levels = [""]
    for by in special.by:
        part["by"] = {"text": by} | encode(by, rows, every_level=True)
        names = part["by"]["columns"]
        if not part["by"]["levels"]:
            span = np.unique(_values(part["by"], rows)).tolist()
            if len(span) > 2 or len(names) > 1:
                raise InputError(
                    f"{special} draws a curve for each level of a category, and {by} holds "
                    f"{len(span)} numbers. If they are codes, write by=C({by})."
                )
            part["span"], names = span, [f"{names[0]}[{label(value)}]" for value in span]
        if len(names) == 1:
            raise InputError(f"{special} needs two or more levels of {by}. Leave out by={by}.")
        levels = [f":{name}" for name in names]
    stem = str(Special("smooth", special.value, knots=special.knots))
    penalties = [
        {
            "name": f"s({special.value}){level}",
            "full_name": stem + level,  # for a model whose smooths differ only in their knots
            "columns": [f"{stem}{level}[{k + 1}]" for k in range(basis.shape[1])],
            "unit": 1.0,
        }
        for level in levels
    ]
    return part | _listed(penalties)


def _listed(penalties: list[dict[str, Any]]) -> Part:
    return {"penalties": penalties, "columns": [c for one in penalties for c in one["columns"]]}


def _labels(table: pd.DataFrame) -> list[list[str]]:
    return [list(map(label, row)) for row in table.astype(object).to_numpy().tolist()]


def _learn_value(text: str, rows: pd.DataFrame) -> dict[str, Any]:
    return {"text": text} | encode(text, rows)


def _values(value: dict[str, Any], rows: pd.DataFrame) -> np.ndarray:
    """The ordinary columns (row, column) that a part is made from."""
    if not value["columns"]:
        return np.zeros((len(rows), 0))
    return evaluate(value["text"], rows, value)[value["columns"]].to_numpy(float)
