"""The design matrix: the columns that effects multiply, built in the same way at fit and at projection."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, stateful_transform

from bayes_mlfi.errors import InputError, listing, naming, nearest
from bayes_mlfi.limits import LIMITS, enforce
from bayes_mlfi.multistate.predictor import bands, formulas
from bayes_mlfi.multistate.predictor.stateful import Materializer
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import label, same_code

FEW_VALUES = 12  # a covariate with no more than these is a category, and picks nobody out


@stateful_transform
def _bs(x: Any, *args: Any, _state: dict, **options: Any) -> Any:
    """A B-spline basis that stays level beyond the data.

    formulaic would raise an error there, and every projection reaches older ages.
    """
    return TRANSFORMS["bs"](x, *args, _state=_state, **{"extrapolation": "clip"} | options)


@stateful_transform
def _cr(x: Any, *args: Any, _state: dict, **options: Any) -> Any:
    """A natural cubic spline basis without the constant, which the intercept already supplies."""
    return TRANSFORMS["cr"](x, *args, _state=_state, **{"constraints": "center"} | options)


_CONTEXT = {"bs": _bs, "cr": _cr} | {name: getattr(np, name) for name in formulas.ARITHMETIC}


class Penalty(NamedTuple):
    """Columns whose coefficients are normal about zero, with an sd that the data learn."""

    columns: list[str]
    unit: float = 1.0  # the sd at which they typically move a log rate by about 1


@dataclass(frozen=True)
class DesignMatrix:
    """The formulas' columns, with the knots and levels that the data fixed.

    `encodings` has, for each formula, its ``columns``, the ``terms`` that they belong to, its
    transforms' ``state`` and its categories' ``levels``. `seen` has, for each variable, its
    ``levels`` or its ``low``, ``high`` and ``mean``. `unknown_durations` is `bands.unknown_in` the
    data. All are plain data.
    """

    spec: Spec
    encodings: dict[str, dict[str, Any]]
    seen: dict[str, dict[str, Any]]
    unknown_durations: dict[str, int] = field(default_factory=dict)
    own_priors: Sequence[str] = ()  # the terms, as `formulas.spelled`, whose prior is a function

    @classmethod
    def learn(
        cls, spec: Spec, cells: pd.DataFrame, own_priors: Sequence[str] = ()
    ) -> "DesignMatrix":
        """Fix the knots and levels from a table of cells."""
        _, rows = distinct(variables_of(spec, cells))
        seen = {}
        for name in rows:
            if isinstance(rows[name].dtype, pd.CategoricalDtype):
                rows[name] = rows[name].cat.remove_unused_categories()
                seen[name] = {"levels": rows[name].cat.categories.tolist()}
                enforce("terms", len(seen[name]["levels"]), f"Merge some levels of {name!r}.")
            else:
                low, high, mean = rows[name].agg(["min", "max", "mean"]).tolist()
                seen[name] = {"low": low, "high": high, "mean": mean}
        texts = dict.fromkeys(spec.formula_of(name) for name in spec.transitions)
        encodings = {text: _encode(text, rows) for text in texts}
        design = cls(spec, encodings, seen, bands.unknown_in(spec, cells), list(own_priors))
        enforce("terms", len(design.columns), "Use a simpler formula.")
        enforce("coefficients", design.used.sum(), "Use simpler formulas, or fewer transitions.")
        return design

    def to_record(self) -> dict[str, Any]:
        """Everything but the spec as plain data, for a saved fit."""
        record: dict[str, Any] = {"encodings": self.encodings, "seen": self.seen}
        if self.unknown_durations:
            record["unknown_durations"] = self.unknown_durations
        if self.own_priors:
            record["own_priors"] = self.own_priors
        return record

    @cached_property
    def penalties(self) -> dict[str, Penalty]:
        """The sets of columns whose coefficients share a learnt sd, by the name in ``sd(name)``."""
        return {}

    @cached_property
    def offsets(self) -> list[str]:
        """The columns whose coefficient is 1."""
        return []

    @cached_property
    def _bands(self) -> dict[str, tuple[int, np.ndarray]]:
        return bands.band_columns(self.spec, self.unknown_durations)

    @cached_property
    def terms(self) -> dict[str, str]:
        """For each column of a formula or a band, the intercept aside, the term that it belongs to."""
        pairs = (zip(e["columns"], e["terms"], strict=True) for e in self.encodings.values())
        terms = {column: term for formula in pairs for column, term in formula}
        return terms | dict.fromkeys(self._bands, bands.TERM)

    @property
    def variables(self) -> list[set[str]]:
        """For each column, the names that it uses. A band's is ``duration``."""
        return [set(formulas.variables(term)) for term in self.terms.values()]

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return list(self.terms)

    @cached_property
    def used(self) -> np.ndarray:
        """Whether each transition has an effect of each column: (transition, column)."""
        by_transition = [
            self.encodings[self.spec.formula_of(t)]["columns"] for t in self.spec.transitions
        ]
        used = np.array(
            [[name in names for name in self.columns] for names in by_transition], dtype=bool
        )
        for name, (_, transitions) in self._bands.items():
            used[:, self.columns.index(name)] = transitions
        return used

    @property
    def labels(self) -> list[str]:
        """Each effect's label, such as ``H -> D: age``, in the order of ``np.nonzero(used)``."""
        return [f"{self.spec.transitions[s]}: {self.columns[k]}" for s, k in np.argwhere(self.used)]

    def matrix(self, rows: pd.DataFrame) -> np.ndarray:
        """The design matrix (row, column).

        The `rows` have ``age``, ``period``, ``band`` and covariates, as the formulas need them.
        """
        values = variables_of(self.spec, rows)
        for name in values:
            if "levels" in self.seen[name]:
                values[name] = pd.Categorical(values[name], self.seen[name]["levels"])
            elif isinstance(values[name].dtype, pd.CategoricalDtype):  # fitted as numbers
                values[name] = values[name].astype(float)
        matrix = np.zeros((len(rows), len(self.columns)))
        for text, encoding in self.encodings.items():
            if encoding["columns"]:
                places = [self.columns.index(name) for name in encoding["columns"]]
                matrix[:, places] = _evaluate(text, values, encoding)[encoding["columns"]]
        lowest = -max(self.unknown_durations.values(), default=0)  # it stands for any beyond it
        for name, (band, _) in self._bands.items():
            matrix[:, self.columns.index(name)] = rows["band"].clip(lower=lowest) == band
        if self._bands and not self.unknown_durations and (rows["band"] < 0).any():
            raise InputError(
                "Some stays are of unknown duration, and the model was fitted to none that were. "
                "Give each first row a 'duration', or set duration.first_stay = 'new'."
            )
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            at = ", ".join(f"{name} = {value}" for name, value in values.iloc[row].items())
            raise InputError(f"The term {self.columns[column]} has no finite value at {at}.")
        return matrix

    def checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """One person's covariates, as numbers and known levels."""
        wanted = self.spec.covariates
        for name in given:
            if name not in wanted:
                hint = nearest(name, wanted) if wanted else "It has none."
                raise InputError(f"The model has no covariate {name!r}. {hint}")
        if missing := [name for name in wanted if name not in given]:
            example = self.seen[missing[0]]
            value = example["levels"][0] if "levels" in example else f"{example['low']:g}"
            raise InputError(
                f"The projection needs the {naming('covariate', 'covariates', missing)}. Give "
                f"each a value, as in {missing[0]}={value} (--set {missing[0]}={value})."
            )
        return {name: self._value(name, given[name]) for name in wanted}

    def _value(self, name: str, value: Any) -> Any:
        if "levels" in self.seen[name]:
            levels = self.seen[name]["levels"]
            for same in (str, str.casefold):
                if matches := [level for level in levels if same(level) == same(label(value))]:
                    return matches[0]
            alike = same_code(pd.Series(levels), [label(value)])  # 1 for the code 01
            if alike.sum() == 1:
                return levels[alike.argmax()]
            raise InputError(f"The data had no {name} of {value!r}. {nearest(value, levels)}")
        number = pd.to_numeric(
            {"true": 1, "false": 0}.get(str(value).lower(), value), errors="coerce"
        )
        if pd.isna(number) or not np.isfinite(number):
            raise InputError(f"The covariate {name} should be a number, and is {value!r}.")
        return float(number)


