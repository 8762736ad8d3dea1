"""Whom a report projects: the user's choice, completed from the fit's own data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.families import reporting_of
from bayes_mlfi.posterior.draws import Posterior

_AGE = 65
_MOST_DRAWS = 4000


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
    totals = pd.DataFrame() if posterior.is_published else posterior.totals()
    usual = reporting_of(posterior.spec).typical_profile(posterior)
    year = usual.pop("year", [None])[0]
    if "over" in arguments or "by" in arguments:
        usual = {}
    start = {"age": _age(totals), "year": year, "state": posterior.spec.living[0]}
    start = {
        name: v for name, v in start.items() if v is not None and name not in arguments | covariates
    }

    varied = any(np.ndim(value) for value in (arguments | covariates).values())
    chosen = {}
    for name, values in usual.items():
        if name not in arguments and name not in covariates:
            chosen[name] = values[0] if varied or len(values) == 1 else sorted(values)
            varied = varied or len(values) > 1
    return arguments | start | {"covariates": covariates | chosen}, [*start, *chosen]


def _age(totals: pd.DataFrame) -> int:
    """The age to project from: 65, unless nearly all of the exposure lies to one side of it."""
    if "age" not in totals:
        return _AGE
    low, middle, high = np.quantile(
        totals["age"], [0.02, 0.5, 0.95], weights=totals["exposure"], method="inverted_cdf"
    )
    return _AGE if low <= _AGE <= high else min(int(middle), 95)
