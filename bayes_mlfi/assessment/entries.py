"""The fits in a comparison, each with its data, checked to be scored on the same observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi._fit import read_data
from bayes_mlfi.data.dataset import Dataset
from bayes_mlfi.data.deaths import Deaths
from bayes_mlfi.errors import InputError
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.totals import stored_totals
from bayes_mlfi.spec.hidden import HiddenCareSpec
from bayes_mlfi.spec.mlfi import Spec

_GIVE_DATA = "Give the data too (--data), to compare them by person."


@dataclass(frozen=True)
class Entry:
    """Every entry's `data` have the same people, or else the same cells in the same order."""

    name: str
    posterior: Posterior
    data: Any  # a Dataset or Deaths

    @property
    def unit(self) -> str:
        """What gets one score."""
        return "cell" if getattr(self.data, "stays", None) is None else "person"


def entries_of(posteriors: Mapping[str, Posterior], data: Sequence[Any]) -> list[Entry]:
    """Refuse fits whose scores would not be comparable."""
    _check_alike(posteriors)
    entries = [Entry(name, one, _data_of(name, one, data)) for name, one in posteriors.items()]
    if isinstance(entries[0].data, Deaths):
        return entries
    dispersed = any(entry.posterior.spec.noise != "poisson" for entry in entries)
    if not dispersed and all(entry.unit == "person" for entry in entries):
        return entries
    return _on_the_same_cells(entries, dispersed)


def _check_alike(posteriors: Mapping[str, Posterior]) -> None:
    for name, posterior in posteriors.items():
        if posterior.is_published:
            raise InputError(
                f"{name} is a paper's estimates, which come without their data. Compare fits."
            )
    (first, ours), *others = posteriors.items()
    for name, theirs in others:
        if ours.attribute("data_hash") != theirs.attribute("data_hash"):
            raise InputError(
                f"{first} and {name} are fits of different data, so their scores cannot be compared. "
                "Fit each model to the same data, with its states and transitions in one order."
            )
        if _observed(ours) != _observed(theirs):
            raise InputError(
                f"{first} has {_observed(ours)}, and {name} has {_observed(theirs)}. Those give "
                "the chances of different things, so their scores cannot be compared. Fit both alike."
            )


def _observed(posterior: Posterior) -> str:
    """What the likelihood takes to have been seen."""
    spec, likelihood = posterior.spec, posterior.record["likelihood"]
    text = f"the {likelihood} likelihood"
    if isinstance(spec, Spec) and likelihood in ("midpoint", "panel"):
        text += f" with exact_states = {np.array(spec.states)[spec.timed].tolist()}"
        text += " and equation_6" * spec.hrs.equation_6
    return text


def _data_of(name: str, posterior: Posterior, data: Sequence[Any]) -> Dataset | Deaths:
    """The data given, or else what the fit kept of them."""
    spec, digest, account = posterior.spec, posterior.attribute("data_hash"), posterior.account
    likelihood = posterior.record["likelihood"]
    if data:
        given = read_data(spec, data)
        if given.digest != digest:
            raise InputError(
                f"These are not the data that {name} was made from. Give all of those, unchanged."
            )
        if likelihood not in ("counts", "deaths"):
            return given
    assert account is not None
    cells = stored_totals(posterior).drop(columns="expected")
    if isinstance(spec, HiddenCareSpec):
        columns = ["year", "age", "cases", "people"]
        survey = pd.DataFrame(columns=columns, dtype=int)
        if "survey" in posterior.idata.children:
            survey = posterior.table("survey")[columns]
        return Deaths(cells.rename(columns={"events": "deaths"}), survey, account, digest, ())
    if likelihood == "panel" or not set(spec.covariates) <= set(cells):
        raise InputError(f"{name} needs each person's rows, which a fit never keeps. {_GIVE_DATA}")
    return Dataset(likelihood, cells, account, digest)


def _on_the_same_cells(entries: list[Entry], dispersed: bool) -> list[Entry]:
    """Counts may have come in any order. Histories are cut into cells by each model's own terms."""
    outcomes = ["transition", "events", "exposure"]
    labels = [c for c in entries[0].data.cells if all(c in entry.data.cells for entry in entries)]
    labels = [name for name in labels if name not in (*outcomes, "period")]
    keys = ["transition", *labels, *["period"] * _share_periods(entries), "events", "exposure"]
    if entries[0].data.likelihood == "counts":  # whose outcomes are known to be the same
        keys = [*outcomes, *labels]
    tables = [entry.data.cells.sort_values(keys, ignore_index=True) for entry in entries]
    for entry, cells in zip(entries, tables, strict=True):
        ours, theirs = tables[0][outcomes], cells[outcomes]
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            cure = _GIVE_DATA
            if dispersed:
                cure = "Negative-binomial noise is of cells, so give each the same covariates and [time]."
            raise InputError(
                f"{entries[0].name} and {entry.name} cut the histories into different cells. {cure}"
            )
    return [
        replace(entry, data=replace(entry.data, cells=cells, stays=None, visits=None))
        for entry, cells in zip(entries, tables, strict=True)
    ]


def _share_periods(entries: list[Entry]) -> bool:
    return all("period" in entry.data.cells for entry in entries)
