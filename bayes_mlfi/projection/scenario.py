"""Departures from the fitted model, for stress tests and for following a paper."""

import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_mlfi.errors import (
    InputError,
    ModelWarning,
    UnsettledError,
    finite,
    listing,
    nearest,
    whole,
)
from bayes_mlfi.populations.rate_tables import RateTable
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.spec.states import StateSpace, tidy_transition
from bayes_mlfi.tables.side_tables import Conventions

type FactorPath = float | Sequence[float] | Literal["last"]


@dataclass(frozen=True)
class Scenario:
    """What to assume in place of the fitted model.

    Parameters
    ----------
    trend_until
        The calendar year after which the trend stops; by default it never does. The factor keeps
        moving.
    factor
        The factor after the last fitted period, in place of its default random walk: a number, a
        value for each period (the last one holds), or ``"last"`` to hold each draw's last fitted
        value. With several factors, give each of these by name, as in ``{"factor_2": 0}``, and any
        that is left out keeps walking; ``"last"`` alone holds them all.
    scale
        Multipliers of transitions' rates, as in ``{"H -> D": 1.1}``; by default 1 for each. A
        list, as in ``{"H -> D": [1.35, 1.25]}``, has one for each year from the projection's start,
        and its last is held.
    trend_shift
        Years to add to the calendar that the trend follows; by default 0. The factor does not move
        with it.
    tables
        Your own rates for some transitions, as in ``{"H -> Dead": "mortality.csv"}``; by default
        none. Each is a file or a DataFrame, as in docs/rate-tables.md, and not by duration. `scale`
        multiplies them too.
    shocks
        Bad years to add, by calendar year; by default none. ``{2030: 1.15}`` multiplies every death
        rate in 2030, and ``{2030: {"H -> D": 1.2}}`` the rates that it names.
    new_shocks
        Whether a model with shocks also meets new ones by chance, as it does by default.

    Examples
    --------
    >>> Scenario(trend_until=2030, scale={"H -> D": 1.1}).trend_until
    2030
    """

    trend_until: float | None = None
    factor: FactorPath | Mapping[str, FactorPath] | None = None
    scale: Mapping[str, float | Sequence[float]] = field(default_factory=dict)
    trend_shift: float = 0.0
    tables: Mapping[str, Any] = field(default_factory=dict)
    shocks: Mapping[int, float | Mapping[str, float]] = field(default_factory=dict)
    new_shocks: bool = True

    def __post_init__(self) -> None:
        finite("trend_shift", self.trend_shift)
        if self.trend_until is not None:
            finite("trend_until", self.trend_until)
        if not isinstance(self.scale, Mapping):
            raise InputError("scale should map transitions to multipliers, as in {'H -> D': 1.1}.")
        for name, multipliers in self.scale.items():
            for multiplier in np.ravel(multipliers).tolist() or [math.nan]:
                finite(f"The scale of {name}", multiplier, least=0)
        if not isinstance(self.shocks, Mapping):
            raise InputError("shocks should map years to multipliers, as in {2030: 1.15}.")
        for year, shock in self.shocks.items():
            whole("The year of a shock", year)
            for multiplier in shock.values() if isinstance(shock, Mapping) else [shock]:
                finite(f"The multiplier of the shock in {year}", multiplier, least=0)
        if not isinstance(self.tables, Mapping):
            raise InputError(
                "tables should map transitions to files, as in {'H -> Dead': 'q.csv'}."
            )
        for names in (self.scale, self.tables):
            if len(set(map(tidy_transition, names))) < len(names):
                raise InputError("The scenario names a transition twice. Give each once.")
        read = {name: _checked(name, table) for name, table in self.tables.items()}
        object.__setattr__(self, "tables", read)
        for path in self.factor.values() if isinstance(self.factor, Mapping) else [self.factor]:
            if path is not None and not (isinstance(path, str) and path == "last"):
                for value in np.ravel(path).tolist() or [math.nan]:
                    finite("The scenario's factor, unless it is 'last',", value)

    def multipliers(self, space: StateSpace) -> np.ndarray:
        """What each rate is multiplied by: (year, transition). The last year's are held."""
        multipliers = np.ones((self.scale_years, len(space.transitions)))
        for name, by_year in self.scale.items():
            multipliers[:, space.transition_index(name)] = held(by_year, self.scale_years)
        return multipliers

    @property
    def scale_years(self) -> int:
        """For how many years the multipliers are given."""
        return max(map(np.size, self.scale.values()), default=1)

    def fixed_factor(
        self,
        last: np.ndarray,
        periods: int,
        name: str = "factor",
        names: Sequence[str] = ("factor",),
    ) -> np.ndarray | None:
        """The path that the scenario gives a factor, (period, draw), or None if it is left to move.

        `last` (draw,) is its last fitted value. `name` is one of the `names` of the model's factors.
        """
        path = self.factor
        if isinstance(path, Mapping):
            if unknown := [one for one in path if one not in names]:
                raise InputError(
                    f"The scenario fixes {unknown[0]!r}, which is not a factor of this model. "
                    f"{nearest(unknown[0], names)}"
                )
            path = path.get(name)
        elif len(names) > 1 and not isinstance(path, str | None):
            raise InputError(
                f"The model has {listing(names)}, so the scenario must say which it fixes: "
                "factor={'factor_2': [1, 2]} in Python, or --factor factor_2=1,2."
            )
        if path is None:
            return None
        if isinstance(path, str):
            return np.tile(last, (periods, 1))
        return np.tile(held(path, periods)[:, None], len(last))

    def check_applies(self, variant: str, has_trend: bool) -> None:
        """Refuse a change to something that the model does not have."""
        if self.factor is not None and variant != "frailty":
            raise InputError(f"The scenario fixes the factor, and a {variant} model has none.")
        if (self.trend_until is not None or self.trend_shift) and not has_trend:
            raise InputError(f"The scenario changes the trend, and a {variant} model has none.")


