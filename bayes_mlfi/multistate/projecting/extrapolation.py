"""What becomes of splines and of pieces of time where a projection runs past the data."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix, variables_of
from bayes_mlfi.multistate.predictor.special_columns import fresh_level, group_index
from bayes_mlfi.multistate.predictor.specials import written
from bayes_mlfi.tables.sheet import label

_CLOCKS = ("period", "year")
_SLACK = 5  # years of age past the data, within which a level spline does little harm
_OLD = 100  # few live on past data that reach this age


def held(design: DesignMatrix, rows: pd.DataFrame) -> pd.DataFrame:
    """The `rows`, with time stopped at the last piece where the formulas have it only in pieces."""
    last = _last_piece(design)
    return rows if last is None else rows.assign(period=np.minimum(rows["period"], last))


def cautions(design: DesignMatrix, rows: pd.DataFrame, replaced: Collection[int]) -> list[str]:
    """A warning for each term that stands still in these `rows`, the `replaced` rates aside."""
    found, last, time = [], _last_piece(design), design.spec.time
    if last is not None and time is not None and rows["period"].max() > last:
        found.append(
            f"The formula's pieces of time end at {time.start(last + 1):g}, so the last is held "
            "from then on. For rates that keep moving, fit the variant `trend`."
        )
    for name in dict.fromkeys(name for names in design.in_categories.values() for name in names):
        if rows[name].max() > (high := design.seen[name]["high"]):
            found.append(f"The data's last {name} is {high:g}, so its rates are held from then on.")
    used = np.delete(design.used, list(replaced), axis=0).any(axis=0)
    terms = [design.terms[column] for column in np.array(design.columns, dtype=object)[used]]
    running = ("age", *_CLOCKS, *design.spec.clocks)
    for factor in _factors(terms):
        if not re.search(r"\bbs\(", factor) or "extrapolation" in factor:
            continue
        names = [name for name in formulas.variables(factor) if name in running]
        for name in names:
            high, reached = design.seen[name]["high"], variables_of(design.spec, rows)[name].max()
            if name == "age" and (reached <= high + _SLACK or high >= _OLD):
                continue
            if reached > high:
                found.append(
                    f"{factor} is level past the data, so its rates stay as at {name} {high:g} "
                    f"while the projection runs to {reached:g}. Fit cr({name}, df=...) in its "
                    "place, which runs on in a straight line, or lower max_age (--max-age)."
                )
    return [*found, *_unseen_groups(design, rows)]


def _unseen_groups(design: DesignMatrix, rows: pd.DataFrame) -> Iterator[str]:
    """A warning for each grouping in which the `rows` reach a new group without asking for one."""
    groupings = {tuple(part["by"]): part for part in design.parts if part["kind"] == "group"}
    for names, part in groupings.items():
        values = variables_of(design.spec, rows)[list(names)]
        unasked = group_index(part, values) == len(part["groups"])
        for name in set(names) & set(design.spec.groupings):
            unasked &= (values[name] != fresh_level(design.seen[name]["levels"])).to_numpy()
        if unasked.any():
            found = values[unasked].drop_duplicates().astype(object).to_numpy().tolist()
            yield (
                f"The data had no {':'.join(names)} of "
                f"{listing((':'.join(map(label, row)) for row in found), 3)}. All such groups "
                "share one new effect, drawn afresh in each draw."
            )


def _last_piece(design: DesignMatrix) -> int | None:
    """The last fitted period, if time enters the formulas as ``C(period)`` or ``C(year)`` alone."""
    clocks, time = [name for name in _CLOCKS if name in design.seen], design.spec.time
    if not clocks or time is None:
        return None
    timed = [f for f in _factors(design.terms.values()) if {*formulas.variables(f)} & {*_CLOCKS}]
    if not all(re.match(r"C\(\s*(period|year)\s*[,)]", factor) for factor in timed):
        return None
    high = design.seen[clocks[0]]["high"]
    return int(high if clocks[0] == "period" else time.period(high))


def _factors(terms: Collection[str]) -> list[str]:
    """The expressions that are multiplied in those terms which call a function or involve time."""
    calls = [
        term for term in dict.fromkeys(terms) if "(" in term or {*term.split(":")} & {*_CLOCKS}
    ]
    found = (
        written(Term([f])) for text in calls for term in formulas.parse(text) for f in term.factors
    )
    return [factor for factor in dict.fromkeys(found) if factor != "1"]
