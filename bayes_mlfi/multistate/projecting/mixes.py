"""Who is in each state along a projection: the mix of phases, bands and classes behind it."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_mlfi.multistate.projecting.nodes import Nodes
from bayes_mlfi.projection.chain import Chain, Mix
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.spec.calendar import TOLERANCE

type Past = Callable[[], tuple[np.ndarray, np.ndarray]]


class Mixes:
    """One profile's mix of phases, bands and classes in each state, for a block of draws.

    `rates` is (segment, move, class, draw), and `segment` is each month's. `past` gives the same two
    for the months before the start, the latest first. `shares` (state, draw) are those at the start,
    when each stay has lasted `duration` years, and `home` is the state with the most. Where rates
    change within a month, `rates` are their means, and `probability` gives the steps. What a person's
    history says is `seen` (latent, draw); of someone who `starts_anew`, it tells only their class.
    """

    def __init__(
        self,
        nodes: Nodes,
        rates: np.ndarray,
        segment: np.ndarray,
        past: Past,
        shares: np.ndarray,
        duration: float,
        home: int,
        probability: np.ndarray | None = None,
        seen: np.ndarray | None = None,
        starts_anew: bool = False,
    ) -> None:
        self._nodes, self._rates, self._segment, self._past = nodes, rates, segment, past
        self._home, self._seen = home, None if starts_anew else seen
        self._class_shares = nodes.latent.share[:, None]
        if seen is not None:
            self._class_shares = (nodes.latent.kind == np.arange(nodes.classes)[:, None]) @ seen
        self.probability = nodes.steps(rates) if probability is None else probability
        self.start = np.zeros((len(nodes.cell), rates.shape[-1]))
        months = math.floor(12 * duration + TOLERANCE)
        part = max(12 * duration - months, 0.0)
        for state in np.flatnonzero(shares.any(axis=1)).tolist():
            for whole, weight in ((months, 1 - part), (months + 1, part)):
                if weight > TOLERANCE:
                    where, mix = self.stayed(0, state, whole)
                    self.start[where] += weight * mix * shares[state]
        self.start /= self.start.sum(axis=0)

    @property
    def chain(self) -> Chain:
        """The chain from `start`."""
        nodes, segment = self._nodes, self._segment
        entry = nodes.entries(len(segment))
        return Chain(nodes.graph, segment, self.probability, self.start, entry, stayed=self.stayed)

    def stayed(self, month: int, state: int, months: int) -> Mix:
        """The nodes, and their shares, of someone who at `month` has been `months` in `state`.

        Without a history, the person effect is standard normal at the start, whatever came before.
        """
        nodes, entered = self._nodes, month - months
        mix = np.zeros((*nodes.at(state).shape, self._rates.shape[-1]))  # (phase, class, draw)
        mix[0] = 1.0
        if entered < 0 and len(mix) > 1:
            staying, segment = self._earlier
            for back in range(-entered - 1, -1, -1):
                mix = self._step(mix, staying, segment[min(back, len(segment) - 1)], state, 0, 0)
        mix *= self._classes(entered, state)
        if self._seen is not None and (entered < 0 or month == 0):  # the history's last stay
            mix = _shares(self._seen[nodes.at(state)], mix, (0, 1))
        if mix[..., 0].size > 1:  # with one phase and one class, the mix cannot change
            for now in range(max(entered, 0), month):
                mix = self._step(
                    mix, self._staying, self._segment[now], state, now - entered, (0, 1)
                )
        return nodes.at(state, 2 * months).ravel(), mix.reshape(-1, mix.shape[-1])

    def mean_rates(self) -> np.ndarray:
        """Each transition's mean rate over those in its state: (month, transition, draw).

        While the state is empty, the mean is over those who would enter it.
        """
        nodes, present = self._nodes, self._occupancy[0][:-1]
        transitions = nodes.transition.max() + 1
        found = np.empty((len(self._segment), transitions, present.shape[-1]))
        for t in range(transitions):
            moves = np.flatnonzero(nodes.transition == t)
            cells = nodes.source[moves]
            new = cells == nodes.cell[nodes.at(nodes.cell_state[cells[0]])[0, 0]]
            mass = _shares(present[:, cells], np.outer(new, nodes.latent.share)[..., None], (1, 2))
            found[:, t] = np.einsum("mckd,mckd->md", mass, self._rates[:, moves][self._segment])
        return found

    def _classes(self, month: int, state: int) -> np.ndarray:
        """Each class's share, (class, draw), of those who enter the state at this month-end.

        Most of those in the `home` state have been there all along, so its mix is of all who are in it.
        """
        nodes = self._nodes
        normal = self._class_shares
        if month <= 0 or nodes.classes == 1:
            return normal
        cells = nodes.cell_state == state
        present, arrived = (
            self._occupancy[0][month, cells].sum(0),
            self._occupancy[1][month - 1, cells].sum(0),
        )
        there = _shares(present, normal, 0)
        return there if state == self._home else _shares(arrived, there, 0)

    def _step(
        self,
        mix: np.ndarray,
        staying: tuple[np.ndarray, np.ndarray],
        segment: int,
        state: int,
        months: int,
        over: int | tuple[int, ...],
    ) -> np.ndarray:
        """The mix a month later, of those who are `months` into a stay and do not leave."""
        steps, entry = staying
        cells = self._nodes.cell[self._nodes.at(state, 2 * months)[:, 0]]
        later = np.einsum("pkd,pqkd->qkd", mix, steps[segment, entry[np.ix_(cells, cells)]])
        return _shares(later, mix, over)

    @cached_property
    def _staying(self) -> tuple[np.ndarray, np.ndarray]:
        return self._nodes.staying(self._rates)

    @cached_property
    def _earlier(self) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        rates, segment = self._past()
        return self._nodes.staying(rates), segment

    @cached_property
    def _occupancy(self) -> list[np.ndarray]:
        """The chance of being in each cell at each month-end, and of having entered its state then.

        They are (month + 1, cell, class, draw), and (month, cell, class, draw) from month-end 1.
        """
        nodes, graph = self._nodes, self._nodes.graph
        shape = (len(nodes.cell_state), nodes.classes, self.start.shape[1])
        group, groups = nodes.cell * nodes.classes + nodes.kind, shape[0] * shape[1]
        changes_state = graph.state[graph.source] != graph.state[graph.target]
        present, arrived, _ = carry_forward(
            self.chain,
            np.eye(groups)[group],
            flow_of_edge=np.where(changes_state, group[graph.target], -1),
            flows=groups,
        )
        return [present.reshape(-1, *shape), arrived.reshape(-1, *shape)]


def _shares(mass: np.ndarray, otherwise: np.ndarray, over: int | tuple[int, ...]) -> np.ndarray:
    """`mass` scaled to sum to one `over` some axes, or `otherwise` where there is none."""
    total = mass.sum(axis=over, keepdims=True)
    return np.where(total > 0, mass / np.where(total > 0, total, 1.0), otherwise)
