"""Scoring multi-state fits on the same people, or on the same cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, warn
from bayes_mlfi.family import Entry
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.pointwise import needs_people
from bayes_mlfi.multistate.nation.results import with_scores
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.survey.clusters import Clusters

_MOST_NUMBERS = 36_000_000  # draws x units, about 300 MB. Past it the draws are thinned
_FEWEST_DRAWS = 400
_GIVE_DATA = "Give the data too (--data), to compare them by person."


def comparable(entries: list[Entry]) -> list[Entry]:
    """The entries on the same units: people where every fit can score them, and otherwise cells."""
    entries = [replace(entry, data=_data_of(entry)) for entry in entries]
    if not entries[0].posterior.has_survey:
        return entries
    dispersed = any(entry.posterior.spec.noise != "poisson" for entry in entries)
    if not dispersed and all(entry.data.unit == "person" for entry in entries):
        return entries
    if any(entry.posterior.spec.survey.cluster for entry in entries):
        cure = "Give the data too (--data), to score them by cluster."
        warn(
            "These fits are of a clustered survey, and cells ignore its clusters, so a model that "
            f"follows their noise may win. {'Use Poisson noise.' if dispersed else cure}"
        )
    return _on_the_same_cells(entries, dispersed)


def clusters(entries: Sequence[Entry], cutoff: float | None) -> Clusters | None:
    """The clusters of the people who are scored, if any of the fits has a survey's design."""
    if entries[0].posterior.nation is not None:  # beside which the survey's design is not used
        return None
    designs = [entry.data.clusters for entry in entries if entry.data.clusters is not None]
    spec, data = entries[0].posterior.spec, entries[0].data
    if not designs or data.unit != "person":
        return None
    if cutoff is not None:
        _, data = observation_model(data).split(spec, data, cutoff)
    coarsest = min(designs, key=lambda design: len(design.stratum))
    return replace(coarsest, cluster=coarsest.cluster[data.people_at_risk])


def pointwise(posterior: MultiStatePosterior, data: Dataset) -> np.ndarray:
    """The log-likelihood (draw, unit) under the sampler's own draws, which PSIS-LOO reweights."""
    count, survey = affordable(posterior.size, data), posterior.as_surveyed
    values = None
    if posterior.has_survey:
        values = observation_model(data).pointwise(
            survey.predictor, data, survey.unadjusted.arrays(count)
        )
        if posterior.nation is None:
            return values
    return with_scores(posterior, values, count)


def affordable(draws: int, data: Dataset) -> int:
    """How many of the draws to score these data under."""
    units = len(data.cells) if data.stays is None else len(np.unique(data.stays.person))
    return min(draws, max(_MOST_NUMBERS // units, _FEWEST_DRAWS))


def observed(posterior: MultiStatePosterior) -> str:
    """What the likelihood takes to have been seen."""
    spec, text = posterior.spec, f"the {posterior.scheme.name} likelihood"
    if not posterior.scheme.dates_changes:
        text += f" with exact_states = {np.array(spec.states)[spec.timed].tolist()}"
        if spec.hrs.equation_6:
            text += " and equation_6"
    return text


def _data_of(entry: Entry) -> Dataset:
    """The data given, or else what the fit kept of them."""
    record = entry.posterior.record
    if entry.data is not None and entry.posterior.scheme.has_people:
        return entry.data
    cells = entry.posterior.totals().drop(columns="expected")
    if needs_people(entry.posterior, cells):
        raise InputError(
            f"{entry.name} needs each person's rows, which a fit never keeps. {_GIVE_DATA}"
        )
    facts = replace(record.facts, adjusted=False)  # scores are of the sampler's own draws
    return Dataset(record.likelihood, cells, record.data, record.data_hash, facts)


def _on_the_same_cells(entries: list[Entry], dispersed: bool) -> list[Entry]:
    """The entries with their cells in one order. Refuses histories that were cut differently."""
    for entry in entries:
        if entry.posterior.spec.person_effect:
            raise InputError(
                f"{entry.name} has a person effect, so it is scored by person, and negative-binomial "
                "noise is scored by cell. Compare each with a fit that has neither."
            )
    outcomes = ["transition", "events", "exposure"]
    labels = [c for c in entries[0].data.cells if all(c in entry.data.cells for entry in entries)]
    labels = [name for name in labels if name not in (*outcomes, "period")]
    period = ["period"] if all("period" in entry.data.cells for entry in entries) else []
    keys = ["transition", *labels, *period, "events", "exposure"]
    if not entries[0].data.scheme.has_people:  # the outcomes are known to be the same
        keys = [*outcomes, *labels]
    tables = [_exact_cells(entry).sort_values(keys, ignore_index=True) for entry in entries]
    for entry, cells in zip(entries, tables, strict=True):
        first, other = tables[0][outcomes], cells[outcomes]
        if len(first) != len(other) or not np.allclose(first, other, rtol=1e-9, atol=0):
            cure = _GIVE_DATA
            if dispersed:
                cure = (
                    "Negative-binomial noise is of cells, so give each the same terms and [time]."
                )
            raise InputError(
                f"{entries[0].name} and {entry.name} cut the histories into different cells. {cure}"
            )
    return [
        replace(entry, data=replace(entry.data, cells=cells, stays=None, visits=None))
        for entry, cells in zip(entries, tables, strict=True)
    ]


def _exact_cells(entry: Entry) -> pd.DataFrame:
    cells = observation_model(entry.data).cells(entry.posterior.spec, entry.data)
    assert cells is not None
    return cells
