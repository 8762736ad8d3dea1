"""Stays laid along the life lines of a Lexis diagram, so that each needs only its two ends.

People born close enough together meet their birthdays and the ends of periods in the same order.
They share a *line*, on which a *node* is one age and period. The years spent at a node are linear in
the time of birth, so two running sums along the line serve them all.

With no calendar, one other clock can take its place. Stays are first cut at the steps of any others.
"""

import numpy as np
import pandas as pd

from bayes_mlfi.compiled.lanes import WIDTH
from bayes_mlfi.multistate.data.stays import Located, Stays, running_in
from bayes_mlfi.multistate.likelihoods.by_stay.kernel import Lines, Spans
from bayes_mlfi.multistate.predictor.clocks import steps_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct

_NEVER = 1000.0  # the birth of those whose clock never starts, who so have a line of their own


def clock_along(stays: Stays, spec: Spec) -> str | None:
    """The clock that the lines follow in the calendar's place, if there is one."""
    is_free = stays.calendar is None and stays.held_at is None
    return spec.stepped[0] if is_free and len(spec.stepped) == 1 else None


def laid_out(at: Located, columns: np.ndarray, episode: np.ndarray) -> tuple[Lines, Spans]:
    """The life lines, and the stays' places on them.

    `columns` (stay, column) are the person's part of each stay, and `episode` (stay,) is its episode.
    """
    stays, pieces, places = at.stays, at.pieces, at.places
    first, last = pieces.first[:-1], pieces.last
    earliest, latest, position = _births(at)
    along = ["age", "period", clock_along(stays, at.spec)]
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

    Each is (stay,). Births are in years from the calendar's origin, or from the clock's.
    """
    stays, is_clocked = at.stays, clock_along(at.stays, at.spec) is not None
    if stays.age is None or stays.held_at is not None or not (stays.calendar or is_clocked):
        return np.zeros(len(stays.start)), np.ones(len(stays.start)), np.zeros(len(stays.start))
    if stays.calendar is None:
        ((_, steps, readings),) = running_in(stays, at.spec)
        ends, births = (
            np.r_[0, steps.edges],
            np.where(readings > -np.inf, readings - stays.age, _NEVER),
        )
    else:
        ends = np.arange(at.places["period"].max() + 1) * stays.calendar.step
        births = stays.start - stays.age - stays.calendar.origin
    # The order changes where a birthday falls on the end of a step.
    knots = np.r_[np.unique(ends.round(9) % 1), 1]
    year, part = np.divmod(births, 1)
    above = np.minimum(np.searchsorted(knots, part, side="right"), len(knots) - 1)
    low, high = knots[above - 1], knots[above]
    return year + low, year + high, (part - low) / (high - low)


def _years_at(at: Located, place: np.ndarray, birth: np.ndarray) -> np.ndarray:
    """How long a life from each `birth` spends at each `place`."""
    if clock := clock_along(at.stays, at.spec):
        steps = steps_of(at.spec, clock)
        step = steps.index(at.places[clock].to_numpy()[place])
        start, end = steps.start(step), steps.start(step + 1)
    elif calendar := at.stays.calendar:
        end = at.places["period"].to_numpy()[place] * calendar.step
        start = end - calendar.step
    else:
        return np.ones(len(place))
    if at.stays.age is None:
        return end - start
    birthday = birth + at.places["age"].to_numpy()[place]
    years = np.maximum(np.minimum(birthday + 1, end) - np.maximum(birthday, start), 0)
    return np.where(birth >= _NEVER, 1.0, years) if clock else years
