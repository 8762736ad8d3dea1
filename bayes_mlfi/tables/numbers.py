"""Numbers written as text, with either decimal mark and any thousands separator."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SPACES = "[ '\u2019\u00a0\u202f\u2009]"
_OTHER = {".": ",", ",": "."}
_EXACT_DIGITS = 15  # all that a float is sure to keep


def _grammar(mark: str) -> str:
    """The regular expression for a number whose decimal mark is `mark`."""
    separator = f"(?:[{_OTHER[mark]}]|{_SPACES})"
    grouped = rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"  # or in lakhs
    whole = rf"(?:\d+|{grouped})"
    return rf"[+\-{chr(0x2212)}]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def are_numbers(texts: pd.Series, mark: str) -> pd.Series:
    """Which of the texts are numbers, if `mark` is the decimal mark."""
    return texts.str.fullmatch(_grammar(mark))


def plain(texts: pd.Series, mark: str) -> pd.Series:
    """Numbers respelled as a program writes them."""
    bare = texts.str.replace(f"^[+]|[{_OTHER[mark]}]|{_SPACES}", "", regex=True)
    return bare.str.replace(mark, ".").str.replace("\u2212", "-")


def cast(texts: pd.Series) -> pd.Series | None:
    """Plainly written numbers as numbers, or None if any is not, or would lose digits."""
    cells = pa.array(texts)
    for kind in (pa.int64(), pa.float64()):
        try:
            pc.cast(cells[:100], kind)  # most failures show at once
            numbers = pc.cast(cells, kind)
        except pa.ArrowInvalid:
            continue
        values = pd.Series(numbers.to_numpy(zero_copy_only=False), texts.index)
        if values.dtype.kind == "f":
            large = texts[(values.abs() >= 10**_EXACT_DIGITS).to_numpy()]
            if large.str.fullmatch(r"-?\d+").any():
                return None
        elif texts.iloc[:100].str.contains("[xX]").any():  # Arrow reads 0x1F as 31
            return None
        return values
    return None


def as_identifiers(texts: pd.Series) -> pd.Series:
    """Ids as whole numbers if that changes no spelling, so that 007 and 7 stay two people."""
    cells = pa.array(texts)
    try:
        pc.cast(cells[:100], pa.int64())  # a failure is slow, and most show at once
        numbers = pc.cast(cells, pa.int64())
    except pa.ArrowInvalid:
        return texts
    if numbers.null_count or not pc.all(pc.equal(pc.cast(numbers, cells.type), cells)).as_py():
        return texts
    return pd.Series(numbers.to_numpy(), texts.index)
