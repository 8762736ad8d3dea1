"""When a user's people were watched, so that synthetic ones can be watched at the same times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.stays import Stays, count, stays_between
from bayes_mlfi.multistate.data.visits import Visits, mask_of
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.histories import Truth
from bayes_mlfi.multistate.simulation.survey import observe
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open


@dataclass(frozen=True)
class Schedule:
    """Windows of follow-up, and the visits in them. Nothing here depends on what is simulated.

    A window opens wherever the data know a person's state, and starts from that state. So every
    state keeps about the data's time at risk, even under rates that would leave nobody alive.
    """

    windows: pd.DataFrame  # time, stop, the covariates, and age where it is known
    states: np.ndarray  # (window,): at its start
    visits: pd.DataFrame  # id (the window), time, and blur: the states that it cannot tell apart

    @classmethod
    def of(cls, dataset: Dataset, spec: Spec) -> "Schedule":
        """The schedule of some visits or spells."""
        if dataset.likelihood == "exact" or dataset.visits is None:
            assert dataset.stays is not None
            return cls._of_stays(dataset.stays)
        return cls._of_visits(dataset.visits, spec)

    @classmethod
    def _of_stays(cls, stays: Stays) -> "Schedule":
        stays = stays.take(stays.stop - stays.start > TOLERANCE)
        windows = _windows(stays.profiles.take(stays.profile), stays.start, stays.stop, stays.age)
        ids, times = np.tile(np.arange(len(windows)), 2), np.r_[stays.start, stays.stop]
        return cls(windows, stays.state, pd.DataFrame({"id": ids, "time": times, "blur": 0}))

    @classmethod
    def _of_visits(cls, seen: Visits, spec: Spec) -> "Schedule":
        rows = seen.opens[np.diff(seen.time)[seen.opens] > TOLERANCE]
        profile, _ = distinct(seen.covariates.take(rows))
        changed = np.r_[True, (np.diff(seen.person[rows]) != 0) | (np.diff(profile) != 0)]
        opening = changed | ~is_open(seen.states[rows])
        first, last = rows[opening], rows[np.r_[opening[1:], True]] + 1
        age = None if seen.age is None else seen.age[first]
        alive = seen.states & mask_of(spec.members(spec.living))
        visits = {
            "id": np.r_[np.arange(len(first)), np.cumsum(opening) - 1],
            "time": seen.time[np.r_[first, rows + 1]],
            "blur": np.r_[np.zeros(len(first), dtype=alive.dtype), alive[rows + 1]],
        }
        return cls(
            _windows(seen.covariates.take(first), seen.time[first], seen.time[last], age),
            first_state(alive[first]),
            pd.DataFrame(visits),
        )

    def simulate(
        self, dataset: Dataset, truth: MultiStatePosterior, rng: np.random.Generator
    ) -> Dataset:
        """`dataset`, with what these visits would record of lives under the first draw of `truth`."""
        assert dataset.stays is not None
        spec = truth.spec.model_copy(update={"likelihood": dataset.likelihood})
        aged = "age" in self.windows
        people = self.windows if aged else self.windows.assign(age=0.0)
        histories = Truth(truth, people).live(self.states, rng)
        window, time = self.visits["id"].to_numpy(), self.visits["time"].to_numpy()
        rows = observe(spec, histories, window, time, dataset.likelihood == "exact")

        states = 1 << rows["state"].to_numpy(np.int64)
        blur = rows.merge(self.visits, "left", ["id", "time"])["blur"].fillna(0).to_numpy(np.int64)
        own = people.take(rows["id"]).reset_index(drop=True)
        visits = Visits(
            person=rows["id"].to_numpy(copy=True),
            time=rows["time"].to_numpy(copy=True),
            age=(own["age"] + (rows["time"] - own["time"])).to_numpy(copy=True) if aged else None,
            states=np.where(states & blur, blur, states),
            covariates=own[list(spec.covariates)],
            weight=None,
            ids=people.index,
            calendar=dataset.stays.calendar,
        )
        stays = stays_between(visits, spec)
        return replace(dataset, cells=count(stays, spec), stays=stays, visits=visits)


def _windows(
    covariates: pd.DataFrame, start: np.ndarray, stop: np.ndarray, age: np.ndarray | None
) -> pd.DataFrame:
    windows = covariates.reset_index(drop=True).assign(time=start, stop=stop)
    return windows if age is None else windows.assign(age=age)
