"""The share of people in each state as time passes since their entry, seen and expected.

This tests the model over the whole follow-up, where `goodness_of_fit` looks one visit ahead.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import OLDEST, first_state, is_open
from bayes_mlfi.threads import in_threads

_MOST_PEOPLE, _DRAWS = 1000, 128  # that are projected
_HALFWAY = (
    "The observed shares put each change halfway between two visits, and miss a state that was "
    "entered and left between them."
)


def prevalence(
    posterior: MultiStatePosterior, data: Dataset | None, times: Sequence[float] | None
) -> pd.DataFrame:
    """Observed and expected shares in each state over time. `Fit.prevalence` explains the arguments."""
    if data is None or data.stays is None:
        raise InputError(
            "Prevalence over time follows each person, and a saved fit holds no person's rows. Give "
            "the visits or spells that were fitted."
        )
    spec = posterior.spec
    people, spans = _entries(data, spec), _spans(data, spec)
    spans[["start", "stop"]] -= people["time"].reindex(spans["person"]).to_numpy()[:, None]
    at = _times(times, spans["stop"].to_numpy(), data)
    observed, followed = _aalen_johansen(people, spans, at, len(spec.states))
    expected = _expected(posterior, people, at)
    lower, upper = np.quantile(expected, [0.025, 0.975], axis=-1)
    shares = {"observed": observed, "expected": expected.mean(-1), "lower": lower, "upper": upper}
    table = pd.DataFrame(
        {
            "time": at.repeat(len(spec.states)),
            "state": np.tile(spec.states, len(at)),
            "followed": followed.repeat(len(spec.states)),
        }
        | {name: values.ravel() for name, values in shares.items()}
    )
    notes = [] if data.scheme.dates_changes else [_HALFWAY]
    if spec.misclassified:
        notes.append("The expected shares are of true states, with the first taken as true.")
    table.attrs["notes"] = (*posterior.caveats, *notes)
    return table


def _entries(data: Dataset, spec: Spec) -> pd.DataFrame:
    """Each person's ``time``, ``age``, ``state``, ``weight`` and covariates at their first row."""
    stays = data.stays
    assert stays is not None
    order = np.lexsort((stays.stop, stays.start, stays.person))
    first = stays.take(order[np.r_[True, np.diff(stays.person[order]) > 0]])
    people = first.profiles.take(first.profile)[list(spec.covariates)].set_axis(first.person)
    return people.assign(
        time=first.start,
        age=first.age if first.age is not None and "age" in spec.variables else 0.0,
        state=first.state.astype(int),
        weight=1.0 if first.weight is None else first.weight,
    )


def _spans(data: Dataset, spec: Spec) -> pd.DataFrame:
    """Time at risk in a ``state``, and the state ``to`` which it led, which may be the same."""
    stays, visits = data.stays, data.visits
    assert stays is not None
    if visits is None or not data.scheme.sums_over_paths:
        to = np.where(stays.transition < 0, stays.state, spec.ends[1][stays.transition])
        columns = {"person": stays.person, "start": stays.start, "stop": stays.stop}
        weight = 1.0 if stays.weight is None else stays.weight
        return pd.DataFrame(columns | {"state": stays.state, "to": to, "weight": weight})
    # The stays of a panel lack any change that takes two transitions. A set holds the state before.
    known = pd.Series(first_state(visits.states)).mask(is_open(visits.states)).ffill()
    opens = visits.opens[np.isin(visits.person[visits.opens], stays.person)]
    state, to = (known.to_numpy()[rows].astype(int) for rows in (opens, opens + 1))
    start, stop = visits.time[opens], visits.time[opens + 1]
    change = np.where((state == to) | spec.timed[to], stop, (start + stop) / 2)
    weight = np.ones(len(opens)) if visits.weight is None else visits.weight[opens]
    spans = pd.DataFrame({"person": visits.person[opens], "weight": weight, "to": to})
    before = spans.assign(start=start, stop=change, state=state)
    after = spans.assign(start=change, stop=stop, state=to)
    return pd.concat([before, after[(change < stop) & spec.members(spec.living)[to]]])


