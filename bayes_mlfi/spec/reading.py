"""The model file's options for reading data."""

import calendar
import codecs
import datetime
import re
from typing import Literal, Self

from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from bayes_mlfi.spec.base import Table


class ReadingTable(Table):
    """A table that says how files are read, and nothing about the rates."""


class Reading(ReadingTable):
    """The ``[data]`` table: what a file cannot say about itself."""

    unit: Literal["years", "months", "weeks", "days"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    age: Literal["at-row", "at-entry"] = "at-row"
    codes: dict[str, str] = {}  # the file's name for a state = the model's, or a set of them
    epoch: str | None = None  # the date from which numbers of days, or of `unit`, are counted
    since: float | None = None  # where follow-up starts, in years
    until: float | None = None  # and where it ends
    elimination_days: NonNegativeFloat | None = None  # claims that ended sooner are not on file
    alive_at_end: bool = False  # whether all who are not reported dead were alive at `until`
    censored: str | None = None  # a `to` that is no move on a person's last stay
    # A state's columns of time and flag, and the flag's code.
    events: dict[str, tuple[str, ...]] = {}
    wave_times: tuple[float, ...] = ()  # of the waves, where each has a column
    whole_ages: Literal["last-birthday", "nearest-birthday", "exact"] | None = None
    age_band: PositiveFloat | None = None  # the years in a band that is given by its first age
    age_centre: float | None = None  # the age that a given age of zero stands for
    exposure: Literal["central", "initial"] | None = None  # of counts
    check_mortality: bool | None = None  # whether to warn of one that no population has
    blank_state: Literal["alive", "skip"] | None = None
    carry_forward: bool = False  # whether a blank covariate takes the person's last value
    types: dict[str, Literal["text", "number"]] = {}  # of covariates
    missing: dict[str, tuple[str, ...]] = {}  # each column's codes for no value

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.alive_at_end and self.until is None:
            raise ValueError("alive_at_end needs `until`, the time to which deaths are known.")
        if self.since is not None and self.until is not None and self.since >= self.until:
            raise ValueError(f"since = {self.since:g} must come before until = {self.until:g}.")
        return self

    @field_validator("since", "until", mode="before")
    @classmethod
    def _date_as_year(cls, given: object) -> object:
        if isinstance(given, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", given):
            given = datetime.date.fromisoformat(given)
        if not isinstance(given, datetime.date):
            return given
        return given.year + (given.timetuple().tm_yday - 1) / (365 + calendar.isleap(given.year))

    @field_validator("censored", mode="before")
    @classmethod
    def _censored_as_text(cls, code: object) -> str | None:
        return None if code is None else str(code)

    @field_validator("events", mode="before")
    @classmethod
    def _events_as_text(cls, given: object) -> object:
        events = given if isinstance(given, dict) else {"": ()}
        listed = {k: v if isinstance(v, list | tuple) else [v] for k, v in events.items()}
        if not all(listed.values()):
            raise ValueError(
                '[data.events] gives each state\'s time and flag, as in Dead = ["futime", "death"].'
            )
        return {str(state): list(map(str, columns)) for state, columns in listed.items()}

    @field_validator("missing", mode="before")
    @classmethod
    def _missing_as_text(cls, given: object) -> object:
        if not isinstance(given, dict):
            raise ValueError("[data.missing] gives each column's codes, as in bmi = [-9, 999].")
        return {
            name: [str(code) for code in (codes if isinstance(codes, list | tuple) else [codes])]
            for name, codes in given.items()
        }

    @field_validator("epoch", mode="before")
    @classmethod
    def _a_date(cls, given: object) -> str | None:
        try:
            return None if given is None else str(datetime.date.fromisoformat(str(given)))
        except ValueError:
            raise ValueError(f"epoch is a date such as 1960-01-01, not {given!r}.") from None

    @field_validator("codes", mode="before")
    @classmethod
    def _codes_as_text(cls, codes: object) -> object:
        if not isinstance(codes, dict):
            return codes
        return {
            str(code): "|".join(map(str, state)) if isinstance(state, list | tuple) else str(state)
            for code, state in codes.items()
        }

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, UnicodeError):
            raise ValueError(f"{name!r} is not an encoding; try 'utf-8' or 'cp1252'") from None
        return codecs.lookup(name).name
