"""How each history ends, tallied so as to add up across partitions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.row_kinds import mask_of
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import first_state

# The tallies, with what each is indexed by.
ABSORBED = "absorbed"  # the mask of the state in which a history ends
SURVIVORS = "survivors"  # the first state
UNMOVED = "unmoved"  # the first state, which the person is never seen to leave
DUE_UNMOVED = "due to be unmoved"  # the first state: those expected at its crude rate of exit
LAST_EVENT = "last event"  # the time of the last that is dated, in hundredths of a year
CUT_SHORT = "cut short"  # the transition to a living state with which a history ends


@dataclass(frozen=True)
class _Steps:
    """Spans of time, in order of person and time, between two masks of states."""

    person: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    before: np.ndarray
    after: np.ndarray


def tally_ends_of_visits(visits: Visits, spec: Spec, findings: Findings) -> None:
    """Tally how the histories end, of everyone who has two visits."""
    times, states = visits.at_ends(visits.time), visits.at_ends(visits.states)
    _tally(_Steps(visits.person[visits.opens], *times, *states), spec, findings)


def tally_ends_of_stays(stays: Stays, spec: Spec, findings: Findings) -> None:
    """Tally how the histories end, of spells in order of person and time."""
    left_in = np.where(stays.transition >= 0, spec.ends[1][stays.transition], stays.state)
    before, after = (1 << state.astype(np.int64) for state in (stays.state, left_in))
    _tally(_Steps(stays.person, stays.start, stays.stop, before, after), spec, findings)


def _tally(steps: _Steps, spec: Spec, findings: Findings) -> None:
    if not len(steps.person):
        return
    firsts = np.flatnonzero(np.r_[True, np.diff(steps.person) != 0])
    lasts = np.r_[firsts[1:], len(steps.person)] - 1
    changed, source = steps.before & steps.after == 0, first_state(steps.before)
    final, origin, states = steps.after[lasts], source[firsts], len(spec.states)
    alive = final & mask_of(spec.members(spec.living)) != 0
    unmoved = ~np.logical_or.reduceat(changed, firsts)
    years = steps.stop - steps.start
    exposure = np.bincount(source, years, states)
    exits = np.bincount(source[changed], minlength=states) / np.maximum(exposure, 1e-9)
    stays_put = np.exp(-exits[origin] * np.add.reduceat(years, firsts))
    abrupt = lasts[alive & changed[lasts]]
    transition = spec.moves[source[abrupt], first_state(steps.after[abrupt])]

    findings.tally(ABSORBED, pd.Series(final[~alive]).value_counts().sort_index())
    findings.tally(CUT_SHORT, pd.Series(transition).value_counts().sort_index())
    dated = steps.stop[changed if spec.scheme.dates_changes else lasts[~alive]]
    if len(dated):
        findings.tally(LAST_EVENT, pd.Series(1, [np.ceil(100 * dated.max() - 1e-6)]))
    for name, people in ((SURVIVORS, alive), (UNMOVED, unmoved), (DUE_UNMOVED, alive * stays_put)):
        findings.tally(name, pd.Series(np.bincount(origin, people, states)))
