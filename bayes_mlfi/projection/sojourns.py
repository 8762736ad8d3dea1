"""A stay in one state: how long it lasts, and where it ends."""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.spec.states import StateSpace, tidy_transition


def one_stay(
    space: StateSpace, state: str, profiles: Profiles, setting: Setting
) -> tuple[Profiles, Setting]:
    """The profiles as they enter `state`, and a setting in which no other state can be left."""
    place = space.index(state)
    start = np.eye(len(space.states))[place]
    each = tuple(
        replace(one, start=start, mix=None, duration=None, starts_anew=True)
        for one in profiles.each
    )
    scale = {tidy_transition(name): by for name, by in setting.scenario.scale.items()}
    sources = zip(space.transitions, space.ends[0], strict=True)
    scale |= {name: 0.0 for name, source in sources if source != place}
    scenario = replace(setting.scenario, scale=scale)
    return replace(profiles, each=each), replace(setting, scenario=scenario)


def mean_stay(occupancy: np.ndarray, state: int) -> np.ndarray:
    """The mean years of a stay, (1, draw), from `one_stay`'s `occupancy` (month + 1, state, draw).

    Within a month the chance of staying falls exponentially. Past the end, the last rate holds.
    """
    staying = np.maximum(occupancy[:, state], 1e-300)
    falls = np.diff(np.log(staying), axis=0)
    with np.errstate(divide="ignore"):
        beyond = np.where(staying[-1] > 1e-12, staying[-1] / np.abs(falls[-1]), 0.0)
    return ((staying[:-1] * exprel(falls)).sum(axis=0) + beyond)[None] / 12


def next_states(occupancy: np.ndarray, state: int, targets: np.ndarray) -> np.ndarray:
    """The chance that a stay ends in each target, (target, draw), from `one_stay`'s `occupancy`.

    Those who are still there at the end go where the last month's leavers went.
    """
    last = np.maximum(occupancy[-1, targets] - occupancy[-2, targets], 0)
    shares = last / np.maximum(last.sum(axis=0), 1e-300)
    return occupancy[-1, targets] + occupancy[-1, state] * shares
