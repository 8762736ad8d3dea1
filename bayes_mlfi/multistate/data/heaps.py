"""People who are more alike than chance allows: on file twice, or all given one highest age."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.reporting_gaps import ENOUGH
from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct

_SHARE = 0.02  # of the people, under which a heap cannot move the answer
_HEAP = 5  # times as many as chance would give
_MOST_STAYS = 1_000_000  # that are worth sorting


def found_in(stays: Stays | None, spec: Spec) -> Iterator[str]:
    """A warning for each heap among the histories, if they are in memory."""
    if stays is None or len(stays.start) > _MOST_STAYS:
        return
    order = np.lexsort((stays.stop, stays.start, stays.person))
    changes = np.diff(stays.person[order]) > 0
    first, last = stays.take(order[np.r_[True, changes]]), stays.take(order[np.r_[changes, True]])
    died = (last.transition >= 0) & spec.members(spec.deaths)[spec.ends[1][last.transition]]
    yield from _copies(first.take(died), last.stop[died])
    if first.age is not None and "age" in spec.variables:
        yield from _top_coded(first.age, first.person)


def _copies(first: Stays, death: np.ndarray) -> Iterator[str]:
    """The dead who share both their first row and their date of death with another."""
    if len(death) < ENOUGH:
        return
    entry = {"start": first.start, "state": first.state, "profile": first.profile}
    entry |= {} if first.age is None else {"age": first.age}
    whole = pd.DataFrame(entry | {"death": death})
    # Coarse dates coincide, whether they are on the calendar or count from entry.
    alike = max(_pairs(pd.DataFrame(one.round(6))) for one in (death, death - first.start))
    chance = _pairs(pd.DataFrame(entry)) * alike / (len(death) * (len(death) - 1) / 2)
    copies = whole.duplicated().sum()
    if copies >= max(ENOUGH / 2, _SHARE * len(death)) and _pairs(whole) > _HEAP * (chance + 1):
        yield Doubt(
            f"Of {len(death):,} people who died, {copies:,} have the same first row and the same date of "
            "death as another, under a different id. If they are on file twice, as a merge with a "
            "register can leave them, mortality is overstated. Keep one history of each.",
            _without("Without the copies", first.person[whole.duplicated()]),
        )


def _without(words: str, people: np.ndarray) -> Cure:
    return Cure(words, stays=partial(_others, people))


def _others(people: np.ndarray, stays: Stays, spec: Spec) -> Stays:
    return stays.take(~np.isin(stays.person, people))


def _pairs(rows: pd.DataFrame) -> float:
    """How many pairs of rows are equal."""
    sizes = np.bincount(distinct(rows)[0])
    return float(sizes @ (sizes - 1) / 2)


def _top_coded(ages: np.ndarray, person: np.ndarray) -> Iterator[str]:
    """Far more people start at the highest age than in the year, or the step, below it."""
    values, counts = np.unique(ages.round(6), return_counts=True)
    if len(values) < 10 or counts[-1] < max(ENOUGH, _SHARE * len(ages)):
        return
    below = counts[:-1][values[:-1] >= min(values[-1] - 1, values[-2])].sum()
    if counts[-1] > _HEAP / 2 * below:
        yield Doubt(
            f"{counts[-1]:,} people start at the highest age, {values[-1]:g}, and only {below:,} just "
            "below it. If it stands for all older ages too, the rates seem to rise too fast with age. "
            "Give their true ages, or leave out everyone who starts at it.",
            _without(
                "Without those who start at the highest age", person[ages.round(6) == values[-1]]
            ),
        )
