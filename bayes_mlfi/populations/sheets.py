"""What every table of a population has: its kind, its sexes, and its ages or bands of age."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.populations import hmd
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables import read_table
from bayes_mlfi.tables.sheet import OLDEST, Sheet, Source, same_code

type Sex = Literal["male", "female", "total"]

_SEXES = {
    "male": ("m", "men", "man", "males"),
    "female": ("f", "women", "woman", "females"),
    "total": ("t", "both", "all"),
}
SPELLINGS = {word: name for name, words in _SEXES.items() for word in (name, *words)}
_FEW = 20  # values, in a column that says what a row measures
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


def sexes_of(sheet: Sheet) -> np.ndarray:
    """Each row's sex, from ``sex`` or a ``female`` or ``male`` of 0 and 1; or else ``total``."""
    if "sex" in sheet:
        return sexes_in(sheet)
    for name, other in ("female", "male"), ("male", "female"):
        if name in sheet:
            flags = sheet.numbers(name)
            sheet.refuse(~np.isin(flags, (0, 1)), f"{name!r} should be 0 or 1. Correct it.")
            return np.where(flags == 1, name, other).astype(object)
    return np.full(len(sheet), "total", dtype=object)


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


def labels_of(sheet: Sheet) -> pd.DataFrame:
    """Each row's ``year, sex, age, last_age``, under the row numbers that the user sees."""
    sheet.require(["year", "age"], "a population's table needs")
    first, last = age_bands(sheet)
    labels = {
        "year": hmd.whole_years(sheet),
        "sex": sexes_of(sheet),
        "age": first,
        "last_age": last,
    }
    return pd.DataFrame(labels, sheet.frame.index)


def refuse_overlaps(sheet: Sheet, labels: pd.DataFrame) -> None:
    """Stop if two rows are of the same people, and name any column that tells them apart."""
    if (twice := labels.duplicated()).any():
        cure = "Keep one row for each."
        others = pd.DataFrame() if sheet.whole is None else sheet.whole.loc[labels.index]
        for name, column in others.items():
            if str(name).casefold() in sheet and str(name).casefold() != "state":
                continue
            if column.nunique() <= _FEW and not labels.assign(other=column).duplicated().any():
                values = column.dropna().unique()
                cure = (
                    f"They differ in {name!r}, which holds {listing(values)}. Choose one with "
                    f"where = {{ {name} = \"...\" }} under a model's [population], or with sullivan's "
                    f"--where {name}=VALUE."
                )
                break
        sheet.refuse(twice, f"an earlier row has the same year, sex and age. {cure}")
    sheet.refuse(
        overlapping(labels),
        "its ages overlap another row's in the same year, so people would count twice. A band "
        "ends with its last whole age, as in 60-64 and 65-69. Remove any rows of totals.",
    )


def rows_where(sheets: Sequence[Sheet], where: Mapping[str, object]) -> list[Sheet]:
    """The sheets with only the rows that hold these values, in whichever have those columns."""
    chosen = list(sheets)
    for name, value in where.items():
        found = False
        for at, sheet in enumerate(chosen):
            assert sheet.whole is not None
            for header in (one for one in sheet.whole if one.casefold() == name.casefold()):
                column, found = sheet.whole[header], True
                if not (keep := same_code(column, [str(value)])).any():
                    raise InputError(
                        f"{sheet.source} has no rows whose {header!r} is {value!r}. "
                        f"{nearest(value, column.dropna().unique())}"
                    )
                chosen[at] = replace(sheet, frame=sheet.frame[keep], whole=sheet.whole[keep])
        if not found:
            headers = dict.fromkeys(header for sheet in sheets for header in sheet.headers)
            raise InputError(f"No file has the column {name!r} of where. {nearest(name, headers)}")
    return chosen


def by_single_ages(rows: pd.DataFrame, oldest: int) -> pd.DataFrame:
    """A copy of each row for each ``age`` in its band, up to the `oldest`."""
    widths = np.maximum(np.minimum(rows["last_age"], oldest) - rows["age"] + 1, 0).to_numpy()
    each = rows.iloc[np.repeat(np.arange(len(rows)), widths)]
    return each.assign(
        age=each["age"] + np.arange(len(each)) - np.repeat(widths.cumsum() - widths, widths)
    )


def overlapping(table: pd.DataFrame) -> np.ndarray:
    """Whether each row's ``age`` to ``last_age`` overlaps an earlier band with the same other columns.

    Rows with just the same ages do not.
    """
    keys = [name for name in table if name not in ("age", "last_age")]
    bands = table.drop_duplicates().sort_values([*keys, "age", "last_age"])
    reached = bands.groupby(keys)["last_age"].transform(lambda last: last.cummax().shift())
    return table.merge(bands.assign(bad=bands["age"] <= reached), how="left")["bad"].to_numpy()
