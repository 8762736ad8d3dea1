"""The study's window, from ``[data] since`` to ``until``, cut so as not to depend on who died."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.row_kinds import HISTORY, VISIT, mask_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import first_state

LEFT_OUT = "Rows past the end of follow-up, which are set aside or cut short there: {}."
TOO_EARLY = "Rows before the start of follow-up, which are set aside or begin there: {}."
SET_ASIDE = "set aside "  # how the name of each tally of unused person-years starts
LIVED_ON = "People taken to be alive at `until`, as alive_at_end says: {}."


@dataclass(frozen=True)
class Rows:
    """Visits in order of person and time, before their covariates are read."""

    position: np.ndarray  # in the sheet
    person: np.ndarray
    time: np.ndarray
    states: np.ndarray
    age: np.ndarray | None
    kind: np.ndarray | None  # as in `row_kinds`

    def take(self, chosen: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows(*(None if one is None else one[chosen] for one in vars(self).values()))  # type: ignore[arg-type]

    def moved(self, chosen: np.ndarray, time: float, states: np.ndarray | int) -> "Rows":
        """The rows, with the `chosen` put at another time and in other states, as plain visits."""
        times, kind = np.where(chosen, time, self.time), self.kind
        return replace(
            self,
            time=times,
            states=np.where(chosen, states, self.states),
            age=None if self.age is None else self.age + (times - self.time),
            kind=None if kind is None else np.where(chosen & (kind != HISTORY), VISIT, kind),
        )


def check_some_left(earliest: float, latest: float, spec: Spec, source: str) -> None:
    """Refuse a window that the data lie wholly outside."""
    since, until = spec.data.since, spec.data.until
    if until is not None and until <= earliest:
        problem = f"end at {until:g}, and the data start at {earliest:g}. Give `until`"
    elif since is not None and since >= latest and not spec.data.alive_at_end:
        problem = f"start at {since:g}, and the data end at {latest:g}. Give `since`"
    else:
        return
    raise InputError(
        f"{source}: follow-up is to {problem} in years, as a calendar year if the times are dates."
    )


def tally_set_aside(why: str, years: float, findings: Findings) -> None:
    """Record person-years that the data hold and the fit does not use, for the account."""
    if years > TOLERANCE:
        findings.tally(SET_ASIDE + why, pd.Series([years]))


def visits_until(rows: Rows, spec: Spec, findings: Findings) -> Rows:
    """The rows up to ``until``, with those who were followed past it cut short there.

    Cutting at a date would keep the deaths since the last visit before it, and lose the survivors'
    time. So the time after a visit counts only if the next visit was due by the end, unless every
    survivor is known to have reached the end.
    """
    until = spec.data.until
    assert until is not None
    time, states, living = rows.time, rows.states, mask_of(spec.members(spec.living))
    follows = np.r_[False, np.diff(rows.person) == 0]
    before, gap, dead = np.roll(states, 1), time - np.roll(time, 1), states & living == 0
    start, due = time - gap, 0.0
    at_visits = not spec.scheme.dates_changes and not spec.data.alive_at_end
    if at_visits and (before_end := follows & ~dead & (time <= until)).any():
        # Gaps that began long before the end, so that the long ones are not missed.
        early = follows & ~dead & (start <= np.median(start[before_end]))
        due = float(np.floor(np.quantile(gap[early], 0.75) * 12 + 0.01) / 12)
    late = time > until + TOLERANCE
    kept = ~follows | ((start + due <= until + TOLERANCE) & ~(late & (start >= until)))
    cut = kept & follows & late
    findings.note(LEFT_OUT, (cut | ~kept).sum())
    lost = gap[~kept].sum() + (time[cut] - until).sum()
    tally_set_aside(f"after {until:g}" if not due else f"near or after {until:g}", lost, findings)
    if spec.scheme.sums_over_paths:
        undated = ~spec.timed[first_state(states)]
        if rows.kind is not None:
            undated = np.where(rows.kind > 0, rows.kind == VISIT, undated)
        then = np.where(dead & undated, states | living, living)
        if rows.kind is not None:
            then = np.where(rows.kind == HISTORY, before, then)
    else:
        changed = spec.scheme.imputes_halfway & ~dead & (time - gap / 2 < until)
        then = np.where(changed, states, before)
    return rows.moved(cut, until, then).take(kept)


def alive_at_end(rows: Rows, spec: Spec, findings: Findings) -> Rows:
    """The rows, with one more at ``until`` for everyone whose last finds them alive before it.

    Where every change is dated they are still in their last state, and otherwise in an unknown one.
    """
    until, living = spec.data.until, mask_of(spec.members(spec.living))
    assert until is not None
    if spec.scheme.imputes_halfway and len(spec.living) > 1:
        raise InputError(
            "With alive_at_end, a survivor's last state is unknown, which the midpoint likelihood "
            "cannot use. Set the likelihood to 'panel'."
        )
    last = np.r_[np.diff(rows.person) != 0, True]
    short = last & (rows.states & living != 0) & (rows.time < until - TOLERANCE)
    findings.note(LIVED_ON, short.sum())
    source = np.repeat(np.arange(len(short)), 1 + short)
    rows, added = rows.take(source), np.r_[False, np.diff(source) == 0]
    if rows.kind is not None:
        rows = replace(rows, kind=np.where(added, VISIT, rows.kind))
    return rows.moved(added, until, rows.states if spec.scheme.dates_changes else living)
