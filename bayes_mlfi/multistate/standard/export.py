"""Between fits and rate tables: a fit's mean rates as a table, and tables alone as a posterior."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import bands, formulas
from bayes_mlfi.multistate.predictor.covariates import clocks_of
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES, DesignMatrix, variables_of
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.multistate.projecting.durations import Durations
from bayes_mlfi.multistate.projecting.extrapolation import held
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import cannot_end
from bayes_mlfi.multistate.standard.term import (
    implied_elimination,
    rates_at,
    tables_of,
    without_lone_sex,
)
from bayes_mlfi.populations.rate_files import CLOCKS, VALUES
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS
from bayes_mlfi.populations.xtbml import CERTAIN
from bayes_mlfi.posterior.draws import thinned
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.files import to_tables, validated

_OLDEST = 120
_YEARS_AHEAD = 80  # past the data


def rate_table(
    posterior: MultiStatePosterior,
    ages: Iterable[int] | None = None,
    years: Iterable[int] | None = None,
    covariates: Mapping[str, Any] | None = None,
    transitions: Sequence[str] | None = None,
) -> pd.DataFrame:
    """The mean rates, by what each transition depends on. Any factor is held at its last value."""
    spec, design = posterior.spec, posterior.design
    if spec.has_latent_states:
        raise InputError(
            "This fit's rates depend on what no record shows, so a table cannot hold them. Fit a "
            "model with no phases, wrong answers or person effect."
        )
    for name in spec.covariates:
        if name not in CLOCKS and name.casefold() in (*CLOCKS, *VALUES):
            raise InputError(
                f"A rate table would take the covariate {name!r} for a column of its own. Fit it under "
                f'another name, and give its header under [columns], as in my_{name.lower()} = "{name}".'
            )
    axes = _clocks(posterior, ages, years) | _covariates(posterior, covariates or {})
    anyone = clocks_of(design) | {name: values[0] for name, values in axes.items() if values}
    tables = []
    for name in transitions or spec.transitions:
        s = spec.transitions.index(name)
        own = {one: axes[one] for one in axes if one in _variables_of(spec, s)}
        for one in (one for one in own if not own[one]):
            raise InputError(
                f"{name} depends on {one}, which is continuous. Export the rates at some values of "
                f"it, as in rate_table(covariates={{{one!r}: [...]}}) or rate-table --set '{one}=...'"
            )
        enforce("cells", 10 * np.prod([*map(len, own.values())]), "Ask for fewer ages or years.")
        grid = pd.MultiIndex.from_product([[s], *own.values()], names=["transition", *own])
        cells = grid.to_frame(index=False)
        rates = _mean_rates(posterior, s, cells, anyone)
        ends = dict(zip(("from", "to"), name.split(" -> "), strict=True))
        tables.append(cells.assign(**ends, rate=rates).dropna(subset="rate"))
    table = pd.concat(tables, ignore_index=True)
    return table[["from", "to", *(name for name in axes if name in table), "rate"]]


def _variables_of(spec: Spec, s: int) -> set[str]:
    """What one transition's rate depends on, by the names of a rate table."""
    names = set(formulas.variables(spec.formula_of(spec.transitions[s])))
    if spec.variant != "static" or spec.shocks or "period" in names:
        names.add("year")
    if bands.ends_of(spec) and bands.banded_states(spec)[spec.ends[0][s]]:
        names.add("duration")
    return names


def _clocks(
    posterior: MultiStatePosterior, ages: Iterable[int] | None, years: Iterable[int] | None
) -> dict[str, list[Any]]:
    """The values of each clock that the model has."""
    spec, seen = posterior.spec, posterior.design.seen
    axes: dict[str, list[Any]] = {}
    if spec.uses_calendar and spec.time is not None:
        first, last = spec.time.start([posterior.periods[0], posterior.periods[1] + 1])
        usual = range(int(first), int(last) + _YEARS_AHEAD)
        axes["year"] = _whole("year", usual if years is None else years, int(spec.time.origin))
    if "age" in seen:
        usual = range(int(seen["age"]["low"]), _OLDEST + 1)
        axes["age"] = _whole("age", usual if ages is None else ages, 0)
    for name in (name for name in spec.clocks if name in seen):
        if name != "policy_year" or spec.clocks[name] != "anniversaries":
            raise InputError(f"This fit's rates move with {name}, a clock that a rate table lacks.")
        lasts = [
            table.axes[name][-1] + 1 for table in tables_of(spec).values() if name in table.axes
        ]
        axes[name] = list(range(1, int(max([seen[name]["high"], *lasts])) + 1))
    if spec.times_stays:
        axes["duration"] = [0.0, *Durations(posterior.design).ends]
    return axes


def _whole(name: str, values: Iterable[int], least: int) -> list[int]:
    numbers = sorted({whole(f"Each {name}", value, least) for value in np.ravel(list(values))})
    if not numbers:
        raise InputError(f"Give at least one {name}.")
    return numbers


