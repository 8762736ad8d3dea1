"""The part of a study's histories on which a fit is tested."""

from dataclasses import replace

import numpy as np

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.row_kinds import ENTRY, VISIT, mask_of
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import is_open

_GOLDEN_RATIO = 0.6180339887498949  # its multiples are evenly spread, and need no seed
_FEWEST_TRIPLES, _UNCHANGED = 20, 0.03


def some_people(data: Dataset, share: float) -> Dataset:
    """The stays and visits of this `share` of the people, so that a large study is tested quickly."""
    if share >= 1 or data.stays is None:
        return data
    stays, visits = data.stays.take(data.stays.person * _GOLDEN_RATIO % 1 < share), data.visits
    if visits is not None:
        visits = visits.take(visits.person * _GOLDEN_RATIO % 1 < share)
    return replace(data, stays=stays, visits=visits)


def keeps_only_changes(visits: Visits, spec: Spec) -> bool:
    """Whether a file has dropped the visits that found nothing new, as interval-censored data do.

    The likelihood is still right. But when a visit was kept then depends on what came next, so the
    visits cannot be held against their predictions.
    """
    known = ~is_open(visits.states) & (visits.states & mask_of(spec.members(spec.living)) != 0)
    triples = (visits.person[2:] == visits.person[:-2]) & known[2:] & known[1:-1] & known[:-2]
    same = np.diff(visits.states) == 0
    unchanged = (triples & same[1:] & same[:-1]).sum()
    return bool(triples.sum() >= _FEWEST_TRIPLES and unchanged < _UNCHANGED * triples.sum())


def survival_only(visits: Visits, spec: Spec) -> Visits:
    """Each person's first row, and a last one that says only whether they were alive."""
    living, changes = mask_of(spec.members(spec.living)), np.diff(visits.person) != 0
    first, last = np.r_[True, changes], np.r_[changes, True]
    states = np.where(~first & (visits.states & living != 0), living, visits.states)
    if (kind := visits.kind) is not None:
        visits = replace(visits, kind=np.where(kind > VISIT, ENTRY, kind) * (states & living == 0))
    return replace(visits, states=states).take(first | last)


def first_times(person: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each row, the earliest `time` of its person."""
    first = np.full(person.max() + 1, np.inf)
    np.minimum.at(first, person, time)
    return first[person]
