"""Finding the header among a file's first rows, and cleaning its names."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

ROWS_SEARCHED = 100
INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a\x00"
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__|__null_dask_index__")


def clean_name(name: object) -> str:
    """A header without stray spaces, or "" for the header of a saved index column."""
    text = "" if name is None else str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).strip(INVISIBLE).replace("\xa0", " ")
    text = text.strip()
    return "" if _UNNAMED.fullmatch(text) else text


def folded(names: Iterable[object]) -> set[str]:
    """Names cleaned and case-folded, for comparing."""
    return {clean_name(name).casefold() for name in names}


def find_header(rows: Sequence[Sequence[object]], wanted: set[str]) -> tuple[int, tuple[int, int]]:
    """The header's position, and a score by which to compare ways of splitting the rows.

    The header is the first row with most of the wanted names. Failing that, it is the first row
    that is about as full as those below it, which a title is not.
    """
    filled = [[name for name in map(clean_name, row) if name] for row in rows]
    hits = [len(wanted.intersection(name.casefold() for name in names)) for names in filled]
    widths = Counter(len(names) for names in filled if names)
    if not widths:
        return 0, (0, 0)
    if max(hits) > 1:
        at = hits.index(max(hits))
        return at, (hits[at], len(filled[at]))
    usual = max(widths, key=lambda width: (width > 1, widths[width], width))
    least = usual if usual < 3 else math.ceil(usual * 2 / 3)  # an index column has no name
    at = next(at for at, names in enumerate(filled) if len(names) >= least)
    agreeing = sum(len(row) == len(rows[at]) for row in rows[at:]) if usual > 1 else 0
    return at, (0, agreeing * min(usual, 3))