def read_for(spec: ModelSpec, scenario: Scenario) -> Scenario:
    """The scenario with its tables read as this model's data are."""
    model = Conventions(spec.covariates, spec.columns, spec.data)
    unsettled = {
        name: table.read(name, model)
        for name, table in scenario.tables.items()
        if isinstance(table, _GivenTable)
    }
    return replace(scenario, tables={**scenario.tables, **unsettled}) if unsettled else scenario


class _GivenTable:
    """A table that was given before its model. It is read at once if it can be, to show its errors."""

    def __init__(self, name: str, source: Any) -> None:
        self._source = source.copy() if isinstance(source, pd.DataFrame) else source
        self._stamp, self._first = _stamp(source), None
        with (
            warnings.catch_warnings(action="error", category=ModelWarning),
            suppress(UnsettledError, ModelWarning),  # either may go once the model is known
        ):
            self._first = self.read(name, Conventions())

    def __repr__(self) -> str:
        return repr(self._first or self._source)

    def read(self, name: str, model: Conventions) -> RateTable:
        """The table under a model. If its file has changed or gone since, the first reading stands."""
        says_nothing = model.data == Conventions().data and not model.columns
        if self._first and (says_nothing or _stamp(self._source) != self._stamp):
            return self._first
        return RateTable(self._source, by_month=False, model=model).of(tidy_transition(name))


def _checked(name: str, table: Any) -> RateTable | _GivenTable:
    if isinstance(table, RateTable):
        return table.of(tidy_transition(name))
    return table if isinstance(table, _GivenTable) else _GivenTable(name, table)


def _stamp(source: Any) -> Any:
    """What changes when a file, or either sex's file, is written or removed."""
    if isinstance(source, Mapping):
        return [*map(_stamp, source.values())]
    with suppress(OSError, TypeError):
        file = Path(source).expanduser().stat()
        return file.st_ino, file.st_mtime_ns, file.st_size
    return None


def held(values: float | Sequence[float] | np.ndarray, count: int) -> np.ndarray:
    """The first `count` of some values, whose last one is held."""
    values = np.ravel(values).astype(float)
    return values[np.minimum(np.arange(count), len(values) - 1)]
