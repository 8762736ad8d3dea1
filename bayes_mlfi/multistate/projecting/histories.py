"""From visits or spells to a profile for each person, who is projected from their last row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.multistate.data.durations import with_durations
from bayes_mlfi.multistate.data.layouts.recognition import layout_of
from bayes_mlfi.multistate.data.preparation import prepared
from bayes_mlfi.multistate.data.sources import read_sheet
from bayes_mlfi.multistate.data.spells import read_spells
from bayes_mlfi.multistate.data.stays import Stays, dated, stays_between
from bayes_mlfi.multistate.data.visits import Visits, read_visits
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.projecting.pasts import Filter, Past, Pasts
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.progress import each
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.profiles import (
    BUILT_IN,
    Profiles,
    check_single,
    dimension_of,
    profile_of,
)
from bayes_mlfi.tables.sheet import Source, first_state, is_open, set_name
from bayes_mlfi.threads import in_threads


@dataclass(frozen=True)
class PeopleSeen:
    """Checked histories. A panel has `visits` alone, and spells have `stays` alone."""

    spec: Spec  # under which they were read
    source: str
    ids: pd.Index
    visits: Visits | None
    stays: Stays | None  # in order of person and time
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # likely mistakes, of which a fit would have warned

    @classmethod
    def read(cls, spec: Spec, source: Source) -> "PeopleSeen":
        """Read them as a fit would, but whole: the study's window does not apply to them."""
        whole = spec.data.model_copy(update={"since": None, "until": None, "alive_at_end": False})
        try:
            return cls._read(spec.model_copy(update={"data": whole}), source)
        except InputError:
            if spec.data.until is None:
                raise
        found = cls._read(spec, source)  # open spells need an end
        return replace(found, notes=(*found.notes, "The histories end at the model's data.until."))

    @classmethod
    def _read(cls, spec: Spec, source: Source) -> "PeopleSeen":
        sheet, _, findings = read_sheet(spec, [source])
        if (layout := layout_of(sheet)) == "counts":
            raise InputError(f"{sheet.source} holds counts, and histories needs visits or spells.")
        sheet, visits, stays = prepared(sheet, spec, layout, findings), None, None
        if layout == "spells":
            if spec.has_unseen_states:
                raise InputError("Wrong answers and phases need visits as histories, not spells.")
            stays, ids = read_spells(sheet, spec, findings)[0], sheet.people()[1]
        else:
            spec = _for_visits(spec)
            visits = read_visits(sheet, spec, findings)
            ids = visits.ids
            _check_single_rows(visits, sheet.source)
            if not spec.scheme.sums_over_paths and len(visits.opens):
                stays = stays_between(visits, spec)
        if stays is not None:
            stays = with_durations(stays, spec, sheet.source, findings)
            stays = dated(stays.take(np.lexsort((stays.start, stays.person))), spec)
        is_marked = "synthetic" in sheet and "synthetic" not in spec.variables
        is_synthetic = is_marked and sheet.frame["synthetic"].eq(1).any()
        notes = ("The histories are synthetic.",) if is_synthetic else ()
        doubts = [*findings.sentences(findings.serious), *findings.sentences(findings.doubtful)]
        doubts += [
            f"{sheet.source}: the column {name!r} goes unused, since that clock counts from each "
            "person's first row. For someone who entered earlier, add a row at their entry."
            for name, kind in spec.clocks.items()
            if kind == "entry" and name in sheet.headers
        ]
        return cls(spec, sheet.source, ids, visits, stays, notes, tuple(doubts))

    def last_rows(self, spec: Spec) -> pd.DataFrame:
        """Each person's last row, with the parts of a profile. Its ``state`` is a mask."""
        if (visits := self.visits) is not None:
            person, time, origins = visits.person, visits.time, visits.origins
            rows, age = visits.covariates.assign(state=visits.states), visits.age
        else:
            stays = self.stays
            assert stays is not None
            person, time, origins = stays.person, stays.stop, stays.origins
            rows = stays.profiles.take(stays.profile).assign(state=1 << _left_in(stays, spec))
            age = None if stays.age is None else stays.age + stays.stop - stays.start
        rows = rows.reset_index(drop=True)
        if age is not None:
            rows["age"] = age
        if spec.uses_calendar:
            rows["year"] = time
        if origins is not None:
            rows[list(spec.clocks)] = time[:, None] - pd.DataFrame(origins).groupby(person).ffill()
        last = rows.groupby(person).last()  # a value that the last row lacks is the one before
        return last.assign(duration=self._durations(spec, last.index)) if spec.times_stays else last

    def _durations(self, spec: Spec, people: pd.Index) -> pd.Series:
        """The years in the last state, as far as they were seen or given."""
        years = pd.Series(0.0, people)
        if (stays := self.stays) is not None:
            before, after = spec.stay_clock[stays.state], spec.stay_clock[_left_in(stays, spec)]
            goes_on = (after >= 0) & (before == after)
            years.update(
                pd.Series(goes_on * (stays.stop - stays.entered)).groupby(stays.person).last()
            )
        if (visits := self.visits) is not None and visits.duration is not None:
            given = pd.Series(visits.duration, visits.person)
            years.update(given[~given.index.duplicated(keep=False)])
        return years

    def pasts(self, spec: Spec) -> Pasts | None:
        """The histories as steps, unless they can say no more than their last rows do."""
        if self.visits is not None and self.spec.scheme.sums_over_paths:
            return Pasts.of_visits(self.visits, spec)
        if self.stays is not None and spec.person_effect:
            return Pasts.of_stays(self.stays, spec, len(self.ids))
        return None

    def true_states(self, posterior: MultiStatePosterior, setting: Setting) -> pd.DataFrame:
        """The chance of each true state at each visit, given the person's whole history."""
        spec, visits = posterior.spec, self.visits
        if visits is None or not self.spec.scheme.sums_over_paths:
            raise InputError(
                "These histories show every state for certain. Only a panel's can be in doubt."
            )
        pasts = Pasts.of_visits(visits, spec)
        found, at_row = Filter(posterior, setting, pasts), pasts.at_row
        assert at_row is not None
        in_state = found.states.state == np.arange(len(spec.states))[:, None]

        def of_person(rows: np.ndarray) -> np.ndarray:
            chances = found.along(visits.person[rows[0]], slice(None), smooth=True)
            return chances[at_row[rows]].mean(axis=-1) @ in_state.T

        people = np.split(np.arange(len(at_row)), np.flatnonzero(np.diff(visits.person)) + 1)
        chances = each("Finding the true states", in_threads(of_person, people), len(people))
        row, state = np.divmod(np.arange(len(at_row) * len(spec.states)), len(spec.states))
        names = {mask: set_name(mask, spec) for mask in np.unique(visits.states).tolist()}
        return pd.DataFrame(
            {
                "id": self.ids[visits.person[row]],
                "time": visits.time[row],
                "recorded": pd.Series(visits.states[row]).map(names),
                "state": np.array(spec.states)[state],
                "chance": np.concatenate(list(chances)).ravel(),
            }
        )


