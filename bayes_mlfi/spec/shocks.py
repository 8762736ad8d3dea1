"""Shocks: years with a level of their own, such as a pandemic's, as a model of either family has them."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from bayes_mlfi.errors import listing
from bayes_mlfi.spec.calendar import TOLERANCE, Time

USUAL_CHANCE = 0.03  # of a shock in any one year
WAVES = 3  # the years after a shock in which what is left of it is in doubt
_FADED = 0.02  # the share of a shock below which nothing is left

type ShockYears = Annotated[
    tuple[Annotated[int, Field(ge=-3000, le=3000)], ...],
    Field(max_length=50),
    AfterValidator(lambda years: tuple(sorted(set(years)))),
]
type Chance = Annotated[float, Field(ge=0, le=0.5)]


def label(year: int) -> str:
    """The name of a shock's size in a summary."""
    return f"shock[{year}]"


def lingering(since: np.ndarray, fade: float) -> np.ndarray:
    """What a shock adds so many years `since`, (..., 1 + wave), for each unit of its size and waves.

    The share `fade` is expected to be left each year. But some shocks vanish and some return in waves,
    so each of the next years has a doubt of its own, as large as what is expected then.
    """
    left = fade ** np.maximum(since, 0)
    left = np.where((since >= 0) & (left > _FADED), left, 0.0)
    return np.stack([left, *(left * (since == 1 + wave) for wave in range(WAVES))], axis=-1)


def year_of(calendar: Time, period: np.ndarray) -> np.ndarray:
    """The year that names each period's shock. Short periods share one, and a long one has its first."""
    middle = calendar.start(period) + min(calendar.step, 1) / 2
    return np.floor(middle + TOLERANCE).astype(int)


def struck(calendar: Time, years: tuple[int, ...]) -> list[int]:
    """These `years` as `year_of` names them. Two in one long period are one shock."""
    if calendar.step <= 1:
        return list(years)
    return np.unique(year_of(calendar, calendar.period(np.array(years) + 0.5))).tolist()


def described(years: tuple[int, ...], chance: float) -> list[str]:
    """The lines on shocks in a model's description."""
    lines = [f"Shocks, with a level of their own: {listing(years, most=20)}."] if years else []
    if chance:
        lines.append(f"In a forecast, each year has a {100 * chance:g}% chance of a new shock.")
    return lines
