"""Many profiles at once, where they pass through the same rates.

People with the same covariates meet the same ages and periods, each in their own month. A family
that knows this builds their monthly steps once, in one table. Those whose months then end alike, as
do all who were born in one month, share one backward pass, and differ only in where they join it.
"""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from bayes_mlfi.projection.backward import Backward
from bayes_mlfi.projection.chain import Chain, Dynamics
from bayes_mlfi.projection.equations import readings
from bayes_mlfi.projection.rewards import Reward, reward_chain


@runtime_checkable
class Sharing(Protocol):
    """A `Dynamics` that can build several profiles' chains together."""

    def batches(self) -> np.ndarray:
        """A number for each profile, (profile,). Those with the same one are best built together."""

    def chains(self, profiles: Sequence[int], draws: slice) -> list[Chain]:
        """The chains of some profiles of one batch, which all have the same ``probability``."""


def batches_of(dynamics: Dynamics, profiles: int) -> np.ndarray:
    """`Sharing.batches` of any dynamics of so many `profiles`."""
    return dynamics.batches() if isinstance(dynamics, Sharing) else np.arange(profiles)


def chains_of(dynamics: Dynamics, profiles: Sequence[int], draws: slice) -> list[Chain]:
    """`Sharing.chains` of any dynamics."""
    if isinstance(dynamics, Sharing):
        return dynamics.chains(profiles, draws)
    return [dynamics.chain(profile, draws) for profile in profiles]


def totals_of_each(chains: Sequence[Chain], rewards: tuple[Reward, ...]) -> np.ndarray:
    """Each reward's expected total in each chain: (chain, reward, draw).

    The rewards must have no memory, and after month 0 their weights may depend only on the months left.
    """
    found = np.empty((len(chains), len(rewards), chains[0].start.shape[1]))
    for line in _lines(chains):
        if len(line) >= len(rewards):
            found[line] = _backward([chains[i] for i in line], rewards)
            continue
        for i in line:  # one pass forward serves every reward
            weights = [reward.weights(len(chains[i].segment)) for reward in rewards]
            found[i] = np.einsum("km,mkd->kd", weights, readings(chains[i], rewards))
    return found


def _lines(chains: Sequence[Chain]) -> list[list[int]]:
    """The chains in sets, shortest first, such that each one's months are the last of the next one's."""
    keys = [f"{id(one.probability)} ".encode() + one.segment[::-1].tobytes() for one in chains]
    lines: list[list[int]] = []
    for i in sorted(range(len(chains)), key=keys.__getitem__):
        if not (lines and keys[i].startswith(keys[lines[-1][-1]])):
            lines.append([])
        lines[-1].append(i)
    return lines


def _backward(line: Sequence[Chain], rewards: tuple[Reward, ...]) -> list[np.ndarray]:
    """The totals (reward, draw) of each chain of a line, from one pass back through the longest."""
    longest, found = line[-1], []
    expanded, months = reward_chain(longest.graph, rewards), len(longest.segment)
    backward, weights = Backward(expanded, 1), expanded.weights(months)
    value, high = backward.at_the_end(longest.start.shape[1]), months
    at_the_start = (weights[0] * expanded.readings).T
    for chain in line:
        low = months - len(chain.segment)
        value, high = backward.sweep(value, longest, weights, low, high), low
        found.append(np.einsum("nd,nkd->kd", chain.start, value[:-1]) + at_the_start @ chain.start)
    return found
