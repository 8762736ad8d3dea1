"""How the data were observed: whether events are dated as the model assumes, and all reported.

Each reading leaves tallies, which add up across partitions, and the checks are made on their sum.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.data.doubts import Cure, Doubt, as_written
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.reporting_gaps import (
    DECISIVE,
    ENOUGH,
    LAST_ALIVE,
    MONTHS,
    Tallies,
    evidence,
    gaps_in_reporting,
)
from bayes_mlfi.multistate.data.row_kinds import VISIT
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.data.times import are_calendar
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import PER_YEAR, first_state, is_open

_LONGEST = 1000  # years that the times may span, to be tallied by month


def tally_visits(visits: Visits, spec: Spec, findings: Findings) -> Counter[int]:
    """Tally the gaps that end in a routine visit or in a timed entry, and the deaths by month.

    Gives all the gaps, by their length in days.
    """
    start, stop = visits.at_ends(visits.time)
    before, after = visits.at_ends(visits.with_causes_shared(spec))
    target = np.where(is_open(after), -1, first_state(after))
    timed = before != after if spec.scheme.dates_changes else visits.timed_entries(spec)
    dead = (target >= 0) & spec.members(spec.absorbing)[target]
    days = np.rint((stop - start) * PER_YEAR["days"]).astype(np.int64)
    gaps = Counter(_counts(days).to_dict())
    findings.tally("routine gaps", _counts(days.compress(~timed & ~dead)))
    dated, entered = days.compress(timed), target.compress(timed)
    for state in np.flatnonzero(np.bincount(entered)):
        findings.tally(f"gaps before {state}", _counts(dated[entered == state]))
    if not spec.scheme.dates_changes:
        found = ~timed & (target >= 0) & ~is_open(before)
        pairs = first_state(before[found]).astype(int) * len(spec.states) + target[found]
        for pair in np.flatnonzero(np.bincount(pairs)):
            name = "gaps from {} to {}".format(*divmod(pair, len(spec.states)))
            findings.tally(name, _counts(days[found][pairs == pair]))
    _tally_deaths(visits.person[visits.opens], start, stop, np.where(dead, target, -1), findings)
    if "at risk" in findings.tallies:
        _tally_waves(visits, spec, findings)
    _check_deaths_by_year(stop[dead & timed], start, findings)
    return gaps


def _check_deaths_by_year(deaths: np.ndarray, start: np.ndarray, findings: Findings) -> None:
    if (
        min(len(deaths), len(start)) >= ENOUGH
        and (deaths % 1 == 0).mean() > 0.9
        and (start % 1 == 0).mean() < 0.2
    ):
        findings.alarm(
            "Deaths dated at the very start of a year, though visits are not: {}. If only the year is "
            "known, that is half a year too early. Date each in the middle of its year, or of the part "
            "of it after the person's last visit.",
            (deaths % 1 == 0).sum(),
        )


def _tally_waves(visits: Visits, spec: Spec, findings: Findings) -> None:
    """Tally the living states that visits found, by month, and the weights by year."""
    # Where time is age, people enter at all times, and a state can truly grow rare.
    entries = visits.time[np.r_[True, np.diff(visits.person) != 0]]
    has_waves = are_calendar(entries) or np.median(entries) < entries.min() + 1
    if has_waves and not spec.scheme.dates_changes:
        month, states = np.floor(visits.time * MONTHS).astype(np.int64), visits.states
        if visits.kind is not None:  # a row that is there because of a change samples nobody
            states = states * (visits.kind <= VISIT)
        for state in np.flatnonzero(spec.members(spec.living) & ~spec.timed):
            if len(found := np.flatnonzero(states == 1 << state)):
                findings.tally(f"seen in {state}", _counts(month[found]))
    if visits.weight is not None:
        rows = visits.opens[visits.weight[visits.opens] > 0]
        by_year = pd.Series(visits.weight[rows]).groupby(np.floor(visits.time[rows]).astype(int))
        findings.tally("weights", by_year.sum())
        findings.tally("weighted rows", by_year.size())


def tally_stays(stays: Stays, spec: Spec, findings: Findings) -> None:
    """Tally the deaths by month, of spells in order of person and time."""
    target = spec.ends[1][stays.transition]
    dead = (stays.transition >= 0) & spec.members(spec.absorbing)[target]
    _tally_deaths(stays.person, stays.start, stays.stop, np.where(dead, target, -1), findings)
    _check_deaths_by_year(stays.stop[dead], stays.stop[~dead], findings)


def tally_counts(cells: pd.DataFrame, spec: Spec, findings: Findings) -> None:
    """Tally the deaths by year, where the counts have years."""
    if "year" not in cells or cells.empty or np.ptp(cells["year"]) > _LONGEST:
        return
    target = spec.ends[1][cells["transition"]]
    for state in np.flatnonzero(spec.members(spec.absorbing)):
        deaths = cells[target == state]
        totals = deaths.groupby(np.rint(deaths["year"] * MONTHS).astype(int))[
            ["events", "exposure"]
        ].sum()
        findings.tally(f"deaths in {state}", totals["events"])
        findings.tally(f"at risk of {state}", totals["exposure"])


def _tally_deaths(
    person: np.ndarray, start: np.ndarray, stop: np.ndarray, death: np.ndarray, findings: Findings
) -> None:
    if not len(start) or stop.max() - start.min() > _LONGEST or abs(start[0]) > 1e9:
        return
    first = int(np.floor(start.min() * MONTHS))
    begins, ends = start * MONTHS - first, stop * MONTHS - first
    opened, closed = begins.astype(np.int64), ends.astype(np.int64)
    size = closed.max() + 1
    months = np.cumsum(np.bincount(opened, minlength=size) - np.bincount(closed))
    begins -= opened
    ends -= closed
    months = months + np.bincount(closed, ends) - np.bincount(opened, begins, size)
    findings.tally("at risk", pd.Series(np.maximum(months, 0) / MONTHS, first + np.arange(size)))
    last = np.r_[person[1:] != person[:-1], True]
    findings.tally(LAST_ALIVE, _counts(first + closed[last & (death < 0)]))
    month, death = first + closed[death >= 0], death[death >= 0]
    for state in np.flatnonzero(np.bincount(death)):
        findings.tally(f"deaths in {state}", _counts(month[death == state]))


def _counts(values: np.ndarray) -> pd.Series:
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    if high - low > _LONGEST * PER_YEAR["days"]:  # a table of them would be vast
        return pd.Series(values).value_counts().sort_index()
    counts = np.bincount(values - low)
    return pd.Series(counts[counts > 0], low + np.flatnonzero(counts))


def misread(spec: Spec, findings: Findings, people: int) -> list[str]:
    """A warning for each way in which the tallies belie the model."""
    return [
        *_dated_at_visits(spec, findings.tallies, people),
        *gaps_in_reporting(spec, findings.tallies),
        *_dated_between_visits(spec, findings.tallies),
    ]


class _Earliness(NamedTuple):
    """How often an event comes early in a gap between visits, by the way in which it is dated."""

    typical: float  # days between two visits
    early: float  # days, up to which a gap is short
    long: float  # days, past which a gap is not counted
    if_at_visits: float
    if_exact: float

    @classmethod
    def of(cls, routine: pd.Series) -> "_Earliness | None":
        """From the gaps that end in no event. None if they are too irregular to tell anything."""
        days, share = routine.index.to_numpy(), routine.to_numpy() / routine.sum()
        typical, long = days[np.searchsorted(share.cumsum(), [0.5, 0.9])]
        early = 0.6 * typical
        if_at_visits = share[days <= early].sum() / share[days <= long].sum()
        if_exact = share @ np.minimum(days, early) / (share @ np.minimum(days, long))
        if not 4 <= typical <= 10 * PER_YEAR["days"] or if_exact - if_at_visits < 0.2:
            return None
        return cls(typical, early, long, if_at_visits, if_exact)

    def counted(self, gaps: pd.Series) -> tuple[float, float]:
        """How many of some events' gaps are counted, and how many of those are short."""
        return gaps[gaps.index <= self.long].sum(), gaps[gaps.index <= self.early].sum()


