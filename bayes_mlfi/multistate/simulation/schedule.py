"""When a user's people were watched, so that synthetic ones can be watched at the same times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.pieces import running
from bayes_mlfi.multistate.data.row_kinds import HISTORY, mask_of
from bayes_mlfi.multistate.data.stays import Stays, count, dated, entries_of, stays_between
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.histories import Truth
from bayes_mlfi.multistate.simulation.survey import answered, observe
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state, is_open


@dataclass(frozen=True)
class Schedule:
    """Windows of follow-up, and the visits in them. Nothing here depends on what is simulated.

    A window opens wherever the data know a person's state, and starts from that state. So every
    state keeps about the data's time at risk, even under rates that would leave nobody alive.

    Visits never show a latent state, so under one a person's windows join into a whole history, and
    only a change of covariates parts them. Exact stays keep their windows, and share the person's class.
    """

    windows: pd.DataFrame  # time, stop, the covariates, any [clocks], and age where it is known
    states: np.ndarray  # (window,): at its start
    # id (the window), time, blur (the states that it cannot tell apart), and any exact
    visits: pd.DataFrame
    # Where the model needs them, by window: its `person`; whether it `follows` on from the one before;
    # and when its first stay was `entered`, or else first seen, and whether that is `known`.
    links: pd.DataFrame

    @classmethod
    def of(cls, dataset: Dataset, spec: Spec) -> "Schedule":
        """The schedule of some visits or spells."""
        if dataset.scheme.dates_changes or dataset.visits is None:
            assert dataset.stays is not None
            return cls._of_stays(dataset.stays, spec)
        return cls._of_visits(dataset.visits, spec)

    @classmethod
    def _of_stays(cls, stays: Stays, spec: Spec) -> "Schedule":
        stays = dated(stays, spec) if spec.times_stays else stays
        stays = stays.take(stays.stop - stays.start > TOLERANCE)
        windows = _windows(stays.profiles.take(stays.profile), stays.start, stays.stop, stays.age)
        windows = _with_clocks(windows, spec, stays.origins)
        ids, times = np.tile(np.arange(len(windows)), 2), np.r_[stays.start, stays.stop]
        links = pd.DataFrame(index=windows.index)
        if spec.times_stays:
            links = links.assign(entered=stays.entered, known=stays.known)
        if spec.person_effect:
            links = links.assign(person=pd.factorize(stays.person)[0])
        return cls(windows, stays.state, pd.DataFrame({"id": ids, "time": times, "blur": 0}), links)

    @classmethod
    def _of_visits(cls, seen: Visits, spec: Spec) -> "Schedule":
        exact = seen.ends_in(HISTORY)
        if (seen.timed_entries(spec) != replace(seen, kind=None).timed_entries(spec))[~exact].any():
            raise InputError(
                "The 'obstype' column dates other entries than exact_states does, and nothing says "
                "which of a simulated life's would be dated. List in exact_states the states whose "
                "entries are all dated, or calibrate without that column."
            )
        lasts = np.diff(seen.time)[seen.opens] > TOLERANCE
        rows = seen.opens[lasts]
        profile, _ = distinct(seen.covariates.take(rows))
        joined = np.r_[False, np.diff(seen.person[rows]) == 0]
        opening = ~joined | np.r_[True, np.diff(profile) != 0]
        links = pd.DataFrame()
        if spec.has_latent_states:
            links = pd.DataFrame({"follows": joined[opening]})
        else:
            opening |= ~is_open(seen.states[rows])
        first, last = rows[opening], rows[np.r_[opening[1:], True]] + 1
        age = None if seen.age is None else seen.age[first]
        alive = seen.states & mask_of(spec.members(spec.living))
        visits = {
            "id": np.r_[np.arange(len(first)), np.cumsum(opening) - 1],
            "time": seen.time[np.r_[first, rows + 1]],
            "blur": np.r_[alive[first] * joined[opening] * spec.has_latent_states, alive[rows + 1]],
        }
        if exact.any():
            visits["exact"] = np.r_[np.zeros(len(first), dtype=bool), exact[lasts]]
        windows = _windows(seen.covariates.take(first), seen.time[first], seen.time[last], age)
        return cls(
            _with_clocks(windows, spec, None if seen.origins is None else seen.origins[first]),
            first_state(alive[first]),
            pd.DataFrame(visits),
            links,
        )

    def simulate(
        self, dataset: Dataset, truth: MultiStatePosterior, rng: np.random.Generator
    ) -> Dataset:
        """`dataset`, with what these visits would record of lives under the first draw of `truth`."""
        assert dataset.stays is not None
        spec = truth.spec.model_copy(update={"likelihood": dataset.likelihood})
        aged = "age" in self.windows
        people = self.windows if aged else self.windows.assign(age=0.0)
        rows = self._lives(Truth(truth, people), spec, rng)

        states = 1 << rows["state"].to_numpy(np.int64)
        blur = rows.merge(self.visits, "left", ["id", "time"])["blur"].fillna(0).to_numpy(np.int64)
        of_row = people.take(rows["id"]).reset_index(drop=True)
        visits = Visits(
            person=rows["life"].to_numpy(copy=True),
            time=rows["time"].to_numpy(copy=True),
            age=(of_row["age"] + (rows["time"] - of_row["time"])).to_numpy(copy=True)
            if aged
            else None,
            states=np.where(states & blur, blur, states),
            covariates=of_row[list(spec.covariates)],
            kind=np.where(rows["exact"], HISTORY, 0).astype(np.int8)
            if "exact" in self.visits
            else None,
            weight=None,
            ids=people.index,
            calendar=dataset.stays.calendar,
            origins=of_row[["time"]].to_numpy() - of_row[list(spec.clocks)].to_numpy(float)
            if spec.clocks
            else None,
        )
        stays = self._linked(stays_between(visits, spec), spec)
        return replace(dataset, cells=count(stays, spec), stays=stays, visits=visits)

    def _lives(self, truth: Truth, spec: Spec, rng: np.random.Generator) -> pd.DataFrame:
        """What `observe` gives for each window, with its ``life`` and the state that is recorded."""
        links, latent = self.links, truth.latent_given(self.states, rng)
        follows = links["follows"].to_numpy() if "follows" in links else np.zeros(len(latent), bool)
        if "person" in links:
            first = np.unique(links["person"], return_index=True)[1][links["person"]]
            latent = truth.latent.entry[self.states, truth.latent.kind[latent[first]]]
        if "entered" in links:
            duration = (self.windows["time"] - links["entered"]).to_numpy()
            histories = truth.live(latent, rng, duration, ~links["known"].to_numpy())
        else:
            histories = truth.live(latent, rng, follows=follows)
        window, time = self.visits["id"].to_numpy(), self.visits["time"].to_numpy()
        exact = np.asarray(self.visits.get("exact", spec.scheme.dates_changes))
        rows = observe(spec, histories, window, time, exact)

        # A visit between two windows is kept in the later, whose covariates it starts.
        window, alive = rows["id"].to_numpy(), spec.members(spec.living)[histories.first]
        handed_on = np.r_[(follows & alive)[1:], False][window] & (np.diff(window, append=-1) != 0)
        rows["exact"] |= np.r_[False, (handed_on & rows["exact"])[:-1]]
        rows = rows[~handed_on & alive[window]].reset_index(drop=True)
        life = (np.cumsum(~follows) - 1)[rows["id"]]
        recorded = answered(truth, rows.assign(id=life), self.states[~follows], rng)
        return rows.assign(life=life, state=recorded)

    def _linked(self, stays: Stays, spec: Spec) -> Stays:
        """Give exact stays, whose `person` is their window, what the data knew of that window."""
        links = (
            self.links.take(stays.person) if {"entered", "person"} & {*self.links} else self.links
        )
        if "entered" in links:
            seen, stays = entries_of(stays, spec, True).before >= 0, dated(stays, spec)
            assert stays.entered is not None
            entered = np.where(seen, stays.entered, links["entered"])
            stays = replace(stays, entered=entered, known=seen | links["known"].to_numpy())
        return replace(stays, person=links["person"].to_numpy()) if "person" in links else stays


def _with_clocks(windows: pd.DataFrame, spec: Spec, origins: np.ndarray | None) -> pd.DataFrame:
    clocks = running(spec, windows["time"].to_numpy(), origins)
    return windows.assign(**{clock.name: clock.readings for clock in clocks})


def _windows(
    covariates: pd.DataFrame, start: np.ndarray, stop: np.ndarray, age: np.ndarray | None
) -> pd.DataFrame:
    windows = covariates.reset_index(drop=True).assign(time=start, stop=stop)
    return windows if age is None else windows.assign(age=age)
