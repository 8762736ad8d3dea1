"""The multi-state latent factor intensity model, as plain data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, field_validator, model_validator

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.multistate.latent.options import BANDS_OR_PHASES, Duration, error_ends
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.predictor import formulas as language
from bayes_mlfi.multistate.predictor.priors import Priors
from bayes_mlfi.multistate.predictor.specials import special_of
from bayes_mlfi.multistate.predictor.spelling import clocks_spelled, with_clocks_spelled
from bayes_mlfi.multistate.schemes import CHOICES, OF_LAYOUT, SCHEMES, Scheme
from bayes_mlfi.multistate.standard import claims
from bayes_mlfi.multistate.standard import term as standards
from bayes_mlfi.multistate.survey.options import SurveyDesign
from bayes_mlfi.spec.calendar import Time
from bayes_mlfi.spec.clocks import Kind, start_of
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.names import RESERVED
from bayes_mlfi.spec.shocks import described
from bayes_mlfi.spec.states import as_names, tidy_transition

if TYPE_CHECKING:
    _LikelihoodName = str
else:
    _LikelihoodName = Literal[CHOICES]

CLOCKS = ("age", "year", "period", "duration")  # those that need no entry under [clocks]
# The names of each factor's loadings and of its path.
FACTOR_TERMS = (("loading", "factor"), *((f"loading_{k}", f"factor_{k}") for k in range(2, 10)))
_CLOCK_WORDS = {
    "anniversaries": "counts 1, 2, 3 from one anniversary to the next",
    "years": "is a column of years that advances with time",
    "entry": "is the years since a person's first row",
}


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
    def _check_standards(self) -> Self:
        standards.check_standards(self)
        claims.check_elimination(self)
        return self

    @model_validator(mode="after")
    def _check_latent(self) -> Self:
        _check_clocks(self)
        _check_latent_states(self)
        return self

    @model_validator(mode="after")
    def _check_shared(self) -> Self:
        seen = set()
        for term, names in self.shared_groups:
            if term in ("intercept", "loading"):
                raise InputError(
                    f"[shared] is for the formula's terms and the trend, not the {term}."
                )
            for name in names:
                self.transition_index(name, " in [shared]")
                if (term, name) in seen:
                    raise InputError(
                        f"[shared] lists {name} twice for {term}. Put it in one group."
                    )
                seen.add((term, name))
                terms = [
                    language.spelled(str(one))
                    for one in language.parse(self.formula_of(name))
                    if str(one) != "1"
                ]
                if self.variant != "static":
                    terms.append("trend")
                if self.shocks:
                    terms.append("shocks")
                if self.duration is not None and self.duration.bands:
                    source = self.states[self.ends[0][self.transition_index(name)]]
                    if source in self.duration.members:
                        terms.append("duration")
                if term not in terms:
                    raise InputError(
                        f"[shared] names {term!r}, which is not a term of {name}. {nearest(term, terms)}"
                    )
        return self

    @model_validator(mode="after")
    def _check_shocks(self) -> Self:
        if self.shocks and self.time is None:
            raise InputError(
                "shocks needs a [time] table, with the year in which period 1 starts (origin) and "
                "the years in a period (step)."
            )
        if self.shocks and "shocks" in self.variables:
            raise InputError("With shocks, a formula cannot use 'shocks'. Rename it in [columns].")
        if self.shock_chance and not self.shocks:
            raise InputError(
                "shock_chance is the chance that a year repeats one of the model's shocks, and it "
                "has none. Name them, as in shocks = [2020], or add one by a scenario (--shock)."
            )
        return self

    @model_validator(mode="after")
    def _check_parts_agree(self) -> Self:
        for name in (*self.formulas, *self.priors.transitions):
            self.transition_index(name)
        for name in sum(self.population.own_level, ()) if self.population else ():
            self.transition_index(name, " in own_level")
        for state in self.exact_states or ():
            self.index(state, " in exact_states")
        for name in self.variables:
            if name in RESERVED + sum(FACTOR_TERMS[: self.factors], ()):
                raise InputError(
                    f"A formula cannot use {name!r}, which has a meaning of its own. For calendar "
                    "time use `year`; for a column of that name, rename it under [columns]."
                )
        if self.has_factor and self.factors > len(self.transitions):
            raise InputError(
                f"factors = {self.factors} is more than the {len(self.transitions)} transitions can "
                "support, since as many factors as transitions already move each rate freely. Use fewer."
            )
        if self.time is None and self.uses_calendar:
            needs = "A formula with year or period" if self.variant == "static" else self.variant
            raise InputError(
                f"{needs} needs a [time] table, with the year in which period 1 starts (origin) "
                "and the years in a period (step)."
            )
        if self.survey.weight is False and self.hrs.weights:
            raise InputError("[hrs] asks for weights, and [survey] has weight = false. Keep one.")
        for name in ("cluster", "stratum"):
            if (column := self.survey.columns.get(name)) is None:
                continue
            if self.noise != "poisson" and self.survey.adjust:
                raise InputError(
                    f"[survey] {name} needs a likelihood of people, and negative binomial noise is "
                    "one of cells. Use noise 'poisson': the design then widens the intervals."
                )
            if name in self.variables and self.columns.get(name, name) != column:
                raise InputError(
                    f"The formula's {name!r} is not [survey]'s {name}, {column!r}. Give the "
                    "covariate another name under [columns]."
                )
        if self.scheme.sums_over_paths and self.noise != "poisson":
            raise InputError(
                f"The {self.likelihood} likelihood has no counts to disperse. Use noise 'poisson'."
            )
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
        likelihood = [f"{self.likelihood} likelihood"] if self.likelihood else []
        lines = self.describe_graph(self.variant, self.noise, *likelihood)
        lines += ["", f"log rate = {self._equation(self.formula)}"]
        lines += [f"log rate[{t}] = {self._equation(text)}" for t, text in self.formulas.items()]
        if self.duration is not None and "duration" in language.variables(self.formula):
            lines.append(
                f"Terms in duration are for moves out of {listing(self.duration.members)}."
            )
        lines += standards.describe(self)
        kinds = ["intercept", "effect"] if self.variables else ["intercept"]
        if self.variant != "static":
            kinds.append("trend")
        if self.has_factor:
            kinds.append("loading")
            for _, path in FACTOR_TERMS[: self.factors]:
                lines.append(f"{path}[period] = {path}[period - 1] + Normal(0, 1),  {path}[0] = 0")
        if self.time is not None:
            lines.append(f"period = 1 + floor((time - {self.time.origin:g}) / {self.time.step:g})")
        lines += [f"{name} {_CLOCK_WORDS[kind]}." for name, kind in self.clocks.items()]
        lines += described(self.shocks, self.chance_of_shock)
        if self.noise == "negative-binomial":
            kinds.append("log_dispersion")
        for kind, line in _describe_latent_states(self):
            kinds, lines = [*kinds, *kind], [*lines, line]
        lines += [f"{listing(names)} share one {term}." for term, names in self.shared_groups]
        lines += self.population.describe() if self.population else []
        otherwise = " otherwise" if self.shared else ""
        lines.append(f"Each transition has its own coefficients{otherwise}.")
        terms = (
            term for name in self.transitions for term in language.parse(self.formula_of(name))
        )
        learns_sds = any(one and one.kind in ("group", "smooth") for one in map(special_of, terms))
        lines += ["", "Priors"]
        priors = standards.other_priors(self)
        lines += priors.describe(list(dict.fromkeys(kinds)), learns_sds, bool(self.shocks))
        return "\n".join(lines)

    def _equation(self, formula: str) -> str:
        listed = [term for term in language.parse(formula) if str(term) != "1"]
        terms = [str(term) if special_of(term) else f"effect * {term}" for term in listed]
        if self.variant != "static":
            terms.append("trend * period")
        if self.has_factor:
            terms += [f"{one} * {path}[period]" for one, path in FACTOR_TERMS[: self.factors]]
        if self.shocks:
            terms.append("shock[year]")
        return " + ".join(["intercept", *terms])


def _check_clocks(spec: Spec) -> None:
    for name in spec.clocks:
        if name in CLOCKS:
            raise InputError(f"{name} advances by itself. Remove it from [clocks].")
        if name in (*RESERVED, "band", "kind"):
            raise InputError(
                f"A clock cannot be called {name!r}, which has a meaning of its own. Give it another "
                "name, and its column under [columns]."
            )
    duration, is_term = spec.duration, "duration" in spec.variables
    if duration and not (is_term or duration.bands or duration.phases):
        raise InputError(BANDS_OR_PHASES)
    if is_term and not spec.scheme.dates_changes:
        raise InputError(
            "Visits do not show when a stay began, so `duration` in a formula needs exact times or "
            "counts. Use phases = 2 under [duration] with the panel likelihood instead."
        )
    if is_term and duration and (duration.bands or duration.phases):
        raise InputError(
            "With `duration` in a formula, [duration] takes no bands or phases. Remove them. For a "
            "band, write a term such as I(duration >= 1)."
        )


def _check_latent_states(spec: Spec) -> None:
    duration = spec.duration
    for state in duration.members if duration else ():
        if spec.states[spec.index(state, " in [duration]")] in spec.absorbing:
            raise InputError(
                f"[duration] names {state}, which is absorbing and has no rates. Remove it."
            )
    if duration and duration.bands and not spec.scheme.dates_changes:
        raise InputError(
            "Visits do not show when a stay began, so duration.bands needs exact times or counts. "
            "Use phases = 2 with the panel likelihood instead."
        )
    if duration and duration.bands and "band" in spec.variables:
        raise InputError(
            "With duration.bands, a formula cannot use 'band'. Rename that column under [columns]."
        )
    if len(spec.errors) < len(spec.misclassified):
        raise InputError("misclassified lists an error twice. Give each once.")
    for name, ends in spec.errors.items():
        if ends[0] == ends[1] or (spec.members(spec.absorbing) | spec.timed)[list(ends)].any():
            raise InputError(
                f"misclassified has {name!r}. An error joins two different living states, neither of "
                "which is in exact_states."
            )
    for name in set(spec.priors.misclassification) - set(spec.errors):
        raise InputError(
            f"priors.misclassification names {name!r}, which misclassified does not list. "
            f"{nearest(name, spec.errors)}"
        )
    if spec.has_unseen_states and spec.likelihood is not None and not spec.scheme.sums_over_paths:
        key = "misclassified" if spec.misclassified else "duration.phases"
        raise InputError(f"{key} needs the panel likelihood. Set likelihood = 'panel'.")
    if spec.person_effect and (spec.scheme.imputes_halfway or spec.noise != "poisson"):
        raise InputError("person_effect needs exact histories or a panel, with noise 'poisson'.")


def _describe_latent_states(spec: Spec) -> Iterator[tuple[list[str], str]]:
    """The kinds of prior that each feature adds, and a line on it."""
    duration = spec.duration
    if duration and duration.phases:
        kinds = ["phase_effect", "phase_rate"]
        if duration.first_stay == "unknown":
            kinds.append("first_state")
        yield (
            kinds,
            f"A stay in {listing(duration.states)} passes through {duration.phases} unseen phases.",
        )
    elif duration and duration.bands:
        ends = listing(f"{end:g}" for end in duration.bands)
        yield [], f"Rates out of {listing(duration.states)} change after {ends} years there."
    for states in duration.sets if duration else ():
        if len(states) > 1:
            yield [], f"A move within {listing(states)} does not restart the duration."
    if spec.misclassified:
        kinds = ["log_odds_of_error"]
        if spec.first_state == "estimated":
            kinds.append("first_state")
        yield (
            kinds,
            f"Answers can be wrong: {listing(spec.errors)}. First states are {spec.first_state}.",
        )
    if spec.person_effect:
        yield ["person_loading"], "Each log rate adds person_loading * a person's own Normal(0, 1)."
