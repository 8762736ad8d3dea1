"""The model file's keys for time in a state, and for wrong answers."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from bayes_mlfi.errors import InputError
from bayes_mlfi.spec.base import Table
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.states import StateSpace, as_names

BANDS_OR_PHASES = (
    "[duration] takes either bands, for exact times and counts, or phases, for a panel. Give one, as "
    "in bands = [0.25, 1, 2] or phases = 2, or else write `duration` in a formula."
)


class Duration(Table):
    """The ``[duration]`` table: rates out of `states` depend on the time spent in them.

    An entry such as ``Home|Facility`` is a set with one clock, which a move within it does not
    restart. `first_stay` says whether a stay at a person's first row began there, or at an unknown time.
    """

    states: tuple[str, ...] = Field(min_length=1)
    bands: tuple[PositiveFloat, ...] = Field(default=(), max_length=12)  # years, at each band's end
    phases: Annotated[int, Field(ge=2, le=5)] | None = None
    first_stay: Literal["unknown", "new"] = "unknown"

    @field_validator("states", mode="before")
    @classmethod
    def _states_as_text(cls, states: object) -> object:
        return as_names(states)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.bands and self.phases:
            raise InputError(BANDS_OR_PHASES)
        if self.phases and len(self.members) > len(self.states):
            raise InputError(
                "Phases start again in each state, so [duration] cannot give them to a set. List "
                "its states one by one."
            )
        if len(set(self.members)) < len(self.members) and len(self.members) > len(self.states):
            raise InputError("[duration] has a state in two places. A state has one clock.")
        if any(low >= high for low, high in pairwise(self.bands)):
            raise InputError(
                f"duration.bands is {list(self.bands)}. They are the years at which each band ends, so "
                "they must rise."
            )
        return self

    @property
    def sets(self) -> list[list[str]]:
        """The states of each clock."""
        return [[state.strip() for state in entry.split("|")] for entry in self.states]

    @property
    def members(self) -> list[str]:
        """Every state that is named, alone or in a set."""
        return [state for states in self.sets for state in states]

    def band_of(self, years: Any) -> np.ndarray:
        """The band that holds each duration, counted from zero."""
        return np.searchsorted(self.bands, np.asarray(years) + TOLERANCE, side="right")


class Validation(Table):
    """A validation study: the number of `wrong` answers, out `of` the people truly in the state."""

    wrong: NonNegativeFloat
    of: PositiveFloat

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.wrong > self.of:
            raise InputError(f"A validation study cannot have {self.wrong:g} wrong of {self.of:g}.")
        return self

    def log_odds(self, otherwise: float = 0.0) -> tuple[float, float]:
        """The mean and sd of its log odds against a right answer, from a uniform prior.

        `otherwise` is the share of the same true state's answers that were wrong in another way.
        """
        from scipy.special import digamma, polygamma  # slow to import

        if (right := self.of * (1 - otherwise) - self.wrong) < 0:
            raise InputError(
                "priors.misclassification has more wrong answers from one state than answers."
            )
        both = np.array([self.wrong, right]) + 1
        return float(digamma(both) @ [1, -1]), float(np.sqrt(polygamma(1, both).sum()))


def error_ends(text: str, space: StateSpace) -> tuple[int, int]:
    """The true and the recorded state of ``H as D``, by position."""
    parts = text.split(" as ")
    splits = [
        (" as ".join(parts[:i]).strip(), " as ".join(parts[i:]).strip())
        for i in range(1, len(parts))
    ]
    if not splits:
        raise InputError(f"misclassified has {text!r}, which should read like 'H as D'.")
    ends = next((pair for pair in splits if set(pair) <= set(space.states)), splits[0])
    true, recorded = (space.index(state, f" in misclassified, {text!r}") for state in ends)
    return true, recorded
