"""The share of people in each state as time passes since their entry, seen and expected.

This tests the model over the whole follow-up, where `goodness_of_fit` looks one visit ahead.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, finite, listing, warn
from bayes_mlfi.multistate.checks.aalen_johansen import aalen_johansen, followed
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import Stays, dated
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.projecting.dynamics import MultiStateDynamics
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.paths import as_in_the_data
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.spec.calendar import TOLERANCE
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
            "visits or spells."
        )
    spec = posterior.spec
    people, spans = since_entry(data, spec)
    at = times_to_show(times, spans["stop"].to_numpy(), data)
    observed = aalen_johansen(spans, starting_shares(people, spec), at)
    expected = _expected(posterior, people, at)
    lower, upper = np.quantile(expected, [0.025, 0.975], axis=-1)
    shares = {"observed": observed, "expected": expected.mean(-1), "lower": lower, "upper": upper}
    table = pd.DataFrame(
        {
            "time": at.repeat(len(spec.states)),
            "state": np.tile(spec.states, len(at)),
            "followed": followed(spans, at).repeat(len(spec.states)),
        }
        | {name: values.ravel() for name, values in shares.items()}
    )
    notes = [] if data.scheme.dates_changes else [_HALFWAY]
    notes += as_in_the_data(posterior.switching)
    if held := [name for name in posterior.changes.moving if name not in posterior.switching]:
        notes.append(
            f"Each person's {listing(held)} is held as at their first row, though it changes in the "
            "data. A gap need not mean that the rates are wrong."
        )
        warn(notes[-1])
    if spec.misclassified:
        notes.append("The expected shares are of true states, with the first taken as true.")
    table.attrs["notes"] = (*posterior.caveats, *notes)
    return table


def since_entry(data: Dataset, spec: Spec) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The people at their first rows, and their spans at risk in years since then."""
    stays = data.stays
    assert stays is not None
    stays = stays.take(np.lexsort((stays.stop, stays.start, stays.person)))
    first = stays.take(np.r_[True, np.diff(stays.person) > 0])
    people, spans = standing(first, spec), _spans(data, spec)
    spans[["start", "stop"]] -= people["time"].reindex(spans["person"]).to_numpy()[:, None]
    return people, spans


def standing(stays: Stays, spec: Spec) -> pd.DataFrame:
    """The ``time``, ``age``, ``state``, ``weight``, clocks and covariates as each stay starts, by person.

    Where rates depend on it there is a ``duration`` too, which is NaN if it is not known.
    """
    people = stays.profiles.take(stays.profile)[list(spec.covariates)].set_axis(stays.person)
    people = people.assign(
        time=stays.start,
        age=stays.age if stays.age is not None and "age" in spec.variables else 0.0,
        state=stays.state.astype(int),
        weight=stays.weights,
    )
    if stays.origins is not None:
        people[list(spec.clocks)] = (stays.start[:, None] - stays.origins).round(9)
    if spec.duration is not None or spec.times_stays:
        timed = (spec.stay_clock >= 0) | spec.members(
            spec.duration.members if spec.duration else ()
        )
        stays = dated(stays, spec)
        assert stays.known is not None
        years = np.where(stays.known, stays.start - stays.entered, np.nan)
        people["duration"] = np.where(timed[stays.state], years, 0.0)
    return people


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
    states = visits.with_causes_shared(spec)
    known = pd.Series(first_state(states)).mask(is_open(states)).ffill()
    opens = visits.opens[np.isin(visits.person[visits.opens], stays.person)]
    state, to = (known.to_numpy()[rows].astype(int) for rows in (opens, opens + 1))
    start, stop = visits.time[opens], visits.time[opens + 1]
    dated = np.isin(opens, visits.opens[visits.timed_entries(spec)])
    change = np.where((state == to) | dated, stop, (start + stop) / 2)
    weight = np.ones(len(opens)) if visits.weight is None else visits.weight[opens]
    spans = pd.DataFrame({"person": visits.person[opens], "weight": weight, "to": to})
    before = spans.assign(start=start, stop=change, state=state)
    after = spans.assign(start=change, stop=stop, state=to)
    return pd.concat([before, after[(change < stop) & spec.members(spec.living)[to]]])


