"""Numbers and tables as people read them, in a terminal or a notebook."""

import html
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

import pandas as pd

# Headers of labels, which have no separator of thousands: 2012, and not 2,012.
_LABEL = re.compile(
    r"(?:.*[ _])?(?:year|period|cohort|born|age|month|duration|time|id|profile|draw|row)",
    re.IGNORECASE,
)


def readable(value: object, column: object = "", is_label: bool = False) -> str:
    """A table's cell: four significant digits or so, and nothing for a missing value."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if is_label or _LABEL.fullmatch(str(column)):
        return str(math.floor(value)) if number.is_integer() else f"{number:g}"
    if column == "r_hat":
        return f"{number:.3f}"
    whole = isinstance(value, Integral) or number.is_integer() or str(column).startswith("ess")
    if whole or abs(number) >= 1000:
        return f"{number:,.0f}"
    return f"{number:#.4g}"


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell made readable, without the columns that are empty throughout."""
    names = list(table)
    labels = names[: names.index("mean")] if "mean" in names else []  # as in a result's summary
    text = pd.DataFrame(
        {name: [readable(v, name, name in labels) for v in table[name]] for name in names}
    )
    return text.loc[:, (text != "").any()] if len(text) else text


def plain(table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    """A table and its notes as plain text, for ``repr``."""
    return "\n".join([as_text(table).to_string(index=False, max_rows=80), *notes])


def marked_up(table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    """A table and its notes as HTML, for a notebook. Names are escaped."""
    page = as_text(table).to_html(index=False, max_rows=80, border=0)
    return page + "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
