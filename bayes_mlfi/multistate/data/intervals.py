"""Visits as the panel likelihood needs them: sequences of steps, each distinct one kept once.

An *episode* runs from a visit with a known state to the next such visit, through any visits whose
state is a set. Its *steps* are matrices over the *nodes*, the latent states that a person can be in
between visits: one for each piece of time, and one of rates for an entry whose moment is known.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.data.pieces import Pieces, cut
from bayes_mlfi.multistate.data.visits import Visits, is_timed_entry
from bayes_mlfi.multistate.latent.states import LatentStates
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import Time
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open

ANY = -1  # the mask of every node
_GRAIN = 1e-9  # lengths this close share a matrix


@dataclass(frozen=True)
class Intervals:
    """Ranges are as in a sparse matrix: cell c has matrices ``cell_first[c]`` up to the next."""

    cells: pd.DataFrame  # age, period and covariates
    nodes: int
    # (transition, 4): its source node; its target node, or -1 if entry there is timed; its target
    # state; and the column that it takes in the matrix of a timed entry
    links: np.ndarray
    cell_first: np.ndarray  # (cell + 1,)
    length: np.ndarray  # (matrix,): in years, rising within a cell
    entered: np.ndarray  # (matrix,): the state of a timed entry, or -1 for a piece of time
    episode_first: np.ndarray  # (episode + 1,)
    begin: np.ndarray  # (episode,): a node
    weight: np.ndarray  # (episode,): summed over those who share it
    matrix: np.ndarray  # (step,)
    seen: np.ndarray  # (step,): the mask of nodes that the person may be in after it
    # One entry for each episode before merging:
    person: np.ndarray
    episode: np.ndarray
    own_weight: np.ndarray


def intervals_of(visits: Visits, spec: Spec) -> Intervals:
    """Cut the time between visits into steps, and merge what is the same."""
    opens, latent = visits.opens, LatentStates.of(spec)
    timed = spec.timed[latent.state]
    tracked = ~(timed & spec.members(spec.absorbing)[latent.state])
    node = np.where(tracked, np.cumsum(tracked) - 1, -1)
    source, target = latent.source, latent.target
    links = np.column_stack(
        [
            node[source],
            np.where(timed[target], -1, node[target]),
            latent.state[target],
            np.maximum(node[target], 0),
        ]
    )

    age = visits.age[opens] if visits.age is not None and "age" in spec.variables else None
    calendar = visits.calendar if spec.uses_calendar else None
    pieces, cells = cut_by_covariates(visits, opens, visits.time[opens + 1], age, calendar)
    enforce("cells", len(cells) * len(source), "Round the continuous covariates.")

    before, after = visits.states[opens], visits.states[opens + 1]
    entry = is_timed_entry(before, after, spec)
    seen = np.full(len(pieces.length), ANY)
    record, records = pd.factorize(after[~entry])
    possible = records[:, None] >> latent.state[tracked] & 1
    seen[pieces.last[~entry]] = (possible @ (1 << np.arange(tracked.sum())))[record]
    # A timed entry is one more step, in the cell where its interval ended. Its code is negative.
    at = pieces.first[1:][entry]
    cell = np.insert(pieces.cell, at, pieces.cell[at - 1])
    grains = np.round(pieces.length / _GRAIN).astype(np.int64)
    code = np.insert(grains, at, -1 - first_state(after[entry]))
    seen = np.insert(seen, at, ANY)
    matrix, matrices = distinct(pd.DataFrame({"cell": cell, "code": code}, copy=False))
    code = matrices["code"].to_numpy()

    begins = np.flatnonzero(~is_open(before))
    first = np.r_[(pieces.first[:-1] + np.cumsum(entry) - entry)[begins], len(matrix)]
    begin = node[latent.entry[first_state(before[begins]), 0]]
    steps, _ = distinct(pd.DataFrame({"matrix": matrix, "seen": seen}, copy=False))
    episode, example = _merge(begin, first, steps)
    sizes = np.diff(first)[example]
    episode_first = np.r_[0, np.cumsum(sizes)]
    kept = np.repeat(first[example] - episode_first[:-1], sizes) + np.arange(sizes.sum())
    weight = np.ones(len(begins)) if visits.weight is None else visits.weight[opens[begins]]
    return Intervals(
        cells=cells,
        nodes=int(tracked.sum()),
        links=links,
        cell_first=np.searchsorted(matrices["cell"], np.arange(len(cells) + 1)),
        length=np.maximum(code, 0) * _GRAIN,
        entered=np.where(code < 0, -1 - code, -1),
        episode_first=episode_first,
        begin=begin[example],
        weight=np.bincount(episode, weight),
        matrix=matrix[kept],
        seen=seen[kept],
        person=visits.person[opens[begins]],
        episode=episode,
        own_weight=weight,
    )


def cut_by_covariates(
    visits: Visits,
    rows: np.ndarray,
    stop: np.ndarray,
    age: np.ndarray | None,
    calendar: Time | None,
) -> tuple[Pieces, pd.DataFrame]:
    """The pieces from these `rows` to `stop`, and their cells with the covariates filled in."""
    profile, profiles = distinct(visits.covariates.take(rows))
    pieces = cut(visits.time[rows], stop, age, calendar, profile)
    covariates = profiles.take(pieces.cells["kind"]).reset_index(drop=True)
    return pieces, pieces.cells.drop(columns="kind").join(covariates)


def _merge(
    begin: np.ndarray, first: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each episode's place among the distinct ones, and an example of each of those.

    They are put in order of their first step, so that neighbours use matrices that lie together.
    """
    sizes, kinds = np.diff(first), steps.max() + 1
    name, taken = begin.astype(np.int64), begin.max() + 1
    going = np.arange(len(begin))
    for k in range(sizes.max()):  # episodes that agree up to step k get the same new name
        going = going[sizes[going] > k]
        codes, names = pd.factorize(name[going] * kinds + steps[first[going] + k], sort=True)
        name[going] = taken + codes
        taken += len(names)
    episode, _ = distinct(pd.DataFrame({"first": steps[first[:-1]], "name": name}, copy=False))
    return episode, np.unique(episode, return_index=True)[1]
