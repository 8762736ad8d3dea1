"""The counts layout: a transition's events and person-years in a cell.

Every layout ends as such a table of *cells*: ``transition`` (by position), ``age`` and ``period``
where they are known, the covariates, ``events`` and ``exposure``.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.data.sheet import Sheet
from bayes_mlfi.limits import enforce
from bayes_mlfi.spec.mlfi import TOLERANCE, Spec, Time

COLUMNS = ("from", "to", "events", "exposure")


def read_counts(sheet: Sheet, spec: Spec) -> tuple[pd.DataFrame, list[str]]:
    """The cells as they were given, less the empty ones, and notes on what was done."""
    sheet.require(COLUMNS, "counts need")
    enforce("cells", len(sheet), "Add up the rows that share their covariates.")
    cells = {"transition": transitions_of(sheet, spec, sheet.states("to", spec))}
    if "age" in spec.variables:
        sheet.require(["age"], "the model's formula uses")
    if "age" in sheet and ("age" in spec.variables or sheet.frame["age"].dtype.kind in "iuf"):
        cells["age"] = sheet.ages()
    if spec.uses_calendar:
        sheet.require(["year"], "rates that move with calendar time need")
    if "year" in sheet and spec.time is not None:
        cells["year"] = sheet.years("year", None)
        if calendar := calendar_for(sheet, spec, cells["year"]):
            cells["period"] = calendar.period(cells["year"])

    events, exposure = sheet.amounts("events"), sheet.amounts("exposure")
    sheet.refuse(
        (events > 0) & (exposure == 0),
        "there are events but no exposure. Give the person-years at risk, or merge the cell with "
        "its neighbour.",
    )
    table = pd.DataFrame(cells).join(sheet.covariates(spec.covariates))
    table = table.assign(events=events, exposure=exposure)
    notes = []
    if empty := int((exposure == 0).sum()):
        sheet.refuse(np.full(len(sheet), empty == len(sheet)), "no row has any exposure.")
        notes.append(f"{empty:,} rows have no exposure and no events, so they add nothing.")
    if (events % 1).any():
        notes.append("Some events are not whole numbers. They are used as given.")
    return table[exposure > 0].reset_index(drop=True), notes


def transitions_of(sheet: Sheet, spec: Spec, target: np.ndarray) -> np.ndarray:
    """The transition that takes each row's ``from`` to `target`, or -1 where that is -1."""
    source = sheet.states("from", spec)
    transition = np.where(target >= 0, spec.moves[source, target], -1)
    bad = (transition < 0) & (target >= 0)
    if bad.any():
        i, j = source[bad][0], target[bad][0]
        sheet.refuse(
            (source == i) & (target == j),
            f"the model forbids {spec.states[i]} -> {spec.states[j]}. Add it to the model's "
            "transitions, or correct the data.",
        )
    return transition


def calendar_for(sheet: Sheet, spec: Spec, times: np.ndarray) -> Time | None:
    """The periods to cut these times into. A model that ignores time may go without."""
    if spec.time is None:
        return None
    early = times < spec.time.origin - TOLERANCE
    if not spec.uses_calendar and early.any():
        return None
    sheet.refuse(
        early,
        f"the time is before the model's origin, {spec.time.origin:g}; the earliest is "
        f"{times.min():g}. Give calendar years, set [time] origin earlier, or remove the rows.",
    )
    enforce(
        "periods",
        (times.max() - spec.time.origin) / spec.time.step,
        "Check that times are in years, and [time] origin and step.",
    )
    return spec.time
