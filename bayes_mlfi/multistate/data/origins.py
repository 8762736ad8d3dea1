"""When each person's clocks started, from the columns that ``[clocks]`` names.

A clock's *origin* is the time at which it read zero. It is the same on all of a person's rows, so it
survives any cutting of their stays, and the reading at a time is that time less the origin.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.spec.clocks import start_of
from bayes_mlfi.tables.sheet import OLDEST, Sheet

_ROUNDING = 0.11  # years, by which readings given to a decimal or to a month can seem to drift
_LEAP = 0.01  # years, by which an anniversary can move among decimal years


def read_readings(
    sheet: Sheet, spec: Spec, name: str, needed: np.ndarray | bool = True
) -> np.ndarray:
    """A clock's column, checked to lie between its start and the longest life."""
    sheet.require([name], "the model's [clocks] names")
    readings = sheet.numbers(name, needed)
    start = start_of(spec.clocks[name])
    cure = 'If it counts completed years, declare it as "years".' if start else "Correct it."
    sheet.refuse(readings < start, f"the clock {name!r} is below {start:g}, its start. {cure}")
    sheet.refuse(readings > OLDEST, f"the clock {name!r} is over {OLDEST}. Give it in years.")
    return readings


def read_origins(
    sheet: Sheet,
    spec: Spec,
    order: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    used: np.ndarray,
) -> np.ndarray | None:
    """The origins, (row of the sheet, clock), or None if the model has no ``[clocks]``.

    The arrays have one entry a row, in order of person and time. `order` is each row's position in
    the sheet, and `used` whether a rate can depend on it.
    """
    if not spec.clocks:
        return None
    origins = np.full((len(sheet), len(spec.clocks)), np.nan)
    for k, (name, kind) in enumerate(spec.clocks.items()):
        if kind == "entry":
            origins[order, k] = pd.Series(time).groupby(person).transform("first")
            continue
        readings = np.where(used, read_readings(sheet, spec, name, needed=False)[order], np.nan)
        origins[order, k] = _origins(sheet, name, order, person, time, readings)
        sheet.refuse(
            sheet.flags(order[used & np.isnan(origins[order, k])]),
            f"the clock {name!r} has no value. Give it on at least one of the person's rows.",
        )
    return origins


def _origins(
    sheet: Sheet,
    name: str,
    order: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    readings: np.ndarray,
) -> np.ndarray:
    """Each row's origin of one clock, which must keep step with time within each person.

    A whole number leaves a year open, and the origin is the latest that suits all the person's rows.
    """
    before = pd.Series(readings).groupby(person).cummax().to_numpy()
    sheet.refuse(
        sheet.flags(order[readings < before - TOLERANCE]),
        f"the clock {name!r} goes backwards. Correct it, or give each policy its own id. For a "
        "clock that restarts with each change of state, write `duration` in the formula.",
    )
    whole = not np.nan_to_num(readings % 1).any()
    implied = pd.Series(time - readings).groupby(person)
    drift = (implied.cummax() - implied.cummin()).to_numpy()
    sheet.refuse(
        sheet.flags(order[drift > (1 + _LEAP if whole else _ROUNDING)]),
        f"the clock {name!r} jumps or stalls: since the person's earlier rows it has not gained "
        "the years that have passed. Give its reading at each row's start, in years, or give it on "
        "the person's first row and leave the others empty.",
    )
    return implied.transform("min" if whole else "first").to_numpy()
