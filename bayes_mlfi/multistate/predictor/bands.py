"""Time in a state as a clock of the predictor: a row's ``band``, and the columns that it gives.

Band 0 is the first, and has no column. A stay that began at an unknown time is in band ``~b``,
which is ``-1 - b``, while the part that was seen is in band b. These have effects of their own, so
that such stays say nothing of the known bands. Once the seen part reaches the last band, so has the
stay.

Where ``duration`` stands in a formula there are no bands, and a row has its ``duration`` in years,
or else `UNKNOWN` or `UNTIMED`. The formula sees one usual duration in all such rows, and those of
unknown duration have an effect of their own for the whole stay.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.spec import Spec

TERM = "duration"
UNKNOWN, UNTIMED = -1, -2  # the duration of a stay not seen to begin, and in a state with no clock


def ends_of(spec: Spec) -> tuple[float, ...]:
    """The years at which each band but the last ends. A model without bands has none."""
    return spec.duration.bands if spec.duration else ()


def first_band(spec: Spec) -> dict[str, int]:
    """The column that rows need, against which a projection finds the effect of duration.

    A model without bands gets none, since there ``band`` may be one of the user's covariates.
    """
    if TERM in spec.variables:
        return {TERM: UNTIMED}
    return {"band": 0} if ends_of(spec) else {}


def band_in(spec: Spec, rows: pd.DataFrame) -> pd.Series:
    """Each row's band. Under a term it is 0, or -1 if the duration is unknown."""
    return rows["band"] if ends_of(spec) else -(rows[TERM] == UNKNOWN).astype(int)


def banded_states(spec: Spec) -> np.ndarray:
    """Whether the time in each state is counted, for bands or for a term: (state,)."""
    return spec.stay_clock >= 0


def band_of(spec: Spec, years: Any, known: Any) -> np.ndarray:
    """The band of each duration. If it is not `known`, `years` is the part that was seen."""
    assert spec.duration is not None
    band = spec.duration.band_of(years)
    return np.where(known | (band == len(spec.duration.bands)), band, ~band)


def band_names(spec: Spec) -> dict[int, str]:
    """Each band's name, such as ``0.25 to 1``: the known ones in order, and then the others."""
    if not (ends := ends_of(spec)):
        return {UNKNOWN: "unknown"} if TERM in spec.variables else {}
    known = [f"{low:g} to {high:g}" for low, high in pairwise((0, *ends))] + [f"over {ends[-1]:g}"]
    unknown = ["unknown"] + [f"unknown, over {end:g}" for end in ends[:-1]]
    return dict(enumerate(known)) | {~band: name for band, name in enumerate(unknown)}


def unknown_columns(spec: Spec) -> list[str]:
    """The names of the columns for unknown durations.

    A state has them only if the data hold stays in it whose start was not seen.
    """
    return [f"{TERM} {name}" for band, name in band_names(spec).items() if band < 0]


def named(spec: Spec, cells: pd.DataFrame) -> pd.DataFrame:
    """Cells with a ``duration`` in words in place of their ``band``."""
    if not (names := band_names(spec)):
        return cells
    if not ends_of(spec):
        names = {years: f"{years:g}" for years in np.unique(cells[TERM])}
        names |= {UNTIMED: "any", UNKNOWN: "unknown"}
        words = pd.Categorical(cells[TERM].map(names), list(dict.fromkeys(names.values())))
        return cells.assign(**{TERM: words.remove_unused_categories()})
    banded = banded_states(spec)[spec.ends[0][cells["transition"]]]
    words = pd.Categorical(cells["band"].map(names).where(banded, "any"), ["any", *names.values()])
    return cells.assign(band=words.remove_unused_categories()).rename(columns={"band": TERM})


def unknown_in(spec: Spec, cells: pd.DataFrame) -> dict[str, int]:
    """For each state that has cells of unknown duration, how many such bands they reach."""
    if not spec.times_stays or not {*first_band(spec), "transition"} <= set(cells):
        return {}
    lowest = band_in(spec, cells).groupby(spec.ends[0][cells["transition"]]).min()
    return {spec.states[state]: -int(band) for state, band in lowest.items() if band < 0}


def usual_duration(spec: Spec, cells: pd.DataFrame) -> float:
    """The middle one of the cells' known durations. Each state with the term must have some."""
    known = cells[TERM] >= 0
    if "transition" in cells:
        seen = known.groupby(cells["transition"]).any()
        for transition in seen.index[~seen & spec.duration_terms[seen.index]]:
            state = spec.states[spec.ends[0][transition]]
            raise InputError(
                f"The formula of {spec.transitions[transition]} uses duration, and no stay in "
                f"{state} is seen to begin. Give the years so far in a 'duration' column; or if "
                f'each began at the person\'s first row, give states = ["{state}"] and '
                'first_stay = "new" under [duration]; or keep the term to other transitions, with '
                "[formulas]."
            )
    if not known.any():
        raise InputError("A formula uses duration, and nobody is seen in a state that it is for.")
    return float(np.quantile(cells[TERM][known].unique(), 0.5, method="lower"))


def band_columns(spec: Spec, unknown: Mapping[str, int]) -> dict[str, tuple[int, np.ndarray]]:
    """For each column's name, its band and whether each transition has it."""
    banded = banded_states(spec)[spec.ends[0]]
    reach = np.array([unknown.get(state, 0) for state in spec.states])[spec.ends[0]]
    if TERM in spec.variables:
        reach *= spec.duration_terms
    return {
        f"{TERM} {name}": (band, banded if band > 0 else reach >= -band)
        for band, name in band_names(spec).items()
        if band and band >= -reach.max()
    }
