"""The nodes of a projection: the latent states, with a clock on each one that has bands.

The clock has a *rung* for each half month of a stay, and moves up two at each step. Even rungs are
for stays that began at a month-end, such as a projection's start. One that begins within a month
is on rung 1 at its end. The top rung is for all who have reached the last band. A move within a set of
states that share a clock keeps the rung.

A month's step is worked out on a smaller graph, of *cells*. These are one class's latent states,
as they are when entered during the month, and one more for each blend of bands that a rung gives.
The classes of person go through it side by side, like draws.
"""

import math
from functools import cache, cached_property

import numpy as np

from bayes_mlfi.multistate.latent.options import Duration
from bayes_mlfi.multistate.latent.states import ONWARD, LatentStates
from bayes_mlfi.multistate.projecting.timelines import Timeline
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.projection.chain import Graph
from bayes_mlfi.projection.monthly import MonthlySteps
from bayes_mlfi.spec.calendar import TOLERANCE


class Nodes:
    """A model's nodes and cells, and the graph of its monthly steps.

    For a model with no bands, phases or person effect, nodes and cells are just its states.

    Attributes
    ----------
    cell, kind
        (node,): its cell, and its class of person.
    source, target, transition, blend
        (move,): the moves between cells, and the row of `blends` that each has.
    latent_move
        (move, class): its place among the moves of `LatentStates`.
    blends
        (blend, band): the share of a month that is spent in each band.
    """

    def __init__(self, spec: Spec, years: tuple[float, ...], clock: tuple[int, ...]) -> None:
        self.latent = latent = LatentStates.of(spec)
        self._clock, ends = np.array(clock), 12 * np.array(years)
        self.classes, self._banded = len(latent.share), (self._clock >= 0) & bool(years)
        self.top = max(math.ceil(2 * ends[-1] - TOLERANCE), 2) if len(ends) else 0
        self.blends, blend_at = _blends(ends, self.top)
        self.plain = len(latent.state) == len(spec.states) and not self.top

        # A cell is a state, a phase and a blend. Blend 0 is that of a stay begun within the month.
        fresh = [(latent.state[i], latent.phase[i], 0) for i in np.flatnonzero(latent.kind == 0)]
        older = [(s, 0, b) for s in np.flatnonzero(self._banded) for b in np.unique(blend_at)]
        cells = {key: i for i, key in enumerate(fresh + older)}
        self.cell_state = np.array([state for state, _, _ in cells])
        self._lay_moves(cells)

        keys = [(*key, 0) for key in zip(latent.state, latent.phase, latent.kind, strict=True)]
        keys += [(*k[:3], r) for k in keys if self._banded[k[0]] for r in range(1, self.top + 1)]
        self._place = {key: i for i, key in enumerate(keys)}
        self._at: dict[tuple[int, int], np.ndarray] = {}
        self.cell = np.array([cells[s, p, blend_at[r] * self._banded[s]] for s, p, _, r in keys])
        self.kind = np.array([kind for _, _, kind, _ in keys])
        self._monthly = MonthlySteps(len(cells), self.source, self.target)
        self.graph, self._entry = self._lay_edges(list(cells), spec.members(spec.living))

    @staticmethod
    def of(spec: Spec, ends: tuple[float, ...]) -> "Nodes":
        """A model's nodes, where its bands have these `ends` in years.

        Like models share them, since work on a graph is remembered by identity.
        """
        phases = spec.duration if spec.has_unseen_states and not spec.times_stays else None
        clock = tuple(spec.stay_clock.tolist())
        return _shared(spec.states, spec.transitions, phases, spec.person_effect, ends, clock)

    def at(self, state: int, rung: int = 0) -> np.ndarray:
        """The nodes of a living state, so many half months into a stay: (phase, class)."""
        key = state, min(rung, self.top) if self._banded[state] else 0
        if key not in self._at:
            phases, classes = self.latent.phase[self.latent.state == state].max() + 1, self.classes
            self._at[key] = np.array(
                [[self._place[state, p, k, key[1]] for k in range(classes)] for p in range(phases)]
            )
        return self._at[key]

    def entries(self, months: int) -> np.ndarray:
        """`Chain.entry`: each state's first node, at every month-end."""
        first = self.latent.entry[:, 0]
        return np.broadcast_to(first, (months + 1, len(first)))

    def steps(self, rates: np.ndarray, timeline: Timeline | None = None) -> np.ndarray:
        """The graph's monthly steps, from rates (segment, move, class, draw): (segment, edge, draw).

        With a `timeline`, the rates are those of its pieces.
        """
        if timeline is None or not timeline.is_split:
            steps = self._monthly.at(rates)
        else:
            steps = self._in_turn(self._monthly.at(timeline.weighted(rates)), timeline.owner)
        return steps[:, :, 0] if self.plain else steps[:, self._entry, self.kind[self.graph.source]]

    def staying(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps with no change of state, (segment, entry, class, draw); and each (cell, cell)'s entry."""
        steps = self._held.at(rates)
        steps[:, -1] = 0.0
        return steps, self._held.place

    def _in_turn(self, pieces: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Each segment's matrix (segment, entry, ...), as the product of those of its `pieces`."""
        monthly, is_first = self._monthly, np.diff(owner, prepend=-1) > 0
        left, right = monthly.place[monthly.rows], monthly.place[:, monthly.columns].T
        entry, via = np.nonzero((left >= 0) & (right >= 0))
        left, right = left[entry, via], right[entry, via]
        steps, firsts = pieces[is_first], np.flatnonzero(np.diff(entry, prepend=-1))
        for piece in np.flatnonzero(~is_first):
            so_far = steps[owner[piece]]
            so_far[:] = np.add.reduceat(so_far[left] * pieces[piece, right], firsts)
        return steps

    @cached_property
    def _held(self) -> MonthlySteps:
        """The cells' graph, with every change of state led to one more cell that nobody leaves."""
        gone = len(self.cell_state)
        target = np.where(self.transition == ONWARD, self.target, gone)
        return MonthlySteps(gone + 1, self.source, target)

    def _lay_moves(self, cells: dict[tuple, int]) -> None:
        latent = self.latent
        alike: dict[tuple, list[int]] = {}
        for move, (i, t) in enumerate(zip(latent.source, latent.transition, strict=True)):
            alike.setdefault((latent.state[i], latent.phase[i], t), []).append(move)
        moves = [
            (cell, cells[latent.state[j], latent.phase[j], blend * goes_on], t, blend, *classes)
            for (state, phase, t), classes in alike.items()
            for j in [latent.target[classes[0]]]
            for goes_on in [int(self._clock[state] == self._clock[latent.state[j]])]
            for (*state_and_phase, blend), cell in cells.items()
            if state_and_phase == [state, phase]
        ]
        table = np.array(moves)
        self.source, self.target, self.transition, self.blend = table[:, :4].T.copy()
        self.latent_move = table[:, 4:]

    def _lay_edges(self, cells: list[tuple], living: np.ndarray) -> tuple[Graph, np.ndarray]:
        edges = []
        for node, (_, _, kind, rung) in enumerate(self._place):
            for entry in np.flatnonzero(self._monthly.rows == self.cell[node]):
                state, phase, blend = cells[self._monthly.columns[entry]]
                later = min(rung + 2, self.top) if blend else int(self._banded[state])
                edges.append((node, self._place[state, phase, kind * living[state], later], entry))
        source, target, entries = np.array(edges).T.copy()
        return Graph(self.cell_state[self.cell], source, target), entries


@cache
def _shared(
    states: tuple[str, ...],
    transitions: tuple[str, ...],
    phases: Duration | None,
    effect: bool,
    ends: tuple[float, ...],
    clock: tuple[int, ...],
) -> Nodes:
    spec = Spec(states=states, transitions=transitions, duration=phases, person_effect=effect)
    return Nodes(spec, ends, clock)


def _blends(ends: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct blends of bands that end at these months, and each rung's. The first is fresh."""
    rung = np.arange(top + 1)[:, None]
    # The share of the coming month that is spent below each end. An odd rung's stays began at any
    # time within one month, so their durations over the next are triangular.
    x = (ends - (rung - 1) / 2).clip(0, 2)
    spread = np.where(x < 1, x**2 / 2, 1 - (2 - x) ** 2 / 2)
    below = np.where(rung % 2, spread, (ends - rung / 2).clip(0, 1))
    below[top] = 0.0
    distinct, blend_at = np.unique(below.round(9), axis=0, return_inverse=True)
    below = np.vstack([1 - (1 - ends.clip(0, 1)) ** 2, distinct])
    return np.diff(below, prepend=0.0, append=1.0), blend_at.ravel() + 1
