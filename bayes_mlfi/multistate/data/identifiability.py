"""What the data cannot tell: a state that is never reached, and effects that only a prior decides."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing, naming
from bayes_mlfi.multistate.predictor import bands, formulas
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES, DesignMatrix
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import label

_COLLINEAR = 1e-9  # the share of a column's variance that the others leave unexplained
_SAME_QUANTITY = 0.999  # the correlation of one quantity in two units, each rounded
_AMOUNT = r"[$€£¥]? ?-?\d[\d., ]*\D{0,8}"


def cautions(spec: Spec, cells: pd.DataFrame, seen: np.ndarray | None = None) -> list[str]:
    """A warning for each thing that the data cannot tell.

    `seen` (state,) marks states that were observed, though the cells may leave them out.
    """
    return [
        *_unreached_states(spec, cells, seen),
        *_constant_or_collinear(spec, cells),
        *_without_events(spec, cells),
        *_odd_categories(spec, cells),
    ]


def _unreached_states(spec: Spec, cells: pd.DataFrame, seen: np.ndarray | None) -> Iterator[str]:
    source, target = spec.ends
    events = cells.groupby("transition")["events"].sum()
    reached = np.zeros(len(spec.states), dtype=bool) if seen is None else seen.copy()
    reached[source[events.index]] = reached[target[events.index[events > 0]]] = True
    if never := [state for state, found in zip(spec.states, reached, strict=True) if not found]:
        yield (
            f"The {naming('state', 'states', never)} {'is' if len(never) == 1 else 'are'} never "
            "reached, so the data say little or nothing of the rates into and out of "
            f"{'it' if len(never) == 1 else 'them'}. Check how the states are coded, or use a "
            "model with fewer."
        )


def _constant_or_collinear(spec: Spec, cells: pd.DataFrame) -> Iterator[str]:
    """Warnings of terms that are constant or collinear, in all the data or among those at risk."""
    constant = [name for name in spec.variables if name in cells and cells[name].nunique() == 1]
    for name in (name for name in constant if _transitions_with_effect(spec, name)):
        yield (
            f"{name!r} is constant (always {label(cells[name].iloc[0])}), so its effect cannot be told "
            "from the intercept. Take it out of the formula, or add data in which it varies."
        )
    if len(constant) == len(spec.variables) and not (bands.ends_of(spec) or spec.groupings):
        return
    design = DesignMatrix.learn(spec, cells)
    row, rows = distinct(cells.drop(columns=["transition", "events", "exposure"]))
    # A learnt sd identifies its columns, and an offset has nothing to identify.
    ordinary = ~np.isin(design.columns, [name for part in design.parts for name in part["columns"]])
    names = list(compress(design.columns, ordinary))
    matrix = design.at(rows).plain[:, ordinary[~design.is_group]]
    variables = [set(formulas.variables(design.terms[name])) for name in names]
    used = design.used[:, ordinary] & np.array(
        [not these & set(constant) for these in variables], dtype=bool
    )
    if spec.variant != "static" and rows["period"].nunique() > 1:
        names, variables = [*names, "the trend"], [*variables, {"period"}]
        matrix = np.column_stack([matrix, rows["period"]])
        used = np.column_stack([used, np.ones(len(used), dtype=bool)])
    found = defaultdict(list)
    for transition, places in cells.groupby("transition").indices.items():
        columns = np.flatnonzero(used[transition])
        block = matrix[np.ix_(row[places], columns)]
        if len(block) > len(columns) + 1:  # fewer rows are collinear whatever they hold
            for tied in _collinear_sets(block, [variables[at] for at in columns]):
                found[tuple(names[columns[at]] for at in tied)].append(spec.transitions[transition])
    for group, transitions in found.items():
        everywhere = len(transitions) == cells["transition"].nunique()
        where = "" if everywhere else f" among those at risk of {listing(transitions)}"
        if len(group) == 1:
            yield (
                f"{group[0]} is constant{where}, so only the prior decides its effect there. "
                "Leave it out, with [formulas] if that is for some transitions only."
            )
        else:
            yield (
                f"The terms {listing(group)} are collinear{where}, so the data cannot tell their "
                "effects apart. Take one of them out of the formula."
            )


def _transitions_with_effect(spec: Spec, name: str) -> list[str]:
    """The transitions in whose formula a variable has an ordinary term."""
    return [
        transition
        for transition in spec.transitions
        if any(
            name in formulas.variables(str(term))
            for term in formulas.ordinary(spec.formula_of(transition))
        )
    ]


def _collinear_sets(matrix: np.ndarray, variables: list[set[str]]) -> Iterator[list[int]]:
    """Sets of collinear columns, by position.

    The last of each set is explained by the intercept and the others, which come before it.
    """
    centred = matrix - matrix.mean(axis=0)
    varies = np.ptp(matrix, axis=0) > 0
    centred /= np.where(varies, np.linalg.norm(centred, axis=0), 1)
    correlation = centred.T @ centred
    independent: list[int] = []
    for at in range(len(variables)):
        slopes = np.linalg.solve(
            correlation[np.ix_(independent, independent)], correlation[independent, at]
        )
        near_copies = [
            i
            for i in independent
            if abs(correlation[i, at]) > _SAME_QUANTITY and not variables[i] & variables[at]
        ]
        if not varies[at]:
            yield [at]
        elif 1 - slopes @ correlation[independent, at] < _COLLINEAR:
            yield [
                *(i for i, slope in zip(independent, slopes, strict=True) if abs(slope) > 1e-4),
                at,
            ]
        elif near_copies:
            yield [*near_copies, at]
        else:
            independent.append(at)


def _odd_categories(spec: Spec, cells: pd.DataFrame) -> Iterator[str]:
    """Warnings of levels that differ only in letter case, and of amounts that were read as text."""
    for name in spec.covariates:
        if not isinstance(cells[name].dtype, pd.CategoricalDtype):
            continue
        levels = cells[name].cat.categories.astype("str")
        if len(alike := levels[levels.str.casefold().duplicated(keep=False)]):
            yield (
                f"The categories {listing(map(repr, alike))} of {name!r} differ only in letter "
                "case, and each gets its own effect. If they are the same, spell them alike."
            )
        many = len(levels) > FEW_VALUES and name not in spec.groupings
        if many and np.mean(levels.str.fullmatch(_AMOUNT)) > 0.8:
            yield (
                f"{name!r} is text, so each of its {len(levels)} values gets its own effect. If it "
                "is an amount, leave only numbers in it, with no unit or currency sign."
            )


def _without_events(spec: Spec, cells: pd.DataFrame) -> Iterator[str]:
    """Warnings of levels that are at risk of a transition which only other levels make."""
    for name in spec.covariates:
        texts = [text.replace(" ", "") for text in map(spec.formula_of, spec.transitions)]
        is_category = cells[name].dtype.kind == "O" or any(f"C({name}" in text for text in texts)
        if not is_category and cells[name].nunique() != 2:
            continue
        events = cells.groupby(["transition", name], observed=True)["events"].sum()
        empty = events[(events == 0) & (events.groupby("transition").transform("sum") > 0)]
        found, affected = defaultdict(list), _transitions_with_effect(spec, name)
        for position, level in empty.index:
            transition = spec.transitions[position]
            if transition in affected:
                found[label(level)].append(transition)
        if found:
            where = (f"{name} = {level} ({listing(some, 4)})" for level, some in found.items())
            yield (
                f"There are no events for {listing(where, 4)}, so the prior decides how low "
                "those rates are. Merge that category with another, or leave it out of those "
                "transitions with [formulas]."
            )
