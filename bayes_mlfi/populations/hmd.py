"""The Human Mortality Database's 1x1 files, whose title line says what their numbers are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.tables.archives import unpacked
from bayes_mlfi.tables.encoding import encoding_of
from bayes_mlfi.tables.formats import format_of
from bayes_mlfi.tables.sheet import OLDEST, Sheet

SEXES = ("female", "male", "total")
_TITLE = re.compile(
    r"(?P<country>\w.*?)[\s,;\"]+(?P<content>deaths|death rates|exposure to risk)\s*"
    r"\((?P<basis>period|cohort)\s+(?P<grid>\d+x\d+)\)",
    re.IGNORECASE,
)
_NEEDED = "Give the exposures (Exposures_1x1) with the deaths (Deaths_1x1) or death rates (Mx_1x1)."


@dataclass(frozen=True)
class HmdFile:
    """One file's numbers for one sex, by calendar year and age."""

    source: str
    country: str
    content: str  # deaths, death rates, or exposure to risk
    basis: str  # period or cohort
    years: tuple[int, int]  # the first and last of its Year column
    values: pd.Series


def read_hmd_file(sheet: Sheet, sex: str, encoding: str | None) -> HmdFile:
    """Interpret a table that has the HMD's columns, by the title above them."""
    title = _TITLE.search(_first_lines(sheet.source, encoding))
    if title is None:
        raise InputError(
            f"{sheet.source} has the HMD's columns but not its title line, such as 'France, Deaths "
            "(period 1x1)', which says what the numbers are. Give the text file as it was "
            "downloaded, or one table with the columns year, age, deaths and exposure."
        )
    if title["grid"] != "1x1":
        raise InputError(
            f"{sheet.source} is the HMD's {title['grid']} file. Download the 1x1 one, which has "
            "single ages and years."
        )
    sheet.require(["year", "age", sex], "an HMD file has")
    basis = title["basis"].lower()
    year, (age, closed) = whole_years(sheet), single_ages(sheet)
    index = cell_index(sheet, year + age if basis == "cohort" else year, age)
    values = pd.Series(sheet.amounts(sex, needed=False), index)[closed]
    years = int(year.min()), int(year.max())
    return HmdFile(sheet.source, title["country"], title["content"].lower(), basis, years, values)


def join_hmd_files(files: Sequence[HmdFile]) -> pd.DataFrame:
    """A table of ``deaths`` and ``exposure`` by year and age, from two files in either order."""
    exposures = [file for file in files if file.content == "exposure to risk"]
    others = [file for file in files if file.content != "exposure to risk"]
    if len(exposures) != 1 or len(others) != 1:
        held = listing(f"{file.source} holds {file.content}" for file in files)
        raise InputError(f"{held}. {_NEEDED}")
    exposure, other = exposures[0], others[0]
    for what, first, second in (
        ("populations", other.country, exposure.country),
        ("kinds", f"by {other.basis}", f"by {exposure.basis}"),
        ("years", "{} to {}".format(*other.years), "{} to {}".format(*exposure.years)),
    ):
        if first.casefold() != second.casefold():
            raise InputError(
                f"The two files are of different {what}: {other.source} is {first!r}, and "
                f"{exposure.source} is {second!r}. Download a matching pair."
            )
    for one, twin in (exposure, other), (other, exposure):
        if len(absent := twin.values.index.difference(one.values.index)):
            raise InputError(
                f"{one.source} has a gap: no row for {cell_names(absent)}, which {twin.source} "
                "has. Download it again."
            )
    deaths = other.values
    if other.content == "death rates":  # a rate is missing where nobody is exposed
        deaths = (deaths * exposure.values).mask(lambda _: exposure.values == 0, 0.0)
    return pd.DataFrame({"deaths": deaths, "exposure": exposure.values})


def whole_years(sheet: Sheet) -> np.ndarray:
    """The ``year`` column, as calendar years."""
    year = sheet.numbers("year")
    sheet.refuse(
        (year % 1 != 0) | (year < 1000) | (year > 3000),
        "'year' should be a whole calendar year, such as 1998. Correct it.",
    )
    return year.astype(int)


def single_ages(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The ``age`` column, and whether each row is a single age and not an open group like ``110+``."""
    text = sheet.present("age").astype(str).str.strip()
    age = pd.to_numeric(text.str.removesuffix("+"), errors="coerce").to_numpy(float)
    if (bad := ~((age % 1 == 0) & (age >= 0) & (age <= OLDEST))).any():
        sheet.refuse(
            bad,
            f"'age' should be a single age last birthday, and is {text[bad].iloc[0]!r}. Give one "
            "row for each year of age.",
        )
    return age.astype(int), ~text.str.endswith("+").to_numpy(bool)


def cell_index(sheet: Sheet, year: np.ndarray, age: np.ndarray) -> pd.MultiIndex:
    """The rows' years and ages, of which no pair may come twice."""
    index = pd.MultiIndex.from_arrays([year, age], names=["year", "age"])
    sheet.refuse(
        index.duplicated(),
        "an earlier row has the same year and age. Keep one population, with one row for each.",
    )
    return index


def cell_names(index: pd.Index) -> str:
    """The cells in words, such as ``age 70 in 1985, age 71 in 1986``."""
    return listing((f"age {age} in {year}" for year, age in index), most=4)


def _first_lines(source: str, encoding: str | None) -> str:
    path = Path(source).expanduser()
    if not path.is_file():
        return ""
    with unpacked(path, source) as plain:
        if format_of(plain, source) != "text":
            return ""
        with plain.open(encoding=encoding_of(plain, source, encoding)) as file:
            return "\n".join(" ".join(line[:300].split()) for line in islice(file, 10))
