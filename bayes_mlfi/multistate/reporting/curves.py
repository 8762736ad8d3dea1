"""Effects that are curves, such as ``poly(age, 2)``. No one coefficient of theirs is a hazard ratio."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    COLOURS,
    GREY,
    band,
    first_few,
    footnote,
    heading,
    label_edges,
    legend,
    panels,
    styled,
)
from bayes_mlfi.multistate.names import CLOCKS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import bands, formulas
from bayes_mlfi.multistate.predictor.covariates import clocks_of
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.predictor.specials import Special, special_of
from bayes_mlfi.tables.sheet import label

_BASIS = re.compile(r"\b(?:bs|cr|cc|poly)\(")
_POINTS, _DRAWS = 60, 1000


def curves_of(design: DesignMatrix) -> dict[str, np.ndarray]:
    """For each variable that has a curve, the coefficients that make it, as (transition, column).

    A curve is a smooth with its line, a basis, or several terms in one variable, as in
    ``age + I(age**2)``.
    """
    curves: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(design.used))
    alone = defaultdict(list)
    for s, smooth in _smooths(design):
        terms = formulas.implied(str(smooth))
        columns = [
            k for k, term in enumerate(design.terms.values()) if formulas.spelled(term) in terms
        ]
        for name in formulas.variables(smooth.value):
            curves[name][s, columns] = design.used[s, columns]
    of_parts = {part["term"] for part in design.parts}
    for k, term in enumerate(design.terms.values()):
        if (
            term in of_parts
            or design.is_shock[k]
            or (term == bands.TERM and design.columns[k] != term)
        ):
            continue
        factors = [factor.expr for one in formulas.parse(term) for factor in one.factors]
        for factor in filter(_BASIS.search, factors):
            for name in formulas.variables(factor):
                curves[name][:, k] = design.used[:, k]
        names = formulas.variables(term)
        if len(names) == 1 and "low" in design.seen[names[0]] and not re.search(r"C\(|[<>=]", term):
            alone[names[0]].append(k)
    for name, columns in alone.items():
        several = design.used[:, columns].sum(axis=1, keepdims=True) > 1
        if several.any():
            curves[name][:, columns] |= design.used[:, columns] & several
    return dict(curves)


def _smooths(design: DesignMatrix) -> Iterator[tuple[int, Special]]:
    """Each transition's position, with each smooth in its formula."""
    for s, name in enumerate(design.spec.transitions):
        for special in map(special_of, formulas.parse(design.spec.formula_of(name))):
            if special and special.kind == "smooth":
                yield s, special


def _people(design: DesignMatrix, name: str) -> dict[str, dict[str, Any]]:
    """The covariates that give a variable each of its smooths, by label. One curve has no label."""
    people: dict[str, dict[str, Any]] = {}
    for part in design.parts:
        if part["kind"] != "smooth" or "by" not in part:
            continue
        by = formulas.variables(part["by"]["text"])
        if name in formulas.variables(part["value"]["text"]) and len(by) == 1 and by != (name,):
            seen, listed = design.seen[by[0]], part["by"]["levels"].get(f"C({by[0]})")
            for level in seen.get("levels") or listed or [seen["low"], seen["high"]]:
                people[f"{by[0]} = {label(level)}"] = {by[0]: level}
    return people or {"": {}}


def exhibits(posterior: MultiStatePosterior, usual: Mapping[str, Any]) -> Iterator[Exhibit]:
    """An exhibit of each curve, for a person whose other covariates are the `usual` ones."""
    for name, used in curves_of(posterior.design).items():
        people = _people(posterior.design, name)
        drawn = dict(islice(people.items(), len(COLOURS)))
        values, logs, middle = _log_ratios(posterior, name, usual, list(drawn.values()))
        first = next(iter(people))
        whose = f" for {first}" if first else ""
        notes = []
        if len(drawn) < len(people):
            notes.append(f"Only the first {len(drawn)} of {len(people)} curves are drawn.")
        yield Exhibit(
            f"Hazard ratios by {name}",
            f"Each rate as a multiple of that at {name} {middle:g}{whose}, over the range of the data and "
            "with all else at its usual value. Bands hold the central 95%.",
            _curve_figure(
                posterior,
                name,
                values,
                dict(zip(drawn, logs, strict=True)),
                used.any(axis=1),
                notes,
            ),
        )


def _log_ratios(
    posterior: MultiStatePosterior,
    name: str,
    usual: Mapping[str, Any],
    people: list[dict[str, Any]],
) -> tuple[np.ndarray, np.ndarray, float]:
    """A grid of a variable's values, the log hazard ratios there, and the reference value.

    The ratios are (person, transition, value, draw), against the first of the `people`.
    """
    design, spec = posterior.design, posterior.spec
    seen, person = design.seen[name], {n: usual[n] for n in spec.covariates}
    person = design.checked(person) | clocks_of(design)
    person["age"] = round(design.seen.get("age", {}).get("mean", 0))
    values = np.r_[float(f"{seen['mean']:.3g}"), np.linspace(seen["low"], seen["high"], _POINTS)]
    if name in spec.stepped:
        steps = design.steps(name)
        first, middle, last = steps.index([seen["low"], seen["mean"], seen["high"]])
        values = steps.value(np.r_[middle, first : last + 1])
    elif name in CLOCKS:
        values = np.r_[round(seen["mean"]), np.arange(seen["low"], seen["high"] + 1)]
    rows = pd.DataFrame(person, index=range(len(values))).assign(**{name: values})
    if name == "year" and spec.time is not None:
        rows["period"] = spec.time.period(values)
    matrix = np.array([design.matrix(rows.assign(**one)) for one in people])
    effects = effects_of(posterior.arrays(min(posterior.size, _DRAWS)), design)
    apart = [
        c for part in design.parts if part["kind"] in ("group", "offset") for c in part["columns"]
    ]
    matrix[..., np.isin(design.columns, apart)] = 0.0  # the curve is a typical group's
    return (
        values[1:],
        np.einsum("pvk,dtk->ptvd", matrix[:, 1:] - matrix[0, 0], effects, optimize=True),
        values[0],
    )


@styled
def _curve_figure(
    posterior: MultiStatePosterior,
    name: str,
    values: np.ndarray,
    logs: Mapping[str, np.ndarray],
    has_curve: np.ndarray,
    notes: list[str],
) -> Figure:
    """The hazard ratios against a variable, with a panel for each transition that has the curve."""
    transitions, cut = first_few(
        np.array(posterior.spec.transitions)[has_curve].tolist(), "transitions"
    )
    figure, axes = panels(len(transitions), sharex=True)
    key = {}
    for ax, transition, s in zip(axes, transitions, np.flatnonzero(has_curve), strict=False):
        ax.axhline(1, color=GREY, linewidth=0.8)
        for (whose, ratios), colour in zip(logs.items(), COLOURS, strict=False):
            key[whose] = band(ax, values, np.exp(np.clip(ratios[s], -30, 30)), colour)
        ax.set_yscale("log")
        ax.margins(x=0)
        heading(ax, transition)
    label_edges(axes, name.capitalize() if name in CLOCKS else name, "Hazard ratio")
    if len(key) > 1:
        legend(figure, key)
    return footnote(figure, [*cut, *notes, *posterior.caveats])
