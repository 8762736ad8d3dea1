"""A synthetic survey in the manner of the Health and Retirement Study."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, warn, whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.histories import Histories, Truth
from bayes_mlfi.multistate.simulation.people import (
    Effect,
    draw_added,
    draw_ages,
    draw_covariates,
    first_readings,
)
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.term import outgrown
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.progress import each as each_of
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.sheet import PER_YEAR

_AT_ONCE = 2_250_000  # interviews, whose working arrays take about 0.3 GB
GAP = 2  # years between waves
_FIRST_WAVE = 0.6  # the share who are there from the start; the rest join later, and young


def one_truth(posterior: MultiStatePosterior, waves: int, seed: int) -> MultiStatePosterior:
    """The draw that a survey with this seed is simulated from, its factor run on to the last wave."""
    spec, rng = posterior.spec, np.random.default_rng([seed, 3])
    pick = rng.integers(posterior.size)
    values = {name: array[[pick]] for name, array in posterior.arrays().items()}
    if spec.time is not None:
        last = int(spec.time.period(_first_year(posterior) + GAP * (waves - 1) - 1 / 24))
        values = continued(values, last, rng)
    record = Record(verdict=posterior.verdict)
    return MultiStatePosterior.of(
        posterior.design, one_chain(values), record, periods=posterior.periods
    )


def simulate_survey(
    posterior: MultiStatePosterior,
    people: int,
    seed: int,
    waves: int = 9,
    dropout: float = 0.04,
    exact: bool = False,
    *,
    days: bool = False,
    jitter: float = 5 / 12,
    missed: float = 0.0,
    own_values: bool = False,
    binary: Mapping[str, Effect] | None = None,
    continuous: Mapping[str, Effect] | None = None,
) -> pd.DataFrame:
    """A synthetic survey's visits, in whole months with deaths at mid-month, or to the day.

    `Fit.simulate` explains the options.
    """
    people, waves, seed = whole("people", people, 1), whole("waves", waves), whole("seed", seed)
    enforce("people", people, "Ask for fewer.")
    if not 2 <= waves <= 40:
        raise InputError(f"waves must be from 2 to 40, and is {waves}.")
    for name, share in (("dropout", dropout), ("missed", missed)):
        if not 0 <= finite(name, share) < 1:
            raise InputError(f"{name} is a share of each wave, below 1, and is {share:g}.")
    if not 0 <= finite("jitter", jitter) < GAP / 2:
        raise InputError(
            f"jitter is the years by which an interview can miss its wave's date, and is {jitter:g}. "
            f"Waves are {GAP} years apart, so it must be from 0 to under {GAP / 2:g}."
        )
    enforce("interviews", people * waves, "Ask for fewer people, or fewer waves.")
    design = _Design(waves, dropout, exact, days, jitter, missed, own_values, binary, continuous)
    most = _AT_ONCE // waves
    firsts = each_of("Simulating the survey", range(0, people, most))
    parts = [_visits(posterior, min(most, people - first), first, seed, design) for first in firsts]
    # A column at a time, so that the table is never held twice.
    columns = {
        name: pd.concat([part.pop(name) for part in parts], ignore_index=True)
        for name in [*parts[0]]
    }
    spec = posterior.spec
    for caution in outgrown(spec, columns[spec.columns.get("age", "age")]):
        warn(caution)
    return pd.DataFrame(columns, copy=False)


class _Design(NamedTuple):
    waves: int
    dropout: float
    exact: bool
    days: bool
    jitter: float
    missed: float
    own_values: bool
    binary: Mapping[str, Effect] | None
    continuous: Mapping[str, Effect] | None


def _visits(
    posterior: MultiStatePosterior, people: int, before: int, seed: int, design: _Design
) -> pd.DataFrame:
    """The visits of a block of `people`, who come after so many others."""
    waves, dropout, exact, days, jitter, missed, own_values, binary, continuous = design
    per_year = PER_YEAR["days" if days else "months"]
    spec, rng = posterior.spec, np.random.default_rng([seed, 4, before])

    late = rng.random(people) > _FIRST_WAVE
    first = np.where(late, rng.integers(0, waves - 1, people), 0)
    stay = rng.geometric(dropout, people) - 1 if dropout else waves
    last = np.minimum(first + stay, waves - 1)
    times = _first_year(posterior) + _interviews(people, waves, jitter, days, rng)
    everyone, each = np.arange(people), np.arange(waves)
    sample = draw_covariates(posterior, people, own_values, rng).assign(
        time=times[everyone, first],
        age=draw_ages(posterior, late, per_year, rng),
        stop=times[everyone, last],
        **first_readings(posterior),
    )
    added, scale = draw_added(spec, people, binary or {}, continuous or {}, rng)
    truth = Truth(one_truth(posterior, waves, seed), sample, scale)
    states, duration = truth.aged(spec.index(spec.living[0]), rng)
    if spec.duration is not None and spec.duration.first_stay == "new":
        duration[:] = 0.0
    recorded = truth.answers(states, rng) if spec.first_state == "estimated" else states
    histories = truth.live(truth.latent_given(recorded, rng), rng, duration)
    # Nobody misses their last wave. A death before it is recorded, so survival to it must be too.
    attended = np.random.default_rng([seed, 5, before]).random((people, waves)) >= missed
    attended[everyone, first] = attended[everyone, last] = True
    person, wave = np.nonzero(attended & (each >= first[:, None]) & (each <= last[:, None]))
    rows = observe(spec, histories, person, times[person, wave], exact)
    if not exact:
        rows["state"] = answered(truth, rows, recorded, rng)
    rows["state"] = np.array(spec.states)[rows["state"]]
    if not exact:
        dated = rows["state"].isin(spec.absorbing) & rows["timed"]
        died, start = rows["time"][dated], _first_year(posterior)
        if days:  # at the day's end, which is after every interview
            rows.loc[dated, "time"] = start + np.ceil((died - start) * per_year) / per_year
        else:
            rows.loc[dated, "time"] = (np.floor(died * 12) + 0.5) / 12
        rows["time"] = rows.groupby("id")["time"].cummax()  # a death stays after a timed change

    at_entry = sample.take(rows["id"]).reset_index(drop=True)
    rows.insert(2, "age", at_entry["age"] + (rows["time"] - at_entry["time"]))
    rows = rows.drop(columns=["timed", "exact"]).join(at_entry[list(spec.covariates)])
    for name, kind in spec.clocks.items():
        reading = at_entry[name] + (rows["time"] - at_entry["time"])
        if kind != "entry":
            rows[name] = reading if kind == "years" else (reading + TOLERANCE).astype(int)
    rows = rows.join(added.take(rows["id"]).reset_index(drop=True))
    rows["time"] *= PER_YEAR[spec.data.unit or "years"]
    if "synthetic" not in spec.variables:
        rows["synthetic"] = 1
    return rows.assign(id=rows["id"] + before + 1).rename(columns=spec.columns)


def observe(
    spec: Spec,
    histories: Histories,
    person: np.ndarray,
    time: np.ndarray,
    exact: bool | np.ndarray,
) -> pd.DataFrame:
    """The true state, by position, at each of these visits, as a table of ``id, time, state, timed, exact``.

    An entry to one of the model's exact states gets a row at its own time, as does every change before
    a visit that is `exact`. Nothing is recorded after a death.
    """
    flags = np.r_[np.broadcast_to(exact, len(person)), np.full(len(histories.person), np.nan)]
    visit = np.r_[np.ones(len(person), dtype=bool), np.zeros(len(histories.person), dtype=bool)]
    person, time = np.r_[person, histories.person], np.r_[time, histories.time]
    state = np.r_[np.full(visit.sum(), -1), histories.state]
    order = np.lexsort((time, person))
    visit, person, time, state = visit[order], person[order], time[order], state[order]
    opening = np.r_[True, person[1:] != person[:-1]]
    state[opening] = histories.first[person[opening]]
    state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]

    exact = pd.Series(flags[order]).bfill().to_numpy() > 0
    shown = np.flatnonzero(visit | exact | spec.timed[state])
    dead = spec.members(spec.absorbing)[state[shown]]
    shown = shown[opening[shown] | ~np.r_[False, dead[:-1]]]
    columns = {"id": person, "time": time, "state": state, "timed": ~visit, "exact": exact}
    return pd.DataFrame({name: values[shown] for name, values in columns.items()})


def answered(
    truth: Truth, rows: pd.DataFrame, first: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The recorded state, which may be wrong, at each row that `observe` gave.

    Each person's `first` record is given, since their history was simulated from it.
    """
    person = rows["id"].to_numpy()
    later = truth.answers(rows["state"].to_numpy(), rng)
    return np.where(np.diff(person, prepend=-1) != 0, first[person], later)


def _first_year(posterior: MultiStatePosterior) -> float:
    time = posterior.spec.time
    return float(time.start(posterior.periods[0])) if time else 0.0


def _interviews(
    people: int, waves: int, jitter: float, days: bool, rng: np.random.Generator
) -> np.ndarray:
    """The interviews' times (person, wave), in years since the first wave's date.

    They lie within the first date and the last, so that no period is a mere stub.
    """
    if not days:
        reach = min(round(jitter * 12), GAP * 6 - 1)
        offsets = GAP * np.arange(waves) + rng.integers(-reach, reach + 1, (people, waves)) / 12
        return offsets.clip(0, GAP * (waves - 1))
    year = PER_YEAR["days"]
    reach = min(int(jitter * year), int(GAP * year - 1) // 2)
    off = rng.integers(-reach, reach + 1, (people, waves))
    off[:, 0], off[:, -1] = abs(off[:, 0]), -abs(off[:, -1])
    return (np.floor(GAP * np.arange(waves) * year) + off) / year
