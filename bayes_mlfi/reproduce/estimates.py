"""Which published estimates a fit takes the place of, and its parameters beside the paper's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi._model import published
from bayes_mlfi.errors import InputError
from bayes_mlfi.families import read_spec
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.reproduce.cells import VARIANTS, Cell, Source, unconverged
from bayes_mlfi.spec.files import built_in_names, published_tables


def matched(fits: Sequence[Fit], models: Sequence[str]) -> dict[Source, Fit]:
    """The fits, keyed by the one of a paper's `models` that each is of, and by its variant."""
    found: dict[Source, Fit] = {}
    for fit in fits:
        spec = posterior_of(fit).spec
        name = next(
            (name for name in models if isinstance(spec, Spec) and _is_of(spec, name)), None
        )
        if name is None:
            raise InputError(
                f"A fit of {spec.name!r} cannot stand in for this paper's estimates. Fit "
                f"{' or '.join(models)}, or a model that extends it and keeps its states, groups, "
                "covariates and [time]."
            )
        if (name, spec.variant) in found:
            raise InputError(f"Two fits are of {name} ({spec.variant}). Give one of each variant.")
        found[name, spec.variant] = fit
    return found


def _is_of(spec: Spec, name: str) -> bool:
    """Whether a model has the transitions, covariates, periods and groups of the built-in `name`."""
    if spec.name in built_in_names() and spec.name != name:
        return False
    built_in = read_spec(name)
    assert isinstance(built_in, Spec)
    return (
        set(spec.transitions) == set(built_in.transitions)
        and (spec.covariates, spec.time) == (built_in.covariates, built_in.time)
        and all(set(spec.groups.get(g, ())) == set(states) for g, states in built_in.groups.items())
    )


def all_published(models: Sequence[str]) -> dict[Source, Fit]:
    """The published estimates of every variant of these models."""
    return {(name, variant): published(name, variant) for name in models for variant in VARIANTS}


def caveats_of(fits: Mapping[Source, Fit]) -> list[str]:
    """Which estimates were replaced, and whatever those fits' results must say."""
    return [
        " ".join([f"A given fit stands in for {name} ({variant}).", *posterior_of(fit).caveats])
        for (name, variant), fit in fits.items()
    ]


def factor_sign(fit: Fit, name: str) -> float:
    """The sign, 1 or -1, that aligns a frailty fit's loadings with the paper's. Either fits alike."""
    fitted, printed = (
        one.idata["posterior"]["loading"] for one in (fit, published(name, "frailty"))
    )
    return -1.0 if (fitted.mean(("chain", "draw")) * printed).sum() < 0 else 1.0


def parameter_cells(source: Source, fit: Fit, tables: Mapping[str, str]) -> Iterator[Cell]:
    """A fit's means and sds beside the printed ones, for each term that both have.

    `tables` gives the paper's table for each transition, and for the ``factor`` if it is printed.
    """
    name, variant = source
    paper, sign = published_tables(name), factor_sign(fit, name) if variant == "frailty" else 1.0
    labels = ["term", "transition", "period"]
    both = published(name, variant).summary().merge(fit.summary(), on=labels, suffixes=("", "_fit"))
    for term in both.itertuples():
        if term.term == "factor" and "factor" not in tables:
            continue
        offset = np.log(paper.get("years_per_rate", 1)) if term.term == "intercept" else 0.0
        fitted = term.mean_fit * (sign if term.term in ("loading", "factor") else 1) + offset
        if term.term == "factor":  # its table prints the variance
            table, row = tables["factor"], f"factor, period {term.period:g}"
            spread, sds = "variance", (round(term.sd**2, 4), term.sd_fit**2)
        else:
            table, row = tables[term.transition], f"{term.term}, {term.transition}"
            spread, sds = "sd", (term.sd, term.sd_fit)
        mean = Cell(table, row, variant, "level", round(term.mean + offset, 4), fitted, (source,))
        gap = f"The paper's is {abs(mean.published - fitted) / (term.sd_fit or 1):.1f} posterior sds away."
        note = "From the given fit." + unconverged([fit])
        yield replace(mean, note=f"{note} {gap}" if term.sd_fit > 0 else note)
        note += " It allows for all the other parameters, and the paper's may not."
        yield Cell(table, row, f"{variant} {spread}", "spread", *sds, (source,), note)
