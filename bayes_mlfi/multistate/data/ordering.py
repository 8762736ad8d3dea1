"""Putting rows in order of person and time, at a cost in proportion to their number."""

import numpy as np

from bayes_mlfi.compiled.kernels import kernel

_MANY_ROWS = 50_000  # for fewer, compiling would take longer than any sort
_LONG_HISTORY = 500


def by_person_and_time(person: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The rows' positions in order, with ties left as they came. People are numbered from zero."""
    step = np.diff(person)
    if ((step > 0) | ((step == 0) & (np.diff(time) >= 0))).all():
        return np.arange(len(person))
    rows = np.bincount(person)
    if len(person) < _MANY_ROWS or rows.max() > _LONG_HISTORY:
        return np.lexsort((time, person))
    order = np.empty(len(person), dtype=np.int64)
    _bucket_sort(person, time, np.r_[0, np.cumsum(rows)], order, np.empty(len(person)))
    return order


@kernel
def _bucket_sort(
    person: np.ndarray, time: np.ndarray, first: np.ndarray, order: np.ndarray, times: np.ndarray
) -> None:
    """Fill `order` and `times` by a bucket sort on person, then an insertion sort on time.

    Each person's rows start at `first` (person + 1,).
    """
    free = first.copy()
    for row in range(len(person)):
        at = free[person[row]]
        free[person[row]] += 1
        order[at], times[at] = row, time[row]
    for who in range(len(first) - 1):
        for at in range(first[who] + 1, first[who + 1]):
            row, when = order[at], times[at]
            while at > first[who] and times[at - 1] > when:
                order[at], times[at] = order[at - 1], times[at - 1]
                at -= 1
            order[at], times[at] = row, when
