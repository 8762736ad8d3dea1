"""The columns of a formula's ordinary terms, which formulaic builds."""

import json
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, stateful_transform

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.limits import LIMITS, enforce
from bayes_mlfi.multistate.predictor import formulas
from bayes_mlfi.multistate.predictor.specials import written
from bayes_mlfi.multistate.predictor.stateful import Materializer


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


def encode(text: str, rows: pd.DataFrame, every_level: bool = False) -> dict[str, Any]:
    """Learn the ordinary terms' columns, state and levels from these rows, as plain data.

    With `every_level`, a category has no reference level.
    """
    for factor in (factor.expr for term in formulas.ordinary(text) for factor in term.factors):
        if factor.startswith("C("):  # refuse a continuous one before its columns are built
            most = max(rows[name].nunique() for name in formulas.variables(factor))
            if factor[2:-1] in rows and most > LIMITS["terms"]:
                enforce("terms", most, f"{factor} makes a column of each value. Group them.")
    learned = evaluate(text, rows, None, every_level).model_spec
    names = learned.column_names
    terms = {
        names[i]: written(term) for term, places in learned.term_indices.items() for i in places
    }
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
    if every_level:
        encoding["every_level"] = True
    return json.loads(json.dumps(encoding, default=lambda array: array.tolist()))


def evaluate(
    text: str, rows: pd.DataFrame, encoding: dict[str, Any] | None, every_level: bool = False
) -> Any:
    """The ordinary terms' model matrix, under a learned `encoding`, or with None, learning one."""
    known: dict[str, Any] = {}
    if encoding is not None:
        every_level = encoding.get("every_level", False)
        known["transform_state"] = {k: _restored(v) for k, v in encoding["state"].items()}
        known["encoder_state"] = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in encoding["levels"].items()
        }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would only warn, and treat an unknown level as the first.
            warnings.filterwarnings("error", message=".*categories outside")
            asked = ModelSpec(
                formula=formulas.ordinary(text),
                ensure_full_rank=not every_level,
                na_action="ignore",
                **known,
            )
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
