"""The linear splines of the hidden-care model: Table 1 and Assumption 2 of Gouriéroux and Lu."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import exp, inf
from typing import Literal

import numpy as np

# Default priors follow a Gompertz curve through each rate at this age, doubling every 8 years.
_TYPICAL_AGE, _GROWTH = 80, 0.085
_RATES = {"onset": "onset of care", "autonomous": "autonomous death", "in_care": "death in care"}


@dataclass(frozen=True)
class Weight:
    """One coefficient of one rate's spline a, or of its spline b, which the factor scales."""

    name: str
    rate: Literal["onset", "autonomous", "in_care"]
    shape: Literal["level", "age", "duration", "entry"]
    typical: float  # its default prior median, as a multiple of the rate at age 80
    span: tuple[float, float] = (0, inf)  # the ages over which a slope acts
    part: Literal["a", "b"] = "a"
    in_care_too: bool = False  # of autonomous death, where care adds an excess to that

    @property
    def meaning(self) -> str:
        """What the weight is, in words."""
        low, high = self.span
        what = {
            "level": "level",
            "age": f"slope from {low:g}" + (f" to {high:g}" if high < inf else ""),
            "duration": "slope in the years since entry",
            "entry": "slope in the age at entry",
        }
        return f"{_RATES[self.rate]}, {self.part}: {what[self.shape]}"


def weights(
    ages: tuple[int, int],
    onset: Sequence[int],
    autonomous: Sequence[int],
    markov: bool,
    excess: bool = False,
) -> list[Weight]:
    """Every weight, named as in the paper where the knots are as many as the paper's."""

    def curve(age: float) -> float:  # a and b share the rate equally
        return exp(_GROWTH * (age - _TYPICAL_AGE)) / 2

    def slopes(rate: Literal["onset", "autonomous"], knots: Sequence[int]) -> list[Weight]:
        found = []
        for low, high in pairwise((*knots, inf)):
            end = high if high < inf else low + 15  # few live to see more of the last piece
            found.append(
                Weight("", rate, "age", (curve(end) - curve(low)) / (end - low), (low, high))
            )
        return found

    shared = [
        *slopes("onset", onset),
        Weight("", "autonomous", "level", curve(ages[0])),
        *slopes("autonomous", (ages[0], *autonomous)),
    ]
    found = [
        replace(weight, part=part, in_care_too=excess and weight.rate == "autonomous")
        for part in ("a", "b")
        for weight in shared
    ]
    level, slope = Weight("", "in_care", "level", 0.3), Weight("", "in_care", "age", 0.01)
    if markov:
        slope = replace(slope, span=(ages[0], inf))
        found += [level, slope, replace(level, part="b"), replace(slope, part="b")]
    else:
        duration = replace(slope, shape="duration")
        entry = replace(slope, shape="entry", span=(onset[0], inf))
        for weight, a, b in (
            (level, "c0a", "c0b"),
            (duration, "c1a", "c1b"),
            (entry, "beta1", "beta2"),
        ):
            found += [replace(weight, name=a), replace(weight, name=b, part="b")]
    return [replace(weight, name=weight.name or f"w{i}") for i, weight in enumerate(found, 1)]


def basis(weights: Sequence[Weight], ages: np.ndarray) -> np.ndarray:
    """What a unit of each weight adds to a and to b at these exact ages, (weight, 2, 4, age).

    The four rows are the onset of care, death while autonomous, death on entry into care, and
    what each year since entry adds to that, at the same attained age.
    """
    found = np.zeros((len(weights), 2, 4, len(ages)))
    for rows, weight in zip(found, weights, strict=True):
        part, row = rows["ab".index(weight.part)], list(_RATES).index(weight.rate)
        if weight.shape == "level":
            part[row] = 1
        elif weight.shape == "duration":
            part[3] = 1
        else:
            part[row] = np.clip(ages, *weight.span) - weight.span[0]
            part[3] = -1 if weight.shape == "entry" else 0
        if weight.in_care_too:
            part[2] = part[1]
    return found
