"""Whether the standards have the cells that some data, or a projection, need."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.predictor.design_matrix import variables_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.term import rates_at, tables_of
from bayes_mlfi.populations.xtbml import CERTAIN
from bayes_mlfi.tables.sheet import label


def check_cells(spec: Spec, cells: pd.DataFrame, multiplied: bool = True) -> None:
    """Refuse a standard that lacks a cell of the data, or if `multiplied`, could never come near it."""
    for s, table in tables_of(spec).items():
        own, name = cells[cells["transition"] == s], spec.transitions[s]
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


def check_reached(spec: Spec, rows: pd.DataFrame, replaced: Collection[int] = ()) -> list[str]:
    """Refuse a standard that lacks a row of a projection, and warn where its last year is held."""
    cautions = []
    for s, table in tables_of(spec).items():
        if s in replaced:
            continue
        values = variables_of(spec, rows)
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
