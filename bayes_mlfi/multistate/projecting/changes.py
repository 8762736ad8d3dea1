"""Covariates that changed within people in the data, which no projection holds still in silence.

A profile that gives one a single value gets a warning. An average over the study's people follows its
*switches*: the share who go from one value to another in each month since their entry. Those who die
or leave drop out of the risk set, as in a Kaplan-Meier curve. People's own rows would not do as their
paths, since whoever died before a change would seem never to have been due one.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.stays import Stays
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.projection.chain import Profile
from bayes_mlfi.projection.paths import Path, at_start
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import label

FOR_SOME = "changes within people"  # the sign of a covariate that is not a clock
_GOLDEN_RATIO = 0.6180339887498949  # its multiples are evenly spread, and need no seed
_PATHS = 128  # in all, for one average

type Values = tuple[Any, ...]


@dataclass(frozen=True)
class Changes:
    """What a fit knows of such covariates, as plain data.

    `moving` has each one's sign of change and the cure for holding it. Each of the `switches` is a
    month, the values of the `switching` covariates before and after, and the share who so switch.
    """

    moving: Mapping[str, Sequence[str]] = field(default_factory=dict)
    switching: Sequence[str] = ()
    switches: Sequence[Sequence[Any]] = ()

    def held(self, profiles: Sequence[Profile]) -> Iterator[str]:
        """A warning for each that some profile holds for life. A path of one value does so on purpose."""
        for name, (sign, cure) in self.moving.items():
            values = (one.covariates[name] for one in profiles)
            if (value := next((v for v in values if not isinstance(v, Path)), None)) is not None:
                yield f"{name} {sign}, and this projection holds it at {label(value)}. {cure}"

    def held_clocks(self, profiles: Sequence[Profile]) -> list[str]:
        """Those that move for everyone as time passes, and that some profile gives no path."""
        return [
            name
            for name, (sign, _) in self.moving.items()
            if sign != FOR_SOME
            and not all(
                isinstance(person.get(name, one.covariates.get(name)), Path)
                for one in profiles
                for _, person in one.people or [(1.0, {})]
            )
        ]

    def paths(
        self, design: DesignMatrix, person: Mapping[str, Any], age: float, share: float, number: int
    ) -> list[tuple[float, dict[str, Path]]]:
        """An even sample of the paths of a person who starts at `age`, and each one's chance.

        The person is a `share` of a group, and has a `number` in it, so that the group's are even too.
        """
        if not self.switching:
            return [(1.0, {})]
        start = tuple(design.value(name, at_start(person[name])) for name in self.switching)
        count, shift = max(math.ceil(_PATHS * share), 1), (0.5 + number * _GOLDEN_RATIO) % 1
        found = Counter(self._course(start, (k + shift) / count) for k in range(count))
        return [(times / count, self._as_paths(course, age)) for course, times in found.items()]

    @cached_property
    def _by_month(self) -> dict[int, dict[Values, list[tuple[Values, float]]]]:
        months: dict[int, dict[Values, list[tuple[Values, float]]]] = {}
        for month, before, after, share in self.switches:
            months.setdefault(month, defaultdict(list))[tuple(before)].append((tuple(after), share))
        return months

    def _course(self, now: Values, quantile: float) -> tuple[tuple[int, Values], ...]:
        """The months and values of the path at a `quantile`, which each choice stretches back to 0 to 1."""
        course = [(0, now)]
        for month, moves in self._by_month.items():
            left = 1.0
            for after, share in moves.get(now, ()):
                if quantile < share:
                    now, left = after, share
                    course.append((month, now))
                    break
                quantile, left = quantile - share, left - share
            quantile = quantile / max(left, 1e-12) % 1
        return tuple(course)

    def _as_paths(self, course: Sequence[tuple[int, Values]], age: float) -> dict[str, Path]:
        ages = tuple(age + month / 12 for month, _ in course)
        by_name = zip(*(values for _, values in course), strict=True)
        return {n: Path(ages, values) for n, values in zip(self.switching, by_name, strict=True)}


def switches_in(stays: Stays, names: Sequence[str]) -> list[list[Any]]:
    """`Changes.switches` of these covariates, in order of month."""
    stays = stays.take(np.lexsort((stays.start, stays.person)))
    kind, kinds = distinct(stays.profiles[list(names)])
    is_first = np.r_[True, np.diff(stays.person) != 0]
    entry, is_last = stays.start[is_first][np.cumsum(is_first) - 1], np.r_[is_first[1:], True]
    start = np.maximum(np.rint(12 * (stays.start - entry)), ~is_first).astype(int)
    # Someone's last month tells nothing of whether they would have switched at its end.
    last_month = np.maximum(np.rint(12 * (stays.stop - entry)).astype(int) - 1, start)
    stop = np.where(is_last, last_month, np.roll(start, -1))
    kept = is_last | (stop > start)
    kind, start, stop = kind[stays.profile][kept], start[kept], stop[kept]
    weight, is_last = stays.weights[kept], is_last[kept]

    at_risk = np.zeros((len(kinds), stop.max() + 2))
    np.add.at(at_risk, (kind, start + 1), weight)
    np.add.at(at_risk, (kind, stop + 1), -weight)
    at_risk, after = at_risk.cumsum(axis=1), np.roll(kind, -1)
    moves = pd.DataFrame({"month": stop, "before": kind, "after": after, "weight": weight})
    totals = moves[~is_last & (kind != after)].groupby(["month", "before", "after"])["weight"].sum()
    values = kinds.astype(object).to_numpy().tolist()
    return [
        [int(month), values[old], values[new], min(float(total / at_risk[old, month]), 1.0)]
        for (month, old, new), total in zip(totals.index.tolist(), totals, strict=True)
    ]
