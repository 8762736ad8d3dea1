"""No total is far off: over all, and by age, period, time since entry and each column, used or not.

`misfits` finds what is beyond chance. This module weighs each by what it does to a typical life, and
names its likeliest cause.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks import causes
from bayes_mlfi.multistate.checks.breakdowns import Breakdown, breakdowns
from bayes_mlfi.multistate.checks.misfits import (
    Misfit,
    deviation,
    last_periods,
    log_line,
    misfits,
    steps_in_age,
)
from bayes_mlfi.multistate.checks.typical_life import MATTERS, Shift, TypicalLife, largest
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.log_rates import mean_rates
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws, thinned
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.tables.sheet import label

type Multipliers = dict[int, Any]  # by transition: a number, or one for each month of a life

CHECK, AGE_CURVE, LAST_PERIOD = "totals", "age curve", "last period"
_OVER_ALL = -ndtri(0.0001)
_SHOWN = 3
_BREAK, _BREAK_FROM_A_WALK = 1.15, 1.35  # the least factors by which the last periods break away
_STEADYING = 5.0  # events that pull a small group's ratio towards 1
# An average over a column, or over time, is often what is wanted. So a model that leaves one out is
# warned only of a difference by more than these factors. A measurement's is most often a true risk.
_ORDINARY, _ORDINARY_IN_TIME, _ORDINARY_RISK = 1.6, 1.25, 3.0


@dataclass(frozen=True)
class _Weighed:
    """The misfits of one breakdown, the worst first, and their finding."""

    misfits: Sequence[Misfit]
    finding: Finding

    @property
    def rank(self) -> tuple[bool, bool, float]:
        worst = self.misfits[0]
        return self.finding.is_note, worst.pointed_to is None, -worst.score


def check_totals(
    posterior: MultiStatePosterior, data: Dataset, draws: Draws, life: TypicalLife
) -> list[Finding]:
    """A finding for each way in which the totals are off, the worst first; or one that none is."""
    overall, found = breakdowns(posterior.predictor, data, posterior.totals(), draws)
    weighed = []
    for by in found:
        sloped = _sloped(posterior.spec, by)
        runs = [list(misfits(by, sloped))]
        if by.kind == "age":
            runs.append([*steps_in_age(by, sloped)])
        if by.kind == "time":
            least = _BREAK_FROM_A_WALK if posterior.spec.has_factor else _BREAK
            runs.append([*last_periods(by, _rates_by_period(posterior, data, draws, by), least)])
        for some in filter(None, runs):
            some.sort(key=lambda one: -one.score)
            weighed.append(_Weighed(some, _finding(posterior, data, life, some)))
    findings = list(_over_all(posterior, life, *overall))
    if not findings or findings[0].is_note:  # else every breakdown is off with it
        findings = [*_distinct(weighed), *findings]
    if findings:
        return findings
    ways = f", over all or by {listing((by.column for by in found), 12)}" if found else ""
    return [Finding(CHECK, "ok", f"No total is further off than chance explains{ways}.")]


def _sloped(spec: Spec, by: Breakdown) -> np.ndarray:
    """Whether each transition's rate (transition,) has a fitted slope along a breakdown."""
    if by.kind == "time":
        return np.full(len(spec.transitions), spec.variant != "static")
    texts = map(spec.formula_of, spec.transitions)
    return np.array([by.kind == "age" and "age" in formulas.variables(text) for text in texts])


def _distinct(weighed: list[_Weighed]) -> Iterator[Finding]:
    """The worst few findings. One fault shows in several breakdowns, and is named only once."""
    named: list[set[tuple[int, bool]]] = []
    for one in sorted(weighed, key=lambda one: one.rank):
        keys = [(run.transition, run.by.kind in ("time", "entry")) for run in one.misfits]
        if len(named) < _SHOWN and not any(keys[0] in earlier for earlier in named):
            named.append(set(keys))
            yield one.finding


