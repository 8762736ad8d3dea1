"""The forward and backward equations of a chain with rewards on it."""

from dataclasses import replace

import numpy as np

from bayes_mlfi.projection.backward import Backward, cumulants_of
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.projection.rewards import Reward, RewardChain, from_start, occupied, reward_chain

_MANY_NODES = 100  # past which the backward kernel is the quicker, as it stays in cache


def readings(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """Each reward's expected reading at each month-end, unweighted: (month + 1, reward, draw)."""
    expanded = from_start(chain, rewards)
    return carry_forward(chain, expanded.readings, expanded.pruned.edges).expected


def totals(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """Each reward's expected total over a life: (reward, draw)."""
    sums = []
    for reward in rewards:  # one at a time, since together their memories multiply
        if len(from_start(chain, (reward,)).readings) > _MANY_NODES:
            sums.append(cumulants(chain, (reward,), chain.start[None], 1)[0][0, 0])
        else:
            sums.append(reward.weights(len(chain.segment)) @ readings(chain, (reward,))[:, 0])
    return np.array(sums)


def prospects(
    chain: Chain, expanded: RewardChain, months: np.ndarray, nodes: np.ndarray, order: int = 1
) -> list[np.ndarray]:
    """The moments of what is still to be counted, for lives at these month-ends and expanded nodes.

    That month-end's own reading is included. Gives the means as (life, reward, draw), then the mean
    products as (life, reward, reward, draw), and so on up to `order`.
    """
    backward, high = Backward(expanded, order), len(chain.segment)
    weights, value = expanded.weights(high), backward.at_the_end(chain.start.shape[1])
    found = np.empty((len(nodes), *value.shape[1:]))
    for month in np.unique(months)[::-1].tolist():
        value, high = backward.sweep(value, chain, weights, month, high), month
        found[months == month] = backward.picked(value, nodes[months == month], weights[month])
    return backward.unpacked(found)


def cumulants(
    chain: Chain, rewards: tuple[Reward, ...], starts: np.ndarray, order: int
) -> list[np.ndarray]:
    """The cumulants of one life's totals, to an `order` of up to 3, from each of `starts`.

    `starts` is (start, node, draw). Gives the mean as (start, reward, draw), and each higher
    cumulant with another axis of rewards.
    """
    nodes = np.flatnonzero(starts.any(axis=(0, 2)))
    expanded = reward_chain(chain.graph, rewards, (), occupied(starts))
    raw = prospects(chain, expanded, np.zeros_like(nodes), nodes, order)
    return cumulants_of([np.einsum("snd,n...d->s...d", starts[:, nodes], one) for one in raw])


def covariance(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """The covariance of one life's totals: (reward, reward, draw)."""
    return cumulants(chain, rewards, chain.start[None], 2)[1][0]


def covariance_by_span(chain: Chain, rewards: tuple[Reward, ...], span: int) -> np.ndarray:
    """The covariance of what is counted in each `span` of months: (span, reward, reward, draw)."""
    expanded, months = from_start(chain, rewards), len(chain.segment)
    backward, weights = Backward(expanded, 2), expanded.weights(months)
    mass, found = chain.start, []
    for low in range(0, months, span):
        high = min(low + span, months)
        value = backward.sweep(backward.at_the_end(mass.shape[1]), chain, weights, low, high)
        moments = np.einsum("nd,nkd->kd", mass, value[: len(mass)])
        found.append(cumulants_of(backward.unpacked(moments[None]))[1][0])
        part = replace(chain, segment=chain.segment[low:high], start=mass)
        mass = carry_forward(part, expanded.readings, expanded.edges).last
    return np.array(found)
