"""The steps of a model's own clocks: those under ``[clocks]``, and ``duration`` in a formula."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.term import duration_steps
from bayes_mlfi.spec.clocks import Steps
from bayes_mlfi.tables.sheet import OLDEST

_NUMBER = r"(\d+\.?\d*|\.\d+)(?:\s*/\s*([1-9]\d*\.?\d*))?"  # as in 0.25 or 90 / 365.25
_MOST_TABULATED = 400  # counts with more values than this have each row's own, and no common steps


def steps_of(spec: Spec, name: str) -> Steps:
    """The steps at which histories are cut. They end wherever a formula has a threshold."""
    if spec.clocks.get(name) == "anniversaries":
        return Steps.whole_years(1.0)
    also = (one for one in thresholds(spec, name) if one < OLDEST)
    return Steps.fine(also, of_panel=spec.scheme.sums_over_paths)


def thresholds(spec: Spec, name: str) -> Iterator[float]:
    """The numbers that the formulas compare a clock with, as in ``I(duration >= 1)``.

    Those of duration include the steps of any standard.
    """
    if name == "duration":
        yield from duration_steps(spec)
    for match in _comparison(name).finditer(_all_formulas(spec)):
        yield float(match[1] or match[3]) / float(match[2] or match[4] or 1)


def is_only_compared(spec: Spec, name: str) -> bool:
    """Whether the rates change with a clock only at its `thresholds`."""
    return name not in _comparison(name).sub("", _all_formulas(spec))


def tabulated(spec: Spec, counts: pd.DataFrame) -> dict[str, list[float]]:
    """The values of each clock in a table of counts, whose steps a projection then takes."""
    found = {name: np.unique(counts[name][counts[name] >= 0]) for name in spec.stepped}
    return {name: one.tolist() for name, one in found.items() if 0 < len(one) <= _MOST_TABULATED}


def _all_formulas(spec: Spec) -> str:
    return re.sub(r"standard\(.*?\)", "", " + ".join(map(spec.formula_of, spec.transitions)))


def _comparison(name: str) -> re.Pattern[str]:
    clock, sign = rf"`?{re.escape(name)}`?", r"\s*[<>]=?\s*"
    return re.compile(rf"[({{]\s*(?:{clock}{sign}{_NUMBER}|{_NUMBER}{sign}{clock})\s*[)}}]")
