"""Starting follow-up at ``[data] since``. What came before still dates each stay and clock."""

from dataclasses import replace

import numpy as np

from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.follow_up import TOO_EARLY, tally_set_aside
from bayes_mlfi.multistate.data.stays import Stays, split
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import is_open


def stays_since(stays: Stays, spec: Spec, findings: Findings) -> Stays:
    """The stays from ``since`` on. An event at that very time ends the window before, as at ``until``."""
    since = spec.data.since
    if since is None:
        return stays
    findings.note(TOO_EARLY, (stays.start < since - TOLERANCE).sum())
    stays, _ = split(stays, np.full((len(stays.start), 1), since))
    early = stays.start < since - TOLERANCE
    tally_set_aside(f"before {since:g}", (stays.stop - stays.start)[early].sum(), findings)
    return stays.take(~early)


def visits_since(visits: Visits, spec: Spec, findings: Findings) -> Visits:
    """The visits from ``since`` on.

    Where changes are dated, a person starts at that time. Otherwise their state then is unknown, so
    they start at the first visit that finds it, and a death before that visit does not count.
    """
    since = spec.data.since
    if since is None:
        return visits
    early = visits.time < since - TOLERANCE
    if spec.scheme.dates_changes:  # `stays_since` keeps the account
        early[visits.opens] &= visits.at_ends(visits.time)[1] <= since + TOLERANCE
        time = np.maximum(visits.time, since)
        age = None if visits.age is None else visits.age + (time - visits.time)
        return replace(visits, time=time, age=age).take(~early)
    known = np.flatnonzero(~early & ~is_open(visits.states))
    first = np.full(len(visits.ids), len(early))
    first[visits.person[known[::-1]]] = known[::-1]
    early = np.arange(len(early)) < first[visits.person]
    findings.note(TOO_EARLY, early.sum())
    lost = np.diff(visits.time)[visits.opens[early[visits.opens]]].sum()
    tally_set_aside(f"before a first visit from {since:g} on", lost, findings)
    return visits.take(~early)
