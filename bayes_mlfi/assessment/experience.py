"""`experience`: actual against expected events."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_mlfi._fit import Fit, posterior_of
from bayes_mlfi._model import Model, spec_of
from bayes_mlfi.errors import given_only
from bayes_mlfi.families import sources_of, standards_of


def experience(
    basis: Model | Fit,
    *data: Any,
    by: str | Sequence[str] = (),
    amount: str | None = None,
    exposure: bool = False,
    since: float | None = None,
    until: float | None = None,
) -> pd.DataFrame:
    """An experience study: each transition's actual events against those expected.

    Parameters
    ----------
    basis
        A model, which is held against its ``standard``; or a fit, which is held against its own
        rates. A fit against later data is the yearly monitoring.
    *data
        Policies and claims, spells, counts, or visits with dated changes, as in `Model.fit`.
    by
        Any columns of the data, or ``age``, ``year``, ``policy_year`` and ``duration``; by default
        none. ``"age:5"`` gives bands of five, each named by its first value, and
        ``"policy_year:1/2/3/6"`` gives bands that start at those values.
    amount
        A column, such as the benefit, by which to weigh events and exposure; by default each counts
        as one.
    exposure
        Whether to add the person-years, times any amount, as a last column; by default not.
    since, until
        The study's window, in calendar years; by default the model's. Against a fit, data that go
        on past its ``until`` are followed to their own end.

    Returns
    -------
    pandas.DataFrame
        ``from, to``, the columns in `by`, and ``actual, expected, ratio, lower, upper``. The bounds
        are the ratio's 95% interval. Against a fit they allow for its own uncertainty.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> study = mlfi.published("sherris-wei-3", variant="static").simulate(400, exact=True)
    >>> model = mlfi.model("sherris-wei-3", variant="static", likelihood="exact")
    >>> model = model.replace(standard={"H -> D": "sherris-wei-3"})
    >>> mlfi.experience(model, study, by="female").columns.tolist()
    ['from', 'to', 'female', 'actual', 'expected', 'ratio', 'lower', 'upper']
    """
    posterior = posterior_of(basis) if isinstance(basis, Fit) else None
    spec = spec_of(basis) if posterior is None else posterior.spec  # type: ignore[arg-type]
    by = [by] if isinstance(by, str) else list(by)
    window = given_only(since=since, until=until)
    table = standards_of(spec).experience(spec, posterior, sources_of(data), by, amount, window)
    return table if exposure else table.drop(columns="exposure")
