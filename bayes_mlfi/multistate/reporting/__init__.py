"""The multi-state family's part of the report. `Reporting` says what each function gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.charts.exhibits import FIRST_CHAPTER, Exhibit
from bayes_mlfi.multistate.factor.process import SCALE
from bayes_mlfi.multistate.names import FACTOR_TERMS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES
from bayes_mlfi.multistate.reporting import course, curves, factor_figures, groups, latent, nation
from bayes_mlfi.multistate.standard.credibility import credibility

_MOST_LEVELS = 4

factor = factor_figures.factor


def chapters(posterior: MultiStatePosterior) -> dict[str, list[Exhibit]]:
    usual = {name: values[0] for name, values in typical_profile(posterior).items()}
    by_chapter = {
        FIRST_CHAPTER: list(course.exhibits(posterior)),
        "Estimates": [*curves.exhibits(posterior, usual), *groups.exhibits(posterior)],
        latent.TITLE: list(latent.exhibits(posterior, usual)),
        nation.TITLE: list(nation.exhibits(posterior)),
    }
    if posterior.spec.standard and not posterior.is_published:
        by_chapter["Estimates"].insert(0, _standards(posterior))
    if posterior.spec.has_factor:
        by_chapter["Estimates"] += factor_figures.exhibits(posterior)
    return by_chapter


def _standards(posterior: MultiStatePosterior) -> Exhibit:
    rows = credibility(posterior.predictor, posterior.arrays()).reset_index(drop=True)
    return Exhibit(
        "Standards",
        "Each multiplier is the fitted rate over its standard's, at the centre of the data. Its "
        "credibility is the weight that the data got against the table.",
        rows.assign(standard=rows["transition"].map(posterior.spec.standard_sources)),
    )


def ratio_units(posterior: MultiStatePosterior) -> dict[str, tuple[str, float]]:
    spec, design, units = posterior.spec, posterior.design, {}
    curved = np.any([np.zeros_like(design.used), *curves.curves_of(design).values()], axis=0)
    for s, k in np.argwhere(design.used & ~curved & ~np.isin(design.columns, design.offsets)):
        column = design.columns[k]
        name = f"{column}[{spec.transitions[s]}]" if curved[:, k].any() else column
        units[name] = _unit(column, design.seen.get(column, {}))
    if spec.time is not None:
        units["trend"] = ("trend, per 10 years", 10 / spec.time.step)
    units |= {one: (f"{path}, per 1", 1.0) for one, path in FACTOR_TERMS[: spec.factors]}
    return units | latent.ratio_units(posterior)


def drawn_apart(posterior: MultiStatePosterior) -> set[str]:
    """The terms that the general figures leave out: those with a figure here, and the offsets."""
    return {SCALE, *(column for part in posterior.design.parts for column in part["columns"])}


def _unit(column: str, seen: Mapping[str, Any]) -> tuple[str, float]:
    """A label for a column's hazard ratio, and the change in the column that the ratio is for."""
    low, high = seen.get("low", 0), seen.get("high", 1)
    if (low, high) == (0, 1) or low == high:
        return column, 1.0
    size = 10 ** np.floor(np.log10((high - low) / 2))  # round, and well inside the data
    size = max(size, 1.0) if low % 1 == high % 1 == 0 else size
    return f"{column}, per {size:,g}", size


def typical_profile(posterior: MultiStatePosterior) -> dict[str, list[Any]]:
    spec, totals = posterior.spec, pd.DataFrame() if posterior.is_published else posterior.totals()
    usual = {name: _typical(posterior.design.seen[name], totals, name) for name in spec.covariates}
    if spec.time is None or not spec.uses_calendar:
        return usual
    return {"year": [float(spec.time.start(posterior.periods[1]))]} | usual


def _typical(seen: Mapping[str, Any], totals: pd.DataFrame, name: str) -> list[Any]:
    """A category's commonest values, by exposure, or else the one average value."""
    if name in totals and ("levels" in seen or totals[name].nunique() <= FEW_VALUES):
        exposure = totals.groupby(name, observed=True)["exposure"].sum()
        return exposure.nlargest(_MOST_LEVELS).index.tolist()
    if totals.empty:  # published estimates, whose covariates are 0 or 1
        return [seen["low"], seen["high"]]
    spread = seen["high"] - seen["low"]
    return [round(seen["mean"], 1 - int(np.floor(np.log10(spread))))]