def _times(given: Sequence[float] | None, stops: np.ndarray, data: Dataset) -> np.ndarray:
    if given is None:
        end = np.quantile(stops, 0.99)
        if data.gap and not data.scheme.dates_changes:
            unit = max(round(12 * data.gap), 1) / 12
        else:
            unit = 1.0 if end >= 5 else 1 / 12
        step = unit * max(round(end / 10 / unit), 1)
        return np.arange(0, end + TOLERANCE, step)
    times = np.unique([finite("A time", time, 0) for time in np.ravel(given).tolist()])
    if not times.size or times[-1] > stops.max() + TOLERANCE:
        raise InputError(f"Give times from 0 to {stops.max():.3g}, the longest follow-up in years.")
    return times


def _aalen_johansen(
    people: pd.DataFrame, spans: pd.DataFrame, at: np.ndarray, states: int
) -> tuple[np.ndarray, np.ndarray]:
    """The shares (time, state), which allow for dropping out; and how many are followed (time,)."""
    ends = {name: spans[name].to_numpy().round(6) for name in ("start", "stop")}
    # A stay of no length is at risk for an instant, after the change that began it.
    ends["stop"] = np.where(ends["stop"] > ends["start"], ends["stop"], ends["start"] + 1e-8)
    state, to, weight = (spans[name].to_numpy() for name in ("state", "to", "weight"))
    moves = (state != to) & (weight > 0)
    moments, moment = np.unique(ends["stop"][moves], return_inverse=True)
    at_risk, events = np.zeros((len(moments) + 1, states)), np.zeros((len(moments), states, states))
    for name, sign in (("start", 1), ("stop", -1)):
        np.add.at(at_risk, (np.searchsorted(moments, ends[name], "right"), state), sign * weight)
    np.add.at(events, (moment, state[moves], to[moves]), weight[moves])
    steps = events / np.maximum(at_risk.cumsum(axis=0)[:-1, :, None], 1e-12)
    steps[:, range(states), range(states)] = 1 - steps.sum(axis=2)
    shares = [np.bincount(people["state"], people["weight"], states) / people["weight"].sum()]
    for step in steps:
        shares.append(shares[-1] @ step)
    followed = [((ends["start"] < t) & (t <= ends["stop"])).sum() for t in np.maximum(at, 1e-7)]
    return np.array(shares)[np.searchsorted(moments, at + 1e-6)], np.array(followed)


def _expected(posterior: MultiStatePosterior, people: pd.DataFrame, at: np.ndarray) -> np.ndarray:
    """The expected shares (time, state, draw), with each person projected from their first row."""
    spec, months = posterior.spec, max(int(np.ceil(12 * at[-1] - TOLERANCE)), 1)
    people = people.assign(time=people["time"] if spec.uses_calendar else 0.0)
    code, kinds = distinct(people[["state", "age", *spec.covariates, "time"]])
    shares = np.bincount(code, people["weight"]) / people["weight"].sum()
    if len(kinds) > _MOST_PEOPLE:  # an even sample, in the order of state and age
        picked = np.searchsorted(shares.cumsum(), (np.arange(_MOST_PEOPLE) + 0.5) / _MOST_PEOPLE)
        kinds, shares = kinds.take(picked), np.full(_MOST_PEOPLE, 1 / _MOST_PEOPLE)
    profiles = [
        Profile(
            row["age"],
            row["time"] if spec.uses_calendar else None,
            np.eye(len(spec.states))[row["state"]],
            covariates={name: row[name] for name in spec.covariates},
        )
        for row in kinds.to_dict("records")
    ]
    oldest = min(kinds["age"].max() + months / 12, OLDEST)
    setting = Setting(max_age=oldest, draws=min(posterior.size, _DRAWS))
    dynamics, quantities = MultiStateDynamics(posterior, setting, profiles), Quantities(spec)

    def course(profile: int) -> np.ndarray:
        chain = dynamics.chain(profile, slice(None))
        segment = chain.segment[np.minimum(np.arange(months), len(chain.segment) - 1)]
        return shares[profile] * quantities.occupancy(replace(chain, segment=segment))

    total = np.zeros((months + 1, len(spec.states), dynamics.draws))
    for found in in_threads(course, range(len(profiles))):
        total += found
    low = np.minimum(np.floor(12 * at + TOLERANCE).astype(int), months - 1)
    part = (12 * at - low)[:, None, None]
    return (1 - part) * total[low] + part * total[low + 1]