def variables_of(spec: Spec, rows: pd.DataFrame) -> pd.DataFrame:
    """The columns that the formulas use. ``year`` is the start of the row's period."""
    if "year" in spec.variables and spec.time is not None:
        rows = rows.assign(year=spec.time.start(rows["period"]))
    values = rows[list(spec.variables)].reset_index(drop=True)
    return values.astype({name: float for name in values if values[name].dtype.kind in "iub"})


def continuous_covariates(spec: Spec, rows: pd.DataFrame) -> list[str]:
    """The covariates that take many values in these rows, and that no formula makes a category."""
    factors = {
        factor.expr
        for name in spec.transitions
        for term in formulas.parse(spec.formula_of(name))
        for factor in term.factors
    }
    return [
        name
        for name in spec.covariates
        if f"C({name})" not in factors
        and rows[name].dtype.kind == "f"
        and rows[name].nunique() > FEW_VALUES
    ]


def distinct_rows(spec: Spec, cells: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each cell's profile, and the first cell of each. Cells of one profile have the same columns."""
    keys = variables_of(spec, cells)
    if bands.ends_of(spec):
        keys = keys.assign(band=cells["band"].to_numpy())
    profile, _ = distinct(keys)
    return profile, cells.take(np.unique(profile, return_index=True)[1])


def _encode(text: str, rows: pd.DataFrame) -> dict[str, Any]:
    """Learn one formula's entry of `DesignMatrix.encodings` from these rows."""
    for factor in (factor.expr for term in formulas.parse(text) for factor in term.factors):
        if factor.startswith("C("):  # refuse a continuous one before its columns are built
            most = max(rows[name].nunique() for name in formulas.variables(factor))
            if factor[2:-1] in rows and most > LIMITS["terms"]:
                enforce("terms", most, f"{factor} makes a column of each value. Group them.")
    learned = _evaluate(text, rows, None).model_spec
    names = learned.column_names
    terms = {names[i]: str(term) for term, places in learned.term_indices.items() for i in places}
    del terms["Intercept"]
    encoding = {
        "columns": list(terms),
        "terms": list(terms.values()),
        "state": learned.transform_state,
        "levels": {
            factor: state["categories"]
            for factor, (kind, state) in learned.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        },
    }
    return json.loads(json.dumps(encoding, default=lambda array: array.tolist()))


def _evaluate(text: str, rows: pd.DataFrame, encoding: dict[str, Any] | None) -> Any:
    """One formula's model matrix, under a learned `encoding`, or with None, learning one from the rows."""
    known: dict[str, Any] = {}
    if encoding is not None:
        known["transform_state"] = {k: _restored(v) for k, v in encoding["state"].items()}
        known["encoder_state"] = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in encoding["levels"].items()
        }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would only warn, and treat an unknown level as the first.
            warnings.filterwarnings("error", message=".*categories outside")
            asked = ModelSpec(formula=formulas.parse(text), na_action="ignore", **known)
            return Materializer(rows, context=_CONTEXT).get_model_matrix(asked)
    except (FormulaicError, ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The formula {text!r} cannot be evaluated: {cause}") from None
    except Warning as warning:
        if encoding is None:
            left_out = str(warning).partition(": ")[2].partition(". They")[0]
            raise InputError(
                f"The formula {text!r} lists the levels of a category, and the data have others too: "
                f"{re.sub(r'np.float64|[(){}]', '', left_out)}. Add them to `levels`."
            ) from None
        levels = listing(f"{k} has {v}" for k, v in (encoding or {})["levels"].items())
        raise InputError(
            f"A category has a level that the data did not have: {levels}. Use one of those. With "
            "C(period), project on the period basis; with C(age), lower max_age or use a spline."
        ) from None


def _restored(state: Any) -> Any:
    """Undo what JSON did to a transform's state: numbered keys, and matrices."""
    if isinstance(state, dict):
        return {int(k) if k.isdigit() else k: _restored(v) for k, v in state.items()}
    nested = isinstance(state, list) and state and isinstance(state[0], list)
    return np.array(state) if nested else state
