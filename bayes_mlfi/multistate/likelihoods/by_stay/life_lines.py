"""Stays laid along the life lines of a Lexis diagram, so that each needs only its two ends.

People born close enough together meet their birthdays and the ends of periods in the same order.
They share a *line*, on which a *node* is one age and period. The years spent at a node are linear in
the time of birth, so two running sums along the line serve them all.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.stays import Located
from bayes_mlfi.multistate.likelihoods.by_stay.kernel import Lines, Spans
from bayes_mlfi.multistate.likelihoods.by_stay.parts import lone_clock
from bayes_mlfi.multistate.predictor.clocks import steps_of
from bayes_mlfi.tables.rows import distinct


def laid_out(at: Located, columns: np.ndarray, episode: np.ndarray) -> tuple[Lines, Spans]:
    """The life lines, and the stays' places on them.

    `columns` (stay, column) are the person's part of each stay, and `episode` (stay,) is its episode.
    """
    stays, pieces, places = at.stays, at.pieces, at.places
    first, last = pieces.first[:-1], pieces.last
    earliest, latest, position = _births(at)
    along = ["age", "period", lone_clock(stays, at.spec)]
    kind, _ = distinct(places.drop(columns=along, errors="ignore"))
    keys = {"state": stays.state, "kind": kind[pieces.cell[first]]}
    line, lines = distinct(pd.DataFrame(keys | {"earliest": earliest, "latest": latest}))
    # Places of one kind are in order of age and period, which along a line is the order of time.
    node, keys = pd.factorize(line[pieces.span] * len(places) + pieces.cell, sort=True)
    owner, place = np.divmod(keys, len(places))
    early, late = (_years_at(at, place, lines[end].to_numpy()[owner]) for end in lines.columns[2:])

    a, b = node[first], node[last]
    skipped = np.where(a == b, 0, early[a] + position * (late - early)[a] - pieces.length[first])
    states = np.arange(len(at.spec.states) + 1)
    bounds = np.searchsorted(lines["state"].to_numpy()[owner], states)
    sizes = np.bincount(stays.state, minlength=len(states) - 1)
    padded = np.r_[0, np.cumsum(sizes + -sizes % WIDTH)]
    order = np.argsort(stays.state, kind="stable")
    slots = np.arange(len(order)) + (padded - np.r_[0, sizes.cumsum()])[stays.state[order]]

    def spread(values: np.ndarray, dtype: type) -> np.ndarray:
        filled = np.zeros((padded[-1], *values.shape[1:]), dtype)
        filled[slots] = values[order]
        return filled

    # Padding starts and stops at its state's first node.
    origin = np.repeat(bounds[:-1], np.diff(padded))[:, None]
    nodes = spread(np.c_[a, b] - bounds[stays.state, None], np.int64) + origin
    spans = Spans(
        padded,
        np.array(spread(columns, float).T, order="C"),
        nodes.astype(np.uint32),
        spread(np.c_[skipped, pieces.length[last], position], float),
        spread(episode, np.uint32),
    )
    starts = np.r_[True, np.diff(owner) > 0]
    return Lines(bounds, place.astype(np.uint32), starts, np.c_[early, late - early]), spans


def _births(at: Located) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and last birth on each stay's line, and its person's place between them, from 0 to 1.

    Each is (stay,). Births are in years from the calendar's origin.
    """
    stays = at.stays
    if stays.age is None or stays.calendar is None or stays.held_at is not None:
        return np.zeros(len(stays.start)), np.ones(len(stays.start)), np.zeros(len(stays.start))
    # The order changes where a birthday falls on the end of a period.
    ends = np.arange(at.places["period"].max() + 1) * stays.calendar.step
    knots = np.r_[np.unique(ends.round(9) % 1), 1]
    year, part = np.divmod(stays.start - stays.age - stays.calendar.origin, 1)
    above = np.minimum(np.searchsorted(knots, part, side="right"), len(knots) - 1)
    low, high = knots[above - 1], knots[above]
    return year + low, year + high, (part - low) / (high - low)


def _years_at(at: Located, place: np.ndarray, birth: np.ndarray) -> np.ndarray:
    """How long a life from each `birth` spends at each `place`."""
    calendar = at.stays.calendar
    if clock := lone_clock(at.stays, at.spec):
        steps = steps_of(at.spec, clock)
        step = steps.index(at.places[clock].to_numpy()[place])
        return steps.start(step + 1) - steps.start(step)
    if calendar is None or at.stays.age is None:
        return np.full(len(place), calendar.step if calendar else 1.0)
    birthday = birth + at.places["age"].to_numpy()[place]
    end = at.places["period"].to_numpy()[place] * calendar.step
    return np.maximum(np.minimum(birthday + 1, end) - np.maximum(birthday, end - calendar.step), 0)
