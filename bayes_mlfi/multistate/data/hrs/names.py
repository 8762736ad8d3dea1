"""The survey's names, codes and waves, and which of its columns a reading needs."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.hrs.options import Hrs

PERSON = ("ragender", "rabyear", "rabmonth", "radyear", "radmonth")
YEAR_STEMS = ("iwendy", "iwindy", "iwy")  # the HRS, ELSA, and SHARE and CHARLS
MONTH_STEMS = ("iwendm", "iwindm", "iwm")
FIRST_WAVE = 4  # the questions differed before it
WAVE = "hrs_wave"  # marks a table of visits as this survey's, even after a merge or a save
WAVE_YEAR = "wave_year"
_STATUS = re.compile(r"r(\d\d?)iwstat")


class Status(IntEnum):
    """The codes of ``RwIWSTAT``."""

    ABSENT = 0
    RESPONDED = 1
    ALIVE = 4
    DIED = 5
    DIED_EARLIER = 6
    WITHDRAWN = 7
    UNKNOWN = 9


def year_of(wave: int) -> int:
    """The year of an HRS wave."""
    return 1998 + 2 * (wave - FIRST_WAVE)


def is_hrs(names: Iterable[str]) -> bool:
    """Whether these are the headers of a survey in RAND's layout."""
    keys = {name.casefold() for name in names}
    return any(map(_STATUS.fullmatch, keys)) or {"ragender", "rabyear"} <= keys


def landmarks(options: Hrs) -> list[str]:
    """Column names by which to recognise the header row of a survey's file."""
    return [options.id, *PERSON, *(f"r{wave}iwstat" for wave in range(1, 30))]


@dataclass(frozen=True)
class Plan:
    """What to read from one file. Names are in lower case."""

    years: dict[int, float]  # of each chosen wave
    earlier: list[int]  # waves before those, whose illnesses carry forward
    covariates: dict[str, list[str]]  # each one's column in each wave
    weights: list[str] | None
    columns: list[str]
    stand_ins: list[str] | None = None  # the columns to use in a wave that has no `weights`


def plan(names: Iterable[str], options: Hrs, source: str) -> Plan:
    """Choose the waves and the columns, from the headers alone."""
    present = {name.casefold() for name in names}
    years = _wave_years(present, options, source)
    if options.id.casefold() not in present:
        raise InputError(
            f"{source} has no column {options.id!r} to name the person. For a sister survey, give "
            "its id column and its waves' years: id and wave_years in the model's [hrs] table."
        )
    if options.id.casefold() != "hhidpn" and "hhidpn" not in present and not options.wave_years:
        raise InputError(
            f"{source} has no HHIDPN, so its waves may not be the HRS's. Give their years, such "
            "as wave_years = {1 = 2002, 2 = 2004} in the model's [hrs] table."
        )
    if lacking := [name.upper() for name in ("ragender", "rabyear") if name not in present]:
        raise InputError(f"{source} has no column {listing(lacking)}. Add it to the extract.")
    earlier = list(range(1 if options.wave_years else FIRST_WAVE, min(years)))
    covariates = {name: _by_wave(name, years, present, source) for name in options.covariates}
    weights = stand_ins = None
    if options.weights is True:  # the combined weight does not go back to the first waves
        weights, stand_ins = ([f"r{wave}{stem}" for wave in years] for stem in ("wtcrnh", "wtresp"))
        if not present.intersection(stand_ins):
            _by_wave("wtcrnh", years, present, source)
    elif options.weights:
        weights = _by_wave(options.weights, years, present, source)
    adls = stems_of(options.adls)
    stems = ["iwstat", "iwend", *YEAR_STEMS, *MONTH_STEMS, *adls, *(f"{adl}a" for adl in adls)]
    illnesses = stems_of(options.illnesses) if options.states != 3 else []
    columns = [
        options.id.casefold(),
        *PERSON,
        "synthetic",
        *(f"r{wave}{stem}" for wave in years for stem in stems),
        *(f"r{wave}{stem}" for wave in [*earlier, *years] for stem in illnesses),
        *(column for columns in covariates.values() for column in columns),
        *(weights or ()),
        *(stand_ins or ()),
    ]
    columns = [name for name in columns if name in present]
    return Plan(years, earlier, covariates, weights, columns, stand_ins)


def stems_of(names: Iterable[str]) -> list[str]:
    """Variables' names in lower case and without the wave: ``diabe`` for ``RwDIABE``."""
    return [name.casefold().removeprefix("rw") for name in names]


def _wave_years(present: set[str], options: Hrs, source: str) -> dict[int, float]:
    """The calendar year of each wave that is to be read."""
    found = sorted(int(match[1]) for name in present if (match := _STATUS.fullmatch(name)))
    if not found:
        raise InputError(
            f"{source} is not in the RAND HRS layout: it has no interview status, such as "
            "R4IWSTAT. Give the longitudinal file, or an extract with each wave's RwIWSTAT."
        )
    known = options.wave_years or {wave: year_of(wave) for wave in found}
    first, last = options.waves or (1 if options.wave_years else FIRST_WAVE, found[-1])
    for wave in options.waves or ():
        if wave not in found or wave not in known:
            where = source if wave not in found else "wave_years"
            choices = listing(sorted(set(found) & set(known)), most=30)
            raise InputError(f"{where} has no wave {wave}. Choose waves from: {choices}.")
    years = {wave: known[wave] for wave in found if first <= wave <= last and wave in known}
    if len(years) < 2:
        raise InputError(
            f"{source} has {len(years)} of the waves from {first} to {last}, and a transition "
            f"needs two. It holds {listing(found, most=30)}: choose among them with `waves`, and "
            "give a sister survey's `id` and `wave_years`."
        )
    return years


def _by_wave(name: str, waves: Iterable[int], present: set[str], source: str) -> list[str]:
    """A variable's column in each wave: ``raeduc`` in all, or ``r4smoken`` for ``smoken``."""
    key = name.casefold()
    patterns = [key, f"r#{key}", f"h#{key}", re.sub("^([rhs])w", r"\1#", key)]
    for pattern in patterns:
        columns = [pattern.replace("#", str(wave)) for wave in waves]
        if present.intersection(columns):
            return columns
    stems = {re.sub(r"^[rh]\d+", "", column) for column in present}
    raise InputError(
        f"{source} has no variable {name!r}, neither as one column nor as one for each wave, like "
        f"R4{name.upper()}. {nearest(key, sorted(stems))}"
    )
