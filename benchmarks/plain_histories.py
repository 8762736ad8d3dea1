"""Synthetic spells with continuous covariates and late entry, made without the package."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

MODEL = {
    "states": ["H", "D", "Dead"],
    "transitions": ["H -> D", "H -> Dead", "D -> H", "D -> Dead"],
    "formula": "age + female",
}
SOURCE, TARGET = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2])
AT_70 = np.log([0.04, 0.02, 0.3, 0.12])
AGE, FEMALE = np.array([0.06, 0.09, -0.03, 0.06]), np.array([0.25, -0.45, 0.0, -0.35])
BMI, SCORE = np.array([0.05, -0.02, -0.04, 0.0]), np.array([-0.3, -0.1, 0.2, -0.2])
ENDS = np.array([0.25, 1, 2])
BY_BAND = np.log([[1] * 4, [1] * 4, [6, 2.5, 0.7, 0.25], [2.5, 1.3, 0.9, 0.9]])
ORIGIN, STEP = 2000, 2


def spells(
    people: int,
    seed: int,
    *,
    years: float = 12,
    continuous: bool = False,
    bands: bool = False,
    person_loadings: Sequence[float] = (0, 0, 0, 0),
    shifts: np.ndarray | None = None,
    of_groups: np.ndarray | None = None,
) -> pd.DataFrame:
    """Exact histories. A fifth start disabled, at a duration that only `so_far` shows.

    Rates go by age last birthday; by bmi and score if `continuous`; by `BY_BAND` if `bands`; by a
    standard normal effect of each person; by `shifts` (transition, period); and by the effects
    `of_groups` (group, transition), among which people are dealt in turn.
    """
    rng = np.random.default_rng(seed)
    female, bmi = rng.integers(2, size=people), rng.normal(27, 4, people)
    score, effect = rng.exponential(size=people), rng.standard_normal(people)
    personal = AT_70 + np.outer(female, FEMALE) + np.outer(effect, person_loadings)
    personal += continuous * (np.outer(bmi - 27, BMI) + np.outer(score - 1, SCORE))
    if of_groups is not None:
        personal += of_groups[np.arange(people) % len(of_groups)]
    now, state = ORIGIN + rng.uniform(0, 3, people), 1 * (rng.random(people) < 0.2)
    born, since = now - rng.uniform(55, 85, people), now - rng.exponential(1.5, people)
    start, end, rows = now.copy(), ORIGIN + years, []
    going = np.arange(people)
    while len(i := going):
        age, period = (now[i] - born[i] + 1e-9) // 1, (now[i] - ORIGIN + 1e-9) // STEP
        band = np.searchsorted(ENDS, now[i] - since[i] + 1e-9)
        logs = personal[i] + np.outer(age - 70, AGE) + bands * BY_BAND.T[band]
        logs += 0 if shifts is None else shifts.T[period.astype(int)]
        waits = rng.exponential(np.exp(-logs)) + np.where(state[i, None] == SOURCE, 0, np.inf)
        changes = [born[i] + age + 1, ORIGIN + STEP * (period + 1)]
        until = np.min([*changes, since[i] + np.r_[ENDS, np.inf][band]], axis=0).clip(max=end)
        moved, to = now[i] + waits.min(axis=1) < until, TARGET[waits.argmin(axis=1)]
        now[i] = np.minimum(now[i] + waits.min(axis=1), until)
        row = np.c_[i, start[i], now[i], state[i], np.where(moved, to, 3), start[i] - since[i]]
        rows.append(row[moved | (now[i] >= end)])
        state[i[moved]], start[i[moved]], since[i[moved]] = to[moved], *[now[i[moved]]] * 2
        going = i[(now[i] < end) & (state[i] != 2)]
    table = pd.DataFrame(np.vstack(rows), columns=["id", "start", "stop", "from", "to", "so_far"])
    i, names = table["id"].to_numpy(int), np.array([*MODEL["states"], "cens"])
    table = table.assign(id=i, age=table["start"] - born[i], female=female[i], synthetic=1)
    table = table.assign(**{side: names[table[side].to_numpy(int)] for side in ("from", "to")})
    table = table.assign(bmi=bmi[i], score=score[i]) if continuous else table
    table = table if of_groups is None else table.assign(group=i % len(of_groups))
    return table.sort_values(["id", "start"], ignore_index=True)


def visits(stays: pd.DataFrame, seed: int, wrong: tuple[float, float] = (0, 0)) -> pd.DataFrame:
    """What a survey would see of `spells`, about every two years, with deaths at their dates.

    `wrong` is the chance that someone in H, and someone in D, gives the other answer.
    """
    rng, people = np.random.default_rng(seed), stays.groupby("id")
    first, last = people.head(1), people.tail(1)
    gaps = rng.uniform(1.7, 2.3, (len(first), 12))
    times = first["start"].to_numpy()[:, None] + gaps.cumsum(axis=1) - gaps[:, :1]
    person, wave = np.nonzero(times < stays["stop"].max())
    due = pd.DataFrame({"id": first["id"].to_numpy()[person], "time": times[person, wave]})
    seen = pd.merge_asof(
        due.sort_values("time"),
        stays.sort_values("start"),
        left_on="time",
        right_on="start",
        by="id",
    ).query("time < stop")
    flipped = rng.random(len(seen)) < np.where(seen["from"] == "H", *wrong)
    seen["state"] = seen["from"].mask(flipped, seen["from"].map({"H": "D", "D": "H"}))
    # A death after the last wave is not found, just as survival after it is not.
    found = (last["to"] == "Dead") & (last["stop"] < due.groupby("id")["time"].max().to_numpy())
    rows = pd.concat([seen, last[found].assign(time=last["stop"], state="Dead")])
    rows["age"] += rows["time"] - rows["start"]
    rows = rows.drop(columns=["start", "stop", "from", "to", "so_far"])
    return rows.sort_values(["id", "time"], ignore_index=True)
