"""What people's histories say of their latent states, under each draw of the posterior."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_mlfi.multistate.data.intervals import ANY, Legs
from bayes_mlfi.multistate.data.stays import Located, Stays
from bayes_mlfi.multistate.data.visits import Visits
from bayes_mlfi.multistate.latent.filtering import Moves, StepsSeen, state_chances
from bayes_mlfi.multistate.latent.parameters import LatentParameters
from bayes_mlfi.multistate.latent.states import ONWARD
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.predictor.log_rates import period_index
from bayes_mlfi.multistate.projecting import extrapolation
from bayes_mlfi.multistate.projecting.intensities import Intensities
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Setting
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.spec.calendar import TOLERANCE
from bayes_mlfi.tables.rows import distinct
from bayes_mlfi.tables.sheet import first_state


@dataclass(frozen=True, eq=False)
class Pasts:
    """People's histories as steps with constant rates. Person i has those from ``first[i]`` to the next."""

    cells: pd.DataFrame
    first: np.ndarray  # (person + 1,)
    cell: np.ndarray  # (step,)
    steps: StepsSeen
    # Of visits, between which any path may have been taken:
    records: np.ndarray | None = None  # masks, which `StepsSeen.record` picks from
    timed: np.ndarray | None = None  # (state,): whether it cannot be entered unseen
    starts: pd.DataFrame | None = None  # the distinct states `recorded` at a first row, and `age`
    begin: np.ndarray | None = None  # (person,): a row of those
    at_row: np.ndarray | None = None  # (visit,): how many of its person's steps have passed
    # Of stays:
    ending: np.ndarray | None = None  # (step,): the transition at its end, or -1

    @classmethod
    def of_visits(cls, visits: Visits, spec: Spec) -> "Pasts":
        """The histories of a panel."""
        opens, people = visits.opens, np.arange(len(visits.ids) + 1)
        firsts = np.searchsorted(visits.person, people[:-1]).clip(max=len(visits.person) - 1)
        age = visits.age if visits.age is not None and spec.uses_age else None
        years = 0 if age is None else np.floor(age[firsts] + TOLERANCE)
        starts = {"recorded": first_state(visits.states[firsts]), "age": years}
        begin, distinct_starts = distinct(pd.DataFrame(starts))
        cells, cell, ends = pd.DataFrame(), opens, np.zeros(1, dtype=int)
        length, held, entered, seen = np.zeros(0), np.zeros(0, bool), opens, opens
        if len(opens):
            pieces, cells, entered, seen, held = Legs.of(visits, spec)
            cell, length, ends = pieces.cell, pieces.length, pieces.first
        record, records = pd.factorize(np.r_[ANY, seen])
        steps = StepsSeen(length, held, entered, record[1:].astype(np.int64))
        first = ends[np.searchsorted(visits.person[opens], people)]
        at_row = ends[np.searchsorted(opens, np.arange(len(visits.person)))] - first[visits.person]
        timed = visits.always_timed(spec)
        return cls(cells, first, cell, steps, records, timed, distinct_starts, begin, at_row)

    @classmethod
    def of_stays(cls, stays: Stays, spec: Spec, people: int) -> "Pasts":
        """The histories of so many `people`, whose stays are in order of person and time."""
        at = Located.of(stays, spec)
        pieces, ending = at.pieces, np.full(len(at.pieces.cell), -1)
        ending[pieces.last] = at.stays.transition
        first = pieces.first[np.searchsorted(at.stays.person, np.arange(people + 1))]
        steps = StepsSeen(pieces.length, *[np.zeros(len(ending), dtype=int)] * 3)
        return cls(at.places, first, pieces.cell, steps, ending=ending)


@dataclass(frozen=True, repr=False)
class Past:
    """One person's history, and the state that its last row records."""

    pasts: Pasts
    person: int
    state: int

    def __repr__(self) -> str:
        return f"Past({id(self.pasts)}, {self.person})"


