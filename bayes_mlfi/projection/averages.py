"""Averages over people, as one chain in which each person has nodes of their own.

So every result is that of the population: its healthy share is a ratio of its mean years, and the
variance between lives includes that between people.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.projection.chain import Chain, Dynamics, DynamicsOf, Graph, Profile, Setting
from bayes_mlfi.projection.paths import as_in_the_data
from bayes_mlfi.projection.population import with_mixes
from bayes_mlfi.projection.profiles import Profiles
from bayes_mlfi.projection.quantities import Quantities
from bayes_mlfi.projection.representatives import by_group
from bayes_mlfi.spec.names import dimension_of
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import Source
from bayes_mlfi.tables.side_tables import read_side_table, unused

_MOST_GROUPS = 200
_HEADCOUNTS = ("population", "people", "persons", "n")  # what a standard population calls `count`
_OF_HISTORIES = (
    "time",
    "state",
    "start",
    "stop",
    "from",
    "to",
    "status",
    "age",
    "year",
    "synthetic",
)


def for_populations(dynamics_of: DynamicsOf) -> DynamicsOf:
    """A family's dynamics, for profiles that may have a `mix` of states and `people` to average."""
    return partial(_of_populations, dynamics_of)  # which, unlike a closure, can be pickled


def _of_populations(
    dynamics_of: DynamicsOf, posterior: Posterior, setting: Setting, profiles: Sequence[Profile]
) -> Dynamics:
    if any(profile.people for profile in profiles):
        return Averaged(dynamics_of, posterior, setting, profiles)
    return with_mixes(dynamics_of, posterior, setting, profiles)


def averaged(
    posterior: Posterior, profiles: Profiles, over: Source | None, by: str | Sequence[str] | None
) -> Profiles:
    """Each profile for each group of `by`, averaged over the people in `over` for what it lacks."""
    by = list(dict.fromkeys([by] if isinstance(by, str) else by or ()))
    if over is None and not by:
        return profiles
    given = profiles.each[0].covariates
    for name in by:
        if name in given or name in ("age", "year", "state"):
            raise InputError(
                f"by cannot split {name}, which the profile sets for everyone. For a result at "
                f"each value, give {name} a list."
            )
    names = [name for name in posterior.spec.covariates if name not in given]
    if not names and not by:
        raise InputError("Every covariate has a value, so there is nothing to average over.")
    wanted = list(dict.fromkeys([*by, *names]))
    if over is None or (isinstance(over, str) and over == "sample"):
        (people, weights, source), is_study = posterior.sample(wanted), True
    else:
        people, weights, source, is_study = _read_people(posterior, over, wanted)
    followed = [name for name in posterior.switching if name in names and is_study]
    people, weights = people[weights > 0], weights[weights > 0]
    levels = {name: people[name].drop_duplicates().sort_values().tolist() for name in by}
    if np.prod([len(values) for values in levels.values()], dtype=float) > _MOST_GROUPS:
        raise InputError(f"by={listing(by)} makes over {_MOST_GROUPS} groups. Put it in bands.")

    groups = []
    for values in product(*levels.values()):
        in_group = (people[by] == list(values)).all(axis=1).to_numpy()
        if not in_group.any():
            empty = listing(f"{name} = {value}" for name, value in zip(by, values, strict=True))
            raise InputError(f"Nobody in {source} has {empty}. Split by fewer columns.")
        code, rows = distinct(people.loc[in_group, names])
        groups.append((rows, np.bincount(code, weights[in_group]) / weights[in_group].sum()))
    each = tuple(
        _with_representatives(posterior, p, *group, followed)
        for p in profiles.each
        for group in groups
    )
    beside = [*by, *(name.removeprefix("start_") for name in profiles.coords)]
    labels = {
        dimension_of(name, beside): [_plain(v) for v in values] for name, values in levels.items()
    }
    free = [name for name in names if name not in by]
    notes = [f"Averaged over {listing(free)}, as in {source}."] if free else []
    if not profiles.each[0].has_age and len(posterior.spec.living) > 1:  # a cohort, most likely
        starts = {int(one.start.argmax()) if one.start.max() == 1 else -1 for one in profiles.each}
        if len(starts) == 1 and (state := starts.pop()) >= 0:
            notes.append(
                f"Everyone starts in {posterior.spec.states[state]}, whatever their own first state. "
                "For those, give each person's first visit as histories."
            )
    return replace(
        profiles,
        each=each,
        dims=(*profiles.dims, *labels),
        coords=profiles.coords | labels,
        notes=(*notes, *as_in_the_data(followed)),
    )


