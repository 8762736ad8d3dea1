"""The multi-state latent factor intensity model, as plain data."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import PositiveFloat, field_validator, model_validator

from bayes_mlfi.errors import InputError
from bayes_mlfi.spec import formulas as language
from bayes_mlfi.spec.base import Table
from bayes_mlfi.spec.priors import Priors
from bayes_mlfi.spec.reading import Hrs, Reading
from bayes_mlfi.spec.states import StateSpace, as_names, tidy_transition

# Times closer than this, three seconds, are the same time: twelfths of a year do not add exactly.
TOLERANCE = 1e-7

CLOCKS = ("age", "year", "period")  # covariates that advance by themselves
_RESERVED = (
    *("id", "time", "state", "start", "stop", "from", "to", "status", "weight"),
    *(
        "duration",
        "events",
        "exposure",
        "expected",
        "transition",
        "intercept",
        "trend",
        "loading",
        "factor",
    ),
)


class Time(Table):
    """The ``[time]`` table: period 1 starts at `origin`, and each lasts `step` years."""

    origin: float
    step: PositiveFloat = 1.0

    def period(self, time: Any) -> np.ndarray:
        """The period that holds each calendar time."""
        return 1 + np.floor((np.asarray(time) - self.origin + TOLERANCE) / self.step).astype(int)

    def start(self, period: Any) -> np.ndarray:
        """The calendar time at which each period starts."""
        return self.origin + (np.asarray(period) - 1) * self.step


class Spec(StateSpace):
    """Everything that a model file says. The keys are described in docs/model-file.md."""

    family: Literal["mlfi"] = "mlfi"
    formula: str = "1"
    formulas: dict[str, str] = {}
    variant: Literal["static", "trend", "frailty"] = "static"
    noise: Literal["poisson", "negative-binomial"] = "poisson"
    likelihood: Literal["exact", "midpoint", "panel"] | None = None
    exact_states: tuple[str, ...] | None = None
    time: Time | None = None
    priors: Priors = Priors()
    columns: dict[str, str] = {}
    data: Reading = Reading()
    hrs: Hrs = Hrs()

    @model_validator(mode="before")
    @classmethod
    def _frailty_where_time_is_given(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("time") and "variant" not in given:
            return given | {"variant": "frailty"}
        return given

    @field_validator("exact_states", mode="before")
    @classmethod
    def _exact_as_text(cls, states: object) -> object:
        return as_names(states)

    @field_validator("formulas")
    @classmethod
    def _tidy_formulas(cls, given: dict[str, str]) -> dict[str, str]:
        return {tidy_transition(name): text for name, text in given.items()}

    @model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        for name in (*self.formulas, *self.priors.transitions):
            self.transition_index(name)
        for state in self.exact_states or ():
            self.index(state, " in exact_states")
        for name in self.variables:
            if name in _RESERVED:
                raise InputError(
                    f"A formula cannot use {name!r}, which has a meaning of its own. For calendar "
                    "time use `year`; for a column of that name, rename it under [columns]."
                )
        if self.time is None and self.uses_calendar:
            needs = "A formula with year or period" if self.variant == "static" else self.variant
            raise InputError(
                f"{needs} needs a [time] table, with the year in which period 1 starts (origin) "
                "and the years in a period (step)."
            )
        if self.likelihood == "panel" and self.noise != "poisson":
            raise InputError("The panel likelihood has no counts to disperse. Use noise 'poisson'.")
        return self

    def formula_of(self, transition: str) -> str:
        """A transition's own formula, or else the shared one."""
        return self.formulas.get(transition, self.formula)

    @property
    def variables(self) -> tuple[str, ...]:
        """Every name that a formula uses."""
        texts = (self.formula_of(name) for name in self.transitions)
        return tuple(dict.fromkeys(name for text in texts for name in language.variables(text)))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables that describe a person and hold until changed."""
        return tuple(name for name in self.variables if name not in CLOCKS)

    @property
    def uses_calendar(self) -> bool:
        """Whether rates move with calendar time."""
        return self.variant != "static" or bool({"year", "period"} & set(self.variables))

    @property
    def timed(self) -> np.ndarray:
        """(state,): whether entry is seen at its exact time."""
        return self.members(self.absorbing if self.exact_states is None else self.exact_states)

    def describe(self) -> str:
        """The model's equation and priors."""
        title = f": {self.title}" if self.title else ""
        likelihood = f", {self.likelihood} likelihood" if self.likelihood else ""
        lines = [f"{self.name} ({self.variant}, {self.noise}{likelihood}){title}", ""]
        lines += [*self.describe_graph(), "", f"log rate = {self._equation(self.formula)}"]
        lines += [f"log rate[{t}] = {self._equation(text)}" for t, text in self.formulas.items()]
        kinds = ["intercept", "effect"] if self.variables else ["intercept"]
        if self.variant != "static":
            kinds.append("trend")
        if self.variant == "frailty":
            kinds.append("loading")
            lines.append("factor[period] = factor[period - 1] + Normal(0, 1),  factor[0] = 0")
        if self.time is not None:
            lines.append(f"period = 1 + floor((time - {self.time.origin:g}) / {self.time.step:g})")
        if self.noise == "negative-binomial":
            kinds.append("log_dispersion")
        lines += ["Each transition has its own coefficients.", "", "Priors"]
        return "\n".join(lines + self.priors.describe(kinds))

    def _equation(self, formula: str) -> str:
        terms = [f"effect * {term}" for term in language.parse(formula) if str(term) != "1"]
        if self.variant != "static":
            terms.append("trend * period")
        if self.variant == "frailty":
            terms.append("loading * factor[period]")
        return " + ".join(["intercept", *terms])
