"""The moments of a cohort's present values, for policies with any history.

One backward pass gives the value from every node, so it serves every state, every part-served wait
and every part-used cap. Policies issued in different years differ only until their lapse rates level
off and their terms end. So one pass, the *trunk*, is made from the end for the oldest policies. Each
younger group, a *branch*, shares it back to the last month in which the two differ.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayes_mlfi.pricing.cohorts import Cohort
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.history import UNKNOWN
from bayes_mlfi.pricing.policies import Policies
from bayes_mlfi.projection.backward import Backward, cumulants_of
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.forward import carry_forward
from bayes_mlfi.projection.lives import simulate_from
from bayes_mlfi.projection.rewards import Past, RewardChain, occupied, reward_chain
from bayes_mlfi.tables.sheet import OLDEST

type Chosen = tuple[int, ...]  # the indices of some of a contract's rewards


class InForce:
    """What the cohorts of a section share: what is left of the contract, and the rewards' memories.

    Its arrays have an entry for each of the section's `rows`. A share `mass_lapse` of those who owe
    a premium lapse at once.
    """

    def __init__(
        self, contract: Contract, policies: Policies, rows: np.ndarray, mass_lapse: float = 0.0
    ) -> None:
        self.contract, self.policies, self.mass_lapse = contract, policies, mass_lapse
        self.rows, history = rows, policies.history
        self.used = tuple(range(len(contract.rewards) - (not policies.sizes[rows, -1].any())))
        years, year = np.unique(history.years[rows], return_inverse=True)
        self.remainders: list[Contract] = []  # from the youngest policies' to the oldest's
        places = []
        for left in (contract.aged(12 * int(one)) for one in years):
            if not self.remainders or not _alike(left, self.remainders[-1]):
                self.remainders.append(left)
            places.append(len(self.remainders) - 1)
        self.remainder = np.array(places)[year]
        self._known = (history.stays[rows] != UNKNOWN) | (history.paid[rows] != UNKNOWN)
        known = rows[self._known]
        self._states, stays = policies.states[known].tolist(), np.maximum(history.stays[known], 0)
        pasts = (self._states, stays.tolist(), history.paid[known].tolist())
        memories = [list(map(cache(contract.rewards[k].resumed), *pasts)) for k in self.used]
        self.choices: tuple[Chosen, ...] = (self.used, *zip(self.used))
        self._pasts = {one: self._distinct([memories[k] for k in one]) for one in self.choices}

    def past(self, chosen: Chosen) -> np.ndarray:
        """Which of the `expanded` chain's pasts each policy has, or UNKNOWN, (row,)."""
        return self._pasts[chosen][1]

    def expanded(self, chain: Chain, chosen: Chosen) -> RewardChain:
        """The graph paired with these rewards' memories, including those that the policies start with."""
        rewards = tuple(self.contract.rewards[k] for k in chosen)
        starts = None if self._states else occupied(chain.start)
        return reward_chain(chain.graph, rewards, self._pasts[chosen][0], starts)

    def _distinct(self, memories: list[list[Hashable]]) -> tuple[tuple[Past, ...], np.ndarray]:
        places, index = dict[Past, int](), np.full(len(self.rows), UNKNOWN)
        pasts = zip(self._states, zip(*memories, strict=True), strict=True)
        index[self._known] = [places.setdefault(past, len(places)) for past in pasts]
        return tuple(places), index


@dataclass(frozen=True)
class _Branch:
    """The kinds of policy whose remaining contracts are the same."""

    kinds: np.ndarray
    weights: np.ndarray  # (month + 1, reward)
    staying: np.ndarray  # (month,)

    def last_difference(self, trunk: "_Branch", chosen: Chosen) -> int:
        """The last month in which these rewards or the lapses differ from the `trunk`'s, or 0."""
        differs = (self.weights != trunk.weights)[1:, chosen].any(axis=1)
        return int(np.flatnonzero(differs | (self.staying != trunk.staying)).max(initial=-1)) + 1


