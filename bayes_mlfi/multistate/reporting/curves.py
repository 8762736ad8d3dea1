"""Effects that are curves, such as ``poly(age, 2)``. No one coefficient of theirs is a hazard ratio."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_mlfi.charts.exhibits import Exhibit
from bayes_mlfi.charts.style import (
    GREY,
    band,
    first_few,
    footnote,
    heading,
    label_edges,
    panels,
    styled,
)
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.covariates import clocks_of
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.spec import CLOCKS

_BASIS = re.compile(r"\b(?:bs|cr|cc|poly)\(")
_POINTS, _DRAWS = 60, 1000


def curves_of(design: DesignMatrix) -> dict[str, np.ndarray]:
    """For each variable that has a curve, the coefficients that make it, as (transition, column).

    A curve is a basis, or several smooth terms in one variable, as in ``age + I(age**2)``.
    """
    curves: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(design.used))
    alone = defaultdict(list)
    for k, term in enumerate(design.terms.values()):
        if not set(re.findall(r"\w+", term)) & set(design.seen):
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


def exhibits(posterior: MultiStatePosterior, usual: Mapping[str, Any]) -> Iterator[Exhibit]:
    """An exhibit of each curve, for a person whose other covariates are the `usual` ones."""
    for name, used in curves_of(posterior.design).items():
        values, logs, middle = _log_ratios(posterior, name, usual)
        yield Exhibit(
            f"Hazard ratios by {name}",
            f"Each rate as a multiple of that at {name} {middle:g}, over the range of the data and "
            "with all else at its usual value. Bands hold the central 95%.",
            _curve_figure(posterior, name, values, logs, used.any(axis=1)),
        )


def _log_ratios(
    posterior: MultiStatePosterior, name: str, usual: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, float]:
    """A grid of a variable's values, the log hazard ratios there, and the reference value.

    The ratios are (transition, value, draw).
    """
    design, spec = posterior.design, posterior.spec
    seen, person = design.seen[name], {n: usual[n] for n in spec.covariates}
    person = design.checked(person) | clocks_of(design)
    person["age"] = round(design.seen.get("age", {}).get("mean", 0))
    values = np.r_[float(f"{seen['mean']:.3g}"), np.linspace(seen["low"], seen["high"], _POINTS)]
    if name in CLOCKS:
        values = np.r_[round(seen["mean"]), np.arange(seen["low"], seen["high"] + 1)]
    rows = pd.DataFrame(person, index=range(len(values))).assign(**{name: values})
    if name == "year" and spec.time is not None:
        rows["period"] = spec.time.period(values)
    matrix = design.matrix(rows)
    effects = effects_of(posterior.arrays(min(posterior.size, _DRAWS)), design)
    return values[1:], np.einsum("vk,dtk->tvd", matrix[1:] - matrix[0], effects), values[0]


@styled
def _curve_figure(
    posterior: MultiStatePosterior,
    name: str,
    values: np.ndarray,
    logs: np.ndarray,
    has_curve: np.ndarray,
) -> Figure:
    """The hazard ratios against a variable, with a panel for each transition that has the curve."""
    transitions, cut = first_few(
        np.array(posterior.spec.transitions)[has_curve].tolist(), "transitions"
    )
    figure, axes = panels(len(transitions), sharex=True)
    for ax, transition, log_ratios in zip(axes, transitions, logs[has_curve], strict=False):
        ax.axhline(1, color=GREY, linewidth=0.8)
        band(ax, values, np.exp(np.clip(log_ratios, -30, 30)))
        ax.set_yscale("log")
        ax.margins(x=0)
        heading(ax, transition)
    label_edges(axes, name.capitalize() if name in CLOCKS else name, "Hazard ratio")
    return footnote(figure, [*cut, *posterior.caveats])
