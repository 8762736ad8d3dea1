"""Do the events follow the formula's curve in age? A score test, on their totals by age."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.predictor import formulas, smooths
from bayes_mlfi.multistate.predictor.specials import KNOTS, special_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.verdict import Finding

_BENDS = 3  # the smoothest columns of s(age), which are tested
_FEWEST_AGES = 10  # that expect a few events
_RARE = 0.001  # the chance of a false alarm, shared among the transitions
_NOTABLE = 0.05  # the root mean square of a misfit in the log rate, over the events


def check_age_curve(spec: Spec, totals: pd.DataFrame, inflation: float) -> list[Finding]:
    """A warning if a smooth in age would move a rate by more than chance does, and enough to matter."""
    if "age" not in spec.variables:
        return []
    missed = []
    for s, cells in totals.groupby("transition"):
        name = spec.transitions[s]
        by_age = cells.groupby("age")[["events", "expected"]].sum().query("expected >= 3")
        if len(by_age) >= _FEWEST_AGES and not smooths_age(spec, name):
            chance, size = _misfit(by_age, inflation)
            if chance < _RARE / len(spec.transitions) and size > _NOTABLE:
                missed.append(f"{name} (typically by {size:.0%})")
    if not missed:
        return []
    message = (
        f"The rates bend away from the formula's curve in age for {listing(missed)}. Fit with s(age) "
        "in its place, which lets the data decide the curve."
    )
    return [Finding("age curve", "warning", message)]


def smooths_age(spec: Spec, transition: str) -> bool:
    """Whether a transition's formula has a smooth in age."""
    found = filter(None, map(special_of, formulas.parse(spec.formula_of(transition))))
    return any(one.kind == "smooth" and "age" in formulas.variables(one.value) for one in found)


def _misfit(by_age: pd.DataFrame, inflation: float) -> tuple[float, float]:
    """The p-value of the bend in the residuals, and its size in the log rate.

    It must stand out both from Poisson's noise and from the ages' own scatter.
    """
    age, root = by_age.index.to_numpy(float), np.sqrt(by_age["expected"].to_numpy())
    bends = smooths.basis(age, *smooths.learn_basis(age, KNOTS))[:, :_BENDS]
    directions = np.linalg.qr(np.c_[np.ones(len(age)), age, bends] * root[:, None])[0]
    residuals = by_age["events"].to_numpy() / root - root
    scores = residuals @ directions
    bent, freedom = (scores[2:] ** 2).sum(), len(age) - len(scores)
    scatter = ((residuals - directions @ scores) ** 2).sum() / freedom
    by_scatter = fdtrc(_BENDS, freedom, bent / _BENDS / max(scatter, 1e-12))
    return max(chdtrc(_BENDS, bent / inflation), by_scatter), np.sqrt(bent / (root @ root))
