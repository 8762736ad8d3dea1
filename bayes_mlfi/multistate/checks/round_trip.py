"""The projection gives back its data: started from their first rows, a study's people fare as they did."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.checks.causes import RECORDS, SINCE_ENTRY
from bayes_mlfi.multistate.checks.courses import EVERYONE, FEWEST_PEOPLE, course
from bayes_mlfi.multistate.checks.held import Moving, moving_covariates
from bayes_mlfi.multistate.checks.typical_life import MATTERS, TypicalLife
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.tables.sheet import label

CHECK = "projection"
_BEYOND_CHANCE = 3.5  # standard errors. The fit is of the same data, so gaps are smaller than these
_KEPT = 0.5  # of each group. Those who are followed for longer may differ from the rest


def check_projection(
    posterior: MultiStatePosterior,
    data: Dataset,
    draws: Draws,
    life: TypicalLife,
    earlier: Sequence[Finding],
) -> tuple[list[Finding], pd.DataFrame | None]:
    """The findings, and the study's `course` if it has people. An `earlier` warning may be the cause."""
    spec, moving = posterior.spec, list(moving_covariates(posterior.spec, data))
    held = [_held(life, one) for one in moving if one.is_clock]
    if data.stays is None:
        return held, None
    try:
        table = course(posterior, data, draws)
    except InputError as error:
        reason = f"the study's people could not be projected. {error}"
        return held or [Finding.not_judged(CHECK, "ok", reason)], None
    if table is None or (judged := _well_followed(table))["time"].nunique() < 2:
        reason = (
            f"fewer than {FEWEST_PEOPLE} people are followed for long enough from a known start."
        )
        return held or [Finding.not_judged(CHECK, "ok", reason)], table
    gaps = sorted(_gaps(spec, judged, data.scheme.dates_changes), key=lambda gap: -gap[0])
    if not gaps:
        against = "the Aalen-Johansen estimate" if data.scheme.dates_changes else "the visits"
        message = (
            f"Projected from their first rows, the study's people follow {against} for the "
            f"{judged['time'].max():.2g} years that most are followed."
        )
        return held or [Finding(CHECK, "ok", message)], table
    size, gap = gaps[0]
    if held:
        message = f"{held[0].message} {gap}"
        return [Finding.weighed(CHECK, size > 1 or not held[0].is_note, message), *held[1:]], table
    if moving:  # the model may be right, and each profile says whether to hold it
        followed = moving[0].name in posterior.switching
        how = "in a way that depends on their health" if followed else "and is held here"
        cause = f"Most likely that is because {moving[0].name} {moving[0].sign}, {how}."
        return [Finding.weighed(CHECK, False, f"{gap} {cause} {moving[0].cure}")], table
    return [Finding.weighed(CHECK, size > 1, f"{gap} {_cause(data, earlier)}")], table


def _held(life: TypicalLife, moving: Moving) -> Finding:
    """What holding a clock still does, shown by holding it at two values."""
    name, matters, effect = moving.name, True, ""
    try:
        shift = life.between(life.rates(**{name: moving.first}), life.rates(**{name: moving.later}))
        first, later = (_shown(one) for one in (moving.first, moving.later))
        matters, effect = shift.matters, f" At {later} in place of {first}, {shift}."
    except InputError:
        pass  # it cannot be weighed, so it stays a warning
    message = f"{name} {moving.sign}, and a projection holds it for life.{effect} {moving.cure}"
    return Finding.weighed(CHECK, matters, message)


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else label(value)


def _well_followed(table: pd.DataFrame) -> pd.DataFrame:
    """The rows up to the time when any group has lost half of its people to follow-up."""
    lost = table.loc[table["kept"] < _KEPT, "time"]
    second = table.loc[table["time"] > 0, "time"].min()
    end = lost.min() if len(lost) else np.inf
    return table[(table["time"] < end) | ((table["time"] <= second) & (table["kept"] >= _KEPT))]


def _gaps(spec: Spec, table: pd.DataFrame, dated: bool) -> Iterator[tuple[float, str]]:
    """Each gap that is beyond chance and not slight: its multiple of what matters, and its words.

    A group is allowed twice the gap of the whole. So is a living state at visits, since who comes to
    one can depend on it. The more are lost to follow-up, the more is allowed, since the estimate takes
    them to be like the rest of their state.
    """
    observed, expected = (table[name].clip(0, 1) for name in ("observed", "expected"))
    middle = ((observed + expected) / 2).clip(1e-4, 1 - 1e-4)
    variance = 1 / table["size"] + table["error"] ** 2 / (middle * (1 - middle))
    score = 2 * abs(np.arcsin(observed**0.5) - np.arcsin(expected**0.5)) / np.sqrt(variance)
    table = table.assign(score=score * (table["time"] > 0))
    if not table["score"].max() > _BEYOND_CHANCE:
        return
    for (group, state), rows in table.groupby(["group", "state"], observed=True, sort=False):
        if rows["score"].max() <= _BEYOND_CHANCE:
            continue
        living, shares = state in spec.living, rows[["observed", "expected"]].to_numpy()
        seen, fitted = np.trapezoid(shares if living else 1 - shares, rows["time"], axis=0)
        allowed = MATTERS * (1 if group == EVERYONE else 2) * (2 if living and not dated else 1)
        allowed *= 1 + 2 * (1 - rows["kept"].min())
        worst = rows.loc[rows["score"].idxmax()]
        size = max(abs(seen / max(fitted, 1e-9) - 1), abs(worst["observed"] - worst["expected"]))
        who = "the study's people" if group == EVERYONE else f"those {_described(str(group))}"
        sentences = (
            f"Of {who}, {worst['observed']:.1%} are in {state} at year {worst['time']:.2g}, and "
            f"the projection from their first rows has {worst['expected']:.1%}. Over "
            f"{rows['time'].max():.2g} years they spend {seen:.3g} years {'in' if living else 'out of'} "
            f"{state}, and it has {fitted:.3g}."
        )
        if size > allowed / 2:
            yield size / allowed, sentences


def _described(group: str) -> str:
    return f"with {group}" if " = " in group else group


def _cause(data: Dataset, earlier: Sequence[Finding]) -> str:
    for kind in ("warning", "note"):
        if found := [one.check for one in earlier if one.label == kind]:
            return f"Most likely the cause is in the {kind} on {found[0]}."
    if data.scheme.imputes_halfway:
        return "Most likely the midpoint rule misses short stays. Fit with the 'panel' likelihood."
    return (
        "Most likely people differ in a way that the model lacks, or who stays in the study depends on "
        f"their health. {RECORDS} Then try more covariates, or person_effect = true. {SINCE_ENTRY}"
    )
