"""What kind of observation a row is, as in the ``obstype`` of R's msm.

A row's kind describes the time since the person's row before. A `VISIT` finds a state, and anything
may have happened on the way. A `HISTORY` says that the state before held until this very moment. An
`ENTRY` dates an entry to its state, from a state that is not known.
"""

import numpy as np

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import Sheet, is_open, same_code

VISIT, HISTORY, ENTRY = 1, 2, 3  # and 0 leaves it to the model's `exact_states`
_SPELLINGS = {VISIT: ("1", "visit"), HISTORY: ("2", "exact"), ENTRY: ("3", "entry")}
UNKNOWN_CAUSE = (
    "Removing such people, or censoring them, would understate mortality. Give every cause one state "
    "under [data.codes]. Or give visits under the panel likelihood, with an 'obstype' of 2 on the rows "
    "of an exact history."
)


def read_kinds(sheet: Sheet) -> np.ndarray:
    """Each row's kind, from the ``obstype`` column, or 0 where that is blank or has no code of ours."""
    column = sheet.frame["obstype"]
    kind = np.zeros(len(sheet), dtype=np.int8)
    for code, spellings in _SPELLINGS.items():
        kind[same_code(column, spellings)] = code
    return kind


def is_timed_entry(
    before: np.ndarray, after: np.ndarray, spec: Spec, kind: np.ndarray | None = None
) -> np.ndarray:
    """Whether the second of two rows, of this `kind`, marks the moment at which its state was entered.

    A set of deaths is one of unknown cause.
    """
    changed = before & after == 0
    timed = changed & (after & ~mask_of(spec.timed) == 0)
    timed &= ~is_open(after) | (after & mask_of(spec.members(spec.living)) == 0)
    if kind is None:
        return timed
    return np.choose(kind, [timed, False, changed, True])


def mask_of(chosen: np.ndarray) -> int:
    """The bit mask of a (state,) array of flags."""
    return sum(1 << int(i) for i in np.flatnonzero(chosen))
