"""The ``[population]`` table of a multi-state model."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from bayes_mlfi.errors import InputError
from bayes_mlfi.spec.base import Table
from bayes_mlfi.spec.states import tidy_transition

type Age = Annotated[int, Field(ge=0, le=120)]


class NationOptions(Table):
    """Which of a nation's data are fitted, and how a survey may differ from them."""

    ages: tuple[Age, Age] = (50, 100)  # from one birthday up to another
    years: tuple[int, int] | None = None  # the first and the last
    sex: Literal["male", "female", "total"] | None = None
    where: dict[str, str] = Field({})  # the rows to keep, in a file of several measures
    own_level: tuple[tuple[str, ...], ...] = ()  # groups of transitions
    own_level_sd: PositiveFloat = 0.5

    @field_validator("where", mode="before")
    @classmethod
    def _values_as_text(cls, given: Any) -> Any:
        return {k: str(v) for k, v in given.items()} if isinstance(given, dict) else given

    @field_validator("own_level", mode="before")
    @classmethod
    def _tidy_groups(cls, groups: Any) -> Any:
        if not isinstance(groups, list | tuple) or not all(
            isinstance(group, list | tuple) and group for group in groups
        ):
            raise InputError(
                "own_level takes groups of transitions, each in its own brackets, as in "
                'own_level = [["H -> Dead", "D -> Dead"]].'
            )
        return [[tidy_transition(str(name)) for name in group] for group in groups]

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if self.ages[0] >= self.ages[1] or (self.years and self.years[0] > self.years[1]):
            raise InputError("In [population], ages and years each read [first, last], rising.")
        names = [name for group in self.own_level for name in group]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"own_level lists {name} twice. Put it in one group.")
        return self

    def describe(self) -> list[str]:
        """Its lines in the model's description."""
        lines = [f"A nation's data are fitted from age {self.ages[0]} up to {self.ages[1]}."]
        return lines + [
            f"In a survey, {', '.join(group)} add own_level, which is Normal(0, {self.own_level_sd:g})."
            for group in self.own_level
        ]
