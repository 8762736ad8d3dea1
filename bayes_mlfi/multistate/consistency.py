"""The checks that a multi-state model's keys agree with each other."""

from typing import TYPE_CHECKING

from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.multistate.latent.options import BANDS_OR_PHASES
from bayes_mlfi.multistate.names import CLOCKS, FACTOR_TERMS
from bayes_mlfi.multistate.predictor import formulas as language
from bayes_mlfi.multistate.standard.claims import check_elimination
from bayes_mlfi.multistate.standard.term import check_standards
from bayes_mlfi.spec.names import RESERVED

if TYPE_CHECKING:
    from bayes_mlfi.multistate.spec import Spec


def check_consistency(spec: "Spec") -> None:
    """Raise an `InputError` for the first keys that contradict each other."""
    check_standards(spec)
    check_elimination(spec)
    _check_clocks(spec)
    _check_latent_states(spec)
    _check_shared(spec)
    _check_shocks(spec)
    _check_parts_agree(spec)


def _check_clocks(spec: "Spec") -> None:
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


def _check_latent_states(spec: "Spec") -> None:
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


def _check_shared(spec: "Spec") -> None:
    seen = set()
    for term, names in spec.shared_groups:
        if term in ("intercept", "loading"):
            raise InputError(f"[shared] is for the formula's terms and the trend, not the {term}.")
        for name in names:
            spec.transition_index(name, " in [shared]")
            if (term, name) in seen:
                raise InputError(f"[shared] lists {name} twice for {term}. Put it in one group.")
            seen.add((term, name))
            terms = [
                language.spelled(str(one))
                for one in language.parse(spec.formula_of(name))
                if str(one) != "1"
            ]
            if spec.variant != "static":
                terms.append("trend")
            if spec.shocks:
                terms.append("shocks")
            if spec.duration is not None and spec.duration.bands:
                source = spec.states[spec.ends[0][spec.transition_index(name)]]
                if source in spec.duration.members:
                    terms.append("duration")
            if term not in terms:
                raise InputError(
                    f"[shared] names {term!r}, which is not a term of {name}. {nearest(term, terms)}"
                )


def _check_shocks(spec: "Spec") -> None:
    if spec.shocks and spec.time is None:
        raise InputError(
            "shocks needs a [time] table, with the year in which period 1 starts (origin) and "
            "the years in a period (step)."
        )
    if spec.shocks and "shocks" in spec.variables:
        raise InputError("With shocks, a formula cannot use 'shocks'. Rename it in [columns].")
    if spec.shock_chance and not spec.shocks:
        raise InputError(
            "shock_chance is the chance that a year repeats one of the model's shocks, and it "
            "has none. Name them, as in shocks = [2020], or add one by a scenario (--shock)."
        )


def _check_parts_agree(spec: "Spec") -> None:
    for name in (*spec.formulas, *spec.priors.transitions):
        spec.transition_index(name)
    for name in sum(spec.population.own_level, ()) if spec.population else ():
        spec.transition_index(name, " in own_level")
    for state in spec.exact_states or ():
        spec.index(state, " in exact_states")
    for name in spec.variables:
        if name in RESERVED + sum(FACTOR_TERMS[: spec.factors], ()):
            raise InputError(
                f"A formula cannot use {name!r}, which has a meaning of its own. For calendar "
                "time use `year`; for a column of that name, rename it under [columns]."
            )
    if spec.has_factor and spec.factors > len(spec.transitions):
        raise InputError(
            f"factors = {spec.factors} is more than the {len(spec.transitions)} transitions can "
            "support, since as many factors as transitions already move each rate freely. Use fewer."
        )
    if spec.time is None and spec.uses_calendar:
        needs = "A formula with year or period" if spec.variant == "static" else spec.variant
        raise InputError(
            f"{needs} needs a [time] table, with the year in which period 1 starts (origin) "
            "and the years in a period (step)."
        )
    if spec.survey.weight is False and spec.hrs.weights:
        raise InputError("[hrs] asks for weights, and [survey] has weight = false. Keep one.")
    for name in ("cluster", "stratum"):
        if (column := spec.survey.columns.get(name)) is None:
            continue
        if spec.noise != "poisson" and spec.survey.adjust:
            raise InputError(
                f"[survey] {name} needs a likelihood of people, and negative binomial noise is "
                "one of cells. Use noise 'poisson': the design then widens the intervals."
            )
        if name in spec.variables and spec.columns.get(name, name) != column:
            raise InputError(
                f"The formula's {name!r} is not [survey]'s {name}, {column!r}. Give the "
                "covariate another name under [columns]."
            )
    if spec.scheme.sums_over_paths and spec.noise != "poisson":
        raise InputError(
            f"The {spec.likelihood} likelihood has no counts to disperse. Use noise 'poisson'."
        )