def _read_people(
    posterior: Posterior, source: Source, names: list[str]
) -> tuple[pd.DataFrame, np.ndarray, str, bool]:
    """The covariates and weights of the people to average over, and a phrase that describes them.

    They are a standard population's rows, or the first row of each ``id`` in a survey. The last value
    says which: whether anyone has several rows.
    """
    spec, weight = posterior.spec, posterior.weight_column
    taken = {*spec.covariates, *names, *(() if weight else ["weight"])}
    counts = [name for name in ("count", "weight", *_HEADCOUNTS) if name not in taken]
    renames = spec.columns | ({"weight": weight} if weight else {})
    columns = ["id", "time", "start", *counts]
    sheet = read_side_table(source, spec, columns, renames=renames, labels=names, ignored=None)
    sheet.require(names, "the average needs")
    passed_over = []
    if "id" in sheet:  # among people's rows, an `n` could count anything
        passed_over = [sheet.found[n] for n in counts if n in _HEADCOUNTS and n in sheet]
        counts = [name for name in counts if name not in _HEADCOUNTS]
    column = next((name for name in counts if name in sheet), None)
    used = [*dict.fromkeys([*names, *spec.covariates, "id", *([column] if column else counts)])]
    of_data = (*_OF_HISTORIES, *renames.values()) if "id" in sheet else ()
    if passed_over and not column:
        of_data = (*of_data, *passed_over)
        warn(
            f"{sheet.source} has an 'id', so it is read as people who weigh equally, and "
            f"{listing(map(repr, passed_over))} went unused. To weight by it, remove 'id'."
        )
    for caution in unused(sheet, used, of_data):
        warn(caution, routine="id" in sheet)
    first, unit = np.ones(len(sheet), dtype=bool), "rows"
    if "id" in sheet:
        clock = [sheet.years(name, None) for name in ("time", "start") if name in sheet]
        person, _ = sheet.people()
        order = np.lexsort((*clock, person))
        first, unit = sheet.flags(order[np.unique(person[order], return_index=True)[1]]), "people"
    weights, described = np.ones(len(sheet)), f"the {first.sum():,} {unit} of {sheet.source}"
    if column:
        weights, header = sheet.amounts(column, first), sheet.found[column]
        described += f", weighted by {header!r}"
        if not weights[first].any():
            raise InputError(f"{sheet.source}: every {header!r} is 0, so it has nobody.")
    people = sheet.covariates(names, first, spec.groupings)[first]
    return people, weights[first], described, not first.all()


def _with_representatives(
    posterior: Posterior,
    profile: Profile,
    rows: pd.DataFrame,
    shares: np.ndarray,
    followed: list[str],
) -> Profile:
    """The profile, with a few weighted people who stand for these `rows` of covariates.

    Those that are `followed` change as they did in the data.
    """
    log_rates = posterior.log_rates_of(rows, profile.covariates, profile.age)
    group, _ = distinct(
        rows[[name for name in rows if name in (*posterior.spec.groupings, *followed)]]
    )
    chosen, shares = by_group(log_rates, shares, group)
    people = rows.take(chosen).to_dict("records") or [{}]
    weighted = list(zip(shares.tolist(), people, strict=True))
    if followed:
        weighted = [
            (share * chance, person | {name: paths[name] for name in followed})
            for i, (share, person) in enumerate(weighted)
            for chance, paths in posterior.paths(
                {**profile.covariates, **person}, profile.age, share, i
            )
        ]
    return replace(profile, people=tuple(weighted))


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Averaged:
    """The `Dynamics` of profiles that have `people`."""

    def __init__(
        self,
        dynamics_of: DynamicsOf,
        posterior: Posterior,
        setting: Setting,
        profiles: Sequence[Profile],
    ) -> None:
        members = [
            replace(profile, covariates={**profile.covariates, **covariates}, people=())
            for profile in profiles
            for _, covariates in profile.people
        ]
        self._of_members = with_mixes(dynamics_of, posterior, setting, members)
        self.draws, self.warnings = self._of_members.draws, self._of_members.warnings
        self._shares = [[share for share, _ in profile.people] for profile in profiles]
        self._first = np.cumsum([0, *map(len, self._shares)]).tolist()
        self._quantities, self._source = Quantities(posterior.spec), posterior.spec.ends[0]

    def chain(self, profile: int, draws: slice) -> Chain:
        """The people's chains side by side, each started with their share."""
        members = self._members(profile)
        chains = [self._of_members.chain(i, draws) for i, _ in members]
        if len(chains) == 1:
            return chains[0]
        starts = [share * one.start for (_, share), one in zip(members, chains, strict=True)]
        segment, steps = chains[0].segment, [one.probability for one in chains]
        if any(not np.array_equal(one.segment, segment) for one in chains):  # as paths make them
            each, segment = np.unique([c.segment for c in chains], axis=1, return_inverse=True)
            steps = [one[own] for one, own in zip(steps, each, strict=True)]
        return _SideBySide(
            graph=_repeated(chains[0].graph, len(chains)),
            segment=segment,
            probability=np.concatenate(steps, axis=1),
            start=np.vstack(starts),
            entry=np.empty((0, 0), dtype=int),
        )

    def rates(self, profile: int, draws: slice, start: np.ndarray | None = None) -> np.ndarray:
        """The mean rate of those who are then at risk: (month, transition, draw)."""
        events = at_risk = np.zeros(())
        for i, share in self._members(profile):
            there = self._quantities.occupancy(self._of_members.chain(i, draws))[:-1, self._source]
            weight = share * (there + 1e-200)  # while a state is empty, everyone counts
            events, at_risk = events + weight * self._of_members.rates(i, draws), at_risk + weight
        return events / at_risk

    def _members(self, profile: int) -> list[tuple[int, float]]:
        return list(enumerate(self._shares[profile], self._first[profile]))


class _SideBySide(Chain):
    """Several people's chains as one.

    Which of the people enter a state depends on when, so no node stands for an entrant.
    """

    def mix(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "This result is for one person in a given state, and cannot be averaged over people. "
            "Give each covariate a value, or give a table of profiles."
        )

    restarted = mix


@lru_cache(maxsize=64)
def _repeated(graph: Graph, times: int) -> Graph:
    shift = len(graph.state) * np.arange(times)[:, None]
    ends = ((graph.source + shift).ravel(), (graph.target + shift).ravel())
    return Graph(np.tile(graph.state, times), *ends)