def profiles_from(
    posterior: MultiStatePosterior, source: Source, given: Mapping[str, Any], setting: Setting
) -> Profiles:
    """A profile for each person who is alive at their last row. `given` covariates hold from then on."""
    spec = posterior.spec
    check_single(given, "Beside histories, give one value for everyone.")
    histories = PeopleSeen.read(spec, source)
    last, pasts = histories.last_rows(spec), histories.pasts(spec)
    if both := [name for name in given if name in BUILT_IN and name in last]:
        raise InputError(f"The histories give each person's {listing(both)}. Leave that out.")
    living = last["state"].to_numpy()[:, None] >> np.arange(len(spec.states)) & 1
    living *= spec.members(spec.living)
    is_alive, notes = living.any(axis=1), list(histories.notes)
    if not is_alive.any():
        raise InputError(f"{histories.source}: nobody is alive at their last row.")
    if not is_alive.all():
        notes.append(
            f"Left out: {(~is_alive).sum():,} whose last row is in {listing(spec.absorbing)}."
        )
    for caution in (*histories.doubts, *_of_unknown_durations(histories, spec, last[is_alive])):
        warn(caution)
        notes.append(caution)
    last, living, people = last[is_alive], living[is_alive], []
    for (person, row), states in zip(last.to_dict("index").items(), living, strict=True):
        mask, row = row["state"], {name: one for name, one in row.items() if not pd.isna(one)}
        shares = {spec.states[s]: 1 / states.sum() for s in np.flatnonzero(states)}
        try:
            profile = profile_of(spec, {**row, **given, "state": shares}, setting)
            posterior.design.checked(profile.covariates)
        except InputError as error:
            raise InputError(f"{histories.source}, id {histories.ids[person]}: {error}") from None
        if pasts is not None and (spec.has_latent_states or mask.bit_count() > 1):
            profile = replace(profile, past=Past(pasts, person, int(states.argmax())))
        people.append(profile)
    labels = last.drop(columns=[name for name in given if name in last])
    labels["state"] = [set_name(mask, spec) for mask in labels["state"].tolist()]
    coords = {"id": ("profile", histories.ids[last.index].to_numpy())}
    coords |= {dimension_of(n, labels): ("profile", labels[n].to_numpy()) for n in labels}
    notes.insert(0, f"Each person of {histories.source} starts at their last row.")
    places = {"profile": np.arange(len(people))}
    return Profiles(tuple(people), ("profile",), places | coords, tuple(notes), histories)