def _over_all(
    posterior: MultiStatePosterior,
    life: TypicalLife,
    observed: np.ndarray,
    expected: np.ndarray,
    variance: np.ndarray,
) -> Iterator[Finding]:
    """A finding if a transition's events as a whole are not those that the fit expects."""
    spec = posterior.spec
    spread = np.maximum(variance / np.maximum(expected, 1e-300), 0.25)
    scores = np.sqrt(deviation(observed, expected) / spread)
    if not (off := [t for t in np.argsort(-scores).tolist() if scores[t] > _OVER_ALL]):
        return
    ratios = {t: (observed[t] + 0.5) / (expected[t] + 0.5) for t in off}
    matters, effect = _effect(life, {"At the data's own level": ratios}, scores[off[0]])
    counts = "; ".join(
        f"{spec.transitions[t]} has {_count(observed[t])} events, where the fit expects "
        f"{_count(expected[t])}"
        for t in off[:_SHOWN]
    )
    cause = causes.over_all(spec, posterior.scheme, spec.transitions[off[0]])
    yield Finding.weighed(CHECK, matters, f"{counts}. {effect} {cause}")


def _rates_by_period(
    posterior: MultiStatePosterior, data: Dataset, draws: Draws, by: Breakdown
) -> np.ndarray:
    """How the fitted rates (transition, group) move with time, all else being held.

    They are infinite in a declared shock, which leaves that period out of the line through the others.
    """
    spec = posterior.spec
    if not spec.uses_calendar or spec.time is None:
        return np.ones(by.expected.shape)
    transition, group = np.indices(by.expected.shape).reshape(2, -1)
    period = spec.time.period(by.low[group]).clip(*posterior.periods)
    cells = data.cells.take(np.full(len(group), data.cells["exposure"].argmax()))
    cells = cells.assign(transition=transition, period=period).reset_index(drop=True)
    rates = mean_rates(thinned(draws, 50), posterior.design, cells)
    shocked = np.isin(period, spec.time.period(np.add(spec.shocks, 0.5)))
    shocked |= np.isin(np.floor(by.low[group]), spec.shocks)
    return np.where(shocked, np.inf, np.maximum(rates, 1e-300)).reshape(by.expected.shape)


def _finding(
    posterior: MultiStatePosterior, data: Dataset, life: TypicalLife, some: Sequence[Misfit]
) -> Finding:
    spec, worst = posterior.spec, some[0]
    by, (observed, expected) = worst.by, worst.totals()
    name, others = spec.transitions[worst.transition], ""
    if some[1:]:
        others = (
            f" So are those of {listing((spec.transitions[o.transition] for o in some[1:]), 3)}."
        )
    check = AGE_CURVE if by.kind == "age" and "age" in spec.variables else CHECK
    if worst.pointed_to is not None and by.kind == "time":
        check = LAST_PERIOD
        seen = (
            f"From {by.low[worst.inside][0]:g} on there are {_count(observed)} changes {name}, where "
            f"the earlier years point to {_count(worst.pointed_to)}."
        )
        others = others.replace("So are those of", "There is a break too in")
    else:
        due = f"the fit expects {_count(expected)}"
        if worst.pointed_to is not None:
            due = f"the other ages point to {_count(worst.pointed_to)}"
        seen = (
            f"The events are off by {by.column}: {_where(worst)}, {name} has {_count(observed)}, "
            f"where {due}."
        )
    matters, effect = _effect(life, _corrections(posterior, life, some), worst.score)
    ratio = max(one.least_ratio for one in some)
    if by.kind == "unused":
        is_measurement = by.high is not None and (by.high > by.low).any()
        matters &= ratio > (_ORDINARY_RISK if is_measurement else _ORDINARY)
    elif by.kind == "time" and not spec.uses_calendar and worst.pointed_to is None:
        matters &= ratio > _ORDINARY_IN_TIME
    cause = causes.of_misfit(spec, data.scheme, worst)
    return Finding.weighed(check, matters, f"{seen}{others} {effect} {cause}")


