"""Ending follow-up at ``[data] until``, in a way that does not depend on who died."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import first_state, is_open

LEFT_OUT = "Rows past the end of follow-up, which are set aside or cut short there: {}."


def check_some_left(earliest: float, spec: Spec, source: str) -> None:
    """Refuse an end that comes before the data."""
    if spec.data.until is not None and spec.data.until <= earliest:
        raise InputError(
            f"{source}: follow-up is to end at {spec.data.until:g}, and the data start at "
            f"{earliest:g}. Give `until` in years, as a calendar year if the times are dates."
        )


def visits_until(
    person: np.ndarray, time: np.ndarray, states: np.ndarray, spec: Spec, findings: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the sorted rows are kept, and every row's time and state once it is cut short.

    Cutting at a date would keep the deaths since the last visit before it, and lose the survivors'
    time. So the time after a visit counts only if the next visit was due by the end.
    """
    until = spec.data.until
    assert until is not None
    follows = np.r_[False, person[1:] == person[:-1]]
    before, gap = np.roll(states, 1), time - np.roll(time, 1)
    dead = spec.members(spec.absorbing)[first_state(states)] & ~is_open(states)
    due = 0.0
    if not spec.scheme.dates_changes and (before_end := follows & ~dead & (time <= until)).any():
        # Gaps that began long before the end, so that the long ones are not missed.
        start = time - gap
        early = follows & ~dead & (start <= np.median(start[before_end]))
        due = float(np.floor(np.quantile(gap[early], 0.75) * 12 + 0.01) / 12)
    kept = ~follows | (time - gap + due <= until + TOLERANCE)
    cut = kept & follows & (time > until + TOLERANCE)
    findings.note(LEFT_OUT, (cut | ~kept).sum())
    if spec.scheme.sums_over_paths:
        unseen = sum(1 << spec.index(state) for state in spec.living)
        then = np.where(dead & ~spec.timed[first_state(states)], states | unseen, unseen)
    else:
        changed = spec.scheme.imputes_halfway & ~dead & (time - gap / 2 < until)
        then = np.where(changed, states, before)
    return kept, np.where(cut, until, time), np.where(cut, then, states)
