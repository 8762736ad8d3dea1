"""Adapting a survey's visits to one model's states and likelihood."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.multistate.data.hrs.exclusions import Exclusions
from bayes_mlfi.multistate.data.hrs.names import WAVE, WAVE_YEAR, is_hrs
from bayes_mlfi.multistate.data.hrs.options import Hrs
from bayes_mlfi.multistate.data.hrs.reader import render, survey_visits
from bayes_mlfi.multistate.data.hrs.states import DEAD, LIVING
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables import OpenTable

_READ = ("id", "time", "age", "state", "weight", "synthetic", WAVE, WAVE_YEAR)
_WITHOUT_ILLNESS = {"M": "H", "MD": "D"}


def read_for_model(table: OpenTable, spec: Spec) -> pd.DataFrame:
    """The visits that a model can use, from the survey's own file or from `read_hrs`'s table."""
    columns = [spec.columns.get(name, name) for name in spec.covariates]
    takes_sets = spec.scheme.sums_over_paths
    if is_hrs(table.names):
        states = _state_count(spec.states, table.source)
        design = [name for name in (spec.survey.cluster, spec.survey.stratum) if name]
        columns = list(dict.fromkeys([*columns, *design]))
        extra = [name for name in columns if name not in ("female", *spec.hrs.covariates)]
        changes = {
            "covariates": (*spec.hrs.covariates, *extra),
            "states": spec.hrs.states or states,
            "id": spec.columns.get("id", spec.hrs.id),
        }
        visits, exclusions = survey_visits(table, spec.hrs.model_copy(update=changes))
        visits = _suited(visits, states, takes_sets, exclusions)
        render(exclusions, visits)
    else:
        if spec.hrs.model_copy(update={"equation_6": False}) != Hrs():
            warn(f"{table.source} was already read from the survey, so [hrs] options do not apply.")
        visits = table.read([*_READ, *columns, *spec.survey.columns.values()], only=True)
        visits = visits.rename(columns=lambda n: n.casefold() if n.casefold() in _READ else n)
        exclusions = Exclusions(table.source, f"{len(visits):,} rows read from a survey")
        if _is_as_read(visits, spec):
            visits = _suited(
                visits, _state_count(spec.states, table.source), takes_sets, exclusions
            )
        if exclusions.entries:
            render(exclusions, visits)
    visits.attrs = {"source": table.source, "survey_facts": {"Survey": exclusions.summary()}}
    return visits


def _is_as_read(visits: pd.DataFrame, spec: Spec) -> bool:
    """Whether the visits are as `read_hrs` gave them, with no state recoded and no cell blanked."""
    survey_states = {*LIVING, DEAD}
    return (
        set(spec.states) <= survey_states
        and visits[["id", "time", "state"]].notna().all(axis=None)
        and all(set(str(state).split("|")) <= survey_states for state in visits["state"].unique())
    )


def _state_count(states: Sequence[str], source: str) -> int:
    """Whether a model has the survey's five states or its three."""
    names = {state.casefold() for state in states}
    for choice in ([*LIVING, DEAD], ["H", "D", DEAD]):
        if names == {name.casefold() for name in choice}:
            return len(choice)
    raise InputError(
        f"{source} is a survey in the HRS layout, whose states are H, M, D, MD and Dead, or H, D "
        f"and Dead. The model's are {listing(states)}. Use those names, as sherris-wei-5 does."
    )


def _suited(
    visits: pd.DataFrame, states: int, takes_sets: bool, exclusions: Exclusions
) -> pd.DataFrame:
    """Merge five states into three if need be, and drop the visits that cannot be used."""
    if states == 5 and visits.attrs.get("hrs_states") == 3:
        raise InputError(
            f"{exclusions.source} was read with three states, and the model has five. Read it again "
            "with states = 5."
        )
    if states == 3:
        merged = {state: _merged(state) for state in visits["state"].dropna().unique()}
        visits = visits.assign(state=visits["state"].map(merged).astype("str"))
    visits = visits.sort_values(["id", "time"], kind="stable")
    ids = visits["id"].to_numpy()
    dead = visits["state"] == DEAD
    open_ = visits["state"].str.contains("|", regex=False)
    why = "missing answers leave the state open, which only `panel` can use"
    if takes_sets:
        open_ &= (~open_).groupby(ids).cumsum() == 0
        why = "missing answers leave the first state open"
    short = (~open_).groupby(ids).transform("sum") < 2
    exclusions.add("interview", why, *_places(visits[open_]))
    exclusions.add("interview", "the person was dropped", *_places(visits[short & ~open_ & ~dead]))
    exclusions.add("person", "fewer than two usable visits", visits["id"][short].unique())
    return visits[~open_ & ~short]


def _merged(state: str) -> str:
    return "|".join(dict.fromkeys(_WITHOUT_ILLNESS.get(one, one) for one in state.split("|")))


def _places(visits: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return visits["id"].to_numpy(), visits[WAVE].to_numpy()
