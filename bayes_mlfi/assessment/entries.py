"""The fits in a comparison, each with its data, checked to be scored on the same observations."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.families import assessment_of, own_data
from bayes_mlfi.family import Entry
from bayes_mlfi.posterior.draws import Posterior


def entries_of(posteriors: Mapping[str, Posterior], data: Sequence[Any]) -> list[Entry]:
    """Each fit with its data, or an error if their scores would not be comparable."""
    _check_alike(posteriors)
    entries = [Entry(name, one, own_data(one, data, name)) for name, one in posteriors.items()]
    return assessment_of(entries[0].posterior.spec).comparable(entries)


def _check_alike(posteriors: Mapping[str, Posterior]) -> None:
    for name, posterior in posteriors.items():
        if posterior.is_published:
            raise InputError(
                f"{name} is a paper's estimates, which come without their data. Compare fits."
            )
        posterior.needs_data("score to compare")
        posterior.needs_one_data_set("score to compare")
    (first, reference), *others = posteriors.items()
    for name, other in others:
        if reference.record.data_hash != other.record.data_hash:
            raise InputError(
                f"{first} and {name} are fits of different data, so their scores cannot be compared. "
                "Fit each model to the same data, with its states and transitions in one order."
            )
        if differing := reference.record.differing(other.record.marks):
            warn(
                f"{first} and {name} are fits of the same outcomes with other values of "
                f"{listing(differing)}, so this compares their data as well as their models."
            )
        if _observed(reference) != _observed(other):
            raise InputError(
                f"{first} has {_observed(reference)}, and {name} has {_observed(other)}. Those give "
                "the chances of different things, so their scores cannot be compared. Fit both alike."
            )


def _observed(posterior: Posterior) -> str:
    return assessment_of(posterior.spec).observed(posterior)
