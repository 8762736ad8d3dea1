"""What a covariate's cells mean: quantities or codes, and values or signs that there is none."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.populations.rate_tables import meaning_of
from bayes_mlfi.spec.names import check_covariates
from bayes_mlfi.tables.cells import Kind
from bayes_mlfi.tables.missing import NINES, says_no_answer
from bayes_mlfi.tables.sheet import Sheet, label

_NEGATIVE_CODES = (-1, -2, -3, -7, -8, -9, -77, -88, -97, -98, -99, -999, -9999)
_SEX = ("sex", "gender", "female", "male", "woman", "man")
_NOMINAL = re.compile(
    r"(?:.*_)?(?:region|race|ethnic(?:ity)?|country|county|province|district|site|cent(?:re|er)"
    r"|hospital|occupation|industry|marital|religion|diagnosis|zip|postcode|code)(?:_id)?",
    re.IGNORECASE,
)


def kinds_of(spec: Spec) -> dict[str, Kind]:
    """How to read each column, by its standard name: from the formulas and ``[data.types]``."""
    check_covariates(spec.covariates)
    for name in set(spec.data.types) - set(spec.covariates):
        raise InputError(
            f"The model's [data.types] names {name!r}, which is not a covariate of its formulas. "
            f"{nearest(name, spec.covariates)}"
        )
    kinds: dict[str, Kind] = dict.fromkeys(("to", "end_reason"), "outcome")
    for name, uses in spec.uses.items():
        if "number" not in uses:
            kinds[name] = "term" if "term" in uses else "category"
    return kinds | spec.data.types


def misread(spec: Spec, values: pd.DataFrame) -> Iterator[str]:
    """A warning for each formula or covariate that may not mean what it is taken to."""
    for text in dict.fromkeys(map(spec.formula_of, spec.transitions)):
        yield from formulas.idle_arithmetic(text)
    for name, uses in spec.uses.items():
        if name in spec.data.types:
            continue
        if isinstance(values[name].dtype, pd.CategoricalDtype):
            yield from _odd_levels(name, values[name].cat.categories.astype("str"))
            yield from _odd_reference(spec, name, values[name])
        elif uses - {"category", "group"}:
            yield from _odd_numbers(name, np.sort(values[name].dropna().unique()), "term" in uses)


def doubt_weights(sheet: Sheet, spec: Spec, findings: Findings) -> None:
    """Warn if a ``weight`` column, taken as a survey weight by default, looks like body weight."""
    undeclared = spec.survey.weight is None and "weight" not in spec.columns
    if undeclared and "weight" in sheet and sheet.frame["weight"].dtype.kind in "iuf":
        low, middle, high = sheet.frame["weight"].quantile([0.05, 0.5, 0.95])
        in_range = 50 < middle < 100 or 110 < middle < 220  # kilograms, or pounds
        if (
            in_range
            and 0.55 < low / middle < 0.9
            and 1.1 < high / middle < 1.7
            and len(sheet) >= 30
        ):
            findings.alarm(
                Doubt(
                    "Rows whose 'weight' was used as a survey weight, but looks like body weight: {}. If it "
                    'is, set weight = false in the model\'s [survey] table. If not, set weight = "weight".',
                    Cure.of_keys("survey", weight=False),
                ),
                len(sheet),
            )


def doubt_changes(person: np.ndarray, covariates: pd.DataFrame, findings: Findings) -> None:
    """Warn if sex changes for more than a few people. The rows are in order of person."""
    for name in covariates:
        if str(name).casefold() in _SEX:
            column = covariates[name]
            values = column.cat.codes if column.dtype.kind == "O" else column
            known = column.notna().to_numpy() if column.hasnans else slice(None)
            who, sex = person[known], values.to_numpy()[known]
            people = len(np.unique(who[1:][(who[1:] == who[:-1]) & (sex[1:] != sex[:-1])]))
            if people > max(person[-1] / 50, 2):
                findings.suspect(
                    f"People whose {name!r} changes between visits: {{}}. Check that each wave codes "
                    "it in the same way, and that no two people share an id.",
                    people,
                )


def padded_codes(spec: Spec, values: pd.DataFrame) -> Iterator[str]:
    """A note on each covariate that was taken for codes because of its leading zeros."""
    for name in spec.covariates:
        declared = name in spec.data.types or name in spec.groupings
        if not declared and isinstance(values[name].dtype, pd.CategoricalDtype):
            levels = values[name].cat.categories.astype("str")
            if levels.str.fullmatch(r"\d+").all() and levels.str.match(r"0\d").any():
                yield (
                    f"{name!r} has leading zeros ({listing(levels, 3)}), so each value is a code with "
                    f"its own effect. If it is a quantity, {_declare(name, 'number')}"
                )


def sexes_in_words(spec: Spec, values: pd.DataFrame) -> Iterator[str]:
    """A note on a covariate ``female`` or ``male`` that is no flag, since its effect reads backwards."""
    for name in (name for name in spec.covariates if name.casefold() in ("female", "male")):
        if isinstance(values[name].dtype, pd.CategoricalDtype):
            levels = values[name].cat.categories.astype("str")
            if len(levels) == 2 and meaning_of(name, levels[0]) == name.casefold():
                yield (
                    f"{name!r} holds {listing(levels)}, so it is a category, and its effect is that "
                    f"of {levels[1]} against {levels[0]}. To read more plainly, name it `sex`."
                )


def _odd_levels(name: str, levels: pd.Index) -> Iterator[str]:
    """Warnings of a category's levels that may be missing values, or numbers."""
    if "NA" in levels:
        yield (
            f"'NA' was taken as a category of {name!r}. To confirm that, {_declare(name, 'text')} "
            f'If it means no value, give {name} = ["NA"] under [data.missing].'
        )
    numbers = pd.to_numeric(levels.to_series(), errors="coerce").dropna()
    if len(levels) / 2 <= len(numbers) < len(levels) and (numbers % 1).any():
        yield (
            f"{name!r} holds numbers, but also {listing(map(repr, levels.difference(numbers.index)), 3)}, "
            f"so each value is a category. Correct those cells, or else {_declare(name, 'text')}"
        )
    if len(alike := numbers.index[numbers.duplicated(keep=False)]):
        yield (
            f"The codes {listing(alike)} of {name!r} are kept apart, though equal as numbers. To "
            f'confirm that, {_declare(name, "text")} To merge them, give "number".'
        )


