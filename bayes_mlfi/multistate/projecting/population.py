"""What results for a population ask of a multi-state fit. `Posterior` says what each gives."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.predictor.covariates import checked_rows, clocks_of, columns_at
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.multistate.predictor.log_rates import effects_of
from bayes_mlfi.multistate.schemes import SCHEMES
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.term import first_age
from bayes_mlfi.posterior.draws import Posterior

_OTHERWISE = "Start from `stable`, or give the shares, as in H=0.9,D=0.1."


def youngest_age(design: DesignMatrix) -> float:
    """The first age with rates: birth, unless a standard or a term such as ``log(age)`` has none."""
    if "age" not in design.seen:
        return 0.0
    anyone = {
        name: seen["levels"][0] if "levels" in seen else seen["high"]
        for name, seen in design.seen.items()
    }
    for age in range(first_age(design.spec), int(design.seen["age"]["low"])):
        with suppress(InputError):
            design.matrix(pd.DataFrame([anyone | clocks_of(design) | {"age": age}]))
            return float(age)
    return design.seen["age"]["low"]


def weight_column(spec: Spec) -> str | None:
    """The user's name for the survey's weights, or None if weights are not to count."""
    renames = spec.columns | spec.survey.columns
    if spec.survey.weight is False:
        return None
    return renames.get("weight", None if "weight" in renames.values() else "weight")


def observed_mix(
    posterior: Posterior,
    design: DesignMatrix,
    ages: Sequence[float],
    covariates: Sequence[Mapping[str, Any]],
    draws: int,
) -> tuple[np.ndarray, list[str]]:
    """The survey's own mix of states (profile, state, draw), and any warnings."""
    from bayes_mlfi.multistate.survey.observed_mix import mixes_of

    spec = design.spec
    living, mixes = spec.members(spec.living), np.zeros((len(ages), len(spec.states), draws))
    if living.sum() == 1:
        return mixes + living[:, None], []
    if "mix" not in posterior.idata.children:
        raise InputError(f"{_why_no_mix(posterior)} {_OTHERWISE}")
    rows = pd.DataFrame([design.checked(one) for one in covariates], index=range(len(ages)))
    group, picked = posterior.idata["mix"].to_dataset(), posterior.picked(draws)
    mixes[:, living], cautions = mixes_of(group, design, np.array(ages), rows, picked)
    if spec.errors:
        mixes = _true(spec, mixes, posterior.arrays(draws)["misclassification"])
    return mixes, cautions


def _why_no_mix(posterior: Posterior) -> str:
    if posterior.is_published:
        return "Published estimates come without their survey, so they have no observed mix."
    likelihood = posterior.record.likelihood
    if likelihood is None or not SCHEMES[likelihood].has_people:
        return "This fit is from counts, which have no people, so it has no observed mix."
    return (
        "This fit holds no observed mix: it was saved by an earlier release, or its data were "
        "reduced to counts, as by Dask. To get one, fit again with the visits or spells in memory."
    )


def _true(spec: Spec, recorded: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    """The true mixes (profile, state, draw) behind those `recorded`, given `wrong` (draw, error)."""
    confusion = np.tile(np.eye(len(spec.states)), (len(wrong), 1, 1))  # (draw, recorded, true)
    for (truth, record), chance in zip(spec.errors.values(), wrong.T, strict=True):
        confusion[:, record, truth] += chance
        confusion[:, truth, truth] -= chance
    true = np.maximum(np.linalg.solve(confusion, recorded.T).T, 0)
    return true / true.sum(axis=1, keepdims=True)


def sample(posterior: Posterior, names: list[str]) -> tuple[pd.DataFrame, np.ndarray, str]:
    """The fitted people's values of these covariates, their weights, and what they are."""
    cure = "Give over (--over) the data, or a standard population."
    if posterior.is_published:
        raise InputError(f"Published estimates come without their sample. {cure}")
    if "sample" in posterior.idata.children:
        table, source = posterior.table("sample"), "the sample's people"
    else:  # counts, and fits from before the people were kept
        table, source = posterior.totals(), "the sample's person-years"
        table = table[
            table["transition"].isin(np.unique(posterior.spec.ends[0], return_index=True)[1])
        ]
    if missing := [n for n in names if n not in table or n not in posterior.spec.covariates]:
        raise InputError(
            f"A fit holds no person's record, so it does not know the sample's {listing(missing)}. "
            + cure
        )
    return table[names], table["exposure"].to_numpy(), source


def log_rates_of(
    posterior: Posterior,
    design: DesignMatrix,
    rows: pd.DataFrame,
    given: Mapping[str, Any],
    age: float,
) -> np.ndarray:
    """Enough log rates to tell people apart: at two ages, and under a few draws."""
    rows, effects = checked_rows(design, rows, given), effects_of(posterior.arrays(8), design)
    effects = effects.reshape(len(effects) * len(design.used), -1 if effects.size else 0)
    effects = np.linalg.qr(effects, mode="r")  # the same distances between people, in fewer columns
    return np.hstack([columns_at(design, rows, at).times(effects).T for at in (age, age + 15)])
