"""The one error and the one warning that users meet, and the wording they share."""

import difflib
import math
import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad input. The message gives the place, the cause and the cure.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> try:
    ...     mlfi.Annuity(-1)
    ... except mlfi.InputError as error:
    ...     print(error)
    The annuity's benefit cannot be negative, and is -1.
    """


class MachineError(InputError):
    """The machine failed, as with a full disk. The command line gives it an exit status of its own."""


class UnsettledError(InputError):
    """A file could be read in several ways, and a model's ``[data]`` would say which."""


class ModelWarning(UserWarning):
    """The result stands, but something about it needs the user's attention.

    Examples
    --------
    >>> import warnings
    >>> import bayes_mlfi as mlfi
    >>> with warnings.catch_warnings(action="ignore", category=mlfi.ModelWarning):
    ...     life = mlfi.published("sherris-wei-3", variant="static").project(65, female=0, max_age=70)
    """


class RoutineNote(ModelWarning):
    """Something was set aside or assumed, as is usual. The command line calls it a note."""


def warn(message: str, routine: bool = False) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    category = RoutineNote if routine else ModelWarning
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items and count the rest: ``3, 4 and 12 more``."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def naming(singular: str, plural: str, items: Iterable[object]) -> str:
    """A noun and its items, such as ``row 3`` or ``rows 3, 4``."""
    items = list(items)
    return f"{singular if len(items) == 1 else plural} {listing(items)}"


def nearest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest choice, or else all of them."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {listing(by_lower.values(), most=20) or 'nothing'}."


def finite(name: str, value: Any, least: float = -math.inf) -> float:
    """An argument that must be a number, of at least `least`."""
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, and is {value!r}.")
    if value < least:
        bound = "cannot be negative" if least == 0 else f"must be at least {least:g}"
        raise InputError(f"{name} {bound}, and is {float(value):g}.")
    return float(value)


def whole(name: str, value: Any, least: int = 0) -> int:
    """An argument that must be a whole number, of at least `least`."""
    if not finite(name, value, least).is_integer():
        raise InputError(f"{name} must be a whole number, and is {value}.")
    return int(value)


def given_only(**given: Any) -> dict[str, Any]:
    """The arguments that are not None."""
    return {name: value for name, value in given.items() if value is not None}


def probability(name: str, value: Any, example: float) -> float:
    """An argument that must lie strictly between 0 and 1."""
    if not 0 < finite(name, value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, as {example} does, and is {value:g}.")
    return float(value)
