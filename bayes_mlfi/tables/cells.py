"""Turning columns of text into numbers, dates or clean text.

A column can leave open which mark is its decimal (1,234) or whether its days come first
(03/04/2005). So each column first lists every reading that fits it, and the others then settle it.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, UnsettledError
from bayes_mlfi.progress import each
from bayes_mlfi.spec.names import FLAGS, MISSING
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import dates, numbers
from bayes_mlfi.tables.formulas import unguarded
from bayes_mlfi.tables.header import INVISIBLE
from bayes_mlfi.tables.stored import Stored

# What a column holds. `text` and `number` were declared so. A `category` is used as one, and a
# `term` is either, according to its cells. A `code` is a covariate in a side table, which keeps any
# spelling that could tell two levels apart. In an `outcome` a blank has a meaning.
type Kind = Literal["id", "text", "number", "category", "term", "code", "outcome"]

_MAY_BE_CODES = ("text", "category", "term", "code")
_DECIMAL_MARKS = (".", ",")
_SAMPLE_SIZE = 200  # distinct values that are enough to tell words from numbers and dates


@dataclass(frozen=True)
class _Candidates:
    """A column's possible values, under each convention that fits all of its cells."""

    readings: dict[str, pd.Series]
    text: pd.Series

    def differs(self) -> np.ndarray:
        """Whether each cell's value depends on the convention, or a single False if only one fits."""
        first, *others = self.readings.values()
        return ((first != others[0]) & first.notna()).to_numpy() if others else np.array([False])


def tidy(
    frame: pd.DataFrame,
    source: str,
    reading: Reading,
    stored: Stored,
    used: set[str],
    kinds: Mapping[str, Kind],
) -> pd.DataFrame:
    """Interpret every column. An ambiguity is an error only in those that are `used`."""
    delimiter, title = stored.delimiter, f"Interpreting the columns of {source}"
    columns: dict[str, pd.Series | _Candidates] = {}
    for name, column in each(title, frame.reset_index(drop=True).items(), frame.shape[1]):
        kind = kinds.get(str(name).casefold())
        codes = _as_codes(column, kind, stored) if kind in _MAY_BE_CODES else None
        columns[str(name)] = (
            _interpret(column, kind == "id", delimiter is not None, reading)
            if codes is None
            else codes
        )
    pending = {name: column for name, column in columns.items() if isinstance(column, _Candidates)}
    unambiguous = [
        column for name, column in pending.items() if name in used and len(column.readings) == 1
    ]
    evident = {convention for column in unambiguous for convention in column.readings}
    settled = {name: column for name, column in columns.items() if name not in pending}
    for name, column in pending.items():
        choice = _choose(column, evident, delimiter)
        if choice is None and name in used:
            raise _ambiguous(column, name, source, frame.index)
        settled[name] = column.text if choice is None else column.readings[choice]
    result = pd.DataFrame({name: settled[name] for name in columns}, copy=False)
    return result.set_axis(frame.index) if columns else frame


def _as_codes(column: pd.Series, kind: Kind, stored: Stored) -> pd.Series | None:
    """A category that keeps its cells' spelling, such as 01 or NA. None if nothing would be lost."""
    if kind != "text" and column.dtype.kind != "O":
        return None
    varied = column.iloc[: 5 * _SAMPLE_SIZE].nunique() > 4 * _SAMPLE_SIZE
    if kind in ("category", "term") and varied:  # a measurement
        return None
    codes, distinct = column.factorize()
    spelled = pd.Series([_as_typed(cell) for cell in distinct], dtype="str")
    names = _cleaned(spelled, stored.delimiter is not None)
    values = pd.to_numeric(names.dropna(), errors="coerce")
    if kind == "text":
        names = names.fillna(spelled.str.strip().replace("", None))
    elif values.notna().all() and (len(values) or kind != "code"):
        padded = names.dropna().str.fullmatch(r"\d+").all() and names.str.match(r"0\d").any()
        merged = values.nunique() < names.nunique()
        if not (merged if kind == "category" else padded):
            return None
    else:
        # NA is North America or Namibia among such codes, or where a file has true blanks.
        initials = kind != "term" and names.dropna().str.fullmatch("[A-Z]{2,4}").all()
        is_na = spelled.str.strip() == "NA"
        words = not names.str.contains(r"\d").any() and not names.str.lower().isin(FLAGS).any()
        if not (is_na.any() and words and (initials or not stored.typed_by_hand)):
            return None
        names = names.mask(is_na, "NA")
    levels = sorted(names.dropna().unique())
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(names.iloc[np.argsort(distinct.codes)].dropna().unique())
    places = pd.Index(levels, dtype="str").get_indexer(names)
    return pd.Series(
        pd.Categorical.from_codes(np.append(places, -1)[codes], pd.Index(levels, dtype="str"))
    )


