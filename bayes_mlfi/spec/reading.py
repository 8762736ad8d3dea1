"""The model file's options for reading data."""

import codecs
import datetime
from typing import Literal

from pydantic import PositiveFloat, field_validator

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
    until: float | None = None  # where follow-up ends, in years
    whole_ages: Literal["last-birthday", "nearest-birthday", "exact"] | None = None
    age_band: PositiveFloat | None = None  # the years in a band that is given by its first age
    blank_state: Literal["alive", "skip"] | None = None
    carry_forward: bool = False  # whether a blank covariate takes the person's last value
    types: dict[str, Literal["text", "number"]] = {}  # of covariates
    missing: dict[str, tuple[str, ...]] = {}  # each column's codes for no value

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
