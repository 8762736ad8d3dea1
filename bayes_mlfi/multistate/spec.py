"""The multi-state latent factor intensity model, as plain data."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, field_validator, model_validator

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.consistency import check_consistency
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.multistate.description import describe
from bayes_mlfi.multistate.latent.options import Duration, error_ends
from bayes_mlfi.multistate.names import CLOCKS, FACTOR_TERMS
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.predictor import formulas as language
from bayes_mlfi.multistate.predictor.priors import Priors
from bayes_mlfi.multistate.predictor.spelling import clocks_spelled, with_clocks_spelled
from bayes_mlfi.multistate.schemes import CHOICES, OF_LAYOUT, SCHEMES, Scheme
from bayes_mlfi.multistate.standard import claims
from bayes_mlfi.multistate.standard import term as standards
from bayes_mlfi.multistate.survey.options import SurveyDesign
from bayes_mlfi.spec.calendar import Time
from bayes_mlfi.spec.clocks import Kind, start_of
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.states import as_names, tidy_transition

if TYPE_CHECKING:
    _LikelihoodName = str
else:
    _LikelihoodName = Literal[CHOICES]


class Spec(ModelSpec):
    """Everything that a model file says. The keys are described in docs/model-file.md."""

    family: Literal["mlfi"] = "mlfi"
    formula: str = "1"
    formulas: dict[str, str] = {}
    shared: dict[str, tuple[tuple[str, ...], ...]] = {}  # a term's groups of transitions
    standard: dict[str, str] = {}  # a transition's rate table, as `RateTable.to_text` gives it
    variant: Literal["static", "trend", "frailty"] = "static"
    factors: StrictInt = Field(1, ge=1, le=len(FACTOR_TERMS))  # under frailty
    noise: Literal["poisson", "negative-binomial"] = "poisson"
    likelihood: _LikelihoodName | None = None
    exact_states: tuple[str, ...] | None = None
    time: Time | None = None
    clocks: dict[str, Kind] = {}
    duration: Duration | None = None
    misclassified: tuple[str, ...] = ()
    first_state: Literal["estimated", "known"] = "estimated"  # where answers can be wrong
    person_effect: bool = False
    priors: Priors = Priors()
    hrs: Hrs = Hrs()
    survey: SurveyDesign = SurveyDesign()
    population: NationOptions | None = None
    reads_histories: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _frailty_where_time_is_given(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("time") and "variant" not in given:
            return given | {"variant": "frailty"}
        return given

    @model_validator(mode="before")
    @classmethod
    def _clocks_by_their_own_names(cls, given: Any) -> Any:
        return with_clocks_spelled(given) if isinstance(given, dict) else given

    @model_validator(mode="before")
    @classmethod
    def _one_clock_for_a_claim(cls, given: Any) -> Any:
        return claims.with_one_clock(given) if isinstance(given, dict) else given

    @field_validator("exact_states", mode="before")
    @classmethod
    def _exact_as_text(cls, states: object) -> object:
        return as_names(states)

    @field_validator("formulas")
    @classmethod
    def _tidy_formulas(cls, given: dict[str, str]) -> dict[str, str]:
        return {tidy_transition(name): text for name, text in given.items()}

    @field_validator("shared", mode="before")
    @classmethod
    def _tidy_shared(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        tidy = {}
        for term, groups in given.items():
            if not isinstance(groups, list | tuple) or not all(
                isinstance(group, list | tuple) and len(group) > 1 for group in groups
            ):
                raise InputError(
                    f"In [shared], {term} takes groups of two or more transitions, each in its own "
                    f'brackets, as in {term} = [["H -> Dead", "D -> Dead"]].'
                )
            tidy[term] = [[tidy_transition(str(name)) for name in group] for group in groups]
        return tidy

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        check_consistency(self)
        return self

    @classmethod
    def upgraded(cls, tables: dict[str, Any], saved_format: int) -> dict[str, Any]:
        """An older fit's keys, restated. Format 1 took no account of a survey's design."""
        if saved_format < 2:
            tables = tables | {"survey": {"adjust": False}}
        if saved_format < 3:  # a formula's `Age` was fitted as a covariate
            frozen = {word: word for word in clocks_spelled(tables)}
            tables = tables | {"columns": frozen | tables.get("columns", {})}
        return tables

    def formula_of(self, transition: str) -> str:
        """A transition's own formula, or else the common one; and the term of any standard.

        Where ``[duration]`` lists states, the common one's terms in duration are for those alone.
        """
        formula = self.formulas.get(transition, self.formula)
        if transition not in self.formulas and self.duration is not None:
            source = self.states[self.ends[0][self.transition_index(transition)]]
            if source not in self.duration.members:
                formula = language.without(formula, "duration")
        if term := claims.elimination_term(self, transition):
            formula += f" + {term}"
        return standards.with_standard(self, transition, formula)

    @property
    def standard_sources(self) -> dict[str, str]:
        """Where each transition's standard came from."""
        return {name: standards.table_in(text).source for name, text in self.standard.items()}

    @property
    def hidden_claims(self) -> tuple[np.ndarray, float]:
        """The states of claim, (state,), and the elimination period in days."""
        return claims.claim_states(self), self.data.elimination_days or 0.0

    @property
    def shared_groups(self) -> list[tuple[str, tuple[str, ...]]]:
        """Each shared term, in its standard spelling, with one group of transitions.

        A shared smooth shares its straight line too.
        """
        found = [
            (language.spelled(t), names) for t, groups in self.shared.items() for names in groups
        ]
        stated = [(term, names) for term, names in found if term in language.implied(term)]
        for term, names in found:
            for one in language.implied(term):
                if not any(one == other and set(names) <= set(some) for other, some in stated):
                    stated.append((one, names))
        return stated

    @property
    def variables(self) -> tuple[str, ...]:
        """Every name that a formula uses."""
        texts = (self.formula_of(name) for name in self.transitions)
        return tuple(dict.fromkeys(name for text in texts for name in language.variables(text)))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The variables that describe a person and hold until changed."""
        return tuple(name for name in self.variables if name not in (*CLOCKS, *self.clocks))

    @property
    def stepped(self) -> tuple[str, ...]:
        """The clocks that cells have a column for, beside age and period."""
        return (*self.clocks, "duration") if "duration" in self.variables else tuple(self.clocks)

    @property
    def clock_starts(self) -> dict[str, float]:
        """Where each of the ``[clocks]`` starts, unless a profile says."""
        return {name: start_of(kind) for name, kind in self.clocks.items()}

    @property
    def uses_age(self) -> bool:
        """Whether a formula has age."""
        return "age" in self.variables

    @property
    def duration_terms(self) -> np.ndarray:
        """Whether each transition's formula has ``duration``: (transition,)."""
        texts = map(self.formula_of, self.transitions)
        return np.array(["duration" in language.variables(text) for text in texts])

    @property
    def stay_clock(self) -> np.ndarray:
        """Each state's clock of duration, (state,), or -1 if it has none. A set shares a number."""
        clock, sources = np.full(len(self.states), -1), self.ends[0][self.duration_terms]
        clock[sources] = sources
        if self.duration is not None and not self.duration.phases:
            for states in self.duration.sets:
                clock[self.members(states)] = self.index(states[0])
        return clock

    @property
    def times_stays(self) -> bool:
        """Whether rates depend on when a stay began, by bands or by a term."""
        return bool(self.duration and self.duration.bands) or "duration" in self.variables

    @property
    def uses(self) -> dict[str, set[str]]:
        """For each covariate, the ways in which the formulas use it, as `formulas.uses` names them."""
        uses: dict[str, set[str]] = {name: set() for name in self.covariates}
        for text in dict.fromkeys(map(self.formula_of, self.transitions)):
            for name, use in language.uses(text):
                uses.get(name, set()).add(use)
        return uses

    @property
    def groupings(self) -> list[str]:
        """The covariates that only name groups, and so may take a level that the data lack."""
        return [name for name, uses in self.uses.items() if uses == {"group"}]

    @property
    def uses_calendar(self) -> bool:
        """Whether rates move with calendar time."""
        timed = self.shocks or {"year", "period"} & set(self.variables)
        return self.variant != "static" or bool(timed)

    @property
    def calendar(self) -> Time | None:
        """The ``[time]`` table."""
        return self.time

    @property
    def nicknames(self) -> list[str]:
        """What a fit can be called among others. Those of one variant and noise go by their formulas."""
        variant, noisy, _ = super().nicknames
        if self.has_factor and self.factors > 1:
            variant, noisy = (f"{name}, {self.factors} factors" for name in (variant, noisy))
        return [variant, noisy, f"{noisy}, {self.formula}"]

    @property
    def scheme(self) -> Scheme:
        """How people are taken to be observed. Without a likelihood, only spells have people."""
        return SCHEMES[self.likelihood] if self.likelihood else OF_LAYOUT["spells"]

    @property
    def has_unseen_states(self) -> bool:
        """Whether a record can hide the state that a person is in: by a wrong answer, or a phase."""
        phased = self.duration is not None and self.duration.phases is not None
        return phased or bool(self.misclassified)

    @property
    def has_latent_states(self) -> bool:
        """Whether a person's rates depend on something that no record shows."""
        return self.has_unseen_states or self.person_effect

    @property
    def has_person_effect(self) -> bool:
        """Whether people differ unseen for life, so that survivors are selected."""
        return self.person_effect

    @property
    def errors(self) -> dict[str, tuple[int, int]]:
        """The true and the recorded state of each wrong answer, by position."""
        ends = (error_ends(text, self) for text in self.misclassified)
        return {f"{self.states[i]} as {self.states[j]}": (i, j) for i, j in ends}

    @property
    def recordable(self) -> np.ndarray:
        """Whether one state can be recorded as another, as (true, recorded)."""
        recordable = np.eye(len(self.states), dtype=bool)
        for ends in self.errors.values():
            recordable[ends] = True
        return recordable

    @property
    def timed(self) -> np.ndarray:
        """Whether entry to each state (state,) is seen at its exact time."""
        return self.members(self.absorbing if self.exact_states is None else self.exact_states)

    def describe(self) -> str:
        """The model's equation and priors."""
        return describe(self)
