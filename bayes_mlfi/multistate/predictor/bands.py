"""Time in a state as a clock of the predictor: a row's ``band``, and the columns that it gives.

Band 0 is the first, and has no column. A stay that began at an unknown time is in band ``~b``,
which is ``-1 - b``, while the part that was seen is in band b. These have effects of their own, so
that such stays say nothing of the known bands. Once the seen part reaches the last band, so has the
stay.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.spec import Spec

TERM = "duration"


def ends_of(spec: Spec) -> tuple[float, ...]:
    """The years at which each band but the last ends. A model without bands has none."""
    return spec.duration.bands if spec.duration else ()


def banded_states(spec: Spec) -> np.ndarray:
    """(state,): whether the rates out of it have bands."""
    return spec.members(spec.duration.states if spec.duration and spec.duration.bands else ())


def band_names(spec: Spec) -> dict[int, str]:
    """``0.25 to 1`` and the like, for each band: the known ones in order, and then the others."""
    if not (ends := ends_of(spec)):
        return {}
    known = [f"{low:g} to {high:g}" for low, high in pairwise((0, *ends))] + [f"over {ends[-1]:g}"]
    unknown = ["unknown"] + [f"unknown, over {end:g}" for end in ends[:-1]]
    return dict(enumerate(known)) | {~band: name for band, name in enumerate(unknown)}


def states_of_unknown_duration(spec: Spec, cells: pd.DataFrame) -> list[str]:
    """The states in which some of these cells have an unknown duration."""
    if not ends_of(spec) or not {"band", "transition"} <= set(cells):
        return []
    sources = spec.ends[0][cells["transition"].to_numpy()[cells["band"].to_numpy() < 0]]
    return [spec.states[state] for state in np.unique(sources)]


def band_columns(spec: Spec, unknown: Sequence[str]) -> dict[str, tuple[int, np.ndarray]]:
    """For each column's name, its band and whether each transition has it."""
    known, unseen = banded_states(spec)[spec.ends[0]], spec.members(unknown)[spec.ends[0]]
    return {
        f"{TERM} {name}": (band, known if band > 0 else unseen)
        for band, name in band_names(spec).items()
        if band > 0 or (band < 0 and unknown)
    }