class Kinds:
    """A cohort's policies, sorted into kinds that differ only in the sizes of their rewards."""

    def __init__(self, book: InForce, cohort: Cohort, months: int) -> None:
        self._book, self._profile, policies = book, cohort.profile, book.policies
        within = np.searchsorted(book.rows, cohort.rows)
        keys = [policies.states[cohort.rows], policies.history.stays[cohort.rows]]
        table = np.column_stack([*keys, book.remainder[within], book.past(book.used)[within]])
        found, first, self.kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self._state, self._stay, self._remainder, _ = found.T
        self._rows, self.counts = within[first], policies.counts[cohort.rows]
        # (policy, reward): what one unit of each reward's total adds to the policy's value
        self.losses = (policies.sizes[cohort.rows] * book.contract.split[3])[:, book.used]
        self._branches = []
        for place in np.unique(self._remainder).tolist():
            left = book.remainders[place]
            weights = np.column_stack([reward.weights(months) for reward in left.rewards])
            kinds = np.flatnonzero(self._remainder == place)
            self._branches.append(_Branch(kinds, weights.astype(float), left.staying(months)))
        trunk = self._branches[-1]
        self._differ_until = {
            chosen: [branch.last_difference(trunk, chosen) for branch in self._branches]
            for chosen in book.choices
        }

    def starts(self, chain: Chain) -> np.ndarray:
        """Each kind's distribution over the nodes at the valuation date, (kind, node, draw)."""
        book, node_state = self._book, chain.graph.state
        starts = np.empty((len(self._state), *chain.start.shape))
        for state in np.unique(self._state).tolist():
            in_state, timed = self._state == state, self._stay != UNKNOWN
            share = 1.0 if state == UNKNOWN else (node_state == state) / self._profile.start[state]
            starts[in_state & ~timed] = np.reshape(share, (-1, 1)) * chain.start
            if (in_state & timed).any():
                stays, which = np.unique(self._stay[in_state & timed], return_inverse=True)
                starts[in_state & timed] = chain.mix(0, state, stays)[which]
        if book.mass_lapse:
            owing = np.array([book.remainders[place].term > 0 for place in self._remainder])
            starts[np.outer(owing, book.contract.paying[node_state])] *= 1 - book.mass_lapse
        return starts

    def means(self, chain: Chain, starts: np.ndarray) -> np.ndarray:
        """Each reward's expected total, (kind, reward, draw).

        They are found one at a time, since together their memories would multiply the nodes.
        """
        chains = self._chains(chain)
        each = [self._moments(chains, starts, (k,), 1)[0] for k in self._book.used]
        return np.concatenate(each, axis=1)

    def cumulants(
        self, chain: Chain, starts: np.ndarray, order: int, counts: np.ndarray
    ) -> np.ndarray:
        """The second and higher cumulants, (order - 1, draw), of so many of each policy in all."""
        raw = self._moments(self._chains(chain), starts, self._book.used, order)
        products, found = counts[:, None] * self.losses, []
        for of_one in cumulants_of(raw)[1:]:
            products = np.einsum("p...,pk->p...k", products, self.losses)
            summed = np.zeros(of_one.shape[:-1])
            np.add.at(summed, self.kind, products)
            found.append(np.tensordot(summed, of_one, summed.ndim))
        return np.array(found)

    def simulated(
        self, chain: Chain, starts: np.ndarray, repeats: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulated totals of the cohort, (repeat, draw)."""
        book, draws = self._book, chain.start.shape[1]
        expanded, totals = book.expanded(chain, book.used), np.zeros((repeats, draws))
        nodes = self._nodes(expanded, book.used, len(chain.start))
        for branch in self._branches:
            lapsing = book.contract.thinned(chain, branch.staying)
            weights = branch.weights[:, book.used]
            for kind in branch.kinds:
                start = np.zeros((len(expanded.readings), draws))
                np.add.at(start, nodes[kind], starts[kind])
                rows = self.kind == kind
                losses = self.losses[rows].repeat(self.counts[rows].astype(int), axis=0)
                draw = np.arange(draws).repeat(repeats * len(losses))
                lives = simulate_from(replace(lapsing, start=start), expanded, weights, draw, rng)
                totals += np.einsum(
                    "drpk,pk->rd", lives.reshape(draws, repeats, *losses.shape), losses
                )
        return totals

    def flows(self, chain: Chain, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each reward's expected amount at each month-end, (month + 1, reward, draw).

        `sizes` (policy, reward) are the multiples to add up. Each branch goes forward alone for as
        long as it differs from the trunk, and then joins it.
        """
        chains, months = self._chains(chain), len(chain.segment)
        found = np.zeros((months + 1, sizes.shape[1], starts.shape[2]))
        for k in self._book.used:
            expanded, differ_until = self._book.expanded(chain, (k,)), self._differ_until[k,]
            nodes = self._nodes(expanded, (k,), len(chain.start))
            sized = starts * np.bincount(self.kind, sizes[:, k])[:, None, None]
            trunk, low = np.zeros((len(expanded.readings), starts.shape[2])), 0
            shared, flows = self._branches[-1].weights[:, k], found[:, k]
            for place in np.argsort(differ_until):
                branch, until = self._branches[place], differ_until[place]
                trunk = _carried(flows, chains[-1], expanded, shared, trunk, low, until)
                mass, weights = np.zeros_like(trunk), branch.weights[:, k]
                np.add.at(mass, nodes[branch.kinds], sized[branch.kinds])
                flows[0] += weights[0] * (expanded.readings[:, 0] @ mass)
                trunk += _carried(flows, chains[place], expanded, weights, mass, 0, until)
                low = until
            _carried(flows, chains[-1], expanded, shared, trunk, low, months)
        return found

    def _chains(self, chain: Chain) -> list[Chain]:
        """Each branch's chain with its lapses, as far as it is needed. The last is the trunk's."""
        lengths = [*self._differ_until[self._book.used][:-1], len(chain.segment)]
        pairs = zip(self._branches, lengths, strict=True)
        return [self._book.contract.thinned(chain, one.staying[:months]) for one, months in pairs]

    def _nodes(self, expanded: RewardChain, chosen: Chosen, count: int) -> np.ndarray:
        """Each kind's expanded nodes, (kind, graph's node). With no known past, they are the graph's."""
        return np.vstack([expanded.resumed, np.arange(count)])[self._book.past(chosen)[self._rows]]

    def _moments(
        self, chains: list[Chain], starts: np.ndarray, chosen: Chosen, order: int
    ) -> list[np.ndarray]:
        """The raw moments of the `chosen` rewards' totals, each (kind, reward, ..., draw)."""
        trunk, (_, count, draws) = chains[-1], starts.shape
        expanded = self._book.expanded(trunk, chosen)
        backward, nodes = Backward(expanded, order), self._nodes(expanded, chosen, count)
        found, present = np.zeros((len(starts), backward.moments, draws)), starts.any(axis=2)
        value, high = backward.at_the_end(draws), len(trunk.segment)
        shared, differ_until = (
            self._branches[-1].weights.take(chosen, axis=1),
            self._differ_until[chosen],
        )
        for place in np.argsort(differ_until)[::-1]:
            branch, until = self._branches[place], differ_until[place]
            value, high = backward.sweep(value, trunk, shared, until, high), until
            weights = branch.weights.take(chosen, axis=1)
            at_start = backward.sweep(value, chains[place], weights, 0, until)
            case, node = np.nonzero(present[branch.kinds])
            kind, firsts = branch.kinds[case], np.unique(case, return_index=True)[1]
            mixed = (
                backward.picked(at_start, nodes[kind, node], weights[0]) * starts[kind, node, None]
            )
            found[kind[firsts]] = (
                mixed if len(firsts) == len(case) else np.add.reduceat(mixed, firsts)
            )
        return backward.unpacked(found)


def _carried(
    flows: np.ndarray,
    chain: Chain,
    expanded: RewardChain,
    weights: np.ndarray,
    mass: np.ndarray,
    low: int,
    high: int,
) -> np.ndarray:
    """The `mass` at month-end `high`, from that at `low`. What is paid between is added to `flows`."""
    if low == high:
        return mass
    part = replace(chain, segment=chain.segment[low:high], start=mass)
    found = carry_forward(part, expanded.readings, expanded.pruned.edges)
    flows[low + 1 : high + 1] += weights[low + 1 : high + 1, None] * found.expected[1:, 0]
    return found.last


def _alike(one: Contract, other: Contract) -> bool:
    """Whether the two have the same lapses and payments in every month of a life."""
    months, pairs = 12 * OLDEST, zip(one.rewards, other.rewards, strict=True)
    return np.array_equal(one.staying(months), other.staying(months)) and all(
        np.array_equal(a.weights(months), b.weights(months)) for a, b in pairs
    )
