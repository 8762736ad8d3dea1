"""What a model leaves to its data's headers: a standard's name for sex, and a policy's clock."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_mlfi.multistate.data.layouts import policies
from bayes_mlfi.multistate.data.layouts.recognition import Selection
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.sources import with_one_sex
from bayes_mlfi.multistate.standard.term import without_lone_sex
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS
from bayes_mlfi.spec.files import to_tables, validated
from bayes_mlfi.tables import open_table
from bayes_mlfi.tables.header import folded


def matched(spec: Spec, sources: Sequence[Any]) -> Spec:
    """The model, with whatever it leaves to these data's headers filled in."""
    return _with_their_sex(with_policy_year(spec, sources), sources)


def with_policy_year(spec: Spec, sources: Sequence[Any]) -> Spec:
    """The model, with ``policy_year`` as a clock if it is policies that give it."""
    if policies.POLICY_YEAR not in spec.covariates or not any(
        Selection.of(_headers(spec, one), spec).layout is policies.LAYOUT for one in sources
    ):
        return spec
    clocks = {**spec.clocks, policies.POLICY_YEAR: "anniversaries"}
    return validated(Spec, to_tables(spec) | {"clocks": clocks})


def _with_their_sex(spec: Spec, sources: Sequence[Any]) -> Spec:
    """The model, with a sex that only its standards use under the name that the data give it."""
    written = (formulas.variables(text) for text in (spec.formula, *spec.formulas.values()))
    loose = set(SEX_COLUMNS) & set(spec.covariates) - {name for some in written for name in some}
    if not loose:
        return spec
    present = folded([*spec.columns, *(name for one in sources for name in _headers(spec, one))])
    names = [name for name in (*loose, *SEX_COLUMNS) if name in present]
    tables = with_one_sex(spec.standard, names) if names else without_lone_sex(spec.standard)
    return validated(Spec, to_tables(spec) | {"standard": tables})


def _headers(spec: Spec, source: Any) -> list[str]:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):  # Dask's, or refused later
        return [str(name) for name in getattr(source, "columns", ())]
    with open_table(
        source,
        spec.data,
        ["id", "from", "to", *policies.NAMES, *spec.columns.values(), *SEX_COLUMNS],
    ) as table:
        return table.names
