"""What every table of a population has: its kind, its sexes, and its ages or bands of age."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.populations import hmd
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import read_table
from bayes_mlfi.tables.sheet import OLDEST, Sheet, Source

type Sex = Literal["male", "female", "total"]

_SEXES = {
    "male": ("m", "men", "man", "males"),
    "female": ("f", "women", "woman", "females"),
    "total": ("t", "both", "all"),
}
SPELLINGS = {word: name for name, words in _SEXES.items() for word in (name, *words)}
_BAND = r"^(\d+)(?:\.0)?\s*(?:(\+)|(?:-|\N{EN DASH}|to)\s*(\d+))?$"


def population_sheet(
    source: Source, names: Sequence[str], reading: Reading, columns: Mapping[str, str]
) -> Sheet:
    """A table under these `names` and the HMD's. `columns` has the user's headers for some."""
    names = (*names, *hmd.SEXES)
    table = read_table(source, reading, [*names, *columns.values()])
    # A rename is for whichever of the files has that column.
    headers = {str(header).casefold() for header in table.columns}
    renames = {name: header for name, header in columns.items() if header.casefold() in headers}
    return Sheet.of(table, names, renames)


def is_hmd(sheet: Sheet) -> bool:
    """Whether a table has a column for each sex, as the Human Mortality Database's files do."""
    return "deaths" not in sheet and any(sex in sheet for sex in hmd.SEXES)


def sexes_in(sheet: Sheet) -> np.ndarray:
    """The ``sex`` column, as ``male``, ``female`` or ``total``."""
    given = sheet.present("sex").astype(str).str.casefold()
    if (bad := ~given.isin(SPELLINGS)).any():
        first = given[bad].iloc[0]
        sheet.refuse(bad, f"'sex' should be male, female or total, and is {first!r}. Correct it.")
    return given.map(SPELLINGS).to_numpy(object)


def of_one_sex(sheet: Sheet, sex: str) -> Sheet:
    """The rows of one sex, or all if the table has no ``sex``."""
    if "sex" not in sheet:
        return sheet
    if not (chosen := sexes_in(sheet) == sex).any():
        given = sheet.frame["sex"].astype(str).str.casefold().unique()
        raise InputError(
            f"{sheet.source} has no rows whose sex is {sex!r}, only {listing(given)}. Set "
            "sex in the model's [population]."
        )
    return sheet.take(chosen)


def age_bands(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and last age last birthday. An open band's last is `OLDEST`."""
    text = sheet.present("age").astype(str).str.strip()
    parts = text.str.extract(_BAND)
    first, is_open = parts[0].to_numpy(float, na_value=np.nan), parts[1].notna().to_numpy()
    last = parts[2].fillna(parts[0]).to_numpy(float, na_value=np.nan)
    if (bad := ~((first <= last) & (last <= OLDEST))).any():
        sheet.refuse(
            bad,
            "'age' should be an age last birthday, or a band such as 65-69 or 90+, and is "
            f"{text[bad].iloc[0]!r}. Correct it.",
        )
    return first.astype(int), np.where(is_open, OLDEST, last).astype(int)


def overlapping(table: pd.DataFrame) -> np.ndarray:
    """Whether each row's ``age`` to ``last_age`` overlaps an earlier band with the same other columns.

    Rows with just the same ages do not.
    """
    keys = [name for name in table if name not in ("age", "last_age")]
    bands = table.drop_duplicates().sort_values([*keys, "age", "last_age"])
    reached = bands.groupby(keys)["last_age"].transform(lambda last: last.cummax().shift())
    return table.merge(bands.assign(bad=bands["age"] <= reached), how="left")["bad"].to_numpy()
