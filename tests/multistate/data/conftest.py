"""A synthetic cohort with a known truth, made without our simulator, and its usual files."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from bayes_mlfi.families import build_spec
from bayes_mlfi.multistate.data.dataset import read_dataset


@dataclass(frozen=True)
class Cohort:
    """People who are well in 2000, and are followed to 2010. Times are years since 2000."""

    age: np.ndarray
    onset: np.ndarray  # infinite if never
    death: np.ndarray

    RATES = (0.06, 0.04, 0.2)
    MODEL = {  # noqa: RUF012
        "states": ["Well", "Ill", "Dead"],
        "transitions": ["Well -> Ill", "Well -> Dead", "Ill -> Dead"],
    }

    @classmethod
    def of(cls, people, seed=0):
        rng = np.random.default_rng(seed)
        onset, well, ill = (rng.exponential(1 / rate, people) for rate in cls.RATES)
        death = np.where(onset < well, onset + ill, well)
        return cls(rng.uniform(65, 85, people), np.where(onset < well, onset, np.inf), death)

    def read(self, table, **keys):
        return read_dataset(build_spec(self.MODEL | keys), [table])

    def totals(self, since=0.0, until=10.0):
        """Each transition's events and person-years in a window, counted directly."""
        left = np.minimum(self.onset, self.death)
        well = np.clip(left, since, until) - since
        ill = np.clip(self.death, since, until) - np.clip(left, since, until)
        falls, dies = ((since < t) & (t <= until) for t in (self.onset, self.death))
        was_ill = np.isfinite(self.onset)
        events = (falls, dies & ~was_ill, dies & was_ill)
        return np.array(
            [[e.sum(), t.sum()] for e, t in zip(events, (well, well, ill), strict=True)]
        )

    def spells(self):
        person, ill = np.arange(len(self.age)), self.onset < 10
        end, to = np.minimum(self.death, 10), np.where(self.death < 10, "Dead", None)
        first = {"start": 0.0, "stop": np.minimum(self.onset, end), "to": np.where(ill, "Ill", to)}
        second = {"start": self.onset, "stop": end, "to": to}
        well, sick = (
            pd.DataFrame({"id": person, "from": state, "age": self.age + rows["start"]} | rows)
            for state, rows in (("Well", first), ("Ill", second))
        )
        table = pd.concat([well, sick[ill]]).sort_values(["id", "start"], ignore_index=True)
        return table.assign(start=table["start"] + 2000, stop=table["stop"] + 2000)

    def histories(self):
        """A first row, a row at each event, and a last one for each survivor."""
        spells = self.spells()
        firsts = spells.drop_duplicates("id").assign(time=2000.0, state="Well")
        ends = spells.assign(time=spells["stop"], state=spells["to"].fillna(spells["from"]))
        table = pd.concat([firsts, ends]).sort_values(["id", "time"], ignore_index=True)
        return self._aged(table[["id", "time", "state"]])

    def states_at(self, times):
        """Each person's state at some times (person, time)."""
        living = np.where(times >= self.onset[:, None], "Ill", "Well")
        return np.where(times >= self.death[:, None], "Dead", living)

    def visits(self):
        """Visits every two years, and a dated death."""
        times = np.tile(np.arange(0, 11, 2.0), (len(self.age), 1))
        rows = {
            "id": np.arange(len(self.age)).repeat(6),
            "time": 2000 + np.minimum(times, self.death[:, None]).ravel(),
            "state": self.states_at(times).ravel(),
        }
        return self._aged(pd.DataFrame(rows).drop_duplicates(ignore_index=True))

    def _aged(self, table):
        return table.assign(age=self.age[table["id"]] + table["time"] - 2000)


@pytest.fixture(scope="session")
def cohort():
    return Cohort.of(300)


@pytest.fixture(scope="session")
def large_cohort():
    return Cohort.of(6000)
