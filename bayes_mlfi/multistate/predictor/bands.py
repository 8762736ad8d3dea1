"""Time in a state as a clock of the predictor: a row's ``band``, and the columns that it gives.

Band 0 is the first, and has no column. A stay that began at an unknown time is in band ``~b``,
which is ``-1 - b``, while the part that was seen is in band b. These have effects of their own, so
that such stays say nothing of the known bands. Once the seen part reaches the last band, so has the
stay.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.spec import Spec

TERM = "duration"


def ends_of(spec: Spec) -> tuple[float, ...]:
    """The years at which each band but the last ends. A model without bands has none."""
    return spec.duration.bands if spec.duration else ()


def first_band(spec: Spec) -> dict[str, int]:
    """The column that puts rows at the start of a stay.

    A model without bands gets none, since there ``band`` may be one of the user's covariates.
    """
    return {"band": 0} if ends_of(spec) else {}


def banded_states(spec: Spec) -> np.ndarray:
    """Whether the rates out of each state have bands: (state,)."""
    return spec.members(spec.duration.states if spec.duration and spec.duration.bands else ())


def band_of(spec: Spec, years: Any, known: Any) -> np.ndarray:
    """The band of each duration. If it is not `known`, `years` is the part that was seen."""
    assert spec.duration is not None
    band = spec.duration.band_of(years)
    return np.where(known | (band == len(spec.duration.bands)), band, ~band)


def band_names(spec: Spec) -> dict[int, str]:
    """Each band's name, such as ``0.25 to 1``: the known ones in order, and then the others."""
    if not (ends := ends_of(spec)):
        return {}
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
    banded = banded_states(spec)[spec.ends[0][cells["transition"]]]
    words = pd.Categorical(cells["band"].map(names).where(banded, "any"), ["any", *names.values()])
    return cells.assign(band=words.remove_unused_categories()).rename(columns={"band": TERM})


def unknown_in(spec: Spec, cells: pd.DataFrame) -> dict[str, int]:
    """For each state that has cells of unknown duration, how many such bands they reach."""
    if not ends_of(spec) or not {"band", "transition"} <= set(cells):
        return {}
    lowest = cells["band"].groupby(spec.ends[0][cells["transition"]]).min()
    return {spec.states[state]: -int(band) for state, band in lowest.items() if band < 0}


def band_columns(spec: Spec, unknown: Mapping[str, int]) -> dict[str, tuple[int, np.ndarray]]:
    """For each column's name, its band and whether each transition has it."""
    banded = banded_states(spec)[spec.ends[0]]
    reach = np.array([unknown.get(state, 0) for state in spec.states])[spec.ends[0]]
    return {
        f"{TERM} {name}": (band, banded if band > 0 else reach >= -band)
        for band, name in band_names(spec).items()
        if band and band >= -reach.max()
    }
