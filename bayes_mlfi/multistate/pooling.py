"""One multi-state posterior from fits of several imputed data sets.

Draws are on the reported scale, so the sampler's own centring does not matter. But ``center(bmi)``
or a spline takes its centre or its knots from each data set. Every fit is therefore restated in the
first one's columns, which is exact if those span its own, and is refused if they do not.
"""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.nation.data import refuse_nation
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.covariates import columns_at
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.survey.observed_mix import Basis
from bayes_mlfi.multistate.symmetries import aligned
from bayes_mlfi.posterior.draws import arrays_of, as_group, flattened, totals_as_groups
from bayes_mlfi.posterior.pooling import averaged, pooled_record, stacked_chains

_EXACT = 1e-7  # the share of a column's largest value that a conversion may miss
_TOTALS = ["events", "exposure", "expected"]
_TABLES = {"pairs": ("pair", ["observed", "expected"]), "sample": ("kind", ["exposure"])}


def pool(posteriors: Sequence[MultiStatePosterior]) -> MultiStatePosterior:
    """All the fits' draws, with the mean of their totals."""
    first = posteriors[0]
    refuse_nation(first.nation, "imputed covariates to pool over")
    for number, one in enumerate(posteriors[1:], 2):
        _check_outcomes(first, one, number)
        _check_columns(first.design, one.design, number)
    totals = averaged([one.totals() for one in posteriors], _TOTALS)
    rows = _trial_rows([one.design for one in posteriors], totals)

    def kept_by_all(name: str) -> bool:
        return all(name in one.idata.children for one in posteriors)

    def restated(each: Sequence[MultiStatePosterior]) -> xr.Dataset:
        draws = stacked_chains([_restated(one, first, rows, n) for n, one in enumerate(each, 1)])
        return draws.copy(data=aligned(arrays_of(draws)))

    groups = {"posterior": restated(posteriors)} | totals_as_groups(totals)
    if kept_by_all("unadjusted"):
        groups["unadjusted"] = restated([one.unadjusted for one in posteriors])
    for name in filter(kept_by_all, ("sample_stats", "extra", "prior", "log_prior")):
        groups[name] = stacked_chains([one.idata[name].to_dataset() for one in posteriors])
    for name in filter(kept_by_all, _TABLES):
        dimension, sums = _TABLES[name]
        groups[name] = as_group(averaged([one.table(name) for one in posteriors], sums), dimension)
    if kept_by_all("mix") and (mix := _mix(posteriors, rows)) is not None:
        groups["mix"] = mix
    if "course" in first.idata.children:
        groups["course"] = first.idata["course"].to_dataset()
    record = pooled_record([one.record for one in posteriors])
    return MultiStatePosterior.build(first.spec, groups, record)


def _check_outcomes(first: MultiStatePosterior, other: MultiStatePosterior, number: int) -> None:
    """Refuse other outcomes. Counts are split by the covariates, so their totals are compared."""

    def by_clocks(posterior: MultiStatePosterior) -> pd.DataFrame:
        totals = posterior.totals()
        keys = [name for name in ("transition", "age", "period") if name in totals]
        return totals.groupby(keys)[["events", "exposure"]].sum()

    same = first.record.data_hash == other.record.data_hash
    if not same:
        ours, others = by_clocks(first), by_clocks(other)
        same = ours.index.equals(others.index) and np.allclose(ours, others, rtol=1e-9)
    if not same:
        raise InputError(
            f"Fits 1 and {number} are of different outcomes. Imputed data sets may differ in their "
            "covariates, and must have the same states, times and weights."
        )


def _check_columns(first: DesignMatrix, other: DesignMatrix, number: int) -> None:
    """Refuse a category whose levels differ, since one fit has no effect for some level."""
    for name in first.seen:
        ours, others = (one.seen[name].get("levels", []) for one in (first, other))
        if ours != others:
            odd = listing(sorted({*ours} ^ {*others}, key=str)) or "their order"
            raise InputError(
                f"Fits 1 and {number} have different levels of {name}: they differ in {odd}. Merge "
                "rare levels, so that every imputed data set has them all."
            )
    levels = [[e["levels"] for e in one.encodings.values()] for one in (first, other)]
    if first.labels != other.labels or levels[0] != levels[1]:
        odd = listing(sorted({*first.columns} ^ {*other.columns})) or "a category's first level"
        raise InputError(
            f"Fits 1 and {number} have different columns: they differ in {odd}. Merge rare levels, "
            "so that every imputed data set has them all."
        )


def _trial_rows(designs: Sequence[DesignMatrix], totals: pd.DataFrame) -> pd.DataFrame:
    """Made-up rows with every level and the whole range of each number, to compare columns at."""
    first, rng = designs[0], np.random.default_rng(0)
    labels, count = totals.drop(columns=["transition", *_TOTALS]), 2000 + 5 * len(first.columns)
    rows = {name: rng.permutation(np.resize(labels[name].unique(), count)) for name in labels}
    if groupings := first.spec.groupings:  # nested groups occur only in some combinations
        found = labels[groupings].drop_duplicates()
        chosen = np.resize(rng.permutation(len(found)), count)
        rows |= {name: found[name].to_numpy()[chosen] for name in groupings}
    for name in sorted(set(first.seen) - _discrete(first)):
        ends = [one.seen[name][end] for one in designs for end in ("low", "high")]
        rows[name] = rng.uniform(min(ends), max(ends), count)
    return pd.DataFrame(rows, index=range(count))


