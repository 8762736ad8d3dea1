"""Who is lost to follow-up: do those who leave alive look like those who die?

A fit is unbiased if leaving depends only on what was seen, so a loss that goes with age, or with a
state, may be harmless. One that goes with both, as death does, suggests that some leavers died or fell
ill unrecorded.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.checks.memory.score_test import Contrast, Outcomes, score_tests
from bayes_mlfi.multistate.checks.sampled import first_times, some_people
from bayes_mlfi.multistate.checks.typical_life import TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.row_kinds import mask_of
from bayes_mlfi.multistate.data.stays import split
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.tables.sheet import first_state, is_open

CHECK = "drop-out"
_MOST_STAYS, _STRETCHES = 50_000, 8
_BEYOND_CHANCE, _LEAST_RATIO = 3.0, 1.3
_FEWEST = 30  # leavers


def check_losses(spec: Spec, data: Dataset, life: TypicalLife) -> Iterator[Finding]:
    """A finding if the old, or those in the deadlier states, are lost faster than the rest."""
    if data.stays is None or data.stays.age is None or not spec.deaths:
        return
    data = some_people(data, _MOST_STAYS / len(data.stays.start))
    units, frail = _units(spec, data), _frail_states(spec, data.cells)
    if units["lost"].sum() < _FEWEST or not units["died"].any():
        return
    middle = np.floor(np.average(units["age"], weights=units["size"]))
    keys = {name: pd.cut(units[name], _STRETCHES, labels=False) for name in ("time", "since")}
    keys |= {"age": (units["age"] - middle) // 5, "frail": frail[units["state"]]}
    cells = units.assign(**keys).groupby([*keys], as_index=False)[["size", "lost"]].sum()
    is_old, is_frail = (cells["age"] >= 0).to_numpy(), cells["frail"].to_numpy()
    in_states = f"in {listing(np.array(spec.states)[frail])} as in other states"
    contrasts = {
        "age": Contrast(in_states, is_frail, ~is_frail),
        "frail": Contrast(f"from age {middle:g} as before it", is_old, ~is_old),
    }
    sizes = cells["size"].to_numpy() * cells["lost"].sum() / cells["size"].sum()
    outcomes, signs = Outcomes(cells["lost"].to_numpy(), np.tile(sizes, (3, 1))), []
    for other, contrast in contrasts.items():
        given = pd.get_dummies(cells[["time", "since", other]].astype(str)).to_numpy(float)
        for test in score_tests(0, 0, outcomes, given, [contrast]):
            if test.score > _BEYOND_CHANCE and test.ratio > _LEAST_RATIO:
                signs.append(f"{test.ratio:.2g} times as often {contrast.words}")
    if not signs:
        return
    seen = f"Histories end early and alive {', and '.join(signs)}."
    how = "`dropout` shows how far frailer leavers would move the answer."
    if len(signs) == 1:
        harmless = "That is harmless, unless people left because of a change that went unrecorded."
        yield Finding.weighed(CHECK, False, f"{seen} {harmless} {how}")
        return
    hardy = cells.loc[~is_old & ~is_frail, ["lost", "size"]].sum()
    extra = max(cells["lost"].sum() - cells["size"].sum() * hardy["lost"] / hardy["size"], 0)
    try:
        shift = life.deaths_scaled(1 + extra / units["died"].sum())
        matters, effect = shift.matters, f" Had the extra leavers died then, {shift}."
    except InputError:
        matters, effect = True, ""
    cause = (
        "Those who leave look like those who die, so some may have died or fallen ill unrecorded."
    )
    yield Finding.weighed(CHECK, matters, f"{seen} {cause}{effect} Trace them if you can. {how}")


def _units(spec: Spec, data: Dataset) -> pd.DataFrame:
    """Each chance to leave before the study's end: a visit, or a piece of a stay of its own ``size``."""
    stays, visits = data.stays, data.visits
    assert stays is not None
    if visits is not None and not data.scheme.dates_changes:
        person, time, age, size = visits.person, visits.time, visits.age, np.ones(len(visits.time))
        state, alive = (
            first_state(visits.states),
            visits.states & mask_of(spec.members(spec.living)),
        )
        lost = np.r_[np.diff(person) != 0, True]
        died = np.roll(visits.states & ~mask_of(spec.members(spec.deaths)) == 0, -1) & ~lost
        used = (alive != 0) & ~is_open(visits.states) & (time < time.max() - (data.gap or 0))
    else:
        step = (stays.stop.max() - stays.start.min()) / _STRETCHES
        stays, _ = split(stays, stays.start[:, None] + step * np.arange(1, _STRETCHES))
        stays = stays.take(np.lexsort((stays.stop, stays.start, stays.person)))
        person, time, age, state = stays.person, stays.start, stays.age, stays.state
        size, moved = stays.stop - time, stays.transition >= 0
        lost = np.r_[np.diff(person) != 0, True] & ~moved & (stays.stop < stays.stop.max() - 1 / 12)
        died, used = moved & spec.members(spec.deaths)[spec.ends[1][stays.transition]], size > 0
    since = time - first_times(person, time)
    columns = {"time": time, "since": since, "age": age, "state": state, "size": size}
    return pd.DataFrame(columns | {"lost": lost, "died": died})[used].dropna()


def _frail_states(spec: Spec, cells: pd.DataFrame) -> np.ndarray:
    """Whether each state (state,) has a higher crude rate of death than the first."""
    totals = cells.groupby("transition")[["events", "exposure"]].sum()
    source, target = (ends[totals.index] for ends in spec.ends)
    rates = totals["events"] / totals["exposure"] * spec.members(spec.deaths)[target]
    rates = np.bincount(source, rates, len(spec.states))
    return rates > rates[spec.index(spec.living[0])]
