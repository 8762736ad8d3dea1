"""Episodes laid side by side, `WIDTH` to a block, for the kernel that runs in lanes.

A block's *rows* are its episodes' steps, one from each. Every row lies in one period, so that a
level is one number for all its lanes. An episode with fewer steps in that period than its
neighbours is padded with steps of no length, and sorting keeps those few.
"""

from typing import NamedTuple

import numpy as np

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.intervals import Intervals
from bayes_mlfi.multistate.predictor.parameters import Places


class Blocks(NamedTuple):
    """The episodes' steps, by block, row and lane. The arrays of floats are flat, and hold whole vectors."""

    first: np.ndarray  # (block + 1,): each block's first row
    begin: np.ndarray  # (block, lane): a row of `Intervals.starts`
    weight: np.ndarray  # (block x lane,)
    needed: np.ndarray  # (block, transition): whether any lane's likelihood depends on its rate
    period: np.ndarray  # (row,): from zero
    values: np.ndarray  # (row x (1 + column) x lane,): the length, and then the columns
    entry: np.ndarray  # (row,): its vector of `entered`, or -1 if no lane has a timed entry
    entered: np.ndarray  # (entry x lane,): the code of a timed entry, or -1
    hold: np.ndarray  # (row,): its vector of `free`, or -1 if no lane's state is held
    free: np.ndarray  # (hold x lane,): 0 where the state is known not to have changed, and else 1
    seen: np.ndarray  # (row,): its row of `answer`, or -1 if no lane has one
    answer: np.ndarray  # (seen, lane)


def blocks_of(
    steps: Intervals, answer: np.ndarray, needed: np.ndarray, places: Places
) -> tuple[Blocks, np.ndarray]:
    """The blocks, and each episode's place (block x lane) in them.

    `answer` (step,) is a row of the table of answers, of which row 0 says nothing. `needed` is
    (episode, transition), and episodes that need the same rates go together.
    The series is as long as a row's fastest lane needs, so episodes of like age go together.
    """
    period, age_or_period = places.period, np.asarray(steps.cells.get("age", places.period))
    episodes, periods = len(steps.begin), int(period.max()) + 1
    episode, when = np.repeat(np.arange(episodes), np.diff(steps.first)), period[steps.cell]
    # A run is an episode's steps within one period.
    run = np.flatnonzero(np.r_[True, (np.diff(episode) != 0) | (np.diff(when) != 0)])
    size = np.diff(np.r_[run, len(when)])
    # A sort key that brings together episodes with the same number of steps in each period.
    pattern = np.add.reduceat(
        size * np.exp2(-2.0 * (when[run] - when[steps.first[episode[run]]])),
        np.searchsorted(run, steps.first[:-1]),
    )
    opening, closing = steps.first[:-1], steps.first[1:] - 1
    place = np.empty(episodes, dtype=np.int64)
    keys = (age_or_period[steps.cell[opening]], *needed.T, pattern, when[closing], when[opening])
    place[np.lexsort(keys)] = np.arange(episodes)
    blocks = -(-episodes // WIDTH)

    slots, slot = np.unique(place[episode[run]] // WIDTH * periods + when[run], return_inverse=True)
    longest = np.zeros(len(slots), dtype=np.int64)
    np.maximum.at(longest, slot, size)
    ends = np.r_[0, np.cumsum(longest)]
    row = np.repeat(ends[slot] - run, size) + np.arange(len(when))
    lane = place[episode] % WIDTH

    values = np.zeros((ends[-1], 1 + places.rows.shape[1], WIDTH))
    values[row, 0, lane] = steps.length
    values[row, 1:, lane] = places.rows[places.profile[steps.cell]]

    def sparse(given: np.ndarray, blank: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index in a table, or -1; and that table (index, lane) of the rows not all `blank`."""
        some = given != blank
        rows, at = np.unique(row[some], return_inverse=True)
        index, table = np.full(ends[-1], -1), np.full((len(rows), WIDTH), blank)
        index[rows], table[at, lane[some]] = np.arange(len(rows)), given[some]
        return index, table

    begin, weight = np.full(blocks * WIDTH, steps.begin[0]), np.zeros(blocks * WIDTH)
    begin[place], weight[place] = steps.begin, steps.weight
    by_place = np.zeros((blocks * WIDTH, needed.shape[1]), dtype=bool)
    by_place[place] = needed
    entry, entered = sparse(steps.entered, -1.0)
    hold, free = sparse(~steps.held, 1.0)
    return Blocks(
        ends[np.searchsorted(slots, np.arange(blocks + 1) * periods)],
        begin.astype(np.int64).reshape(blocks, WIDTH),
        weight,
        by_place.reshape(blocks, WIDTH, -1).any(axis=1),
        np.repeat(slots % periods, longest),
        values.ravel(),
        entry,
        entered.ravel(),
        hold,
        free.ravel(),
        *sparse(answer, 0),
    ), place