def _odd_reference(spec: Spec, name: str, column: pd.Series) -> Iterator[str]:
    """A warning if every effect of a category would be measured against those who gave no answer."""
    first, *others = map(str, column.cat.remove_unused_categories().cat.categories)
    factors = {
        factor.expr.replace("`", "")
        for transition in spec.transitions
        for term in formulas.parse(spec.formula_of(transition))
        for factor in term.factors
    }
    if others and first != "NA" and says_no_answer(first) and factors & {name, f"C({name})"}:
        yield (
            f"{first!r} is the reference level of {name!r}, so every effect is measured against "
            f'it. If it means no value, give {name} = ["{first}"] under [data.missing]. For another '
            f"reference, write C({name}, levels={[*others, first]}) in the formula."
        )


def _odd_numbers(name: str, values: np.ndarray, is_term: bool) -> Iterator[str]:
    """Warnings of numbers that may be codes. `values` are distinct and sorted."""
    coded = np.isin(values, (*_NEGATIVE_CODES, *NINES)) | (
        np.isin(values, (7, 8, 9)) & (len(values) < 7)
    )
    rest, codes = values[~coded], values[coded]
    if len(rest) > 1 and rest[0] >= 0:
        # A run of small negative numbers, as in a score from -3 to 3, is no code.
        is_score = (
            rest[0] == 0
            and rest[-1] <= -3 * values[0]
            and np.isin(np.arange(values[0].clip(-4), 0), values).all()
        )
        low = codes[(codes < 0) & (not is_score)]
        high = codes[codes - rest[-1] > max(np.ptp(rest), 2)]
        if len(suspects := np.r_[low, high]):
            listed = listing(map(label, suspects.tolist()))
            yield (
                f"{name!r} has {listed}, apart from its other values of {rest[0]:g} to {rest[-1]:g}. "
                f"That looks like a code for no answer, and was used as a number. If so, give {name} = "
                f"[{listed}] under [data.missing]. If not, {_declare(name, 'number')}"
            )
    if is_term and _NOMINAL.fullmatch(name) and len(values) > 2 and not (values % 1).any():
        yield (
            f"{name!r} holds whole numbers, and gets one slope as a quantity would. If they are codes, "
            f"write C({name}) in the formula. If not, {_declare(name, 'number')}"
        )


def _declare(name: str, kind: str) -> str:
    return f'give {name} = "{kind}" under [data.types] in the model.'
