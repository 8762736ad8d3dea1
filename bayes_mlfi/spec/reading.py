"""The model file's options for reading data."""

import codecs
from typing import Literal

from pydantic import field_validator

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
    codes: dict[str, str] = {}  # the file's name for a state = the model's

    @field_validator("codes", mode="before")
    @classmethod
    def _codes_as_text(cls, codes: object) -> object:
        return {str(k): str(v) for k, v in codes.items()} if isinstance(codes, dict) else codes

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