def _as_typed(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _interpret(
    column: pd.Series, is_id: bool, is_csv: bool, reading: Reading
) -> pd.Series | _Candidates:
    """A column as numbers, dates or text, or its candidates if a convention must be chosen."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _category(column)
    if column.dtype == object:
        column = _from_objects(column, is_id)
    if not pd.api.types.is_string_dtype(column.dtype):
        return _typed(column, is_id)
    column = column.astype("str")
    if is_id:
        whole = numbers.as_identifiers(column)
        if whole.dtype.kind == "i":
            return whole
    elif (quick := _plain_numbers(column, reading)) is not None:
        return quick
    codes, distinct = column.factorize()
    texts = _cleaned(pd.Series(distinct, dtype="str"), is_csv)

    def spread(values: pd.Series) -> pd.Series:
        """Each row's value, from those of the distinct texts."""
        return pd.Series(values.reindex(texts.index).array.take(codes, allow_fill=True))

    if is_id:
        if texts.dropna().str.fullmatch(r"\d+\.0").all():  # whole numbers that were once floats
            texts = texts.str.removesuffix(".0")
        return numbers.as_identifiers(spread(texts))
    found = _readings(texts.dropna(), reading)
    if isinstance(found, dict):
        return _Candidates(
            {key: _typed(spread(each)) for key, each in found.items()}, spread(texts)
        )
    return _typed(spread(found))


def _typed(column: pd.Series, is_id: bool = False) -> pd.Series:
    """A column that is not text, in a plain NumPy type."""
    kind = column.dtype.kind
    if kind == "M":
        if isinstance(column.dtype, pd.ArrowDtype):
            column = pd.to_datetime(column.astype(object))
        return column.dt.tz_localize(None) if column.dt.tz else column
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if kind == "b":
        return column.astype(float if column.hasnans else np.int64)
    if kind in "iuf" and not isinstance(column.dtype, np.dtype):
        if is_id and kind != "f" and column.hasnans:
            return column.astype("string").astype("str")
        values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
        return pd.Series(values, column.index)
    return column


def _from_objects(column: pd.Series, is_id: bool) -> pd.Series:
    """Python objects as one type if they are all alike, and otherwise as text."""
    match pd.api.types.infer_dtype(column):
        case "empty":
            return column.astype(float)
        case "floating" | "mixed-integer-float" | "decimal" | "boolean" if not is_id:
            return column.where(column.notna(), np.nan).astype(float)
        case "bytes":
            return column.str.decode("utf-8", "replace").astype("str")
        case "string":
            return column.astype("str")
    return column.map(_spelled, na_action="ignore").astype("str")


def _spelled(cell: object) -> str:
    """A cell of a column of mixed types, as text."""
    if not isinstance(cell, float):
        return str(cell)
    # A fourth decimal keeps a true 1.234 from being taken for a thousand among decimal commas.
    return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell))


def _category(column: pd.Series) -> pd.Series:
    """A category with clean names, in the order that the user gave them."""
    names = column.cat.categories
    if names.dtype.kind == "M":
        return _typed(column.astype(names.dtype))
    if not pd.api.types.is_string_dtype(names):
        return column
    clean = _cleaned(pd.Series(names, dtype="str"), is_csv=False)
    codes, distinct = clean.factorize()
    merged = np.append(codes, -1)[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(merged, distinct, ordered=column.cat.ordered))


def _cleaned(texts: pd.Series, is_csv: bool) -> pd.Series:
    """Texts without stray spaces or invisible characters, and NaN for those that mean missing."""
    texts = texts.str.strip()
    unusual = texts.str.contains(r"[^ -~]|^'|^=\"")
    if unusual.any():
        odd = texts[unusual].str.normalize("NFC").str.strip(INVISIBLE).str.strip()
        odd = odd.str.replace("\xa0", " ")
        wide = odd.str.fullmatch("[\uff0b-\uff19]+")  # a number in full-width digits
        odd = odd.mask(wide, odd.str.normalize("NFKC"))
        if is_csv:  # ="007" is how an export keeps Excel from dropping the zeros
            odd = odd.str.replace(r'^="(\d+)"$', r"\1", regex=True).map(unguarded)
        texts = texts.mask(unusual, odd)
    return texts.mask(texts.str.lower().isin(MISSING))


