"""Suiting a survey's visits to one model's states and likelihood."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.data.hrs.account import Account
from bayes_mlfi.data.hrs.names import WAVE
from bayes_mlfi.data.hrs.states import DEAD, LIVING
from bayes_mlfi.errors import InputError, listing

_WITHOUT_ILLNESS = {"M": "H", "MD": "D"}


def state_count(states: Sequence[str], source: str) -> int:
    """Whether a model has the survey's five states or its three."""
    names = {state.casefold() for state in states}
    for choice in ([*LIVING, DEAD], ["H", "D", DEAD]):
        if names == {name.casefold() for name in choice}:
            return len(choice)
    raise InputError(
        f"{source} is a survey in the HRS layout, whose states are H, M, D, MD and Dead, or H, D "
        f"and Dead. The model's are {listing(states)}. Use those names, as sherris-wei-5 does."
    )


def suited(visits: pd.DataFrame, states: int, takes_sets: bool, account: Account) -> pd.DataFrame:
    """Merge five states into three if need be, and drop the visits that cannot be used."""
    if states == 5 and visits.attrs.get("states") == 3:
        raise InputError(
            f"{account.source} was read with three states, and the model has five. Read it again "
            "with states = 5."
        )
    if states == 3:
        merged = {state: _merged(state) for state in visits["state"].dropna().unique()}
        visits = visits.assign(state=visits["state"].map(merged).astype("str"))
    if not visits["time"].groupby(visits["id"]).is_monotonic_increasing.all():
        visits = visits.sort_values("time", kind="stable")
    dead = visits["state"] == DEAD
    open_ = visits["state"].str.contains("|", regex=False)
    why = "missing answers leave the state open, which only `panel` can use"
    if takes_sets:
        open_ &= (~open_).groupby(visits["id"]).cumsum() == 0
        why = "missing answers leave the first state open"
    short = (~open_).groupby(visits["id"]).transform("sum") < 2
    account.add("interview", why, *_places(visits[open_]))
    account.add("interview", "the person was dropped", *_places(visits[short & ~open_ & ~dead]))
    account.add("person", "fewer than two usable visits", visits["id"][short].unique())
    return visits[~open_ & ~short]


def _merged(state: str) -> str:
    return "|".join(dict.fromkeys(_WITHOUT_ILLNESS.get(one, one) for one in state.split("|")))


def _places(visits: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return visits["id"].to_numpy(), visits[WAVE].to_numpy()
