"""A model's states as an insurer sees them, and the elimination period that hides short claims.

A claim that ended within the period is not on file, so its time stays as time spent active. Every
claim in the model therefore outlasts the period, and the rates that end one are zero until then.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError

if TYPE_CHECKING:
    from bayes_mlfi.multistate.spec import Spec

NEVER = -18  # the log of a rate that is as good as zero
_SLACK = 3 / 365  # years, by which a band can miss the period's end, as 0.25 does 91 days


def claim_states(spec: "Spec") -> np.ndarray:
    """Whether each state is on claim: the group ``disabled``, or else every living state but the first."""
    return spec.members(spec.groups.get("disabled", spec.living[1:])) & spec.members(spec.living)


def onsets(spec: "Spec") -> np.ndarray:
    """Whether each transition starts a claim."""
    source, target = (claim_states(spec)[end] for end in spec.ends)
    return ~source & target


def elimination_years(spec: "Spec") -> float:
    """The elimination period, rounded down so that a claim of just that many days outlasts it."""
    return math.floor((spec.data.elimination_days or 0) / 366 * 1e5) / 1e5


def elimination_term(spec: "Spec", transition: str) -> str | None:
    """The offset that stops a transition from ending a claim too soon. Bands need none."""
    if not spec.data.elimination_days or (spec.duration and spec.duration.bands):
        return None
    source, target = (claim_states(spec)[spec.index(end)] for end in transition.split(" -> "))
    return (
        f"offset(I({NEVER} * (duration < {elimination_years(spec)})))"
        if source and not target
        else None
    )


def cannot_end(spec: "Spec", s: int, rows: pd.DataFrame) -> np.ndarray:
    """Whether each row is within the elimination period, where that stops the transition."""
    if elimination_term(spec, spec.transitions[s]) is None:
        return np.zeros(len(rows), dtype=bool)
    return rows["duration"].between(0, elimination_years(spec), "left").to_numpy()


def at_risk(spec: "Spec", cells: pd.DataFrame) -> pd.DataFrame:
    """The cells, without those of the elimination period for a transition that it stops."""
    if not spec.data.elimination_days or "duration" not in cells:
        return cells
    stopped = np.zeros(len(cells), dtype=bool)
    for s, rows in cells.groupby("transition").indices.items():
        stopped[rows] = cannot_end(spec, s, cells.take(rows))
    return cells[~stopped].reset_index(drop=True)


def with_one_clock(keys: dict[str, Any]) -> dict[str, Any]:
    """A model's keys, with one clock for all the states of a claim if it has an elimination period."""
    data, groups = keys.get("data"), keys.get("groups")
    if not isinstance(data, dict) or not data.get("elimination_days") or keys.get("duration"):
        return keys
    members = groups.get("disabled") if isinstance(groups, dict) else None
    if not isinstance(members, list | tuple) or len(members) < 2:
        return keys
    return keys | {"duration": {"states": ["|".join(map(str, members))]}}


def check_elimination(spec: "Spec") -> None:
    """Refuse an elimination period that the model's clocks cannot follow."""
    if not (days := spec.data.elimination_days):
        return
    on_claim, years = claim_states(spec), elimination_years(spec)
    if not onsets(spec).any():
        raise InputError(
            "elimination_days is for claims, and no transition starts one. Name their states under "
            '[groups], as in disabled = ["Claim"].'
        )
    clocks = spec.stay_clock[on_claim]
    if clocks.min() < 0 or np.ptp(clocks):
        names = "|".join(np.array(spec.states)[on_claim])
        raise InputError(
            f'The elimination period runs from the start of a claim, so give states = ["{names}"] '
            "under [duration]."
        )
    ends = spec.duration.bands if spec.duration else ()
    if ends and not (np.abs(np.subtract(ends, years)) <= _SLACK).any():
        raise InputError(
            f"No claim on file ends within {days:g} days, so a band must end there. Add "
            f"{days / 365.25:.3f} to duration.bands."
        )
