"""The test that the time at risk adds up: whoever could have had an event is on file without one too.

A rate is events over the time at risk of them. Files keep events well, and lose the time in which
nothing happened: a survivor's last row, the years after a drop-out's last visit, the people who
never claimed. Each loss overstates every rate, and no check of fit can see it, because the model
fits what is left. `exposures` makes the same test of counts.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data import endings
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.reduction import Reduction
from bayes_mlfi.multistate.data.reporting_gaps import (
    DECISIVE,
    ENOUGH,
    LAST_ALIVE,
    MONTHS,
    Tallies,
    advice_to_end_at,
    as_year,
    evidence,
)
from bayes_mlfi.multistate.data.spells import censoring_advice
from bayes_mlfi.multistate.data.times import EARLIEST_YEAR, LATEST_YEAR
from bayes_mlfi.multistate.data.visits import ALONE
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import PER_YEAR

_FEW = 10  # people


def missing_time(read: Reduction, spec: Spec) -> list[str]:
    """A warning of the likeliest way in which the histories lack time at risk, if there is one."""
    tallies = read.findings.tallies
    if endings.ABSORBED not in tallies:
        return []
    signs = [
        *_survivors_unfollowed(read, spec),
        *_only_deaths_followed(read, spec),
        *_moves_unfollowed(read, spec),
        *_only_movers(tallies, spec),
    ]
    return signs[:1]


def _survivors_unfollowed(read: Reduction, spec: Spec) -> Iterator[str]:
    """Most survivors have a first row and perhaps their events, and no last row."""
    tallies = read.findings.tallies
    alone, abrupt = (tallies.get(name, pd.Series()).sum() for name in (ALONE, endings.CUT_SHORT))
    followed = tallies[endings.SURVIVORS].sum() - abrupt
    # A survey can lose half of its people after one wave.
    many_alone = alone >= _FEW / 2 and alone > followed * (1 if spec.scheme.dates_changes else 4)
    if many_alone or (spec.scheme.dates_changes and abrupt >= _FEW * max(followed, 1)):
        yield Doubt(
            f"Of {alone + abrupt + followed:,.0f} survivors, {alone + abrupt:,.0f} have no row after "
            "their first or after their last change of state. The time that they went on living is "
            "missing, which overstates every rate. Give each a last row, at the end of their "
            "follow-up, and add anyone who was left out for having no event. "
            f"{_register_advice(tallies, spec)}",
            _register(tallies, spec),
        )


def _moves_unfollowed(read: Reduction, spec: Spec) -> Iterator[str]:
    """Many histories stop at the very moment of a move, which exact times leave to no chance."""
    tallies = read.findings.tallies
    are_visits = tallies.get("routine gaps", pd.Series()).sum() > read.people
    if not spec.scheme.dates_changes or are_visits:
        return
    events = read.cells.groupby("transition")["events"].sum()
    abrupt = tallies[endings.CUT_SHORT]
    abrupt = abrupt[(abrupt >= _FEW) & (abrupt > events.reindex(abrupt.index) / 5)]
    if abrupt.empty:
        return
    transition = int(abrupt.idxmax())
    state = spec.states[spec.ends[1][transition]]
    code = next((code for code, name in spec.data.codes.items() if name == state), state)
    cure = (
        f"the moves are true, give each the time that followed. {_register_advice(tallies, spec)}"
    )
    cure = f"{censoring_advice(code)} If {cure}" if read.layout == "spells" else f"If {cure}"
    yield Doubt(
        f"Of {events[transition]:,.0f} moves {spec.transitions[transition]}, {abrupt.max():,.0f} "
        f"are on a person's last row, with no time at risk in {state} after them. Either they are "
        f"no moves, or that time is missing, and either biases the rates. {cure}",
        Cure.of_keys("data", censored=code) if read.layout == "spells" else None,
        _register(tallies, spec),
    )


def _only_deaths_followed(read: Reduction, spec: Spec) -> Iterator[str]:
    """Deaths come from a register, and reach past the time to which survivors are followed."""
    tallies = read.findings.tallies
    consequence = "Those who lived on add no time at risk, so mortality is overstated."
    alive, deaths = tallies.get(LAST_ALIVE, pd.Series()), _of_deaths(tallies, "deaths in", spec)
    least = max(_FEW, deaths.sum() / 20)
    if alive.sum() >= 2 * ENOUGH:
        end = alive.index[-1]
        late = deaths[deaths.index > end + 1].sum()
        if late >= least and alive[alive.index > end - 3 * MONTHS].sum() > 0.3 * alive.sum():
            yield Doubt(
                f"Nobody is last seen alive after {as_year(end + 1)}, but {late:,.0f} deaths are "
                f"later than that. {consequence} {_register_advice(tallies, spec)} If none left "
                f"early, you may instead: {advice_to_end_at(as_year(end + 1))}",
                _register(tallies, spec),
            )
    living, dying = (
        tallies.get("routine gaps", pd.Series()),
        _of_deaths(tallies, "gaps before", spec),
    )
    if living.sum() < max(ENOUGH, read.people if spec.scheme.dates_changes else 0):
        return
    gaps = living.add(dying, fill_value=0)
    usual = 1.2 * living.index[np.searchsorted(living.cumsum(), 0.9 * living.sum())]
    late, beyond = dying[dying.index > usual].sum(), np.maximum(gaps.index - usual, 0)
    expected = (dying.sum() - late) / max(gaps @ (gaps.index - beyond), 1) * (gaps @ beyond)
    mostly_deaths = late >= max(least, living[living.index > usual].sum())
    if mostly_deaths and late > 2.5 * expected and evidence(late, expected) > DECISIVE:
        yield Doubt(
            f"{late:,.0f} deaths come over {usual / PER_YEAR['days']:.1f} years after the person's "
            "last visit, and few survivors are heard of after so long. Deaths seem to be traced for "
            f"those who dropped out. {consequence} {_register_advice(tallies, spec)} Or give each "
            "survivor a last row at the date to which deaths are known, in the state "
            f"{'|'.join(spec.living)!r}.",
            _register(tallies, spec),
        )


def _only_movers(tallies: Tallies, spec: Spec) -> Iterator[str]:
    """Everybody on file has an event, though follow-up stops while events are still common."""
    cure = (
        "If the file has only those who had an event, the others' time at risk is missing, which "
        "overstates every rate. Add them, each with the end of their follow-up."
    )
    due = tallies[endings.DUE_UNMOVED].where(tallies[endings.UNMOVED] == 0, 0)
    if due.max() >= _FEW:
        yield (
            f"Everyone who starts in {spec.states[int(due.idxmax())]} leaves it, where at least "
            f"{due.max():,.0f} would be expected not to. {cure}"
        )
    deaths = _of_deaths(tallies, "deaths in", spec)
    if len(deaths) > 2 * MONTHS and not tallies[endings.SURVIVORS].any():
        # The deaths of a cohort that is followed to its end tail off.
        last = deaths[deaths.index > deaths.index[-1] - np.ptp(deaths.index) / 20].sum()
        if last >= max(_FEW, deaths.sum() / 50):
            yield (
                "Nobody is alive at the end of their history, and yet deaths are common right up to "
                f"{as_year(deaths.index[-1] + 1)}. {cure}"
            )


def _of_deaths(tallies: Tallies, name: str, spec: Spec) -> pd.Series:
    """The sum of a tally over the absorbing states."""
    total = pd.Series(index=pd.Index([], dtype=int), dtype=float)
    for state in spec.absorbing:
        total = total.add(tallies.get(f"{name} {spec.index(state)}", total[:0]), fill_value=0)
    return total


def _last_event(tallies: Tallies) -> float:
    return float(tallies.get(endings.LAST_EVENT, pd.Series()).index.max() / 100)


def _register(tallies: Tallies, spec: Spec) -> Cure | None:
    """The cure that `_register_advice` gives."""
    end = spec.data.until or _last_event(tallies)
    return None if np.isnan(end) else Cure.of_keys("data", until=end, alive_at_end=True)


def _register_advice(tallies: Tallies, spec: Spec) -> str:
    last = _last_event(tallies)
    end = "that time" if np.isnan(last) else f"{spec.data.until or last:g}"
    known = "event" if spec.scheme.dates_changes else "death"
    if not EARLIEST_YEAR < last < LATEST_YEAR:  # off the calendar, each person has their own end
        known = f"person was followed to {end}, and every {known}"
    return (
        f"If every {known} up to {end} is on file, say that the rest were alive then: set "
        f"until = {end} and alive_at_end = true in the model's [data] table."
    )
