"""Checking many people's covariates at once, and finding their rows of the design matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.predictor.bands import first_band
from bayes_mlfi.multistate.predictor.columns import Columns
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix


def checked_rows(
    design: DesignMatrix, rows: pd.DataFrame, given: Mapping[str, Any]
) -> pd.DataFrame:
    """Every covariate as numbers and known levels: from the `rows`, and else as `given` for all."""
    one = design.checked({**given, **{name: rows[name].iloc[0] for name in rows}})
    table = pd.DataFrame(one, index=pd.RangeIndex(len(rows)))
    for name in rows:
        values = rows[name].to_numpy()
        if "levels" in design.seen[name] or values.dtype.kind not in "iuf":
            codes, found = pd.factorize(values)
            values = np.array([design.checked(one | {name: v})[name] for v in found])[codes]
        table[name] = values
    return table


def clocks_of(design: DesignMatrix) -> dict[str, float]:
    """The clocks at their start: the first steps that the formulas know, and a stay's first band."""
    seen, time = design.seen, design.spec.time
    period = int(seen["period"]["low"]) if "period" in seen else 1
    if "year" in seen and time is not None:
        period = int(time.period(seen["year"]["low"]))
    own = {name: seen[name]["low"] for name in design.spec.clocks if name in seen}
    return {"period": period, **own, **first_band(design.spec)}


def columns_at(design: DesignMatrix, rows: pd.DataFrame, age: float | None = None) -> Columns:
    """The design matrix at `clocks_of`, and at `age` or else at the data's mean age."""
    clocks = clocks_of(design)
    if seen := design.seen.get("age"):
        clocks["age"] = round(
            np.clip(seen["mean"] if age is None else age, seen["low"], seen["high"])
        )
    return design.at(rows.assign(**clocks))
