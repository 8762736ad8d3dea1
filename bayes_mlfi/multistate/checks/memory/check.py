"""From the score tests to one finding, which says what to compare."""

import json
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks.causes import RECORDS
from bayes_mlfi.multistate.checks.memory.in_stays import tests_of_stays
from bayes_mlfi.multistate.checks.memory.in_visits import tests_of_visits
from bayes_mlfi.multistate.checks.memory.score_test import ScoreTest
from bayes_mlfi.multistate.checks.typical_life import Shift, TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.schemes import Scheme
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.posterior.verdict import Finding

CHECK = "memory"
FALSE_ALARMS = 0.01
_STRONG = 1.5  # a ratio at visits that is a warning whatever it weighs
_BLIND = 5  # times


def check_memory(
    predictor: Predictor, data: Dataset, draws: Draws, life: TypicalLife
) -> list[Finding]:
    """A finding on whether the past predicts the next state. Counts have no histories, and get none."""
    spec = predictor.spec
    if not data.scheme.has_people:
        return []
    if data.stays is None:
        return [
            _not_judged(
                "the histories were reduced to counts, by Dask or to allow for late claims."
            )
        ]
    if data.visits is not None and data.visits.dated_states(spec)[1].any():
        return [_not_judged("some entries to a state are dated, and others found at visits.")]
    try:
        if data.scheme.dates_changes or data.visits is None:
            results = list(tests_of_stays(predictor, data.stays, draws))
        else:
            results = list(tests_of_visits(predictor, data.visits, draws))
    except InputError as error:  # such as a predicted visit in a period that C(period) never met
        return [_not_judged(f"the next states could not all be predicted. {error}")]
    if not results:
        reason = "too few people are seen to enter a state and then to leave it or stay."
        return [_not_judged(f"the data cannot tell whether the past matters, since {reason}")]
    # Sidak's rule, for the largest of so many independent scores.
    bar = -ndtri((1 - (1 - FALSE_ALARMS) ** (1 / len(results))) / 2)
    results.sort(key=lambda result: -abs(result.score))
    if found := [result for result in results if abs(result.score) > bar]:
        return [_finding(spec, data.scheme, life, found)]
    chance = 1 - (1 - 2 * ndtr(-abs(results[0].score))) ** len(results)
    unseen = np.exp(bar * np.median([result.error for result in results]))
    message = f"No sign that the past says more than the model allows (p = {chance:.2g}). "
    if unseen > _BLIND:
        message += "But the data are so few that they cannot tell even a strong effect from none."
    else:
        message += f"A rate that it raised by under about {unseen - 1:.0%} could go unseen."
    entered = set(spec.ends[1]) & set(spec.ends[0])
    if untested := [spec.states[s] for s in sorted(entered - {one.state for one in results})]:
        message += f" They are too few to judge {listing(untested)}."
    return [Finding(CHECK, "ok", message)]


def _not_judged(reason: str) -> Finding:
    return Finding.not_judged(CHECK, "ok", reason)


def _finding(spec: Spec, scheme: Scheme, life: TypicalLife, found: list[ScoreTest]) -> Finding:
    """The sign that matters most, its size, the strongest other, and the cures."""
    states = [spec.states[s] for s in dict.fromkeys(one.state for one in found)]
    try:
        weighed = [(one, *side) for one in found for side in _shifts(spec, life, one)]
        worst, side, shift = max(weighed, key=lambda one: one[2].size * (1 - 1 / abs(one[0].score)))
        matters = shift.surely_matters(worst.score)
        effect = f" For someone in {spec.states[worst.state]} at the {side} rate, {shift}."
    except InputError:  # it cannot be weighed, so it stays a warning
        worst, matters, effect = found[0], True, ""
    # Wrong answers bias the very rates that were scaled, so the weighing can miss their cost.
    strength = max(abs(np.log(one.ratio)) * (1 - 1 / abs(one.score)) for one in found)
    if not scheme.dates_changes and not matters and strength > np.log(_STRONG):
        matters, effect = True, f"{effect} Wrong answers could move it much further."
    others = [f" Also, {_sign(spec, scheme, one)}." for one in found if one is not worst]
    fit = "fit with the panel likelihood" if scheme.imputes_halfway else "fit"
    message = (
        f"The past predicts the next state in {listing(states)}. Other things being equal, "
        f"{_sign(spec, scheme, worst)}.{effect}{''.join(others[:1])} {RECORDS} Then {fit} each of "
        f"these and compare them, since the wrong one can do harm: {'; '.join(_cures(spec, scheme, states))}."
    )
    return Finding.weighed(CHECK, matters, message)


def _sign(spec: Spec, scheme: Scheme, test: ScoreTest) -> str:
    link = "->" if scheme.dates_changes else "then"
    return (
        f"{spec.states[test.state]} {link} {spec.states[test.target]} is "
        f"{float(f'{test.ratio:.2g}'):g} times as common {test.contrast.words} (z = {test.score:.1f})"
    )


def _shifts(spec: Spec, life: TypicalLife, test: ScoreTest) -> Iterator[tuple[str, Shift]]:
    """What each side's own rate would do to someone in the state, for as long as they are on that side.

    Where no one transition joins the two states, every way out is scaled.
    """
    direct = spec.moves[test.state, test.target]
    moves = [direct] if direct >= 0 else np.flatnonzero(spec.ends[0] == test.state).tolist()
    for multiplier, years in zip(test.multipliers, test.contrast.years, strict=True):
        by_month = 1 + (multiplier - 1) * (12 * (years - life.elapsed) + 0.5).clip(0, 1)
        side = "higher" if multiplier > 1 else "lower"
        yield side, life.scaled(dict.fromkeys(moves, by_month), test.state)


def _cures(spec: Spec, scheme: Scheme, states: list[str]) -> list[str]:
    duration, exact = spec.duration, scheme.dates_changes
    if "duration" in spec.variables:
        cures = [f"a term such as s(duration) for each move out of {listing(states)}"]
    elif duration is not None and set(states) <= set(duration.members):
        cures = [f"more {'bands' if exact else 'phases'} under [duration]"]
    else:
        if duration is not None:
            states = [*duration.states, *(one for one in states if one not in duration.members)]
        how = "bands, such as [0.25, 1, 2]" if exact else "phases = 2"
        cures = [f"[duration] with states = {json.dumps(states, ensure_ascii=False)} and {how}"]
    if duration is not None and duration.first_stay == "new":
        cures.append("duration.first_stay = 'unknown'")
    if not exact:
        more = "more errors in " if spec.misclassified else ""
        cures.append(f"{more}misclassified, for wrong answers")
    return [*cures, "a covariate that is missing" if spec.person_effect else "person_effect = true"]
