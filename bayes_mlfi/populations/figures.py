"""A nation's files, given in any order, as series of death rates and of prevalence."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.deaths import death_rates, hmd_death_rates
from bayes_mlfi.populations.prevalence import shares
from bayes_mlfi.populations.sheets import overlapping, population_sheet, rows_where
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.tables.sheet import Sheet, Source, label

type Content = Literal["hmd", "deaths", "life table", "prevalence", "both"]

MEASURES = ("deaths", "qx", "mx", "cases", "people", "prevalence", "percent", "se")
LABELS = ["year", "sex", "age", "last_age"]
_NAMES = ("year", "age", "sex", "state", "exposure", "synthetic", *MEASURES)
_SHARES = {"cases", "prevalence", "percent"}
OF_A_STUDY = {"id", "from", "to", "time", "start", "stop", "events"}
_LAYOUTS = (
    "Deaths are the HMD's two files, a table of year, age, deaths and exposure, or a life table "
    "with qx or mx. Prevalence has year, age, and cases and people, or a share named prevalence."
)


@dataclass(frozen=True)
class Figures:
    """One series of a nation's: its death rates, or one file's prevalence of one state.

    `rows` has the `LABELS`, the ``value``, and the ``size`` in person-years or people, which is NaN
    where it is not known. The last age of an open band is `OLDEST`.
    """

    source: str
    rows: pd.DataFrame
    is_deaths: bool
    state: str | None = None  # as the file spells it
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    @property
    def sexes(self) -> list[str]:
        """The sexes that have rows."""
        return [sex for sex in hmd.SEXES if (self.rows["sex"] == sex).any()]

    def of_sex(self, sex: str) -> "Figures":
        """The rows of one sex. A total that is not given is the sum of the two sexes' counts."""
        rows = self.rows
        if sex in self.sexes:
            return replace(self, rows=rows[rows["sex"] == sex])
        if sex != "total" or len(self.sexes) < 2 or rows["size"].hasnans:
            why = ", and no counts to add up" if sex == "total" else ""
            raise InputError(
                f"{self.source} has no rows whose sex is {sex!r}{why}. It has {listing(self.sexes)}. "
                "Give each file the same sexes, or choose one, as with sex under a model's "
                "[population]."
            )
        groups = rows.assign(sex=sex, value=rows["value"] * rows["size"]).groupby(LABELS)
        sums = groups[["value", "size"]].sum().reset_index()
        # A few rows of one sex alone are usual at the oldest ages.
        alone = (groups.size() < 2).groupby("year").transform("mean").to_numpy() > 0.5
        if (bad := alone | overlapping(sums[LABELS])).any():
            raise InputError(
                f"{self.source} does not have the same ages for both sexes in "
                f"{listing(sums['year'][bad].unique())}, so they cannot be added. Give both the same "
                "rows, or leave those years out."
            )
        return replace(self, rows=sums.assign(value=sums["value"] / sums["size"]))

    def taken_for(self, sex: str) -> list[str]:
        """A note, if figures that are not by sex are to stand for one sex."""
        if self.sexes != ["total"] or sex == "total":
            return []
        return [f"{self.source} is not by sex, and its figures are taken to be those of {sex}s."]


def content_of(names: Collection[str]) -> Content | None:
    """What a table with these columns, in lower case, holds of a nation; or None if nothing."""
    has = set(names).issuperset
    if not has({"age"}) or OF_A_STUDY & set(names):
        return None
    if has({"deaths", "exposure"}):
        return "both" if _SHARES & set(names) else "deaths"
    if has({"qx"}) or has({"mx"}):
        return "life table"
    if _SHARES & set(names):
        return "prevalence"
    return (
        "hmd"
        if has({"year", "female", "male"}) and set(names) <= {"year", "age", *hmd.SEXES}
        else None
    )


def read_figures(
    sources: Sequence[Source],
    reading: Reading,
    columns: Mapping[str, str],
    where: Mapping[str, object],
) -> list[Figures]:
    """Any deaths first, and then each prevalence. One table may hold both."""
    sheets = rows_where([population_sheet(one, _NAMES, reading, columns) for one in sources], where)
    deaths, prevalence, downloads = [], [], []
    for sheet in sheets:
        content = content_of(sheet.frame.columns)
        if content is None:
            raise InputError(
                f"{sheet.source} has neither deaths nor prevalence. Its columns are "
                f"{listing(sheet.headers, most=15)}. {_LAYOUTS}"
            )
        if content == "hmd":
            downloads.append(sheet)
        elif content != "prevalence":
            alike = _once_for_all_states(sheet)
            deaths.append(_figures(alike, death_rates(alike), is_deaths=True))
        if _SHARES & set(sheet.frame):
            for state, part in _by_state(sheet):
                prevalence.append(_figures(part, shares(part), is_deaths=False, state=state))
    if downloads:
        both = replace(downloads[0], source=listing(one.source for one in downloads))
        deaths.append(_figures(both, hmd_death_rates(downloads, reading.encoding), is_deaths=True))
    return [*_joined(deaths), *prevalence]


def _once_for_all_states(sheet: Sheet) -> Sheet:
    """Deaths beside several states' prevalence are repeated for each."""
    if "state" not in sheet:
        return sheet
    names = [name for name in sheet.frame if name not in ("state", *MEASURES[3:])]
    return replace(sheet, frame=sheet.frame[~sheet.frame[names].duplicated()])


def _by_state(sheet: Sheet) -> list[tuple[str | None, Sheet]]:
    if "state" not in sheet:
        return [(None, sheet)]
    states = sheet.present("state").map(label).to_numpy()
    return [(one, replace(sheet, frame=sheet.frame[states == one])) for one in pd.unique(states)]


def _figures(
    sheet: Sheet, rows: pd.DataFrame, is_deaths: bool, state: str | None = None
) -> Figures:
    """The series without its blanks, and a note of them."""
    blank, notes = rows["value"].isna(), list(sheet.doubts)
    if blank.all():
        raise InputError(f"{sheet.source}: no row has a figure. {_LAYOUTS}")
    if blank.any():
        first = hmd.cell_names(pd.MultiIndex.from_frame(rows[blank][["year", "age"]]))
        notes.append(f"{sheet.source}: rows with no figure were left out: {first}.")
    if not is_deaths and _SHARES & set(sheet.frame) == {"percent"} and rows["value"].max() <= 0.01:
        notes.append(
            f"{sheet.source}: no 'percent' is above 1. If these are shares, name the column 'prevalence'."
        )
    synthetic = "synthetic" in sheet and bool(np.any(sheet.numbers("synthetic")))
    rows = rows[~blank].reset_index(drop=True)
    return Figures(sheet.source, rows, is_deaths, state, synthetic, tuple(notes))


def _joined(deaths: list[Figures]) -> list[Figures]:
    """Files of deaths as one series, where each has its own years or its own sex."""
    if len(deaths) < 2:
        return deaths
    source = listing(one.source for one in deaths)
    if (
        pd.concat([one.rows[["year", "sex"]].drop_duplicates() for one in deaths])
        .duplicated()
        .any()
    ):
        raise InputError(f"{source} give the same year's deaths twice. Keep one of them.")
    rows = pd.concat([one.rows for one in deaths], ignore_index=True)
    notes = tuple(note for one in deaths for note in one.notes)
    return [Figures(source, rows, True, None, any(one.synthetic for one in deaths), notes)]
