"""A fit held against data that it was not made from, or broken down by any column of some data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.layouts.recognition import likely_headers
from bayes_mlfi.multistate.data.thinning import guide_cells
from bayes_mlfi.multistate.factor.process import continued
from bayes_mlfi.multistate.likelihoods.choice import observation_model
from bayes_mlfi.multistate.likelihoods.panel.pairs import expected_pairs
from bayes_mlfi.multistate.names import CLOCKS
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.covariates import checked_rows
from bayes_mlfi.multistate.predictor.design_matrix import FEW_VALUES
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.posterior.draws import as_group, totals_as_groups
from bayes_mlfi.tables.rows import distinct

_OTHER_DATA = "These are not the data that were fitted. The fit is judged on them as it stands."
_AHEAD = "They run past the fitted periods, where each draw continues its own factor."
_DRAWS, _PARTS = 400, 5


def facing(posterior: MultiStatePosterior, data: Dataset) -> MultiStatePosterior:
    """The posterior, made ready to be judged on other `data`: any factor runs on to their last period."""
    spec, predictor = posterior.spec, posterior.predictor
    if spec.has_latent_states and data.stays is None:
        raise InputError("This model's rates depend on each person's past. Give visits or spells.")
    _check_levels(posterior, data.cells)
    ahead = max(data.periods - len(predictor.shares), 0) if spec.uses_calendar else 0
    predictor = replace(predictor, shares=np.pad(predictor.shares, (0, ahead)))
    draws = continued(posterior.arrays(), len(predictor.shares), np.random.default_rng(0))
    values = {
        name: one.reshape(posterior.chains, -1, *one.shape[1:]) for name, one in draws.items()
    }
    record, remarks = posterior.record, [_OTHER_DATA]
    if ahead and spec.has_factor:
        remarks.append(_AHEAD)
    facts = replace(record.facts, synthetic=record.facts.synthetic or data.facts.synthetic)
    record = replace(record, remarks=(*record.remarks, *remarks), facts=facts)
    record = replace(record, likelihood=data.likelihood)
    return MultiStatePosterior.of(predictor, values, record, changes=posterior.changes)


def _check_levels(posterior: MultiStatePosterior, cells: pd.DataFrame) -> None:
    """Refuse a level of a category that the fit has no effect for. A group effect takes a new one."""
    spec, seen = posterior.spec, posterior.design.seen
    anyone = {n: seen[n].get("levels", [seen[n].get("low")])[0] for n in spec.covariates}
    checked_rows(posterior.design, cells[[n for n in anyone if n not in spec.groupings]], anyone)


def totalled(
    posterior: MultiStatePosterior, read: Callable[[Spec], Dataset], by: Sequence[str]
) -> MultiStatePosterior:
    """The posterior with the totals of the data that `read` gives, `by` any of their columns."""
    spec, ours = posterior.spec, {*likely_headers(posterior.spec), *CLOCKS, "duration"}
    spare = [name for name in by if name not in (*ours, *spec.variables)]
    try:
        data = read(_reading_also(spec, spare))
    except InputError as error:
        if not spare:
            raise
        raise InputError(str(error).replace("the model's formula uses", "was asked for")) from None
    if data.digest != posterior.record.data_hash or posterior.record.differing(data.marks):
        posterior = facing(posterior, data)
    # A label has a column of its own, since the rates still need a covariate's true values.
    labels = {f"{name} group": name for name in by if name in (*spare, *spec.covariates)}
    data = _labelled(spec, data, labels, spare)
    predictor, draws = posterior.predictor, posterior.arrays(min(posterior.size, _DRAWS))

    def named(table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns=list(labels.values()), errors="ignore").rename(columns=labels)

    if data.scheme.sums_over_paths:
        groups = {
            "pairs": as_group(named(expected_pairs(predictor, data, draws, [*labels])), "pair")
        }
    else:
        groups = totals_as_groups(named(observation_model(data).expected(predictor, data, draws)))
    return MultiStatePosterior.build(
        spec, {"posterior": posterior.reported} | groups, posterior.record
    )


def _reading_also(spec: Spec, names: Sequence[str]) -> Spec:
    """The model as it must be to read these columns too: with each in every formula."""
    terms = "".join(f" + `{name}`" for name in names)
    formulas = {name: text + terms for name, text in spec.formulas.items()}
    keys = {"formula": spec.formula + terms, "formulas": formulas}
    return Spec(**dict(spec) | keys) if names else spec


def _labelled(spec: Spec, data: Dataset, labels: dict[str, str], spare: list[str]) -> Dataset:
    """The data with a column for each of the `labels`, and without the `spare` columns."""

    def with_labels(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{new: _groups(rows[old]) for new, old in labels.items()}).drop(
            columns=spare
        )

    if data.stays is None:
        return replace(data, cells=with_labels(data.cells))
    if data.scheme.sums_over_paths and data.visits is not None:
        covariates = with_labels(data.visits.covariates)
        return replace(data, visits=replace(data.visits, covariates=covariates))
    profile, profiles = distinct(with_labels(data.stays.profiles))
    stays = replace(data.stays, profile=profile[data.stays.profile], profiles=profiles)
    return replace(data, stays=stays, cells=guide_cells(stays, spec))


def _groups(values: pd.Series) -> Any:
    """A column as it is; or if it holds many numbers, in fifths with labels such as ``20 to 24.5``."""
    if values.dtype.kind != "f" or values.nunique() <= FEW_VALUES:
        return values
    parts = pd.qcut(values, _PARTS, labels=False, duplicates="drop")
    ends = values.groupby(parts).agg(["min", "max"])
    names = {part: f"{low:.6g} to {high:.6g}" for part, low, high in ends.itertuples()}
    return pd.Categorical(parts.map(names), list(dict.fromkeys(names.values())))