def _for_visits(spec: Spec) -> Spec:
    """The model under which to read visits, which need not be what it was fitted to.

    Unless it says that visits date their changes, they are a panel. Time in a state needs such dates.
    """
    if spec.likelihood is not None and (spec.times_stays or not spec.scheme.imputes_halfway):
        return spec
    hrs = spec.hrs.model_copy(update={"equation_6": False})
    return spec.model_copy(
        update={"likelihood": "exact" if spec.times_stays else "panel", "hrs": hrs}
    )


def _check_single_rows(visits: Visits, source: str) -> None:
    """Refuse a set of states on a person's only row, which a fit passes over."""
    alone = np.bincount(visits.person)[visits.person] == 1
    if len(unsure := visits.person[alone & is_open(visits.states)]):
        raise InputError(
            f"{source}, id {visits.ids[unsure[0]]}: the only row's state is a set, or unknown. Add "
            "an earlier row with a known state, or leave the person out."
        )


def _left_in(stays: Stays, spec: Spec) -> np.ndarray:
    """The state in which each stay ends."""
    return np.where(stays.transition >= 0, spec.ends[1][stays.transition], stays.state)


def _of_unknown_durations(histories: PeopleSeen, spec: Spec, last: pd.DataFrame) -> list[str]:
    """A warning, if the stay of some `last` rows matters by its length and began before the first row."""
    if not spec.times_stays:
        return []
    is_new = spec.duration is not None and spec.duration.first_stay == "new"
    known = pd.Series(is_new, last.index)
    if (visits := histories.visits) is not None and visits.duration is not None:
        known |= last.index.isin(visits.person[~np.isnan(visits.duration)])
    if (stays := histories.stays) is not None:
        assert stays.known is not None
        restarts = spec.stay_clock[stays.state] != spec.stay_clock[_left_in(stays, spec)]
        known.update(pd.Series(stays.known | restarts).groupby(stays.person).last())
    count = (~known & (spec.stay_clock[first_state(last["state"].to_numpy())] >= 0)).sum()
    if not count:
        return []
    return [
        f"{count:,} of the people are in a stay that was not seen to begin, and only the time "
        "seen is counted. Give the row at which it was first seen a 'duration'."
    ]
