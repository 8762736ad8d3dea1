"""The gap between two expectancies, split by transition, by age and by starting mix.

Someone in state i meets a higher rate of moving to j. The gain is the chance of being in i, times the
difference in the rate, times the years to come from j less those from i. With the chances of one
profile and the years of the other these gains sum to the gap exactly, so nothing is left over. Both
ways round are averaged, so that swapping the profiles only changes the sign.
"""

from dataclasses import dataclass

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.projection.rewards import trapezoid

STARTING_MIX = "starting mix"


@dataclass(frozen=True)
class LifeTable:
    """A chain summed over its nodes to the model's states. Draws are the last axis."""

    occupancy: np.ndarray  # (month + 1, state, draw)
    steps: np.ndarray  # (month, state, state, draw)
    rates: np.ndarray  # (month, transition, draw)
    ahead: np.ndarray  # (month + 1, state, set, draw): years to come, that month-end's included
    after: np.ndarray  # (month, state, set, draw): `ahead` without that month-end's

    @classmethod
    def of(cls, chain: Chain, rates: np.ndarray, sets: np.ndarray) -> "LifeTable":
        """A chain's table. `sets` (set, state) flags the states whose years each expectancy counts."""
        occupancy, steps = _by_state(chain, sets.shape[1])
        counted = trapezoid(len(steps))[:, None, None] * sets.T
        after = _backward(steps, np.ascontiguousarray(counted))
        return cls(occupancy, steps, rates, after + counted[..., None], after[:-1])


def split_gap(
    one: LifeTable, other: LifeTable, source: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expectancies of `other` less those of `one`, in parts.

    Gives each rate's part, (month, transition, set, draw), and the starting mix's, (set, draw).
    """
    mix = np.einsum(
        "id,ikd->kd", other.occupancy[0] - one.occupancy[0], (one.ahead[0] + other.ahead[0]) / 2
    )
    exact = parts = np.zeros(())
    for here, then in ((one, other), (other, one)):
        moved = np.einsum("mid,mijd->mjd", here.occupancy[:-1], other.steps - one.steps)
        exact = exact + np.einsum("mjd,mjkd->mkd", moved, then.ahead[1:]) / 2
        at_risk = (here.occupancy[:-1] + here.occupancy[1:])[:, source] / 2
        years = (then.after + then.ahead[1:]) / 2
        events = at_risk * (other.rates - one.rates) / 12
        parts = parts + events[:, :, None] * (years[:, target] - years[:, source]) / 2
    # The parts are by the midpoint rule. Its small error in each month goes to them by their size.
    size = np.abs(parts) + 1e-300
    parts = parts + size / size.sum(axis=1)[:, None] * (exact - parts.sum(axis=1))[:, None]
    return _without_rounding(parts), _without_rounding(mix)


def _without_rounding(years: np.ndarray) -> np.ndarray:
    """The years with rounding error set to zero, so that a part which is nothing shows as 0."""
    return np.where(np.abs(years) < 1e-14, 0.0, years)


def _by_state(chain: Chain, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The occupancy, and each month's chances between states among those who are then in them."""
    graph = chain.graph
    occupancy, flows, _ = carry_forward(
        chain,
        np.eye(states)[graph.state],
        flow_of_edge=graph.state[graph.source] * states + graph.state[graph.target],
        flows=states**2,
        floor=1e-100,  # so that an empty state has chances too
    )
    steps = flows.reshape(len(flows), states, states, -1)
    steps /= occupancy[:-1, :, None]
    return occupancy, steps


@kernel
def _backward(steps: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The expected sum of `counted` (month + 1, state, set) over later month-ends.

    It is (month + 1, state, set, draw).
    """
    months, states, _, draws = steps.shape
    after = np.zeros((months + 1, states, counted.shape[2], draws))
    for m in range(months - 1, -1, -1):
        for i in range(states):
            for j in range(states):
                for k in range(counted.shape[2]):
                    for d in range(draws):
                        later = counted[m + 1, j, k] + after[m + 1, j, k, d]
                        after[m, i, k, d] += steps[m, i, j, d] * later
    return after
