"""Individual lives, simulated month by month."""

import numpy as np

from bayes_mlfi.compiled import kernel
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.equations import steps_of
from bayes_mlfi.projection.meters import Meter, ledger_of


def simulate_totals(
    chain: Chain, meters: tuple[Meter, ...], draw: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(life, meter): the meters' totals over a life for each `draw` (life,) of the chain."""
    ledger = ledger_of(chain.graph, meters)
    first = np.searchsorted(ledger.source, np.arange(len(ledger.readings) + 1))
    stays = ledger.source == ledger.target
    staying = np.full(len(ledger.readings), -1)
    staying[ledger.source[stays]] = ledger.edge[stays]
    summed = np.vstack([np.zeros(len(meters)), ledger.weights(len(chain.segment)).cumsum(axis=0)])
    return _live(*steps_of(chain, ledger), chain.start, first, staying, summed, draw, rng)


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
    """Node i's edges start at `first[i]`, and `staying[i]` is the graph's edge to itself, or -1.

    `summed` (month + 2, meter) has the weights summed up to each month-end. One random number
    settles a whole stay, so a month without a change costs a single multiplication.
    """
    months, meters = len(segment), reading.shape[1]
    totals = np.zeros((len(draw), meters))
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
                    still *= step[segment[month], loop]
                    if still <= chance:
                        break
                    month += 1
            for k in range(meters):
                totals[life, k] += reading[node, k] * (summed[month + 1, k] - summed[since, k])
            if month < months:
                s, here = segment[month], node
                chance = rng.random() * (1.0 - (step[s, loop] if loop >= 0 else 0.0))
                for e in range(first[here], first[here + 1]):
                    if target[e] != source[e] and step[s, edge[e]] > 0 and chance >= 0:
                        node, chance = target[e], chance - step[s, edge[e]]
            month += 1
    return totals
