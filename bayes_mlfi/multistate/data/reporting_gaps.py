"""Stretches of time in which deaths, or a state, go unrecorded.

The tallies are those of `observation`, by month.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.spec import Spec

type Tallies = dict[str, pd.Series]

MONTHS = 12
LAST_ALIVE = "last seen alive"  # the tally of survivors, by the month in which their history ends
ENOUGH = 20  # events, to see a pattern in
DECISIVE = 14  # a log likelihood ratio that chance reaches about once in a million
_EARLIEST_CALENDAR_MONTH = 1500 * MONTHS  # later times are calendar years
_RESCALED = 50  # the ratio of two waves' mean weights that no design gives


@dataclass(frozen=True)
class _SuddenFall:
    """A fall in a rate at the start of the bin at `position`, with the totals from there on."""

    position: int
    events: float
    exposure: float
    expected: float


def gaps_in_reporting(spec: Spec, tallies: Tallies) -> list[str]:
    """A warning for each gap or change in reporting that the tallies show."""
    return [
        *_deaths_unreported(spec, tallies),
        *_states_unrecorded(spec, tallies),
        *_weights_rescaled(tallies),
    ]


def evidence(seen: np.ndarray | float, expected: np.ndarray | float) -> np.ndarray:
    """The log likelihood ratio of a Poisson count against its expected value."""
    return seen * np.log(np.maximum(seen, 1e-12) / np.maximum(expected, 1e-12)) + expected - seen


def _sudden_fall(counts: np.ndarray, sizes: np.ndarray, most: float) -> _SuddenFall | None:
    """The likeliest change point at which a steady rate falls at once, or None if there is none.

    The rate is `counts` over `sizes`, by bin. It must fall to the share `most` of itself, or less.
    """
    if counts.sum() < ENOUGH or len(sizes) < 3:
        return None
    events, exposure = np.r_[0, counts.cumsum()], np.r_[0, sizes.cumsum()]
    before, risk = events[2:-1], exposure[2:-1]  # one bin cannot show that a rate is steady
    after, later = events[-1] - before, exposure[-1] - risk
    recent = (before - np.interp(risk * 0.75, exposure, events)) / (risk / 4)
    steady = (before >= ENOUGH) & (recent >= before / risk / 2)
    rate, window = np.minimum(recent, before / risk), np.minimum(risk / 4, later)
    abrupt = np.interp(risk + window, exposure, events) - before <= 0.3 * rate * window
    expected = rate * later
    fits = steady & abrupt & (after <= most * expected) & (evidence(after, expected) > DECISIVE)
    if not fits.any():
        return None
    best = np.where(fits, evidence(before, risk) + evidence(after, later), -np.inf).argmax()
    return _SuddenFall(int(best) + 2, after[best], later[best], expected[best])


def _in_bins(counts: pd.Series, bins: pd.Index) -> np.ndarray:
    """The counts added up in bins that start at the months in `bins`."""
    places = np.maximum(np.searchsorted(bins, counts.index, side="right") - 1, 0)
    return np.bincount(places, counts.to_numpy(dtype=float), minlength=len(bins))


def _deaths_unreported(spec: Spec, tallies: Tallies) -> Iterator[str]:
    """Warnings of deaths that stop being reported before follow-up ends, or start after it begins."""
    for at in np.flatnonzero(spec.members(spec.absorbing)):
        years = tallies.get(f"at risk of {at}", tallies.get("at risk"))
        if years is None or f"deaths in {at}" not in tallies or years.sum() <= 1e-9:
            continue
        years = years[years > 1e-9]
        deaths, sizes = _in_bins(tallies[f"deaths in {at}"], years.index), years.to_numpy()
        # In time since entry a rate can truly collapse, as after surgery, or be slow to begin.
        dated = years.index[0] > _EARLIEST_CALENDAR_MONTH
        if found := _sudden_fall(deaths, sizes, 0.25 if dated else 0):
            when = as_year(years.index[found.position])
            yield Doubt(
                f"Entries to {spec.states[at]} seem to stop being reported at {when}. After that "
                f"{_shortfall(found)} {advice_to_end_at(when)}",
                Cure.of_keys("data", until=float(when)),
            )
        if dated and (found := _sudden_fall(deaths[::-1], sizes[::-1], 0)):
            start = years.index[len(sizes) - 1 - found.position]
            # Deaths that are dated at a visit cannot start before the second.
            gaps = tallies.get("routine gaps", pd.Series())
            at_visits = len(gaps) and not spec.scheme.dates_changes
            usual = gaps.index[gaps.cumsum() >= gaps.sum() / 2][0] / 30 if at_visits else 0
            if start - years.index[0] > 1.25 * usual:
                yield Doubt(
                    f"Entries to {spec.states[at]} seem to be reported only from {as_year(start)}. "
                    f"Before that {_shortfall(found)} Start follow-up there with --since "
                    f"{as_year(start + 1)}, or as since = {as_year(start + 1)} in the model's [data] table.",
                    Cure.of_keys("data", since=float(as_year(start + 1))),
                )


def _shortfall(found: _SuddenFall) -> str:
    count = f"{found.events:,.0f}" if round(found.events) else "none"
    return (
        f"there are {count} in {found.exposure:,.0f} person-years, where about "
        f"{found.expected:,.0f} would be usual, which biases the rate and its trend."
    )


def _states_unrecorded(spec: Spec, tallies: Tallies) -> Iterator[str]:
    """A warning if a state's question seems to have been dropped."""
    seen = {
        at: tallies[f"seen in {at}"] for at in range(len(spec.states)) if f"seen in {at}" in tallies
    }
    if len(seen) < 2:
        return
    table = pd.DataFrame(seen).fillna(0).sort_index()
    visits = table.sum(axis=1).to_numpy()
    for at in np.intersect1d(table.columns, spec.ends[1]):
        if found := _sudden_fall(table[at].to_numpy(), visits, 0):
            month = table.index[found.position]
            yield Doubt(
                f"Nobody is seen in {spec.states[at]} from {as_year(month)} on, where about "
                f"{found.expected:,.0f} visits would find it. If it was no longer asked about, those "
                f"rows are false recoveries. Give them a set of states, or else: "
                f"{advice_to_end_at(as_year(month - 1))}",
                Cure.of_keys("data", until=float(as_year(month - 1))),
            )
            return


def _weights_rescaled(tallies: Tallies) -> Iterator[str]:
    """A warning if waves' weights differ in scale, as when only some add up to the population."""
    if "weighted rows" not in tallies:
        return
    rows = tallies["weighted rows"]
    means = (tallies["weights"] / rows)[rows >= 5 * ENOUGH]
    if len(means) and means.max() > _RESCALED * means.min():
        yield (
            f"The mean survey weight is {means.min():,.3g} at time {means.idxmin()}, and "
            f"{means.max():,.4g} at {means.idxmax()}, so some waves count for almost nothing. Put "
            "every wave's weights on one scale."
        )


def as_year(month: int) -> str:
    """The time at which a month of the tallies starts, in years."""
    return f"{np.floor(month / MONTHS * 100) / 100:.2f}".rstrip("0").rstrip(".")


def advice_to_end_at(when: str) -> str:
    """How to end follow-up at a time."""
    return f"End follow-up there with --until {when}, or as until = {when} in the model's [data] table."
