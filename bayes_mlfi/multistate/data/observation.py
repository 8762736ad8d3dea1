"""How the data were observed: whether events are dated as the model assumes, and all reported.

Each reading leaves tallies, which add up across partitions, and the checks are made on their sum.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.data.visits import Visits, is_timed_entry
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import PER_YEAR, first_state, is_open

_MONTHS = 12
_LONGEST = 1000  # years that the times may span, to be tallied by month
_ENOUGH = 20  # events, to see a pattern in
_DECISIVE = 14  # a log likelihood ratio that chance reaches about once in a million
_CALENDAR = 1500  # later times are calendar years


def tally_visits(visits: Visits, spec: Spec, findings: Findings) -> None:
    """The gaps that end in a routine visit or in a timed entry, and the deaths by month."""
    opens = visits.opens
    start, stop = visits.time[opens], visits.time[opens + 1]
    before, after = visits.states[opens], visits.states[opens + 1]
    target = np.where(is_open(after), -1, first_state(after))
    timed = before != after if spec.likelihood == "exact" else is_timed_entry(before, after, spec)
    dead = (target >= 0) & spec.members(spec.absorbing)[target]
    days = np.rint((stop - start) * PER_YEAR["days"]).astype(np.int64)
    findings.tally("routine gaps", _counts(days[~timed & ~dead]))
    days, entered = days[timed], target[timed]
    for state in np.flatnonzero(np.bincount(entered)):
        findings.tally(f"gaps before {state}", _counts(days[entered == state]))
    _tally_deaths(visits.person[opens], start, stop, np.where(dead, target, -1), findings)


def tally_stays(stays: Stays, spec: Spec, findings: Findings) -> None:
    """The deaths by month, of spells in order of person and time."""
    target = spec.ends[1][stays.transition]
    dead = (stays.transition >= 0) & spec.members(spec.absorbing)[target]
    _tally_deaths(stays.person, stays.start, stays.stop, np.where(dead, target, -1), findings)


def tally_counts(cells: pd.DataFrame, spec: Spec, findings: Findings) -> None:
    """The deaths by year, where the counts have years."""
    if "year" not in cells or cells.empty or np.ptp(cells["year"]) > _LONGEST:
        return
    target = spec.ends[1][cells["transition"]]
    for state in np.flatnonzero(spec.members(spec.absorbing)):
        own = cells[target == state]
        totals = own.groupby(np.rint(own["year"] * _MONTHS).astype(int))[
            ["events", "exposure"]
        ].sum()
        findings.tally(f"deaths in {state}", totals["events"])
        findings.tally(f"at risk of {state}", totals["exposure"])


def _tally_deaths(
    person: np.ndarray, start: np.ndarray, stop: np.ndarray, death: np.ndarray, findings: Findings
) -> None:
    if not len(start) or stop.max() - start.min() > _LONGEST or abs(start[0]) > 1e9:
        return
    first = int(np.floor(start.min() * _MONTHS))
    begins, ends = start * _MONTHS - first, stop * _MONTHS - first
    opened, closed = begins.astype(np.int64), ends.astype(np.int64)
    size = closed.max() + 1
    months = np.cumsum(np.bincount(opened, minlength=size) - np.bincount(closed))
    months = (
        months + np.bincount(closed, ends - closed) - np.bincount(opened, begins - opened, size)
    )
    findings.tally("at risk", pd.Series(np.maximum(months, 0) / _MONTHS, first + np.arange(size)))
    last = np.r_[person[1:] != person[:-1], True]
    findings.tally("last seen alive", _counts(first + closed[last & (death < 0)]))
    month, death = first + closed[death >= 0], death[death >= 0]
    for state in np.flatnonzero(np.bincount(death)):
        findings.tally(f"deaths in {state}", _counts(month[death == state]))


def _counts(values: np.ndarray) -> pd.Series:
    low = values.min() if len(values) else 0
    counts = np.bincount(values - low)
    return pd.Series(counts[counts > 0], low + np.flatnonzero(counts))


def misread(spec: Spec, findings: Findings, people: int) -> list[str]:
    """A warning for each way in which the tallies belie the model."""
    return [
        *_reporting_stops(spec, findings.tallies),
        *_deaths_outlast_survivors(spec, findings.tallies),
        *_dated_at_visits(spec, findings.tallies, people),
    ]


def _dated_at_visits(spec: Spec, tallies: dict[str, pd.Series], people: int) -> Iterator[str]:
    """An event with its own date falls anywhere between two visits, so it often comes early."""
    routine = tallies.get("routine gaps", pd.Series()).drop(0, errors="ignore")
    exact = spec.likelihood == "exact"  # its rows need not be visits, unless people have several
    if routine.sum() < max(_ENOUGH, people + 1 if exact else 0):
        return
    days, share = routine.index.to_numpy(), routine.to_numpy() / routine.sum()
    typical, long = days[np.searchsorted(share.cumsum(), [0.5, 0.9])]
    early = 0.6 * typical
    if_at_visits = share[days <= early].sum() / share[days <= long].sum()
    if_exact = share @ np.minimum(days, early) / (share @ np.minimum(days, long))
    if not 4 <= typical <= 10 * PER_YEAR["days"] or if_exact - if_at_visits < 0.2:
        return
    found = []
    for at, state in enumerate(spec.states):
        gaps = tallies.get(f"gaps before {at}", pd.Series())
        count, seen = gaps[gaps.index <= long].sum(), gaps[gaps.index <= early].sum()
        matters = typical > PER_YEAR["days"] / 5 or count > routine.sum() / 20
        few = seen < count * (if_at_visits + (if_exact - if_at_visits) / 4)
        if matters and few and _evidence(seen, count * if_exact) > _DECISIVE / 2:
            found.append(state)
    if not found:
        return
    timed = [state for state, flag in zip(spec.states, spec.timed, strict=True) if flag]
    left = [state for state in timed if state not in found]
    cures = ['likelihood = "panel"'] * exact + [f"exact_states = {left}".replace("'", '"')] * (
        left != timed
    )
    yield (
        f"Entries to {listing(found)} are taken as exactly timed, but they fall when a visit is due, "
        f"about {typical / PER_YEAR['days']:.2f} years after the one before, and seldom in between. "
        "They seem to be dated when they were found, which is too late and biases the rates. Set "
        f"{' and '.join(cures)} in the model."
    )


def _reporting_stops(spec: Spec, tallies: dict[str, pd.Series]) -> Iterator[str]:
    """Look for a month at which a steady rate of death falls at once to little or nothing."""
    for at in np.flatnonzero(spec.members(spec.absorbing)):
        deaths = tallies.get(f"deaths in {at}", pd.Series())
        years = tallies.get(f"at risk of {at}", tallies.get("at risk", pd.Series()))
        years = years[years > 1e-9]
        if deaths.sum() < _ENOUGH or len(years) < 3:
            continue
        # Totals before the start of each month, and at the end.
        exposure = np.r_[0, years.cumsum()]
        events = np.r_[0, deaths.cumsum()][np.searchsorted(deaths.index, [*years.index, np.inf])]
        before, risk = events[1:-1], exposure[1:-1]
        after, later = events[-1] - before, exposure[-1] - risk
        window = np.minimum(risk / 4, later)
        recent = (before - np.interp(risk * 0.75, exposure, events)) / (risk / 4)
        rate = np.minimum(recent, before / risk)
        abrupt = np.interp(risk + window, exposure, events) - before <= 0.3 * rate * window
        # In time since entry a rate can truly collapse, as after surgery.
        most = 0.25 * rate * later * (years.index[0] > _CALENDAR * _MONTHS)
        steady = (before >= _ENOUGH) & (recent >= before / risk / 2)
        steady[0] = False  # one month or year cannot show that
        fits = steady & abrupt & (after <= most) & (_evidence(after, rate * later) > _DECISIVE)
        if not fits.any():
            continue
        best = np.where(fits, _evidence(before, risk) + _evidence(after, later), -np.inf).argmax()
        when, count = _year(years.index[best + 1]), round(after[best])
        yield (
            f"Entries to {spec.states[at]} seem to stop being reported at {when}. After that there are "
            f"{f'{count:,}' if count else 'none'} in {later[best]:,.0f} person-years, where about "
            f"{rate[best] * later[best]:,.0f} would be usual, so the fitted rate and its trend are far "
            f"too low. {_end_at(when)}"
        )


def _deaths_outlast_survivors(spec: Spec, tallies: dict[str, pd.Series]) -> Iterator[str]:
    """A register of deaths that runs on after the last wave adds deaths, and no survivors."""
    alive = tallies.get("last seen alive", pd.Series())
    names = (f"deaths in {at}" for at in range(len(spec.states)))
    deaths = [tallies[name] for name in names if name in tallies]
    if alive.sum() < 2 * _ENOUGH or not deaths:
        return
    end = alive.index[-1]
    late = sum(some[some.index > end + 1].sum() for some in deaths)
    together = alive[alive.index > end - 3 * _MONTHS].sum() > 0.3 * alive.sum()
    if together and late >= max(_ENOUGH / 2, sum(some.sum() for some in deaths) / 20):
        when = _year(end + 1)
        yield (
            f"Nobody is last seen alive after {when}, but {late:,.0f} deaths are later than that. Those "
            "who lived on add no time at risk, so mortality is overstated. Give each survivor a last "
            f"row, alive, at the date to which deaths are known. Or else: {_end_at(when)}"
        )


def _evidence(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The log likelihood ratio of a Poisson count against its expected value."""
    return seen * np.log(np.maximum(seen, 1e-12) / np.maximum(expected, 1e-12)) + expected - seen


def _year(month: int) -> str:
    return f"{np.floor(month / _MONTHS * 100) / 100:.2f}".rstrip("0").rstrip(".")


def _end_at(when: str) -> str:
    return f"End follow-up there with --until {when}, or as until = {when} in the model's [data] table."
