"""When each stay began, for a model whose rates depend on it, with notes on unseen starts."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.stays import Stays, dated, entries_of
from bayes_mlfi.multistate.predictor.bands import banded_states, ends_of
from bayes_mlfi.multistate.spec import Spec

_SLACK = 0.1  # years, by which a duration may be rounded
_UNKNOWN_TERM = (
    "They have an effect of their own ('duration unknown'), and say nothing of the curve."
)
_UNKNOWN_DURATION = (
    "They have effects of their own ('duration unknown') until they have been seen for {:g} years, "
    "and so are in the last band."
)


def with_durations(stays: Stays, spec: Spec, source: str, findings: Findings) -> Stays:
    """The stays with their times of entry, from `dated`. Those not seen to start go in `findings`."""
    if not spec.times_stays or not len(stays.start):
        return stays
    entries, found = entries_of(stays, spec, of_sets=True), dated(stays, spec)
    assert found.entered is not None
    assert found.known is not None
    banded, given = banded_states(spec)[stays.state], np.zeros(len(stays.start), dtype=bool)
    if stays.entered is not None:
        given = banded & ~np.isnan(stays.entered)
        stated, lengths = (stays.start - stays.entered)[given], (stays.stop - stays.start)[given]
        if stated.any() and np.allclose(stated, lengths, rtol=0, atol=0.01) and np.ptp(lengths):
            raise InputError(
                f"{source}: 'duration' is each stay's length, and the model takes it as the "
                "time already spent in the state at the row's start. Remove or rename the column."
            )
        findings.note(
            "Rows whose 'duration' disagrees with the person's earlier rows, which are used: {}.",
            (given & (np.abs(stays.entered - found.entered) > _SLACK)).sum(),
        )
    unseen = banded & (entries.opening == np.arange(len(banded))) & (entries.before < 0)
    first, treatment = entries.is_first, _UNKNOWN_TERM
    if ends_of(spec):
        treatment = _UNKNOWN_DURATION.format(ends_of(spec)[-1])
    findings.note(
        "Stays under way at a person's first row, whose duration is unknown: {}. "
        f"{treatment} If you know better, give a 'duration' column, or set duration.first_stay = 'new'.",
        (unseen & first & ~found.known).sum(),
    )
    findings.note(
        f"Stays that follow a break in a history, whose duration is unknown: {{}}. {treatment}",
        (unseen & ~first & ~found.known).sum(),
    )
    findings.note(
        "Stays taken to begin at a person's first row, as duration.first_stay says: {}.",
        (unseen & ~given & found.known).sum(),
    )
    findings.note("Stays under way whose 'duration' so far is given: {}.", (unseen & given).sum())
    return found
