"""The course of a study, seen and projected: each state's share over time since entry, by group.

The study's own people are started from their first rows, by the code that prices them. The table holds
shares of large groups only, so a saved fit can keep it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.checks.aalen_johansen import aalen_johansen, followed
from bayes_mlfi.multistate.checks.prevalence import (
    projected,
    representatives,
    since_entry,
    starting_shares,
    times_to_show,
)
from bayes_mlfi.multistate.checks.sampled import first_times, keeps_only_changes, some_people
from bayes_mlfi.multistate.checks.typical_life import DRAWS
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import Draws
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open, label

type Array = np.ndarray

EVERYONE = "everyone"
FEWEST_PEOPLE, _FEWEST_FOLLOWED = 30, 10  # in a group that is shown, and at a time that is
_MOST_STAYS, _PROJECTED = 50_000, 160
_MOST_LEVELS, _FEWEST_TO_SPLIT = 4, 200


def course(posterior: MultiStatePosterior, data: Dataset, draws: Draws) -> pd.DataFrame | None:
    """A row for each ``group``, ``time`` and ``state``; or None if too few people are followed.

    Beside the ``observed`` and ``expected`` shares are the number ``followed``; the share of the group
    that is ``kept``, which is to say not lost to follow-up; the ``size`` of a simple sample that would
    be as precise as the observed share; and the ``error`` from projecting only some of the people.
    """
    assert data.stays is not None
    end = data.stays.stop.max()
    spec, data = posterior.spec, some_people(data, _MOST_STAYS / len(data.stays.start))
    people, spans = since_entry(data, spec)
    if "duration" in people:  # nobody can be projected from a point in a stay that is not known
        people = people[people["duration"].notna()]
    if len(people) < FEWEST_PEOPLE:
        return None
    # The estimate's later years are of those who entered early, so the projection must be too.
    possible = end - people["time"]
    if np.allclose(people["time"], people["age"]):  # time is age, and says nothing of the end
        possible[:] = possible.max()
    at = times_to_show(None, spans["stop"].clip(upper=possible.median()).to_numpy(), data)
    people = people[possible >= at[-1] - TOLERANCE]
    spans = spans[spans["person"].isin(people.index)].copy()
    if len(at) < 2 or len(people) < FEWEST_PEOPLE:
        return None
    seen = None
    if not data.scheme.dates_changes:
        at, seen = _nearest_visits(data, spec, people.index, at)
    splits = pd.DataFrame({EVERYONE: EVERYONE, **dict(_splits(people, spec))}, people.index)
    stratum, strata = distinct(splits)
    spans["stratum"] = pd.Series(stratum, people.index).reindex(spans["person"]).to_numpy()
    weights = np.bincount(stratum, people["weight"])
    means, variances = _by_stratum(posterior, draws, people, stratum, at)

    groups: dict[str, Array] = {}
    for name in splits:
        groups |= {level: (strata[name] == level).to_numpy() for level in strata[name].unique()}
    shown = {}
    for name, chosen in groups.items():
        members = people[chosen[stratum]]
        if len(members) >= FEWEST_PEOPLE and (name == EVERYONE or len(members) < len(people)):
            shares = weights * chosen / (weights @ chosen)
            own = spans[chosen[spans["stratum"]]]
            shown[name] = _observed(spec, members, own, seen, at) | {
                "expected": np.tensordot(shares, means, 1),
                "error": np.sqrt(np.tensordot(shares**2, variances, 1)),
            }
    labels = pd.MultiIndex.from_product(
        [[*shown], at, spec.states], names=["group", "time", "state"]
    )
    columns = {key: np.ravel([one[key] for one in shown.values()]) for key in shown[EVERYONE]}
    table = pd.DataFrame(columns, labels).reset_index().dropna()
    table = table[table["followed"] >= _FEWEST_FOLLOWED]
    return table.reset_index(drop=True) if table["time"].nunique() > 1 else None


def _splits(people: pd.DataFrame, spec: Spec) -> Iterator[tuple[str, pd.Series]]:
    """Ways to group the people, each as every person's label: by state, by age and by one category."""
    if len(people) < _FEWEST_TO_SPLIT:
        return
    yield "state", people["state"].map(lambda state: f"starting in {spec.states[state]}")
    if "age" in spec.variables:
        middle = np.floor(people["age"].median())
        names = {False: f"under {middle:g} at entry", True: f"{middle:g} or over at entry"}
        yield "age", (people["age"] >= middle).map(names)
    for name in spec.covariates:
        if 1 < people[name].nunique() <= _MOST_LEVELS:
            yield name, f"{name} = " + people[name].astype(object).map(label)
            return


