"""A covariate's path: the values that it takes as a person ages, such as stopping smoking at 60."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_mlfi.errors import InputError, finite, listing
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import label


@dataclass(frozen=True)
class Path:
    """Each of the `values` holds from its age on. The first is the one at the projection's start."""

    ages: tuple[float, ...]
    values: tuple[Any, ...]

    @classmethod
    def of(cls, name: str, given: Mapping[Any, Any], start: float) -> "Path":
        """A checked path from a mapping of ages to values, for a projection from the age `start`."""
        by_age = {finite(f"An age in the path of {name}", age, 0): v for age, v in given.items()}
        ages = sorted(by_age)
        passed = sum(age <= start + TOLERANCE for age in ages)
        if not passed:
            begins = f"begins at {ages[0]:g}" if ages else "is empty"
            raise InputError(
                f"The path of {name} {begins}, and the projection starts at {start:g}. Give its "
                f"value at {start:g} too."
            )
        ages = ages[passed - 1 :]
        return cls(tuple(ages), tuple(by_age[age] for age in ages))

    def index(self, ages: np.ndarray) -> np.ndarray:
        """Which of the values holds at each age."""
        return np.maximum(np.searchsorted(self.ages, ages + TOLERANCE, side="right") - 1, 0)

    def __str__(self) -> str:
        return in_words(dict(zip(self.ages, self.values, strict=True)))


def in_words(path: Mapping[Any, Any]) -> str:
    """A path as the command line writes it: ``1@50,0@60``."""
    return ",".join(f"{label(value)}@{age:g}" for age, value in path.items())


def as_in_the_data(names: Sequence[str]) -> list[str]:
    """The note on a result in which these covariates, if any, follow the paths that the data had."""
    how = "as in the fitted data, by the time since entry and whatever the state"
    return [f"Changes in {listing(names)} are {how}."] if names else []


def at_start(value: Any) -> Any:
    """A covariate's value as a projection starts, whether or not it has a path."""
    return value.values[0] if isinstance(value, Path) else value


def at_ages(value: Any, ages: np.ndarray) -> Any:
    """A path's value at each of these ages, or a covariate's one value."""
    if not isinstance(value, Path):
        return value
    return np.array(value.values, dtype=object)[value.index(ages)]
