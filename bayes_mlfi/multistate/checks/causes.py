"""The likeliest causes of a misfit, each with its cure. The commonest comes first."""

import re

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.checks.misfits import Misfit
from bayes_mlfi.multistate.data.ages import is_category
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.specials import Special, quoted, special_of
from bayes_mlfi.multistate.schemes import Scheme
from bayes_mlfi.multistate.spec import Spec

SINCE_ENTRY = (
    'To let the rates change with time since entry, give followed = "entry" under [clocks], and add '
    "s(followed) to the formula."
)
RECORDS = "Check the records first: missed deaths, and states that are miscoded or filled in, do this too."
_SHARP = 1.5  # a ratio of observed to expected that a bend in a curve seldom gives


def _smooths(spec: Spec, transition: str, name: str) -> list[Special]:
    found = filter(None, map(special_of, formulas.parse(spec.formula_of(transition))))
    return [one for one in found if one.kind == "smooth" and name in formulas.variables(one.value)]


def more_flexible(spec: Spec, transition: str, cells: pd.DataFrame) -> str | None:
    """A term of the cells' own columns that a transition's formula lacks, if there is an obvious one."""
    smooths = _smooths(spec, transition, "age")
    if not smooths:
        return "s(age)" if "age" in cells and not is_category(spec) else None
    splits = {name for one in smooths for by in one.by for name in formulas.variables(by)}
    for name in spec.covariates:
        if name in cells and name not in splits and cells[name].nunique() == 2:
            return f"s(age, by={quoted(name)})"
    return None


def over_all(spec: Spec, scheme: Scheme, transition: str) -> str:
    """Why a transition's events as a whole are not those expected."""
    if _has_stated_prior(spec, transition, "intercept"):
        return "Most likely the prior that is stated for its intercept is wrong. Leave it out."
    if scheme.sums_over_paths:
        return (
            "Most likely the dates depend on the states: a change is dated when it happened and taken "
            "as found at a visit, or the reverse. Check exact_states, and how deaths were dated."
        )
    if spec.noise != "poisson":
        return (
            "Most likely the formula misses the cells with the most events, which negative binomial "
            "noise lets it do. Use a more flexible one."
        )
    return (
        "Most likely a prior holds the rate away from the data, or the chains did not converge. Check "
        "the unit of time, and any [priors]."
    )


def of_misfit(spec: Spec, scheme: Scheme, run: Misfit) -> str:
    """Why a run of groups is off."""
    by, transition = run.by, spec.transitions[run.transition]
    term = "trend" if by.kind == "time" else by.column
    if run.pointed_to is None and _has_stated_prior(spec, transition, term):
        return (
            f"Most likely the prior that is stated for {term} is wrong. Check its units, or leave it "
            "out."
        )
    if term in spec.shared and any(transition in names for names in spec.shared[term]):
        return f"Most likely {transition} should not share {term}. Take it out of [shared]."
    if by.kind == "age":
        return _of_age(spec, scheme, transition, run)
    if by.kind == "time":
        return _of_time(spec, scheme, run)
    if by.kind == "entry":
        return _of_entry(spec, run)
    name = by.column if by.column.isidentifier() else f"`{by.column}`"
    if by.kind == "unused":
        return (
            f"The answer is an average over {name}, which is right if its groups were recorded alike. "
            "If it was known at the start, you can add it to the formula."
        )
    if _smooths(spec, transition, by.column):
        return f"The smooth in {name} cannot follow that. Check how those values were recorded."
    if by.column == "duration" or by.column in spec.clocks:
        return f"Most likely the rate bends with {name} as the model cannot. Try s({name})."
    if by.column not in formulas.variables(spec.formula_of(transition)):
        return f"Most likely {name} acts on {transition} too. Add it to that formula."
    return (
        f"Most likely its effect is not as the formula has it: try s({name}) or C({name}). Check too "
        "that those values are no codes, and are in the same unit as the rest."
    )


def _of_age(spec: Spec, scheme: Scheme, transition: str, run: Misfit) -> str:
    if "age" not in formulas.variables(spec.formula_of(transition)):
        return "The rate changes with age, and its formula has none. Add age to it."
    oldest = run.inside[-1] and run.inside.sum() == 1
    if oldest and run.ratio() > 1 and not scheme.has_people:
        return (
            "Most likely the last age stands for all older ones too. Give it a label such as 85+, give "
            "true ages, or leave it out. A curve that bends to meet it would add to the bias."
        )
    is_sharp = run.pointed_to is not None or not 1 / _SHARP < run.ratio() < _SHARP
    check = "Check how those ages and their events were recorded."
    if not scheme.has_people:  # leaving out people who reach an age would select them by survival
        check += " If wrongly, leave those rows out."
    if _smooths(spec, transition, "age"):
        return f"The smooth in age cannot follow that. {check}"
    if is_sharp:
        return f"{check} If rightly, s(age) can follow them."
    return (
        "Most likely the curve in age bends: fit s(age), which lets the data decide it. Check too that "
        "events were recorded alike at all ages."
    )


def _of_time(spec: Spec, scheme: Scheme, run: Misfit) -> str:
    by, low = run.by, run.ratio() < 1
    if run.pointed_to is not None:
        low = run.totals()[0] < run.pointed_to
    if scheme.imputes_halfway and low and run.inside[-1]:
        return (
            "Most likely the visits end early in it, so few halfway points fall there. Fit with the "
            "'panel' likelihood; or for the HRS with --equation-6, which takes the period from the wave."
        )
    if run.pointed_to is not None and low:
        return (
            "Most likely its events are not all reported yet. End the study before it, with "
            f"until = {by.low[run.inside][0]:g} under [data]."
        )
    if run.pointed_to is not None:
        return (
            "Most likely it was a bad year; or a state's definition changed, the exposure is too small, "
            f"or those who left were coded as events. To leave it out, give until = "
            f"{by.low[run.inside][0]:g} under [data]. A year that will not last can go under `shocks`."
        )
    recorded = "Check whether events were reported or coded otherwise then."
    if not spec.uses_calendar:
        return f"{recorded} If the rates do move with time, fit the variant `trend`."
    return f"{recorded} If the rates did move so, the variant `frailty` can follow them."


def _of_entry(spec: Spec, run: Misfit) -> str:
    cure = "" if "entry" in spec.clocks.values() else f" {SINCE_ENTRY}"
    expected = run.by.expected[run.transition]
    later = expected[np.flatnonzero(run.inside)[-1] + 1 :].sum()
    if not run.inside[0] and later > expected.sum() / 10:
        return f"Check whether a wave or a year was recorded otherwise.{cure}"
    early_is_high = run.ratio(run.inside[0]) > run.ratio(not run.inside[0])
    if early_is_high:
        cause = (
            "Most likely the risk falls after entry, as after a diagnosis; or later events were missed, "
            "or earlier ones dated at entry."
        )
    else:
        cause = (
            "Most likely people were selected for their health at entry; or they had to survive for a "
            "time to be included, and should enter only then."
        )
    return f"{cause}{cure}"


def _has_stated_prior(spec: Spec, transition: str, term: str) -> bool:
    """Whether the model file gives a prior to this term, or to one that uses it."""
    priors = spec.priors
    stated = [*priors.terms, *priors.transitions.get(transition, {})]
    if term in ("intercept", "trend"):
        return term in stated or getattr(priors, term) != type(priors).model_fields[term].default
    return any(re.search(rf"(?<!\w){re.escape(term)}(?!\w)", name) for name in stated)