def _covariates(posterior: MultiStatePosterior, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each covariate's values: those `given`, or the data's if they are few, or else none."""
    design, axes = posterior.design, {}
    totals = pd.DataFrame() if posterior.is_published else posterior.totals()
    for name in design.spec.covariates:
        seen = design.seen[name]
        if "levels" in seen:
            axes[name] = seen["levels"]
        elif totals.empty:
            axes[name] = sorted({seen["low"], seen["high"]})
        else:
            values = np.unique(totals[name]).tolist() if name in totals else []
            is_category = len(values) <= FEW_VALUES or design.spec.uses[name] == {"category"}
            axes[name] = values if is_category else []
    anyone = {name: (axes[name] or [design.seen[name]["low"]])[0] for name in axes}
    for name, values in given.items():
        checked = (design.checked(anyone | {name: one})[name] for one in np.ravel(values).tolist())
        axes[name] = list(dict.fromkeys(checked))
    return axes


def _mean_rates(
    posterior: MultiStatePosterior, s: int, cells: pd.DataFrame, anyone: Mapping[str, Any]
) -> np.ndarray:
    """One transition's rates in some cells of a table, with NaN wherever its standard has none."""
    spec, design = posterior.spec, posterior.design
    means = {name: seen["mean"] for name, seen in design.seen.items() if "mean" in seen}
    rows = cells.assign(**{k: v for k, v in {**means, **anyone}.items() if k not in cells})
    if "year" in cells and spec.time is not None:
        rows["period"] = np.maximum(spec.time.period(cells["year"] + 0.5), 1)
    if "duration" in cells and bands.ends_of(spec):
        rows["band"] = bands.band_of(spec, cells["duration"], True)
    elif "duration" in cells:
        rows["duration"] = design.steps("duration").at(cells["duration"])
    rows, scenario = held(design, rows), Scenario(factor="last")
    draws = thinned(posterior.arrays())
    draws = continued(draws, int(rows["period"].max()), np.random.default_rng(0), scenario)
    rates = np.minimum(mean_rates(draws, design, rows), CERTAIN)
    if s in tables_of(spec):
        rates[np.isnan(rates_at(spec, s, variables_of(spec, rows)))] = np.nan
    return np.where(cannot_end(spec, s, rows), 0.0, rates)


def from_standard(spec: Spec) -> MultiStatePosterior:
    """A model's standards as they stand, as a posterior of one draw."""
    if lacking := [name for name in spec.transitions if name not in spec.standard]:
        raise InputError(
            f"The model's [standard] has no table for {listing(lacking)}. Give every transition "
            "one, or make a fit of the model with `fit`."
        )
    kept = ("name", "title", "states", "transitions", "groups", "exits", "standard", "time")
    keys = {key: value for key, value in to_tables(spec).items() if key in kept}
    keys |= {"variant": "static", "data": spec.data.model_dump(), "columns": spec.columns}
    keys["data"]["elimination_days"] = spec.data.elimination_days or implied_elimination(spec)
    if "policy_year" in spec.clocks:
        keys["clocks"] = {"policy_year": spec.clocks["policy_year"]}
    by_duration = any("duration" in table.clocks for table in tables_of(spec).values())
    if spec.duration is not None and (by_duration or spec.data.elimination_days):
        keys["duration"] = {"states": spec.duration.states}
    spec = validated(Spec, keys | {"standard": without_lone_sex(spec.standard)})
    if set(SEX_COLUMNS) & set(spec.covariates):  # a table has both, so each keeps its own
        spec = validated(Spec, keys)
    rows = _spanning(spec)
    design = DesignMatrix.learn(spec, rows)
    values = {"intercept": np.zeros(len(spec.transitions)), "effect": np.ones(design.used.sum())}
    record = Record(
        published="the standard tables, with no fit",
        remarks=("These are the standard tables as they stand, so results show no spread.",),
    )
    periods = int(rows["period"].min()), int(rows["period"].max())
    draw = {name: one[None, None] for name, one in values.items()}
    return MultiStatePosterior.of(design, draw, record, periods=periods)


def _spanning(spec: Spec) -> pd.DataFrame:
    """A few rows that hold every level and both ends of every clock, to stand for data."""
    found: dict[str, list[Any]] = {"period": []}
    for table in tables_of(spec).values():
        for name, values in table.axes.items():
            found.setdefault(name if name in CLOCKS else "age", []).extend(values[[0, -1]])
        for name in table.others:
            found.setdefault(name, []).extend(table.levels(name))
    if "duration" in spec.variables:
        found.setdefault("duration", []).append(1.0)
    years = found.pop("year", [])
    found["period"] = spec.time.period(years).clip(1).tolist() if years and spec.time else [1]
    size = max(map(len, found.values()))
    rows = pd.DataFrame({name: np.resize(values, size) for name, values in found.items()})
    for name in spec.covariates:
        is_flag = rows[name].isin(["0", "1"]).all()
        rows[name] = rows[name].astype(float if is_flag else "category")
    return rows