def _discrete(design: DesignMatrix) -> set[str]:
    """The variables that have no meaning between the values in the data."""
    inner = (part.get(key) for part in design.parts for key in ("value", "by"))
    encodings = [*design.encodings.values(), *(one for one in inner if isinstance(one, dict))]
    factors = (factor for one in encodings for factor in one["levels"])
    return {
        *("period", "year", *design.spec.stepped),
        *(name for factor in factors for name in formulas.variables(factor)),
        *(name for name, seen in design.seen.items() if "levels" in seen),
        *(name for name, uses in design.spec.uses.items() if "group" in uses),
    }


def _restated(
    posterior: MultiStatePosterior, first: MultiStatePosterior, rows: pd.DataFrame, number: int
) -> xr.Dataset:
    """A fit's draws, with the same rates in terms of the first fit's columns."""
    draws, design = posterior.reported, posterior.design
    values = {name: one.copy() for name, one in flattened(arrays_of(draws)).items()}
    if design.encodings != first.design.encodings:
        effects = effects_of(values, design)
        matrices = design.matrix(rows), first.design.matrix(rows)
        for s, used in enumerate(design.used):
            old, new, weights = _conversion(design, used, *matrices, number)
            converted = effects[:, s, old] @ weights.T
            effects[:, s, old] = 0.0
            effects[:, s, new] += converted[:, 1:]
            values["intercept"][:, s] += converted[:, 0]
        _recentre_slopes(effects, design, first.design, number)
        values["effect"] = effects[:, design.used]
    if "first_state" in values:
        latent, age = posterior.predictor.latent, first.predictor.latent.age
        values["first_state"] = latent.first_state_at(values["first_state"], age)
    return draws.copy(data={name: one.reshape(draws[name].shape) for name, one in values.items()})


def _conversion(
    design: DesignMatrix, used: np.ndarray, matrix: np.ndarray, target: np.ndarray, number: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which `used` columns of `matrix` differ from `target`'s, which of those give them, and how.

    The weights are (1 + target's column, column), with the constant first. Groups are left out.
    """
    of_groups = [c for part in design.parts if part["kind"] == "group" for c in part["columns"]]
    used = used & ~np.isin(design.columns, of_groups)
    changed = used & ~_are_close(matrix, target)
    # An interaction with a centred covariate also moves its lower-order terms.
    for columns in (changed, used):
        basis = np.column_stack([np.ones(len(target)), target[:, columns]])
        if (weights := _exactly(matrix[:, changed], basis)) is not None:
            return changed, columns, weights
    terms = np.array(list(design.terms.values()))[changed]
    raise InputError(
        f"Fits 1 and {number} give {listing(dict.fromkeys(terms))} different columns, because each "
        "took its knots, bounds or centre from its own data, and neither can be written in terms of "
        "the other. Use terms that state them, such as bs(bmi, knots=[25, 30], lower_bound=15, "
        "upper_bound=50) or I(bmi - 25), and fit again."
    )


def _recentre_slopes(
    effects: np.ndarray, design: DesignMatrix, target: DesignMatrix, number: int
) -> None:
    """Move the groups' `effects` (draw, transition, column), in place, to the `target`'s centres."""
    place = {name: at for at, name in enumerate(design.columns)}
    groups = [
        (part, wanted, np.array([place[name] for name in part["columns"]]))
        for part, wanted in zip(design.parts, target.parts, strict=True)
        if part["kind"] == "group"
    ]
    intercepts = {tuple(part["by"]): at for part, _, at in groups if not part["centres"]}
    for part, wanted, at in groups:
        if (part["value"], part["centres"]) == (wanted["value"], wanted["centres"]):
            continue
        levels = intercepts.get(tuple(part["by"]))
        alone = levels is None or (design.used[:, at[0]] & ~design.used[:, levels[0]]).any()
        if alone or part["value"] != wanted["value"]:
            raise InputError(
                f"Fits 1 and {number} centre or scale {part['term']} differently, each by its own "
                "data. Give the slope a plain column and the groups an intercept too, as in "
                "(age | region), and fit again."
            )
        moves = np.subtract(wanted["centres"], part["centres"])
        effects[..., levels] += moves @ effects[..., at.reshape(len(moves), -1)]


def _mix(posteriors: Sequence[MultiStatePosterior], rows: pd.DataFrame) -> xr.Dataset | None:
    """The observed mix's logits in the first fit's basis, or None if that cannot hold them all."""
    groups = [one.idata["mix"].to_dataset() for one in posteriors]
    bases = [Basis(**json.loads(group.attrs["basis"])) for group in groups]
    low, high = bases[0].ages or (0, 0)
    ages = np.random.default_rng(1).uniform(low, high, len(rows))
    target, parts = bases[0].matrix(ages, columns_at(posteriors[0].design, rows).plain), [groups[0]]
    if np.linalg.matrix_rank(target) < target.shape[1]:  # the rows would not show every difference
        return None
    for one, group, basis in zip(posteriors[1:], groups[1:], bases[1:], strict=True):
        weights = _exactly(basis.matrix(ages, columns_at(one.design, rows).plain), target)
        if weights is None:
            return None
        logits = (group["logit"].to_numpy() @ weights.T).astype(np.float32)
        parts.append(xr.Dataset({"logit": (group["logit"].dims, logits)}))
    return stacked_chains(parts).assign_attrs(groups[0].attrs)


def _exactly(columns: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """The weights for which ``basis @ weights`` is `columns`, or None if there are none."""
    scale = np.maximum(abs(basis).max(axis=0), 1e-300)
    weights = np.linalg.lstsq(basis / scale, columns)[0] / scale[:, None]
    return weights if _are_close(columns, basis @ weights).all() else None


def _are_close(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    return abs(columns - others).max(axis=0) <= _EXACT * abs(columns).max(axis=0)
