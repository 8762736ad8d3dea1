"""Cells that look like a value or a blank and are neither: errors, and codes for a missing answer."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, naming

ERRORS = ("#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
NINES = (97, 98, 99, 997, 998, 999, 9997, 9998, 9999, 99999, 999999)
NO_ANSWER = (
    "holds a code for a missing answer, which is not the same as an empty cell. Give the state, or "
    "empty the cell if that is what it means"
)
_NO_ANSWER_LABEL = re.compile(
    r"\b(?:refus|missing|unknown|don.?t know|do not know|no (?:answer|response|information|data)"
    r"|non.?response|inapp|not (?:applicable|asked|answered|ascertained|available|known|stated"
    r"|measured|recorded)|prefer not|declined|(?:dk|rf|na|n/a)\b)",
    re.IGNORECASE,
)


def says_no_answer(text: str) -> bool:
    """Whether a label says, in English, that there was no answer."""
    return bool(_NO_ANSWER_LABEL.search(text))


def no_answers(values: np.ndarray, labels: Mapping[Any, str]) -> dict[float, str]:
    """The labelled codes that stand for no answer, in a column of quantities.

    A label says so in English, or else its code is negative or a run of nines, apart from the rest.
    """
    if np.isin(values[np.isfinite(values)], (0, 1)).all():  # a flag's 1 may well be "declined"
        return {}
    codes = {code: text for code, text in labels.items() if not isinstance(code, str)}
    rest = values[np.isfinite(values) & ~np.isin(values, list(codes))]

    def apart(code: float, text: str) -> bool:
        """Whether a code is negative or a run of nines, and lies outside the other values."""
        if not len(rest) or re.search(r"\d", text):  # "99 or more" is a quantity
            return False
        return code < 0 <= rest.min() or (code in NINES and code > rest.max() + 1)

    return {c: text for c, text in codes.items() if says_no_answer(text) or apart(c, text)}


def refuse_errors(column: pd.Series, source: str) -> None:
    """Stop at an error or a code for no answer, in a column where it would pass for a blank."""
    if column.dtype.kind != "O":
        return
    for cell in column.dropna().unique():
        text = str(cell).strip()
        if text.upper() in ERRORS:
            problem = f"holds the error {text}. Correct the formula, or type the value"
        elif re.fullmatch(r"\.[a-zA-Z]", text):  # as Stata and SAS export their kinds of missing
            problem = NO_ANSWER
        else:
            continue
        refuse_cells(source, str(column.name), column.index[column == cell], problem)


def refuse_cells(source: str, name: str, rows: Any, problem: str) -> None:
    """Raise an error that names these `rows` of a column, if there are any."""
    if len(rows):
        raise InputError(f"{source}, {naming('row', 'rows', rows)}: {name!r} {problem}.")
