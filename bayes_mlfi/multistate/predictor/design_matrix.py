"""The design matrix: the columns that effects multiply, built in the same way at fit and at projection."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from bayes_mlfi.errors import InputError, naming, nearest, warn
from bayes_mlfi.limits import enforce
from bayes_mlfi.multistate.predictor import bands, clocks, formulas, shocks
from bayes_mlfi.multistate.predictor.columns import FEWER_COLUMNS, Columns, check_entries
from bayes_mlfi.multistate.predictor.ordinary_columns import encode, evaluate
from bayes_mlfi.multistate.predictor.special_columns import (
    Part,
    columns_of,
    fresh_level,
    group_columns,
    learn_every_level,
    learn_part,
)
from bayes_mlfi.multistate.predictor.specials import special_of
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.claims import elimination_term
from bayes_mlfi.multistate.standard.term import log_rates_at
from bayes_mlfi.populations.rate_tables import SEX_COLUMNS, sex_among
from bayes_mlfi.projection.paths import at_start
from bayes_mlfi.spec.clocks import Steps
from bayes_mlfi.spec.names import clock_named
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import label, same_code

FEW_VALUES = 12  # a covariate with no more than these is a category, and picks nobody out


class Penalty(NamedTuple):
    """Columns whose coefficients are normal about zero, with an sd that the data learn."""

    columns: list[str]
    unit: float = 1.0  # the sd at which they typically move a log rate by about 1


@dataclass(frozen=True)
class DesignMatrix:
    """The formulas' columns, with the knots and levels that the data fixed.

    `encodings` has, for each formula, its ``columns``, the ``terms`` that they belong to, its
    transforms' ``state`` and its categories' ``levels``, and any ``parts`` of `special_columns`. `seen`
    has, for each variable, its ``levels`` or its ``low``, ``high`` and ``mean``. `unknown_durations`
    is `bands.unknown_in` the data, and `tabulated` is `clocks.tabulated` if they were counts. All
    are plain data.
    """

    spec: Spec
    encodings: dict[str, dict[str, Any]]
    seen: dict[str, dict[str, Any]]
    unknown_durations: dict[str, int] = field(default_factory=dict)
    own_priors: Sequence[str] = ()  # the terms, as `formulas.spelled`, whose prior is a function
    tabulated: dict[str, list[float]] = field(default_factory=dict)
    sources: Sequence[str] = ()  # as in `Dataset.source_names`

    @classmethod
    def learn(
        cls, spec: Spec, cells: pd.DataFrame, own_priors: Sequence[str] = ()
    ) -> "DesignMatrix":
        """Fix the knots and levels from a table of cells."""
        _, rows = distinct(variables_of(spec, cells))
        seen: dict[str, dict[str, Any]] = {}
        if bands.TERM in rows:
            usual = bands.usual_duration(spec, cells)
            rows[bands.TERM] = rows[bands.TERM].mask(rows[bands.TERM] < 0, usual)
        for name in rows:
            if isinstance(rows[name].dtype, pd.CategoricalDtype):
                rows[name] = rows[name].cat.remove_unused_categories()
                seen[name] = {"levels": rows[name].cat.categories.tolist()}
                if name not in spec.groupings:
                    cure = f"Merge some levels of {name!r}, or write (1 | {name})."
                    enforce("terms", len(seen[name]["levels"]), cure)
            else:
                low, high, mean = rows[name].agg(["min", "max", "mean"]).tolist()
                seen[name] = {"low": low, "high": high, "mean": mean}
        if bands.TERM in rows:
            seen[bands.TERM]["usual"] = usual
        texts = dict.fromkeys(spec.formula_of(name) for name in spec.transitions)
        since = [name for name in spec.stepped if spec.clocks.get(name) != "anniversaries"]
        encodings = {text: _encode(text, rows, own_priors, since) for text in texts}
        design = cls(spec, encodings, seen, bands.unknown_in(spec, cells), list(own_priors))
        design._check_columns(len(rows))
        enforce("coefficients", design.used.sum(), "Use simpler formulas, or fewer transitions.")
        return design

    def _check_columns(self, rows: int) -> None:
        """Refuse two columns of one name, and more columns than memory holds."""
        owners: dict[str, tuple[str, int]] = {}
        for part in self.parts:
            for at, column in enumerate(part["columns"]):
                if owners.setdefault(column, (part["term"], at)) != (part["term"], at):
                    raise InputError(
                        f"{owners[column][0]} and {part['term']} both have a column named {column}. "
                        "Keep one of the terms, or rename that level."
                    )
        enforce("columns", len(self.columns), FEWER_COLUMNS)
        check_entries(rows, int((~self.is_group).sum()), "distinct rows")

    def to_record(self) -> dict[str, Any]:
        """Everything but the spec as plain data, for a saved fit."""
        record: dict[str, Any] = {"encodings": self.encodings, "seen": self.seen}
        if self.unknown_durations:
            record["unknown_durations"] = self.unknown_durations
        if self.sources:
            record["sources"] = self.sources
        if self.own_priors:
            record["own_priors"] = self.own_priors
        if self.tabulated:
            record["tabulated"] = self.tabulated
        return record

    def steps(self, clock: str) -> Steps:
        """The steps that the data had of one of `Spec.stepped`."""
        if clock in self.tabulated:
            return Steps.tabulated(self.tabulated[clock], self.spec.clock_starts.get(clock, 0.0))
        return clocks.steps_of(self.spec, clock)

    @cached_property
    def in_categories(self) -> dict[str, list[str]]:
        """For each formula, the ``[clocks]`` that it has only as categories. Their last is held."""
        found = {}
        for text, encoding in self.encodings.items():
            uses = formulas.uses(text)
            found[text] = [
                clock
                for clock in self.spec.clocks
                if {use for name, use in uses if name == clock} == {"category"}
                and any(clock in formulas.variables(factor) for factor in encoding["levels"])
            ]
        return found

    @cached_property
    def penalties(self) -> dict[str, Penalty]:
        """The sets of columns whose coefficients share a learnt sd, by the name in ``sd(name)``."""
        learnt = [
            one
            for part in self.parts
            if part["term"] not in self.own_priors
            for one in part["penalties"]
        ]
        names = Counter(one["name"] for one in learnt)
        return {
            one["full_name" if names[one["name"]] > 1 else "name"]: Penalty(
                one["columns"], one["unit"]
            )
            for one in learnt
        }

    @cached_property
    def offsets(self) -> list[str]:
        """The columns whose coefficient is 1."""
        return [part["term"] for part in self.parts if part["kind"] == "offset"]

    @cached_property
    def standards(self) -> list[str]:
        """The offsets that no formula states: those of standards, and of an elimination period."""
        hidden = {elimination_term(self.spec, name) for name in self.spec.transitions}
        return [part["term"] for part in self.parts if "standard" in part or part["term"] in hidden]

    @cached_property
    def parts(self) -> list[Part]:
        """The terms that formulaic does not build, each once."""
        parts = (part for encoding in self.encodings.values() for part in encoding.get("parts", ()))
        return list({part["term"]: part for part in parts}.values())

    @cached_property
    def is_group(self) -> np.ndarray:
        """Whether each column belongs to a group effect: (column,)."""
        names = {name for part in self.parts if part["kind"] == "group" for name in part["columns"]}
        return np.array([name in names for name in self.columns], dtype=bool)

    @cached_property
    def is_shock(self) -> np.ndarray:
        """Whether each column is a shock's: (column,)."""
        return np.isin(self.columns, list(shocks.columns_of(self.spec)))

    @cached_property
    def _bands(self) -> dict[str, tuple[int, np.ndarray]]:
        return bands.band_columns(self.spec, self.unknown_durations)

    @cached_property
    def terms(self) -> dict[str, str]:
        """For each column of a formula, a band or a shock, the term that it belongs to."""
        terms = {}
        for text, encoding in self.encodings.items():
            # Fits saved by 0.1.0 have bare names, which do not all parse.
            written = {formulas.bare(str(one)): str(one) for one in formulas.ordinary(text)}
            for column, term in zip(encoding["columns"], encoding["terms"], strict=True):
                terms[column] = written.get(term, term)
        terms |= dict.fromkeys(self._bands, bands.TERM)
        return terms | dict.fromkeys(shocks.columns_of(self.spec), shocks.TERM)

    @property
    def variables(self) -> list[set[str]]:
        """For each column, the names that it uses. A band's is ``duration``, a shock's ``period``."""
        return [
            {"period"} if is_shock else set(formulas.variables(term))
            for term, is_shock in zip(self.terms.values(), self.is_shock, strict=True)
        ]

    @property
    def columns(self) -> list[str]:
        """The columns' names."""
        return list(self.terms)

    @cached_property
    def used(self) -> np.ndarray:
        """Whether each transition has an effect of each column: (transition, column)."""
        by_transition = [
            set(self.encodings[self.spec.formula_of(t)]["columns"]) for t in self.spec.transitions
        ]
        used = np.array(
            [[name in names for name in self.columns] for names in by_transition], dtype=bool
        )
        for name, (_, transitions) in self._bands.items():
            used[:, self.columns.index(name)] = transitions
        used[:, self.is_shock] = True
        return used

    @property
    def labels(self) -> list[str]:
        """Each effect's label, such as ``H -> D: age``, in the order of ``np.nonzero(used)``."""
        return [f"{self.spec.transitions[s]}: {self.columns[k]}" for s, k in np.argwhere(self.used)]

    def matrix(self, rows: pd.DataFrame) -> np.ndarray:
        """The design matrix (row, column), as one array."""
        return self.at(rows).dense()

    def at(self, rows: pd.DataFrame) -> Columns:
        """The design matrix at some rows.

        The `rows` have ``age``, ``period``, ``band``, other clocks and covariates, as the formulas need them.
        """
        values = variables_of(self.spec, rows)
        if "bands" in self.seen.get("age", ()):
            values["age"] = _in_bands(values["age"].to_numpy(), self.seen["age"]["bands"])
        for name in values.columns.difference(self.spec.groupings):  # a group may be a new one
            if "levels" in self.seen[name]:
                values[name] = pd.Categorical(values[name], self.seen[name]["levels"])
            elif isinstance(values[name].dtype, pd.CategoricalDtype):  # fitted as numbers
                values[name] = values[name].astype(float)
        if bands.TERM in values:
            years = values[bands.TERM]
            values[bands.TERM] = years.mask(years < 0, self.seen[bands.TERM]["usual"])
        plain = list(compress(self.columns, ~self.is_group))
        matrix, place = np.zeros((len(rows), len(plain))), {n: at for at, n in enumerate(plain)}
        groups, grouped = [csr_array((len(rows), 0))], []
        for text, encoding in self.encodings.items():
            of_parts = {name for part in encoding.get("parts", ()) for name in part["columns"]}
            if names := [name for name in encoding["columns"] if name not in of_parts]:
                last = {name: self.seen[name]["high"] for name in self.in_categories[text]}
                held = values.assign(**{n: values[n].clip(upper=high) for n, high in last.items()})
                matrix[:, [place[name] for name in names]] = evaluate(text, held, encoding)[names]
        for part in self.parts:
            if part["kind"] == "group":  # in the order of `columns`, as `parts` are
                groups.append(group_columns(part, values))
                grouped += part["columns"]
            elif "standard" in part:
                matrix[:, place[part["term"]]] = log_rates_at(self.spec, part["standard"], values)
            else:
                matrix[:, [place[name] for name in part["columns"]]] = columns_of(part, values)
        for name, column in shocks.in_rows(self.spec, rows).items():
            matrix[:, place[name]] = column
        lowest = -max(self.unknown_durations.values(), default=0)  # it stands for any beyond it
        for name, (band, _) in self._bands.items():
            matrix[:, place[name]] = bands.band_in(self.spec, rows).clip(lower=lowest) == band
        fitted_none = self.spec.times_stays and not self.unknown_durations
        if fitted_none and (bands.band_in(self.spec, rows) < 0).any():
            raise InputError(
                "Some stays are of unknown duration, and the model was fitted to none that were. "
                "Give each first row a 'duration', or set duration.first_stay = 'new'."
            )
        sparse = hstack(groups, format="csr")
        if not (np.isfinite(matrix).all() and np.isfinite(sparse.data).all()):
            faults = hstack([csr_array(~np.isfinite(matrix)), sparse * 0 != 0], format="csr")
            row, column = (places[0] for places in faults.nonzero())
            at = ", ".join(f"{name} = {value}" for name, value in values.iloc[row].items())
            raise InputError(f"The term {[*plain, *grouped][column]} has no finite value at {at}.")
        return Columns(matrix, sparse, self.is_group)

    def checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """One person's covariates at their start, as numbers and known levels. Clocks are left out."""
        wanted = self.spec.covariates
        known = [*wanted, *self.spec.clocks]
        for name in given:
            if name in known:
                continue
            if clock := clock_named(name, self.spec.columns, {"age", "year"} & set(self.seen)):
                warn(
                    f"{name} went unused: it is the clock `{clock}`, which starts at the {clock} given."
                )
            else:
                hint = nearest(name, known) if known else "It has none."
                raise InputError(f"The model has no covariate {name!r}. {hint}")
        if missing := [name for name in wanted if name not in given]:
            example = self.seen[missing[0]]
            value = example["levels"][0] if "levels" in example else f"{example['low']:g}"
            raise InputError(
                f"The projection needs the {naming('covariate', 'covariates', missing)}. Give "
                f"each a value, as in {missing[0]}={value} (--set {missing[0]}={value})."
            )
        return {name: self.value(name, at_start(given[name])) for name in wanted}

    def value(self, name: str, value: Any) -> Any:
        """One value of a covariate, as a number or a known level."""
        if name.casefold() in SEX_COLUMNS:
            value = sex_among(name, value, self.seen[name].get("levels"))
        if "levels" in self.seen[name]:
            levels = self.seen[name]["levels"]
            if label(value) in levels:
                return label(value)
            if matches := [one for one in levels if one.casefold() == label(value).casefold()]:
                return matches[0]
            alike = same_code(pd.Series(levels), [label(value)])  # 1 for the code 01
            spelled = isinstance(value, str) and self.spec.data.types.get(name) == "text"
            if alike.sum() == 1 and not (spelled and value.startswith("0")):
                return levels[alike.argmax()]
            hint = nearest(value, levels)
            if name in self.spec.groupings:
                fresh = fresh_level(levels)
                if label(value).casefold() in (fresh, "(new)"):
                    return fresh
                hint += f" For one that the data lack, give {name}={fresh!r}."
            raise InputError(f"The data had no {name} of {value!r}. {hint}")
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
    values = values.astype({name: float for name in values if values[name].dtype.kind in "iub"})
    for name in spec.clocks.keys() & set(values):
        texts = map(spec.formula_of, spec.transitions)
        if spec.clocks[name] == "anniversaries" and any(f"C({name}" in text for text in texts):
            values[name] = values[name].astype(int)  # so that its levels read 2, and not 2.0
    numeric = [name for name in spec.groupings if values[name].dtype.kind == "f"]
    return (
        values.assign(**{name: as_groups(values[name]) for name in numeric}) if numeric else values
    )