def times_to_show(given: Sequence[float] | None, stops: np.ndarray, data: Dataset) -> np.ndarray:
    """The times that were `given`, or else about ten round ones over the follow-up."""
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


def starting_shares(people: pd.DataFrame, spec: Spec) -> np.ndarray:
    """The share (state,) of these people who enter in each state."""
    return np.bincount(people["state"], people["weight"], len(spec.states)) / people["weight"].sum()


def _expected(posterior: MultiStatePosterior, people: pd.DataFrame, at: np.ndarray) -> np.ndarray:
    """The expected shares (time, state, draw), with each person projected from their first row."""
    kinds, shares = representatives(people, posterior.spec, _MOST_PEOPLE)
    courses = projected(posterior, kinds, at, min(posterior.size, _DRAWS))
    return sum((share * one for share, one in zip(shares, courses, strict=True)), np.zeros(1))


def representatives(people: pd.DataFrame, spec: Spec, most: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct kinds of people and their shares; or an even sample, in order of state and age."""
    unused = ["weight"] if spec.uses_calendar else ["weight", "time"]
    columns = (people[n] for n in dict.fromkeys(["state", "age", *people.columns.drop(unused)]))
    keys = np.array([one.cat.codes if one.dtype == "category" else one for one in columns], float)
    order = np.lexsort(keys[::-1])
    opens = np.r_[True, (np.diff(np.nan_to_num(keys[:, order], nan=-1)) != 0).any(axis=0)]
    shares = np.bincount(opens.cumsum() - 1, people["weight"].to_numpy()[order])
    shares, firsts = shares / shares.sum(), order[opens]
    if len(firsts) <= most:
        return people.take(firsts), shares
    picked = np.searchsorted(shares.cumsum(), (np.arange(most) + 0.5) / most)
    return people.take(firsts[picked]), np.full(most, 1 / most)


def profiles_of(
    people: pd.DataFrame, spec: Spec, starts: np.ndarray | None = None
) -> list[Profile]:
    """A profile for each row. `starts` (row, state) replaces their states."""
    if starts is None:
        starts = np.eye(len(spec.states))[people["state"]]
    covariates, has_year = (*spec.covariates, *spec.clocks), spec.uses_calendar
    return [
        Profile(
            row["age"],
            row["time"] if has_year else None,
            start,
            duration=row["duration"] if row.get("duration", 0) > 0 else None,
            covariates={name: row[name] for name in covariates},
        )
        for row, start in zip(people.to_dict("records"), starts, strict=True)
    ]


def projected(
    posterior: MultiStatePosterior,
    people: pd.DataFrame,
    at: np.ndarray,
    draws: int,
    starts: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Each person's chance (time, state, draw) of each state, by the code that prices them.

    Covariates that changed within the fitted people change here too.
    """
    spec, months = posterior.spec, max(int(np.ceil(12 * at[-1] - TOLERANCE)), 1)
    setting = Setting(max_age=OLDEST, horizon=min(months / 12, OLDEST), draws=draws)
    profiles: list[Profile] = []
    owned = []
    for i, one in enumerate(profiles_of(people, spec, starts)):
        paths = posterior.paths(one.covariates, one.age, 1 / len(people), i)
        owned.append([(chance, len(profiles) + k) for k, (chance, _) in enumerate(paths)])
        profiles += [replace(one, covariates={**one.covariates, **path}) for _, path in paths]
    dynamics = MultiStateDynamics(posterior, setting, profiles)
    low = np.minimum(np.floor(12 * at + TOLERANCE).astype(int), months - 1)
    part, quantities = (12 * at - low)[:, None, None], Quantities(spec)

    def course(profile: int) -> np.ndarray:
        chain = dynamics.chain(profile, slice(None))
        segment = chain.segment[np.minimum(np.arange(months), len(chain.segment) - 1)]
        chances = quantities.occupancy(replace(chain, segment=segment))
        return (1 - part) * chances[low] + part * chances[low + 1]

    return in_threads(lambda own: np.sum([chance * course(k) for chance, k in own], axis=0), owned)
