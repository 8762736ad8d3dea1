"""Stays too short for month-ends to measure, and the continuous-time sums that measure them."""

from dataclasses import dataclass

import numpy as np

from bayes_mlfi.errors import listing
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.spec.states import StateSpace

SHORT = 4  # months. At this mean stay the trapezoid rule is 0.5% out


@dataclass(frozen=True)
class ShortStays:
    """The states whose mean stay is under `SHORT` months."""

    states: tuple[str, ...]
    followed: bool  # in continuous time, which needs the rates to depend on the state alone

    @property
    def caution(self) -> str:
        """The warning that the user is given."""
        cause = f"Stays in {listing(self.states)} last under {SHORT} months on average"
        if self.followed:
            return (
                f"{cause}, so expectancies and life tables are worked out in continuous time. "
                "Benefits and simulated lives count month-ends, and miss a stay between two."
            )
        return (
            f"{cause}, and this model is followed only at month-ends. So the years there are rough, "
            "and benefits and simulated lives miss a stay between two month-ends."
        )


def short_stays(space: StateSpace, chain: Chain) -> tuple[ShortStays | None, np.ndarray]:
    """The short stays in a chain, if any; and from the same pass, the shares (state,) at its end."""
    graph, states = chain.graph, len(space.states)
    source, target = graph.state[graph.source], graph.state[graph.target]
    exits = np.where(source != target, source, -1)
    there, left, _ = carry_forward(
        chain, np.eye(states)[graph.state], flow_of_edge=exits, flows=states
    )
    short = left.sum(axis=(0, 2)) > -np.expm1(-1 / SHORT) * there[:-1].sum(axis=(0, 2))
    found = ShortStays(tuple(np.array(space.states)[short]), len(graph.state) == states)
    return found if short.any() else None, there[-1].mean(axis=-1)


class Continuous:
    """Exact sums over time, for a chain with a node for each state and these monthly `rates`.

    Each is part of the exponential of a block matrix that holds the generator (Van Loan's method).
    """

    def __init__(self, space: StateSpace, chain: Chain, rates: np.ndarray) -> None:
        _, first, self._segment = np.unique(chain.segment, return_index=True, return_inverse=True)
        self._start, self._years = chain.start.T, len(chain.segment) / 12
        draws, n = self._start.shape
        self._generator = np.zeros((len(first), draws, n, n))
        self._generator[:, :, *space.ends] = rates[first].swapaxes(1, 2)
        self._generator[:, :, range(n), range(n)] = -self._generator.sum(axis=-1)

    def years_by_month(self) -> np.ndarray:
        """The expected years in each state during each month: (month, state, draw)."""
        n = self._start.shape[1]
        blocks = np.zeros((*self._generator.shape[:2], 2 * n, 2 * n))
        blocks[..., :n, :n], blocks[..., :n, n:] = self._generator, np.eye(n)
        steps, mass, years = _a_month_of(blocks)[..., :n, :], self._start, []
        for segment in self._segment:
            mass, lived = np.split(np.einsum("di,dij->dj", mass, steps[segment]), 2, axis=1)
            years.append(lived.T)
        return np.array(years)

    def variance(self, states: np.ndarray) -> np.ndarray:
        """The variance, (draw,), of one life's years in the flagged states."""
        _, mean, square = self._years_in(self._generator, states)
        return square - mean**2

    def first_entry(self, states: np.ndarray) -> np.ndarray:
        """The chance of entering the flagged states, and two moments of the years T until then.

        They are (3, draw): the means of 1, T and T², each counted as zero if there is no entry.
        """
        # If the states are never left, the years spent in them are what remains after T.
        ever, rest, square = self._years_in(self._generator * ~states[:, None], states)
        end = self._years
        found = np.array([ever, end * ever - rest, end**2 * ever - 2 * end * rest + square])
        return np.where(found > 1e-12 * end * ever, found, 0.0)  # less than that is rounding

    def _years_in(self, generator: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The chance of ending in the states, and two moments of the years in them: (3, draw)."""
        n = len(states)
        blocks = np.zeros((*generator.shape[:2], 2 * n + 1, 2 * n + 1))
        blocks[..., :n, :n] = blocks[..., n:-1, n:-1] = generator
        blocks[..., :n, n:-1], blocks[..., n:-1, -1] = np.diag(states), states
        steps, mass = _a_month_of(blocks), np.pad(self._start, ((0, 0), (0, n + 1)))
        for segment in self._segment:
            mass = np.einsum("di,dij->dj", mass, steps[segment])
        return np.array([mass[:, :n] @ states, mass[:, n:-1].sum(axis=1), 2 * mass[:, -1]])


def _a_month_of(blocks: np.ndarray) -> np.ndarray:
    """``expm(blocks / 12)``, once for all the segments if they are alike."""
    from scipy.linalg import expm

    if (blocks == blocks[0]).all():
        return np.broadcast_to(expm(blocks[0] / 12), blocks.shape)
    return expm(blocks / 12)
