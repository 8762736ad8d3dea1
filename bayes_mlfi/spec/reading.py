"""The model file's options for reading data."""

import codecs
from typing import Literal, Self

from pydantic import Field, PositiveInt, field_serializer, field_validator, model_validator

from bayes_mlfi.spec.base import Table


class Reading(Table):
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


class Hrs(Table):
    """The ``[hrs]`` table: how a RAND HRS file becomes visits. `read_hrs` explains each key."""

    waves: tuple[PositiveInt, PositiveInt] | None = None
    ages: tuple[float, float] | None = None
    adls: tuple[str, ...] = ("walkr", "dress", "bath", "eat", "bed", "toilt")
    adl_threshold: PositiveInt = 2
    dont_do: Literal["missing", "difficulty", "no-difficulty"] = "missing"
    illnesses: tuple[str, ...] = Field(default=("diabe", "lunge", "hearte", "stroke"), min_length=1)
    states: Literal[3, 5] | None = None
    covariates: tuple[str, ...] = ()
    weights: bool | str = False
    nonresponse: Literal["skip", "alive"] = "skip"
    id: str = "hhidpn"
    wave_years: dict[PositiveInt, float] | None = None
    equation_6: bool = False  # hold the rates between interviews, as Sherris and Wei do

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for key, pair in (("waves", self.waves), ("ages", self.ages)):
            if pair and pair[0] > pair[1]:
                raise ValueError(f"{key} is the first and the last, so write {sorted(pair)}")
        if self.adl_threshold > len(self.adls):
            raise ValueError(f"adl_threshold cannot be more than the {len(self.adls)} activities")
        years = [year for _, year in sorted((self.wave_years or {}).items())]
        if years != sorted(set(years)):
            raise ValueError("each of wave_years must be later than the wave before")
        return self

    @field_serializer("wave_years")
    def _keyed_by_text(self, years: dict[int, float] | None) -> dict[str, float] | None:
        return None if years is None else {str(wave): year for wave, year in years.items()}
