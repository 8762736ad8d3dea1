"""Whether the standards have the cells that some data, or a projection, need."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.predictor.design_matrix import variables_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import cannot_end
from bayes_mlfi.multistate.standard.term import duration_steps, rates_at, tables_of
from bayes_mlfi.populations.xtbml import CERTAIN
from bayes_mlfi.projection.chain import Profile
from bayes_mlfi.tables.sheet import label


def check_cells(spec: Spec, cells: pd.DataFrame, multiplied: bool = True) -> None:
    """Refuse a standard that lacks a cell of the data, or if `multiplied`, could never come near it."""
    _check_elimination(spec, cells)
    for s, table in tables_of(spec).items():
        own, name = cells[cells["transition"] == s], spec.transitions[s]
        if "duration" in table.clocks:  # an unknown one has an effect of its own
            own = own[(own["duration"] >= 0) & ~cannot_end(spec, s, own)]
        if own.empty:
            continue
        values = variables_of(spec, own)
        why = f"where the data have people at risk of {name}. Add those rates."
        rates, events = rates_at(spec, s, values, why), own["events"].to_numpy()
        for bad, problem in (
            (rates >= CERTAIN, "certain, and the data have time at risk"),
            ((rates == 0) & (events > 0) & multiplied, "impossible, and the data have events"),
        ):
            if bad.any():
                used = [one for one in values if one.casefold() in (*table.clocks, *table.others)]
                first = values[used].iloc[np.argmax(bad)]
                place = ", ".join(f"{one} = {label(value)}" for one, value in first.items())
                raise InputError(
                    f"{table.source} makes {name} {problem}, at {place}. No multiplier can change "
                    "that, so give the table a rate there."
                )


def check_paths(spec: Spec, cells: pd.DataFrame) -> None:
    """Refuse a standard that lacks a cell which a panel's people could pass through unseen."""
    for s in tables_of(spec):
        leads_there = spec.reach[spec.ends[0], spec.ends[0][s]]
        if len(rows := cells[leads_there[cells["transition"]]]):
            why = f"where people could be at risk of {spec.transitions[s]} between visits."
            rates_at(spec, s, variables_of(spec, rows), f"{why} Add those rates.")


def _check_elimination(spec: Spec, cells: pd.DataFrame) -> None:
    if not spec.data.elimination_days:
        return
    for s, own in cells.groupby("transition"):
        if events := own["events"][cannot_end(spec, s, own)].sum():
            raise InputError(
                f"The data have {events:,.0f} of {spec.transitions[s]} within the elimination period, "
                "so short claims are on file. Remove elimination_days, or shorten it."
            )


def check_reached(
    spec: Spec, rows: pd.DataFrame, profiles: Sequence[Profile], replaced: Collection[int] = ()
) -> list[str]:
    """Refuse a standard that lacks a row of a projection, and warn where its last year is held."""
    cautions = []
    for s, table in tables_of(spec).items():
        if s in replaced:
            continue
        values = variables_of(spec, rows)
        if "duration" in table.clocks:
            values = _with_durations(spec, s, values, profiles)
        why = (
            f"which {spec.transitions[s]} passes through. Add those rates, or change the start or "
            "max_age (--max-age)."
        )
        rates_at(spec, s, values, why)
        if table.years is not None and values["year"].max() >= table.years[-1] + 1:
            cautions.append(
                f"{table.source} ends in {table.years[-1]:g}, so that year's rates are held."
            )
    return list(dict.fromkeys(cautions))


def _with_durations(
    spec: Spec, s: int, values: pd.DataFrame, profiles: Sequence[Profile]
) -> pd.DataFrame:
    """The rows at each duration that a stay can have reached by then."""
    table = tables_of(spec)[s]
    names = [one for one in values if one.casefold() in (*table.clocks, *table.others)]
    durations = pd.DataFrame({"duration": np.union1d(0, duration_steps(spec))})
    values = values[names].assign(duration=0).drop_duplicates().drop(columns="duration")
    values = values.merge(durations, how="cross")
    reached = ~cannot_end(spec, s, values)
    if "age" in values:
        first_onset = np.floor(min(one.age - (one.duration or 0) for one in profiles))
        reached &= values["age"] - np.floor(values["duration"]) >= first_onset
    return values[reached]