def _by_stratum(
    posterior: MultiStatePosterior, draws: Draws, people: pd.DataFrame, stratum: Array, at: Array
) -> tuple[Array, Array]:
    """The projected shares (stratum, time, state), and the variance of their error from sampling."""
    spec, sizes = posterior.spec, np.sqrt(np.bincount(stratum))
    quotas = np.maximum(min(_PROJECTED, len(people) / 10) * sizes / sizes.sum(), 4).astype(int)
    samples = [representatives(people[stratum == s], spec, n) for s, n in enumerate(quotas)]
    kinds = pd.concat([kinds for kinds, _ in samples])
    starts, recorded = _wrong_answers(posterior, draws, kinds)
    courses = projected(posterior, kinds, at, DRAWS, starts)
    each = np.array([one.mean(axis=-1) for one in courses]) @ recorded
    means, variances = np.zeros((2, len(quotas), *each.shape[1:]))
    parts = np.split(each, np.cumsum([len(shares) for _, shares in samples])[:-1])
    for s, (some, (_, shares)) in enumerate(zip(parts, samples, strict=True)):
        means[s] = np.tensordot(shares, some, 1)
        if len(some) == quotas[s]:  # an even sample's error shows in its neighbours' differences
            variances[s] = (np.diff(some, axis=0) ** 2).mean(axis=0) / 2 / len(some)
    return means, variances


def _wrong_answers(
    posterior: MultiStatePosterior, draws: Draws, people: pd.DataFrame
) -> tuple[Array | None, Array]:
    """The people's true first states (person, state), and the chance (true, recorded) of each answer."""
    spec, latent = posterior.spec, posterior.predictor.latent
    recorded = np.eye(len(spec.states))
    if not spec.misclassified:
        return None, recorded
    true = latent.first(people["state"], people["age"]).at(latent.inner(draws).mean(axis=0))
    starts = true @ recorded[latent.states.state]
    for (truth, record), wrong in zip(
        spec.errors.values(), draws["misclassification"].mean(axis=0), strict=True
    ):
        recorded[truth, [truth, record]] += -wrong, wrong
    return starts, recorded


def _nearest_visits(
    data: Dataset, spec: Spec, people: pd.Index, at: Array
) -> tuple[Array, pd.DataFrame]:
    """Each person's visit that is nearest to each time, and the times moved to those visits' mean."""
    visits = data.visits
    assert visits is not None
    rows, after = visits.opens + 1, visits.at_ends(visits.states)[1]
    since = (visits.time - first_times(visits.person, visits.time))[rows]
    seen = pd.DataFrame(
        {
            "person": visits.person[rows],
            "since": since,
            "point": np.round(since / at[1]).astype(int),
            "state": first_state(after),
            "weight": 1.0 if visits.weight is None else visits.weight[rows - 1],
        }
    )
    alive = ~is_open(after) & spec.members(spec.living)[seen["state"]]
    alive &= not keeps_only_changes(visits, spec)
    seen = seen[alive & ~visits.timed_entries(spec) & seen["person"].isin(people)]
    seen = seen[seen["point"].between(1, len(at) - 1)]
    nearest = np.argsort(abs(seen["since"] - seen["point"] * at[1]).to_numpy(), kind="stable")
    seen = seen.take(nearest).drop_duplicates(["person", "point"])
    means, at = seen.groupby("point")["since"].mean(), at.copy()
    at[means.index] = means
    return at, seen


def _observed(
    spec: Spec, people: pd.DataFrame, spans: pd.DataFrame, seen: pd.DataFrame | None, at: Array
) -> dict[str, Array]:
    """The columns (time, state) on what was seen. A panel's living are shared out as its visits are."""
    living = spec.members(spec.living)
    shares, counts = aalen_johansen(spans, starting_shares(people, spec), at), followed(spans, at)
    alive, weight = shares @ living, people["weight"].to_numpy()
    # Peto's size: as many people as would have left so many alive, had none been lost.
    kept = (counts / np.maximum(alive, 1e-9) / len(people)).clip(max=1)
    size = np.outer(kept * weight.sum() ** 2 / (weight @ weight), np.ones(len(living)))
    if seen is not None:
        seen, found = seen[seen["person"].isin(people.index)], np.zeros(shares.shape)
        np.add.at(found, (seen["point"], seen["state"]), seen["weight"])
        visited = np.bincount(seen["point"], minlength=len(at))
        found /= np.where(visited < _FEWEST_FOLLOWED, np.nan, found.sum(axis=1) + 1e-300)[:, None]
        shares[1:, living] = (alive[:, None] * found)[1:, living]
        size[:, living] *= (visited / np.maximum(counts, 1)).clip(1e-9, 1)[:, None]
        size[0] = size[0].max()
    by_time = {"followed": counts, "kept": kept}
    columns = {name: np.repeat(one[:, None], len(living), 1) for name, one in by_time.items()}
    return columns | {"size": size, "observed": shares.clip(0, 1)}
