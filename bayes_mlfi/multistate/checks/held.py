"""Covariates that move with time in the data, and that a projection would hold still."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.checks.sampled import first_times, some_people
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES
from bayes_mlfi.multistate.projecting.changes import FOR_SOME, Changes, switches_in
from bayes_mlfi.multistate.spec import Spec

_MOST_STAYS, _FEWEST_CHANGES = 50_000, 10
_MOST_SWITCHES = 20_000
_IN_STEP = 0.9  # the share of a covariate's variance that a clock explains, or of its steps one way
_CLOCK_NAME = re.compile(
    r"(?<![a-z])(age|years?|yrs?|months?|dur|duration|time|since|tenure)(?![a-z])"
)
_FIXED_NAME = re.compile(
    r"entry|issue|birth|born|base|start|onset|diag|first|school|educ|pack|cohort|full|part|(^|_)at_"
)
_BY_AGE = "It is age by another name, so write age in its place, as in I(age / 10) or I(age >= 75)."
_BY_YEAR = "It follows the calendar, so write year in its place, or fit the variant `trend`."
_BY_STAY = "It is the time in a state, so write duration in its place, as in I(duration >= 1)."


@dataclass(frozen=True)
class Moving:
    """A covariate that changes: how that shows, its cure, and its usual first and later values."""

    name: str
    is_clock: bool  # whether it moves for everyone as time passes, so that holding it is wrong
    sign: str
    cure: str
    first: Any
    later: Any


def moving_covariates(spec: Spec, data: Dataset) -> Iterator[Moving]:
    """The covariates that change within people, or in counts look like a clock."""
    if not spec.covariates:
        return
    if data.stays is None:
        yield from _in_cells(spec, data.cells)
        return
    clocks, values = _rows(some_people(data, _MOST_STAYS / len(data.stays.start)))
    for name in spec.covariates:
        users = [name in formulas.variables(spec.formula_of(one)) for one in spec.transitions]
        used = clocks["state"].isin(spec.ends[0][users]).to_numpy() & values[name].notna()
        if found := _in_histories(name, values[name][used], clocks[used]):
            yield found


def changes_in(spec: Spec, data: Dataset) -> Changes:
    """What a fit keeps of its `moving_covariates`, so that its projections can warn of or follow them."""
    moving = list(moving_covariates(spec, data))
    changes = Changes({one.name: [one.sign, one.cure] for one in moving})
    if data.stays is None:
        return changes
    values = data.stays.profiles.nunique() if moving else {}
    names = [one.name for one in moving if values[one.name] <= (2 if one.is_clock else FEW_VALUES)]
    switches = switches_in(data.stays, names) if names else []
    if not 0 < len(switches) <= _MOST_SWITCHES:
        return changes
    return Changes(changes.moving, names, switches)


def _rows(data: Dataset) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The clocks and the covariates at each row that opens some time at risk, by person and time."""
    stays, visits = data.stays, data.visits
    assert stays is not None
    stays = stays.take(np.lexsort((stays.start, stays.person)))
    if visits is not None and not data.scheme.dates_changes:  # each second half repeats a row
        rows = pd.MultiIndex.from_arrays([stays.person, stays.start])
        stays = stays.take(rows.isin(pd.MultiIndex.from_arrays([visits.person, visits.time])))
    spell = np.r_[True, (np.diff(stays.person) != 0) | (np.diff(stays.state) != 0)].cumsum()
    clocks = {
        "person": stays.person,
        "state": stays.state,
        "time": stays.start,
        "age": np.nan if stays.age is None else stays.age,
        "entry": stays.start - first_times(stays.person, stays.start),
        "stay": stays.start - first_times(spell, stays.start),
    }
    return pd.DataFrame(clocks), stays.profiles.take(stays.profile).reset_index(drop=True)


def _in_histories(name: str, values: pd.Series, clocks: pd.DataFrame) -> Moving | None:
    code, levels = pd.factorize(values, sort=True)
    same = np.diff(clocks["person"]) == 0
    steps, gaps = np.diff(code)[same], np.diff(clocks["time"])[same]
    if np.count_nonzero(steps) < _FEWEST_CHANGES:
        return None
    direction = 1 if np.sign(steps).sum() >= 0 else -1
    first = np.quantile(code[np.r_[True, ~same]], 0.5, method="lower")
    later = np.quantile(code, 0.5 + 0.45 * direction, method="lower")
    if later == first:
        later = len(levels) - 1 if first < len(levels) - 1 else 0

    def moving(is_clock: bool, sign: str, cure: str) -> Moving:
        return Moving(name, is_clock, sign, cure, levels[first], levels[later])

    ranks = pd.Series(code).rank()
    shares = {clock: _explained(ranks, clocks[clock]) for clock in ("age", "time", "entry", "stay")}
    if clocks["time"].min() < 1800:  # not a calendar
        del shares["time"]
    best = next(clock for clock in shares if shares[clock] >= max(shares.values()) - 0.01)
    cures = {"age": _BY_AGE, "time": _BY_YEAR, "stay": _BY_STAY}
    if shares[best] > _IN_STEP and best in cures:
        return moving(True, "moves in step with time", cures[best])
    steady = (np.sign(steps[gaps >= np.median(gaps)]) == direction).mean() > _IN_STEP
    if len(levels) > 2 and (steady or shares[best] > _IN_STEP):
        return moving(True, "moves in step with time", _as_clock(name, values))
    before, after = (repr(v) if isinstance(v, str) else f"{v:.4g}" for v in levels[[first, later]])
    path = (
        f"Give its path by age, as in {name}={{50: {before}, 60: {after}}}, or a path of one value "
        "to hold it on purpose."
    )
    return moving(False, FOR_SOME, path)


def _in_cells(spec: Spec, cells: pd.DataFrame) -> Iterator[Moving]:
    """Counts show no person twice, so a clock is known by being tied to age or time, or by its name."""
    for name in spec.covariates:
        levels, words = cells[name].drop_duplicates().sort_values().tolist(), name.casefold()
        if len(levels) < 2 or name in spec.data.types or _FIXED_NAME.search(words):
            continue
        for clock, cure in {"age": _BY_AGE, "period": _BY_YEAR}.items():
            if clock in cells and cells.groupby(clock)[name].nunique().max() == 1:
                yield Moving(name, True, "moves in step with time", cure, levels[0], levels[-1])
                break
        else:
            if found := _CLOCK_NAME.search(words):
                cure = _BY_AGE if found[1] == "age" else _as_clock(name, cells[name])
                kind = "number" if cells[name].dtype.kind == "f" else "text"
                cure += f' If it is fixed for life, give {name} = "{kind}" under [data.types].'
                yield Moving(name, True, "is named like a clock", cure, levels[0], levels[-1])


def _explained(ranks: pd.Series, clock: pd.Series) -> float:
    """The share of the variance of some `ranks` that steps in a clock explain."""
    if clock.nunique() < 2:
        return 0.0
    steps = min(40, max(len(clock) // 10, 2))
    step = np.floor(steps * clock.rank(pct=True).to_numpy() * (1 - 1e-9))
    return float(ranks.groupby(step).transform("mean").var() / ranks.var())


def _as_clock(name: str, values: pd.Series) -> str:
    if values.dtype.kind == "f" and values.min() >= 1 and not (values % 1).any():
        return f'If it counts years 1, 2, 3, give {name} = "anniversaries" under [clocks].'
    return f'Give it in years, with {name} = "years" under [clocks].'