def _in_bands(ages: np.ndarray, bands: Sequence[Sequence[float]]) -> np.ndarray:
    """The ages, each as that at which its band (first age, end, age) was fitted, if it lies in one."""
    first, end, fitted = np.array(bands).T
    band = np.searchsorted(first, ages, side="right") - 1
    return np.where((band >= 0) & (ages < end[band]), fitted[band], ages)


def as_groups(numbers: pd.Series) -> pd.Series:
    """A column of numbers as a category of their labels, in the numbers' order."""
    return numbers.astype(float).astype("category").cat.rename_categories(label)


def continuous_covariates(spec: Spec, rows: pd.DataFrame) -> list[str]:
    """The covariates that take many values in these rows, and that no formula makes a category."""
    factors = {
        factor.expr
        for name in spec.transitions
        for term in formulas.parse(spec.formula_of(name))
        for factor in term.factors
    }
    grouped = {name for name, uses in spec.uses.items() if "group" in uses or uses == {"category"}}
    return [
        name
        for name in spec.covariates
        if f"C({name})" not in factors
        and name not in grouped
        and rows[name].dtype.kind == "f"
        and rows[name].nunique() > FEW_VALUES
    ]


def distinct_rows(spec: Spec, cells: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Each cell's profile, and the first cell of each. Cells of one profile have the same columns."""
    keys = variables_of(spec, cells)
    if bands.ends_of(spec):
        keys = keys.assign(band=cells["band"].to_numpy())
    profile, _ = distinct(keys.assign(**shocks.in_rows(spec, cells)))
    return profile, cells.take(np.unique(profile, return_index=True)[1])


def _encode(
    text: str, rows: pd.DataFrame, own_priors: Sequence[str], since: Sequence[str]
) -> dict[str, Any]:
    """Learn one formula's entry of `DesignMatrix.encodings`. The clocks `since` count from an event."""
    encoding, parts = encode(text, rows), []
    enforce("terms", len(encoding["columns"]), "Use a simpler formula.")
    for term in formulas.parse(text):
        has_function = bool(own_priors) and formulas.spelled(str(term)) in own_priors
        if special := special_of(term):
            if has_function and special.kind == "offset":
                raise InputError(
                    f"{term} takes no prior. For a coefficient, write {special.value}."
                )
            parts.append(learn_part(special, rows, since))
        elif has_function and any(factor.expr in encoding["levels"] for factor in term.factors):
            parts.append(learn_every_level(str(term), rows))
    if not parts:
        return encoding
    replaced = {part["term"] for part in parts}
    pairs = zip(encoding["columns"], encoding["terms"], strict=True)
    kept = [(column, term) for column, term in pairs if term not in replaced]
    kept += [(column, part["term"]) for part in parts for column in part["columns"]]
    columns, terms = map(list, zip(*kept, strict=True))
    return encoding | {"columns": columns, "terms": terms, "parts": parts}
