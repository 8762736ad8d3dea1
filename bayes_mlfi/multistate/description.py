"""A multi-state model in words: its equation and its priors."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.names import FACTOR_TERMS
from bayes_mlfi.multistate.predictor import formulas as language
from bayes_mlfi.multistate.predictor.specials import special_of
from bayes_mlfi.multistate.standard import term as standards
from bayes_mlfi.spec.shocks import described

if TYPE_CHECKING:
    from bayes_mlfi.multistate.spec import Spec

_CLOCK_WORDS = {
    "anniversaries": "counts 1, 2, 3 from one anniversary to the next",
    "years": "is a column of years that advances with time",
    "entry": "is the years since a person's first row",
}


def describe(spec: "Spec") -> str:
    """The model's equation and priors."""
    likelihood = [f"{spec.likelihood} likelihood"] if spec.likelihood else []
    lines = spec.describe_graph(spec.variant, spec.noise, *likelihood)
    lines += ["", f"log rate = {_equation(spec, spec.formula)}"]
    lines += [f"log rate[{t}] = {_equation(spec, text)}" for t, text in spec.formulas.items()]
    if spec.duration is not None and "duration" in language.variables(spec.formula):
        lines.append(f"Terms in duration are for moves out of {listing(spec.duration.members)}.")
    lines += standards.describe(spec)
    kinds = ["intercept", "effect"] if spec.variables else ["intercept"]
    if spec.variant != "static":
        kinds.append("trend")
    if spec.has_factor:
        kinds.append("loading")
        for _, path in FACTOR_TERMS[: spec.factors]:
            lines.append(f"{path}[period] = {path}[period - 1] + Normal(0, 1),  {path}[0] = 0")
    if spec.time is not None:
        lines.append(f"period = 1 + floor((time - {spec.time.origin:g}) / {spec.time.step:g})")
    lines += [f"{name} {_CLOCK_WORDS[kind]}." for name, kind in spec.clocks.items()]
    lines += described(spec.shocks, spec.chance_of_shock)
    if spec.noise == "negative-binomial":
        kinds.append("log_dispersion")
    for kind, line in _describe_latent_states(spec):
        kinds, lines = [*kinds, *kind], [*lines, line]
    lines += [f"{listing(names)} share one {term}." for term, names in spec.shared_groups]
    lines += spec.population.describe() if spec.population else []
    otherwise = " otherwise" if spec.shared else ""
    lines.append(f"Each transition has its own coefficients{otherwise}.")
    terms = (term for name in spec.transitions for term in language.parse(spec.formula_of(name)))
    learns_sds = any(one and one.kind in ("group", "smooth") for one in map(special_of, terms))
    lines += ["", "Priors"]
    priors = standards.other_priors(spec)
    lines += priors.describe(list(dict.fromkeys(kinds)), learns_sds, bool(spec.shocks))
    return "\n".join(lines)


def _equation(spec: "Spec", formula: str) -> str:
    listed = [term for term in language.parse(formula) if str(term) != "1"]
    terms = [str(term) if special_of(term) else f"effect * {term}" for term in listed]
    if spec.variant != "static":
        terms.append("trend * period")
    if spec.has_factor:
        terms += [f"{one} * {path}[period]" for one, path in FACTOR_TERMS[: spec.factors]]
    if spec.shocks:
        terms.append("shock[year]")
    return " + ".join(["intercept", *terms])


def _describe_latent_states(spec: "Spec") -> Iterator[tuple[list[str], str]]:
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
