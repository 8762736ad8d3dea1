"""Where a user's names meet the package's own.

A column, a state or a level may be called almost anything. Where a name is also one of ours, one of
three things happens, and each is decided here:

- a formula's word for a clock, such as ``Age``, is that clock;
- a result gives the user's name a prefix, so that both can label one table;
- the name is refused, with its cause.

tests/multistate/test_names.py renames a study at random from the words of this package's source.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

from bayes_mlfi.errors import InputError

# The columns of the layouts and of a fit's totals, and the terms that every model may have.
RESERVED = (
    *("id", "time", "state", "start", "stop", "from", "to", "status", "weight"),
    *("events", "exposure", "expected", "transition", "intercept", "trend", "loading", "factor"),
)
# These are refused only once data are read, since a saved fit that has one must still open.
_UNUSABLE = {
    "Intercept": "is what formulas call the constant",
}
MISSING = ("", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n")  # in any letter case
FLAGS = {"true": "1", "false": "0"}  # as a column of nothing else is read
_IN_RESULTS = (
    *("age", "year", "state", "quantity", "product", "month", "draw", "duration", "profile"),
    *("lifetime", "mean", "sd", "lower", "upper", "parameter", "future_factor", "individual"),
    *("total",),
)
_VARIABLE = re.compile(
    r""""[^"]*"|'[^']*'|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=(?!=)))"""
)


def dimension_of(name: str, beside: Iterable[str] = ()) -> str:
    """What a result calls a part of its profiles. A name that is taken gets ``start_`` before it.

    So a covariate named ``start_year`` keeps that name unless it stands `beside` the ``year``.
    """
    taken = name in _IN_RESULTS or name in [f"start_{one}" for one in beside if one in _IN_RESULTS]
    return f"start_{name}" if taken else name


def check_covariates(names: Iterable[str]) -> None:
    """Refuse a covariate whose name the package cannot keep apart from its own."""
    for name in names:
        if name in _UNUSABLE:
            raise InputError(
                f"A formula cannot use {name!r}, which {_UNUSABLE[name]}. Write another name in the "
                f'formula, and give the header under [columns], as in my_{name.lower()} = "{name}".'
            )


def check_states(states: Iterable[str]) -> None:
    """Refuse states that a table's cells could not tell from a blank, or from each other."""
    seen: dict[str, str] = {}
    for state in states:
        if key_of(state) in MISSING:
            raise InputError(
                f"The state {state!r} cannot be read from a table, where that word means an empty "
                "cell. Give it another name, in the model and in the data."
            )
        if (other := seen.setdefault(FLAGS.get(key_of(state), key_of(state)), state)) != state:
            raise InputError(
                f"The states {other!r} and {state!r} read the same in a table. Rename one of them."
            )


def key_of(cell: str) -> str:
    """A state or a code as it is compared. A file's 01 or 1.0 may have been read as the number 1."""
    text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    whole = re.fullmatch(r"(-?)0*(\d+)(?:\.0+)?", text)
    return whole[1] + whole[2] if whole else text


def clock_named(name: str, columns: Mapping[str, str], clocks: Iterable[str]) -> str | None:
    """Which of the `clocks` is read from the same column as `name`, unless `columns` gives it one."""
    if name in columns:
        return None
    return next(
        (one for one in clocks if columns.get(one, one).casefold() == name.casefold()), None
    )


def words_in(formula: str) -> list[str]:
    """The names of columns in a formula's text."""
    return [name for found in _VARIABLE.finditer(formula) if (name := found[1] or found[2])]


def respelled(text: Any, names: Mapping[str, str]) -> Any:
    """A formula or a term with some columns under other `names`. Anything but text stays as it is."""
    if not isinstance(text, str):
        return text
    return _VARIABLE.sub(lambda found: names.get(found[1] or found[2], found[0]), text)