def _dated_between_visits(spec: Spec, tallies: Tallies) -> Iterator[str]:
    """A warning if entries that are taken as found at a visit seem to have their own dates."""
    found = []
    for source, target in zip(*np.nonzero(spec.reach & ~spec.timed), strict=True):
        routine = tallies.get(f"gaps from {source} to {source}", pd.Series()).drop(
            0, errors="ignore"
        )
        if source == target or routine.sum() < ENOUGH or not (usual := _Earliness.of(routine)):
            continue
        count, seen = usual.counted(tallies.get(f"gaps from {source} to {target}", pd.Series()))
        many = seen > count * (usual.if_exact - (usual.if_exact - usual.if_at_visits) / 3)
        if many and evidence(seen, count * max(usual.if_at_visits, 0.05)) > DECISIVE:
            found.append(spec.states[target])
    if found:
        timed = [s for s, flag in zip(spec.states, spec.timed, strict=True) if flag or s in found]
        yield Doubt(
            f"Entries to {listing(dict.fromkeys(found))} are taken as found at a visit, but they fall "
            "between the visits, as events with their own dates do. Taking them to have happened "
            "earlier biases the rates. If every entry is dated, set "
            f"{as_written(exact_states=timed)} in the model. If only some are, mark those rows in "
            "an 'obstype' column.",
            Cure.of_keys(exact_states=timed),
        )


def _dated_at_visits(spec: Spec, tallies: Tallies, people: int) -> Iterator[str]:
    """A warning if events that are taken as exactly timed seem to be dated at visits.

    An event with its own date falls anywhere between two visits, so it often comes early.
    """
    routine = tallies.get("routine gaps", pd.Series()).drop(0, errors="ignore")
    exact = spec.scheme.dates_changes  # its rows need not be visits, unless people have several
    if routine.sum() < max(ENOUGH, people + 1 if exact else 0):
        return
    if (usual := _Earliness.of(routine)) is None:
        return
    typical, _, _, if_at_visits, if_exact = usual
    found = []
    for at, state in enumerate(spec.states):
        count, seen = usual.counted(tallies.get(f"gaps before {at}", pd.Series()))
        matters = typical > PER_YEAR["days"] / 5 or count > routine.sum() / 20
        few = seen < count * (if_at_visits + (if_exact - if_at_visits) / 4)
        if matters and few and evidence(seen, count * if_exact) > DECISIVE / 2:
            found.append(state)
    if not found:
        return
    timed = [state for state, flag in zip(spec.states, spec.timed, strict=True) if flag]
    left = [state for state in timed if state not in found]
    keys: dict[str, Any] = {"likelihood": "panel"} if exact else {}
    if left != timed:
        keys["exact_states"] = left
    yield Doubt(
        f"Entries to {listing(found)} are taken as exactly timed, but they fall when a visit is due, "
        f"about {typical / PER_YEAR['days']:.2f} years after the one before, and seldom in between. "
        "They seem to be dated when they were found, which is too late and biases the rates. Set "
        f"{as_written(**keys)} in the model.",
        Cure.of_keys(**keys),
    )
