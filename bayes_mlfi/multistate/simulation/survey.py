"""A synthetic survey in the manner of the Health and Retirement Study."""

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, whole
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.factor import continued
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.histories import Histories, Truth
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import one_chain
from bayes_mlfi.posterior.record import Record
from bayes_mlfi.tables.sheet import PER_YEAR

GAP = 2  # years between waves
_FIRST_WAVE = 0.6  # the share who are there from the start; the rest join later, and young
_KINDS = 200  # of people, where a covariate is continuous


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
) -> pd.DataFrame:
    """Visits, with times in whole months and deaths at mid-month; or if `exact`, every change."""
    people, waves, seed = whole("people", people, 1), whole("waves", waves), whole("seed", seed)
    enforce("people", people, "Ask for fewer.")
    if not 2 <= waves <= 40:
        raise InputError(f"waves must be from 2 to 40, and is {waves}.")
    if not 0 <= finite("dropout", dropout) < 1:
        raise InputError(f"dropout is a share of each wave, below 1, and is {dropout:g}.")
    spec, rng = posterior.spec, np.random.default_rng([seed, 4])

    late = rng.random(people) > _FIRST_WAVE
    first = np.where(late, rng.integers(0, waves - 1, people), 0)
    stay = rng.geometric(dropout, people) - 1 if dropout else waves
    last = np.minimum(first + stay, waves - 1)
    # Around the waves' dates, and within the first and the last, so that no period is a mere stub.
    offsets = GAP * np.arange(waves) + rng.integers(-5, 6, (people, waves)) / 12
    times = _first_year(posterior) + offsets.clip(0, GAP * (waves - 1))
    everyone = np.arange(people)
    sample = _covariates(posterior, people, rng).assign(
        time=times[everyone, first], age=_ages(posterior, late, rng), stop=times[everyone, last]
    )
    truth = Truth(one_truth(posterior, waves, seed), sample)
    states = truth.first_states(spec.index(spec.living[0]), spec.members(spec.living), rng)
    person, wave = np.nonzero(
        (np.arange(waves) >= first[:, None]) & (np.arange(waves) <= last[:, None])
    )
    rows = observe(spec, states, truth.live(states, rng), person, times[person, wave], exact)
    if not exact:
        dated = rows["state"].isin(spec.absorbing) & rows["timed"]
        rows.loc[dated, "time"] = (np.floor(rows["time"][dated] * 12) + 0.5) / 12
        rows["time"] = rows.groupby("id")["time"].cummax()  # a death stays after a timed change

    own = sample.take(rows["id"]).reset_index(drop=True)
    rows.insert(2, "age", own["age"] + (rows["time"] - own["time"]))
    rows = rows.drop(columns="timed").join(own[list(spec.covariates)])
    rows["time"] *= PER_YEAR[spec.data.unit or "years"]
    return rows.assign(id=rows["id"] + 1, synthetic=1).rename(columns=spec.columns)


def observe(
    spec: Spec,
    states: np.ndarray,
    histories: Histories,
    person: np.ndarray,
    time: np.ndarray,
    exact: bool,
) -> pd.DataFrame:
    """``id, time, state, timed``: what visits at these times would record of the histories.

    An entry to one of the model's exact states gets a row at its own time, as does every change if
    `exact`. Nothing is recorded after a death.
    """
    visit = np.r_[np.ones(len(person), dtype=bool), np.zeros(len(histories.person), dtype=bool)]
    person, time = np.r_[person, histories.person], np.r_[time, histories.time]
    state = np.r_[np.full(visit.sum(), -1), histories.state]
    order = np.lexsort((time, person))
    visit, person, time, state = visit[order], person[order], time[order], state[order]
    opening = np.r_[True, person[1:] != person[:-1]]
    state[opening] = states[person[opening]]
    state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]

    shown = np.flatnonzero(visit | exact | spec.timed[state])
    dead = spec.members(spec.absorbing)[state[shown]]
    shown = shown[opening[shown] | ~np.r_[False, dead[:-1]]]
    names = np.array(spec.states)[state[shown]]
    return pd.DataFrame(
        {"id": person[shown], "time": time[shown], "state": names, "timed": ~visit[shown]}
    )


def _first_year(posterior: MultiStatePosterior) -> float:
    time = posterior.spec.time
    return float(time.start(posterior.periods[0])) if time else 0.0


def _ages(posterior: MultiStatePosterior, late: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At entry, in whole months: thinning out with age over most of the fitted range."""
    seen = posterior.design.seen.get("age", {"low": 50, "high": 100})
    span = seen["high"] - seen["low"]
    share = np.where(late, 0.15 * rng.random(len(late)), 0.9 * rng.beta(1.3, 2.2, len(late)))
    return np.ceil((seen["low"] + span * share) * 12) / 12


def _covariates(
    posterior: MultiStatePosterior, people: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Categories in the proportions of the fitted exposure, and anything else around its mean."""
    names, seen = list(posterior.spec.covariates), posterior.design.seen
    if "constant_data" not in posterior.idata.children:  # the papers' models, with `female` alone
        return pd.DataFrame(
            {name: rng.binomial(1, 0.55, people) for name in names}, index=range(people)
        )
    totals = posterior.table("constant_data")
    rows = rng.choice(len(totals), people, p=totals["exposure"] / totals["exposure"].sum())
    table = totals[[name for name in names if name in totals]].take(rows).reset_index(drop=True)
    kind = rng.integers(0, _KINDS, people)
    for name in (name for name in names if name not in totals):
        low, high = seen[name]["low"], seen[name]["high"]
        table[name] = rng.normal(seen[name]["mean"], (high - low) / 6, _KINDS).clip(low, high)[kind]
    return table