class Filter:
    """The chances of the latent states in some `pasts`. No scenario changes what has already happened."""

    def __init__(self, posterior: MultiStatePosterior, setting: Setting, pasts: Pasts) -> None:
        design, cells = posterior.design, pasts.cells
        self._pasts, self._spec, latent = pasts, design.spec, LatentParameters.of(design)
        self._period, self.states = period_index(cells) + 1, latent.states
        self._is_alive = design.spec.members(design.spec.living)[self.states.state, None]
        self._matrix = np.zeros((0, len(design.columns)))
        if len(cells):
            rows = cells.assign(period=self._period)
            self._matrix = design.matrix(extrapolation.held(design, rows))
        span = (self._period.min(), self._period.max()) if len(cells) else (1, 1)
        self._intensities = Intensities(posterior, replace(setting, scenario=Scenario()), *span)
        self.draws, self._multipliers = self._intensities.draws, self._intensities.by_latent_move()
        if pasts.starts is None:
            return
        assert pasts.records is not None
        assert pasts.timed is not None
        own, states = latent.inner(posterior.arrays(self.draws)), self.states
        own = own if latent.size else own[:1]
        first = latent.first(pasts.starts["recorded"], pasts.starts["age"] + 0.5)
        self._starts, self._answers = (
            np.broadcast_to(np.stack([*map(table.at, own)], axis=-1), (*table.shape, self.draws))
            for table in (first, latent.answers(pasts.records))
        )
        into, is_change = states.state[states.target], states.transition != ONWARD
        enters, timed = is_change * (1 << into), is_change & pasts.timed[into]
        kind, classes = states.kind[states.source], np.arange(len(states.share))
        order, is_dead = np.argsort(kind, kind="stable"), ~self._is_alive[:, 0]
        self._multipliers = self._multipliers[order]
        self._moves = Moves(
            np.r_[0, np.bincount(kind).cumsum()],
            np.array([np.flatnonzero((states.kind == k) | is_dead) for k in classes]),
            *(
                one[order]
                for one in (states.source, states.target, states.transition, enters, timed)
            ),
        )

    def at_last_row(self, past: Past, draws: slice) -> np.ndarray:
        """The chances (latent, draw) of someone who is alive at their last row."""
        if self._pasts.starts is not None:
            chances = self.along(past.person, draws, smooth=False)[-1]
            chances *= self._is_alive
            return chances / chances.sum(axis=0)
        classes = self._classes(past.person, draws)
        chances = np.zeros((len(self.states.state), classes.shape[1]))
        chances[self.states.entry[past.state]] = classes
        return chances

    def along(self, person: int, draws: slice, smooth: bool) -> np.ndarray:
        """`state_chances` through one person's visits."""
        pasts = self._pasts
        assert pasts.begin is not None
        own, rates = self._rates(person, draws)
        start, multipliers, answers = (
            np.array(one[..., draws], order="C")
            for one in (self._starts[pasts.begin[person]], self._multipliers, self._answers)
        )
        steps = StepsSeen(*(one[own] for one in pasts.steps))
        order = (rates.sum(axis=0)[self._moves.transition] * multipliers).max(axis=0).argsort()
        return state_chances(start, rates, multipliers, answers, self._moves, steps, order, smooth)

    def _classes(self, person: int, draws: slice) -> np.ndarray:
        """Each class's chance (class, draw), from the events and the cumulative hazards of stays."""
        pasts, states, source = self._pasts, self.states, self._spec.ends[0]
        assert pasts.ending is not None
        own, rates = self._rates(person, draws)
        at_risk = pasts.cells["state"].to_numpy()[pasts.cell[own], None] == source
        hazards = np.einsum("st,std->td", at_risk * pasts.steps.length[own, None], rates)
        events = np.bincount(pasts.ending[own] + 1, minlength=len(source) + 1)[1:]
        ratios, t = self._multipliers[:, draws], states.transition
        by_move = events[t, None] * np.log(ratios) - hazards[t] * ratios
        of_class = states.kind[states.source] == np.arange(len(states.share))[:, None]
        return softmax(np.log(states.share)[:, None] + of_class @ by_move, axis=0)

    def _rates(self, person: int, draws: slice) -> tuple[slice, np.ndarray]:
        """A person's steps, and their rates (step, transition, draw)."""
        own = slice(*self._pasts.first[person : person + 2])
        cell = self._pasts.cell[own]
        return own, self._intensities.at(self._matrix[cell], self._period[cell], draws)
