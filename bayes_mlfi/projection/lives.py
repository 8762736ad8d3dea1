"""Individual lives, simulated month by month."""

import numpy as np

from bayes_mlfi.compiled.kernels import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.rewards import Reward, RewardChain, from_start

_ROUNDING = 1e-12


def simulate_totals(
    chain: Chain, rewards: tuple[Reward, ...], draw: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The rewards' totals, (life, reward), over a simulated life for each `draw` (life,)."""
    expanded = from_start(chain, rewards)
    return simulate_from(chain, expanded, expanded.weights(len(chain.segment)), draw, rng)


def simulate_from(
    chain: Chain,
    expanded: RewardChain,
    weights: np.ndarray,
    draw: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulated totals under these `weights`. The chain's start may be on any expanded nodes."""
    first = np.searchsorted(expanded.source, np.arange(len(expanded.readings) + 1))
    stays = expanded.source == expanded.target
    staying = np.full(len(expanded.readings), -1)
    staying[expanded.source[stays]] = expanded.edge[stays]
    summed = np.vstack([np.zeros(weights.shape[1]), weights.cumsum(axis=0)])
    steps = (chain.probability, chain.segment, *expanded.edges)
    return _live(*steps, expanded.readings, chain.start, first, staying, summed, draw, rng)


@kernel
def _live(
    probability: np.ndarray,
    segment: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    edge: np.ndarray,
    reading: np.ndarray,
    start: np.ndarray,
    first: np.ndarray,
    staying: np.ndarray,
    summed: np.ndarray,
    draw: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The totals, (life, reward), of a life simulated under each `draw`.

    Node i's edges start at `first[i]`, and `staying[i]` is the graph's edge to itself, or -1.
    `summed` (month + 2, reward) has the weights summed up to each month-end. One random number
    settles a whole stay, so months without a change cost only multiplications. Where a node's
    chances add to less than one, the rest have lapsed, and count nothing more.
    """
    months, rewards = len(segment), reading.shape[1]
    totals = np.zeros((len(draw), rewards))
    step, loaded = np.empty(probability.shape[:2]), -1
    for life in range(len(draw)):
        d = draw[life]
        if d != loaded:
            for s in range(step.shape[0]):
                for e in range(step.shape[1]):
                    step[s, e] = probability[s, e, d]
            loaded = d
        node, chance = 0, rng.random()
        for i in range(len(start)):
            if start[i, d] > 0 and chance >= 0:
                node, chance = i, chance - start[i, d]
        month = 0
        while month <= months:
            since, loop = month, staying[node]
            if loop >= 0 and first[node + 1] - first[node] == 1:
                month = months
            elif loop >= 0:
                chance, still = rng.random(), 1.0
                while month < months:
                    stay = step[segment[month], loop]
                    if month + 4 <= months and segment[month + 3] == segment[month]:
                        later = still * (stay * stay) ** 2  # in four months
                        if later > chance:
                            still, month = later, month + 4
                            continue
                    still *= stay
                    if still <= chance:
                        break
                    month += 1
            for k in range(rewards):
                totals[life, k] += reading[node, k] * (summed[month + 1, k] - summed[since, k])
            if month < months:
                s, here = segment[month], node
                chance = rng.random() * (1.0 - (step[s, loop] if loop >= 0 else 0.0))
                for e in range(first[here], first[here + 1]):
                    if target[e] != source[e] and step[s, edge[e]] > 0 and chance >= 0:
                        node, chance = target[e], chance - step[s, edge[e]]
                if chance > _ROUNDING:
                    break
            month += 1
    return totals
