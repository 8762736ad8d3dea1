"""Whom a report projects: the user's choice, completed from the fit's own data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.data.basis import FEW_VALUES
from bayes_mlfi.errors import InputError
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.posterior.totals import stored_totals
from bayes_mlfi.spec.mlfi import Spec

_AGE = 65
_MOST_DRAWS = 4000
_MOST_LEVELS = 4


def complete(posterior: Posterior, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Arguments of `Fit.project`, and the names of the parts that were chosen for the user."""
    if not isinstance(given, Mapping):
        raise InputError(
            "profile takes the arguments of project, as in {'age': 65, 'female': [0, 1]}."
        )
    arguments = {name: value for name, value in given.items() if value is not None}
    if posterior.size > _MOST_DRAWS:
        arguments.setdefault("draws", _MOST_DRAWS)
    if "profiles" in arguments:
        return arguments, []
    covariates = dict(arguments.get("covariates", {}))
    totals = pd.DataFrame() if posterior.is_published else stored_totals(posterior)
    start = {
        "age": _age(posterior, totals),
        "year": _year(posterior),
        "state": posterior.spec.living[0],
    }
    start = {name: v for name, v in start.items() if v is not None and name not in arguments}

    varied = any(np.ndim(value) for value in (arguments | covariates).values())
    chosen = {}
    for name in posterior.spec.covariates if isinstance(posterior.spec, Spec) else ():
        if name not in arguments and name not in covariates:
            values = _typical(posterior.basis.seen[name], totals, name)
            chosen[name] = values[0] if varied or len(values) == 1 else sorted(values)
            varied = varied or len(values) > 1
    return arguments | start | {"covariates": covariates | chosen}, [*start, *chosen]


def _age(posterior: Posterior, totals: pd.DataFrame) -> int:
    """65, unless nearly all of the exposure lies to one side of it."""
    if "age" not in totals:
        return _AGE
    low, middle, high = np.quantile(
        totals["age"], [0.02, 0.5, 0.95], weights=totals["exposure"], method="inverted_cdf"
    )
    return _AGE if low <= _AGE <= high else min(int(middle), 95)


def _year(posterior: Posterior) -> float | None:
    """The start of the last period that was fitted."""
    spec = posterior.spec
    if not isinstance(spec, Spec):
        return spec.population.years[-1]
    if spec.time is None or not spec.uses_calendar:
        return None
    return float(spec.time.start(posterior.record["periods"][1]))


def _typical(seen: Mapping[str, Any], totals: pd.DataFrame, name: str) -> list[Any]:
    """A category's commonest values, by exposure, or else the one average value."""
    if name in totals and ("levels" in seen or totals[name].nunique() <= FEW_VALUES):
        exposure = totals.groupby(name, observed=True)["exposure"].sum()
        return exposure.nlargest(_MOST_LEVELS).index.tolist()
    if totals.empty:  # published estimates, whose covariates are 0 or 1
        return [seen["low"], seen["high"]]
    spread = seen["high"] - seen["low"]
    return [round(seen["mean"], 1 - int(np.floor(np.log10(spread))))]