def _corrections(
    posterior: MultiStatePosterior, life: TypicalLife, some: Sequence[Misfit]
) -> dict[str, Multipliers]:
    """The ways to correct the rates, by their words: trusting the odd run, or doing without it."""
    by = some[0].by
    if by.kind == "time":
        without = {one.transition: _without_periods(posterior, life, one) for one in some}
        latest = {one.transition: one.ratio(one.inside[-1]) for one in some}
        if some[0].pointed_to is not None:
            return {"Without that break": without}
        return {"Without that time": without, "At the latest rates": latest}
    without = {one.transition: one.ratio(False) for one in some}
    if by.kind == "unused" or by.column in (*posterior.spec.clocks, "duration"):
        return {"Without that group": without}
    if by.kind == "used":
        return {"For that group": {one.transition: one.ratio() for one in some}}
    clock = life.elapsed + (life.span[0] if by.kind == "age" else 0.0)
    if some[0].pointed_to is not None:
        return {"Without those ages": {one.transition: _without_ages(one, clock) for one in some}}
    followed = {}
    for t in without:
        seen = by.expected[t] > 0
        ratios = (by.observed[t, seen] + _STEADYING) / (by.expected[t, seen] + _STEADYING)
        followed[t] = ratios[(np.searchsorted(by.low[seen], clock, "right") - 1).clip(0)]
    corrections = {"At the rates that were seen": followed}
    is_few = some[0].totals()[1] < some[0].totals(False)[1] / 2  # so it may be the data's fault
    if is_few and (by.kind == "entry" or "age" in posterior.spec.variables):
        corrections["Without those years"] = without
    return corrections


def _without_ages(run: Misfit, ages: np.ndarray) -> Any:
    """What a life's rate is multiplied by, if its level and its slope come from the other ages."""
    by, t = run.by, run.transition
    assert by.high is not None
    middle, used = (by.low + by.high + 1) / 2, ~run.inside & (by.expected[t] > 0)
    line = log_line(by.observed[t], by.expected[t], middle, used)[0]
    return np.exp(np.polyval(np.polyfit(middle, np.log(line), 1), ages))


def _without_periods(posterior: MultiStatePosterior, life: TypicalLife, run: Misfit) -> Any:
    """What a life's rate is multiplied by, if the level and any trend come from the other periods."""
    by, t, spec = run.by, run.transition, posterior.spec
    if not spec.uses_calendar:
        return run.ratio(False)
    used = ~run.inside & (by.expected[t] > 0)
    line = np.log(log_line(by.observed[t], by.expected[t], by.low, used)[0])
    slope = (line[-1] - line[0]) / np.ptp(by.low) if spec.variant != "static" else 0.0
    level = line[-1] if run.pointed_to is None else np.log(run.pointed_to / run.totals()[1])
    return np.exp(level + slope * life.elapsed)


def _effect(
    life: TypicalLife, corrections: dict[str, Multipliers], score: float
) -> tuple[bool, str]:
    """Whether the largest of some corrections matters, and a sentence on it."""
    try:
        shifts: dict[Shift, str] = {life.scaled(one): words for words, one in corrections.items()}
    except InputError:  # a model that cannot be projected is weighed by its rates
        ratios = [ratio for one in corrections.values() for ratio in one.values()]
        size = max(np.abs(np.subtract(ratio, 1)).max() for ratio in ratios)
        return bool(size > 2 * MATTERS), f"The rates are off by up to {size:.0%}."
    shift = largest(shifts)
    return shift.surely_matters(score), f"{shifts[shift]}, {shift}."


def _where(run: Misfit) -> str:
    """A run's groups in words."""
    by, (first, last) = run.by, np.flatnonzero(run.inside)[[0, -1]]
    if by.high is None:
        return f"at {by.low[first]!r}"
    low, high = (label(float(f"{value:.6g}")) for value in (by.low[first], by.high[last]))
    if by.kind != "entry":
        return f"at {low}" if low == high else f"from {low} to {high}"
    low, high = (f"{value:.2g}" for value in (by.low[first], by.high[last]))
    return f"from year {low} on" if high == "inf" else f"from {low} to {high} years"


def _count(events: float) -> str:
    return f"{events:,.0f}" if events >= 20 or events % 1 == 0 else f"{events:.1f}"
