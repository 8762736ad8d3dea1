"""What shared code may know of any family's model."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from bayes_mlfi.errors import InputError
from bayes_mlfi.spec.calendar import Time
from bayes_mlfi.spec.reading import Reading
from bayes_mlfi.spec.shocks import USUAL_CHANCE, Chance, ShockYears
from bayes_mlfi.spec.states import StateSpace

_KEYS_FOR_HISTORIES = (
    *("epoch", "until", "whole_ages", "age_band"),
    *("since", "alive_at_end", "censored", "events", "wave_times", "elimination_days"),
    *("age_centre", "exposure", "check_mortality"),
    *("blank_state", "carry_forward", "types", "missing"),
)


class ModelSpec(StateSpace):
    """A model as plain data. Each family adds its own keys, and narrows these."""

    family: str
    variant: str
    noise: Literal["poisson", "negative-binomial"]
    shocks: ShockYears = ()
    shock_chance: Chance | None = None
    columns: dict[str, str] = {}
    data: Reading = Reading()
    reads_histories: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_reading(self) -> Self:
        if self.reads_histories:
            return self
        if self.exits:
            raise InputError("This model has no use for exits. Remove it.")
        for key in _KEYS_FOR_HISTORIES:
            if getattr(self.data, key):
                raise InputError(f"This model has no use for {key} under [data]. Remove it.")
        return self

    @classmethod
    def upgraded(cls, tables: dict[str, Any], saved_format: int) -> dict[str, Any]:
        """The keys of a fit saved in an earlier format, stated so that they mean what they did."""
        return tables

    @abstractmethod
    def describe(self) -> str:
        """The model's equations and priors."""

    @property
    def groupings(self) -> list[str]:
        """The covariates that only name groups, each with an effect of its own."""
        return []

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables that describe a person, and that a profile must give."""
        return ()

    @property
    def clock_starts(self) -> dict[str, float]:
        """The clocks that a profile may set, beside age and year, and where each starts if not."""
        return {}

    @property
    def standard_sources(self) -> dict[str, str]:
        """Where each transition's standard came from."""
        return {}

    @property
    def uses_age(self) -> bool:
        """Whether any rate depends on age, so that a profile must give one."""
        return True

    @property
    def has_factor(self) -> bool:
        """Whether a random factor moves the rates, so that one draw has many futures."""
        return self.variant == "frailty"

    @property
    def chance_of_shock(self) -> float:
        """The chance that a year of a forecast brings a new shock."""
        if self.shock_chance is not None:
            return self.shock_chance
        return USUAL_CHANCE if self.shocks else 0.0

    @property
    def has_person_effect(self) -> bool:
        """Whether each person has a lifelong random effect, so that survivors are selected."""
        return False

    @property
    def uses_calendar(self) -> bool:
        """Whether rates move with calendar time."""
        return True

    @property
    def calendar(self) -> Time | None:
        """The periods within which rates do not move with time; by default, calendar years."""
        return Time(origin=0)

    @property
    def nicknames(self) -> list[str]:
        """The names that a fit can go by in a comparison, shortest first."""
        noisy = f"{self.variant}, {self.noise}"
        return [self.variant, noisy, f"{noisy}, {self.name}"]
