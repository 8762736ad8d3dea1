"""A formula's ``Age`` as the clock ``age``, before the model is checked.

Headers match in any letter case, so ``Age`` would be read from the column of ages. As a covariate it
would then hold its first value for life, and nobody would grow older.
"""

from collections.abc import Mapping
from typing import Any

from bayes_mlfi.spec.names import clock_named, respelled, words_in


def clocks_spelled(tables: Mapping[str, Any]) -> dict[str, str]:
    """Each word of a model's formulas that stands for a clock, and that clock's own name."""
    columns, formulas = _table(tables, "columns"), _table(tables, "formulas")
    if not all(isinstance(header, str) for header in columns.values()):
        return {}  # the model's own check says what is wrong
    clocks = [] if _table(tables, "data").get("age") == "at-entry" else ["age"]
    if tables.get("time"):
        clocks.append("year")
    declared = _table(tables, "clocks")  # one that runs from entry is read from no column
    clocks += [name for name in declared if isinstance(name, str) and declared[name] != "entry"]
    texts = [text for text in (tables.get("formula"), *formulas.values()) if isinstance(text, str)]
    words = {word for text in texts for word in words_in(text)}
    found = {word: clock_named(word, columns, clocks) for word in words}
    # Beside the clock's own name, another spelling is a second column.
    return {word: clock for word, clock in found.items() if clock and clock not in words}


def with_clocks_spelled(tables: dict[str, Any]) -> dict[str, Any]:
    """A model's keys, with each clock under its own name in the formulas and wherever terms are named."""
    if not (names := clocks_spelled(tables)):
        return tables

    def keys(table: Mapping[str, Any]) -> dict[str, Any]:
        return {respelled(key, names): value for key, value in table.items()}

    priors = dict(_table(tables, "priors"))
    changes: dict[str, Any] = {
        "formula": respelled(tables.get("formula"), names),
        "formulas": {k: respelled(v, names) for k, v in _table(tables, "formulas").items()},
        "shared": keys(_table(tables, "shared")),
    }
    if types := _table(_table(tables, "data"), "types"):  # a clock is a number already
        changes["data"] = tables["data"] | {
            "types": {k: v for k, v in types.items() if k not in names}
        }
    if terms := _table(priors, "terms"):
        priors["terms"] = keys(terms)
    if stated := _table(priors, "transitions"):
        priors["transitions"] = {
            name: keys(_table(stated, name)) or stated[name] for name in stated
        }
    return tables | {key: value for key, value in (changes | {"priors": priors}).items() if value}


def _table(tables: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    return tables[key] if isinstance(tables.get(key), Mapping) else {}