def _plain_numbers(column: pd.Series, reading: Reading) -> pd.Series | _Candidates | None:
    """Numbers written as a program writes them, read quickly. None if they need more care."""
    values = numbers.cast(column)
    if values is None or values.dtype.kind == "i":
        return values
    top = column.iloc[:_SAMPLE_SIZE].dropna()
    if reading.decimal == "," or numbers.are_numbers(top, ",").all():
        return None
    return _Candidates({".": values}, column)


def _readings(texts: pd.Series, reading: Reading) -> pd.Series | dict[str, pd.Series]:
    """The values of distinct, clean texts: one series, or one for each convention that fits."""
    if texts.empty:
        return texts.astype(float)
    lower = texts.str.lower()
    if lower.isin(FLAGS).any() and lower.isin([*FLAGS, "0", "1"]).all():
        return lower.replace(FLAGS).astype(np.int64)
    top = texts.iloc[:_SAMPLE_SIZE]
    if not top.str.contains(r"\d").any():
        return texts
    if any(numbers.are_numbers(top, mark).mean() > 0.5 for mark in _DECIMAL_MARKS):
        return _as_numbers(texts, reading.decimal)
    may_be_dates = (top.str.count(r"\d") >= 3).mean() > 0.5  # trying each spelling is slow
    if may_be_dates and dates.date_parts(top)["year"].notna().mean() > 0.5:
        return _as_dates(texts, reading.dates)
    return texts


def _as_numbers(texts: pd.Series, given: str | None) -> pd.Series | dict[str, pd.Series]:
    """The numbers under each decimal mark that fits every text; or texts, if neither fits."""
    lettered = texts.str.fullmatch(r"\.[a-zA-Z]")  # Stata's and SAS's kinds of missing
    texts = texts[~lettered]
    fits = {mark: numbers.are_numbers(texts, mark) for mark in _DECIMAL_MARKS}
    # The given mark yields to a column that only the other fits, or 1.234 beside 0.5 would be 1234.
    if given and (fits[given].all() or not any(fit.all() for fit in fits.values())):
        fits = {given: fits[given]}
    found = {}
    for mark, fit in fits.items():
        values = numbers.cast(numbers.plain(texts, mark)) if fit.all() else None
        if values is not None:
            found[mark] = values
    if found:
        return found
    # Respell the cells that are numbers, so that only the stray ones are blamed later.
    mark = max(fits, key=lambda mark: fits[mark].sum())
    return texts.mask(fits[mark], numbers.plain(texts, mark)) if mark == "," else texts


def _as_dates(texts: pd.Series, given: str | None) -> pd.Series | dict[str, pd.Series]:
    """The dates under each order of day and month that fits every text; or texts, if none fits."""
    parts = dates.date_parts(texts)
    orders = [given] if given else list(dates.ORDERS)
    if parts["first"].isna().all():
        orders = orders[:1]
    tried = {order: dates.to_dates(parts, order) for order in orders}
    found = {order: values for order, values in tried.items() if values.notna().all()}
    if found:
        return found if parts["first"].notna().any() else found[orders[0]]
    best = max(tried.values(), key=lambda values: values.count())
    return texts.mask(best.notna(), best.dt.strftime("%Y-%m-%d"))


def _choose(column: _Candidates, evident: set[str], delimiter: str | None) -> str | None:
    """The convention to read a column by, or None if the file does not settle it.

    `evident` holds the conventions that the file's unambiguous columns follow.
    """
    differs = column.differs()
    if not differs.any():
        return next(iter(column.readings))
    elsewhere = evident & set(column.readings)
    if len(elsewhere) == 1:
        return elsewhere.pop()
    if "." not in column.readings or elsewhere:
        return None
    # With no decimal comma anywhere, only semicolons hint that 1.234 could be a thousand.
    has_comma = column.text[differs].str.contains(",").any()
    return "." if delimiter == "," or (delimiter != ";" and not has_comma) else None


def _ambiguous(column: _Candidates, name: str, source: str, rows: pd.Index) -> InputError:
    at = int(column.differs().argmax())
    first, second = (values.iloc[at] for values in column.readings.values())
    if "." in column.readings:
        meanings = f"{first:g} or {second:g}"
        cure = 'the decimal mark with --decimal, or as decimal = "." or ","'
    else:
        meanings = f"{first.day} {first:%B %Y} or {second.day} {second:%B %Y}"
        cure = 'the order with --dates, or as dates = "day-first" or "month-first"'
    return UnsettledError(
        f"{source}, row {rows[at]}: {column.text.iloc[at]!r} in the column {name!r} is ambiguous. "
        f"It could be {meanings}, and no other row settles it. Give {cure} in the model's [data] "
        "table."
    )
