"""What the formulas see along each profile's future, as its clocks and its paths move on.

A *segment* is a run of months with the same rates. Age, the calendar and a path change the rates at
the next month's start. Any other clock changes them at the very moment, so that a risk which lasts a
week does not get a month. A month in which that happens is a segment of its own, in several *pieces*.
Every other segment is one piece.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.predictor.bands import first_band
from bayes_mlfi.multistate.predictor.design_matrix import DesignMatrix
from bayes_mlfi.projection.chain import Profile, Setting
from bayes_mlfi.projection.paths import Path
from bayes_mlfi.spec.calendar import TOLERANCE, Time
from bayes_mlfi.spec.clocks import Steps


@dataclass(frozen=True)
class Timeline:
    """One profile's months, segments and pieces."""

    profile: Profile  # with the `breaks` that give these segments
    segment: np.ndarray  # (month,)
    owner: np.ndarray  # (piece,): its segment
    share: np.ndarray  # (piece,): of a month in that segment
    columns: Mapping[str, np.ndarray]  # each (piece,): ``age``, ``period``, and whatever else moves

    @classmethod
    def of(
        cls,
        design: DesignMatrix,
        setting: Setting,
        profile: Profile,
        calendar: Time | None,
        steps: Mapping[str, Steps],
    ) -> "Timeline":
        """A profile's timeline, under the `steps` of each of the model's ``[clocks]``."""
        months, pace = setting.months(profile), float(setting.clocks_run)
        starts = {
            n: profile.covariates.get(n, zero) for n, zero in design.spec.clock_starts.items()
        }
        paths = {n: one for n, one in profile.covariates.items() if isinstance(one, Path)}
        if not starts and not paths:
            segment, age, period = setting.segments(profile, calendar)
            each = np.arange(len(age))
            return cls(profile, segment, each, np.ones(len(age)), {"age": age, "period": period})

        ticks = [steps[n].crossed(at, at + pace * months / 12) - at for n, at in starts.items()]
        changes = [np.array(path.ages[1:]) - profile.age for path in paths.values()]
        ticked, changed = (_in_months(np.concatenate([[], *one])) for one in (ticks, changes))
        breaks = np.unique([*np.floor(ticked), *np.ceil(ticked), *np.ceil(changed)]).astype(int)
        profile = replace(profile, breaks=tuple(breaks[(breaks > 0) & (breaks < months)].tolist()))
        segment, age, period = setting.segments(profile, calendar)
        begins = np.union1d(np.flatnonzero(np.diff(segment, prepend=-1)), ticked[ticked < months])
        month = begins.astype(int)
        owner, ends = segment[month], np.minimum(np.r_[begins[1:], months], month + 1)
        columns = {"age": age[owner], "period": period[owner]}
        for name, reading in starts.items():
            columns[name] = steps[name].at(reading + pace * (begins + ends) / 24)
        for name, path in paths.items():
            values = np.array([design.value(name, value) for value in path.values])
            columns[name] = values[path.index(profile.age + month / 12)]
        return cls(profile, segment, owner, ends - begins, columns)

    @property
    def is_split(self) -> bool:
        """Whether any month is in several pieces."""
        return len(self.owner) > self.owner[-1] + 1

    def means(self, rates: np.ndarray) -> np.ndarray:
        """Each segment's mean rates, (segment, ...), from `rates` (piece, ...)."""
        if not self.is_split:
            return rates
        firsts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        return np.add.reduceat(self.weighted(rates), firsts)

    def weighted(self, rates: np.ndarray) -> np.ndarray:
        """The `rates` (piece, ...), each times its share of a month."""
        return rates * self.share.reshape(-1, *[1] * (rates.ndim - 1))


def rows_of(
    design: DesignMatrix, timelines: Sequence[Timeline], covariates: pd.DataFrame
) -> pd.DataFrame:
    """A row for each piece of each timeline. `covariates` has each profile's at its start."""
    sizes = [len(one.owner) for one in timelines]
    rows = covariates.take(np.repeat(np.arange(len(timelines)), sizes))
    moving = {
        name: np.concatenate(
            [
                one.columns[name] if name in one.columns else [covariates[name].iloc[i]] * size
                for i, (one, size) in enumerate(zip(timelines, sizes, strict=True))
            ]
        )
        for name in dict.fromkeys(name for one in timelines for name in one.columns)
    }
    return rows.assign(**moving, **first_band(design.spec))


def _in_months(years: np.ndarray) -> np.ndarray:
    """Years as months, with what falls on a month's end exactly there."""
    months = 12 * years
    return np.where(np.abs(months - months.round()) < 12 * TOLERANCE, months.round(), months)
