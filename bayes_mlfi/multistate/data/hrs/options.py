"""The model file's options for reading the RAND HRS."""

from typing import Literal, Self

from pydantic import Field, PositiveInt, field_serializer, model_validator

from bayes_mlfi.spec.reading import ReadingTable


class Hrs(ReadingTable):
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
