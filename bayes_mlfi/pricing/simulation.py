"""Tables of synthetic lives, spread evenly over a projection's draws."""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.projection.chain import Dynamics
from bayes_mlfi.projection.lives import simulate_totals
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.projector import BLOCK
from bayes_mlfi.projection.rewards import time_in
from bayes_mlfi.threads import in_threads

_LIVES_A_TASK = 250_000


def simulate_lives(
    dynamics: Dynamics,
    profiles: Profiles,
    seed: int,
    lives: int,
    contract: Contract,
    premium: float | None,
) -> pd.DataFrame:
    """The table of `Projection.simulate`. If `premium` is None, the lives are not valued."""
    space, lives = contract.space, whole("lives", lives, 1)
    enforce("simulated lives", lives * len(profiles.each), "Ask for fewer.")
    counted = {
        "years_in_force" if contract.lapses else "lifetime": time_in(space.members(space.living))
    }
    if "disabled" in space.groups:
        counted["years_in_care"] = time_in(space.members("disabled"))
    paid = () if premium is None else contract.rewards[: None if premium else -1]
    losses = (contract.split[3] * contract.sizes(premium or 0.0))[: len(paid)]
    rewards, draw = (*counted.values(), *paid), np.arange(lives) * dynamics.draws // lives
    cuts = np.union1d(
        np.searchsorted(draw, np.arange(0, dynamics.draws, BLOCK)),
        np.arange(0, lives, _LIVES_A_TASK),
    )
    spans = [
        (int(low), int(high))
        for low, high in zip(cuts, [*cuts[1:], lives], strict=True)
        if low < high
    ]

    def live(task: tuple[int, int, int]) -> np.ndarray:
        profile, low, high = task
        chain = contract.in_force(dynamics.chain(profile, slice(draw[low], draw[high - 1] + 1)))
        rng = np.random.default_rng([seed, 1, profile, low])
        return simulate_totals(chain, rewards, draw[low:high] - draw[low], rng)

    tasks = [(i, *span) for i in range(len(profiles.each)) for span in spans]
    values = np.empty((len(counted) + bool(paid), len(profiles.each), lives))
    for (i, low, high), found in zip(tasks, in_threads(live, tasks), strict=True):
        values[: len(counted), i, low:high] = found[:, : len(counted)].T
        values[len(counted) :, i, low:high] = (found[:, len(counted) :] * losses).sum(axis=1)
    values[len(counted) :] += contract.assumptions.initial_expense
    table = {}
    for dim, place in zip(profiles.dims, np.indices(profiles.shape), strict=True):
        table[dim] = np.asarray(profiles.coords[dim])[place.ravel()].repeat(lives)
    if "id" in profiles.coords and profiles.dims == ("profile",):
        table["id"] = profiles.coords["id"][1].repeat(lives)
    table["draw"] = np.tile(draw, len(profiles.each)) if len(profiles.each) > 1 else draw
    outcomes = [*counted, "present_value"] if paid else counted
    table |= dict(zip(outcomes, values.reshape(len(values), -1), strict=True))
    return pd.DataFrame(table, copy=False)


def describe_lives(lives: pd.DataFrame) -> pd.DataFrame:
    """The mean, sd and quantiles of each outcome of `Projection.simulate`, for each profile."""
    split = list(lives.columns).index("draw")
    labels, outcomes = list(lives.columns[:split]), list(lives.columns[split + 1 :])
    levels = {
        "q2.5": 0.025,
        "q25": 0.25,
        "median": 0.5,
        "q75": 0.75,
        "q97.5": 0.975,
        "q99.5": 0.995,
    }
    rows = [
        dict(zip(labels, key, strict=True))
        | {"quantity": name, "mean": group[name].mean(), "sd": group[name].std()}
        | dict(zip(levels, np.quantile(group[name], list(levels.values())), strict=True))
        for key, group in (
            lives.groupby(labels, sort=False, dropna=False) if labels else [((), lives)]
        )
        for name in outcomes
    ]
    table = pd.DataFrame(rows)
    table.attrs = lives.attrs
    return table
