"""The moments of a cohort's present values, for policies with any history.

One backward pass gives the value from every node, so it serves every state, every part-served wait
and every part-used cap. Policy years differ only until their lapses and terms have run their course.
So the oldest is carried back from the end, and each younger one branches off where it first differs.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.history import UNKNOWN
from bayes_mlfi.pricing.policies import Cohort, Policies
from bayes_mlfi.pricing.products import LongTermCare, progress
from bayes_mlfi.projection.backward import Backward, cumulants_of
from bayes_mlfi.projection.chain import Chain, Graph
from bayes_mlfi.projection.lives import simulate_from
from bayes_mlfi.projection.rewards import Past, RewardChain, reward_chain

type Chosen = tuple[int, ...]  # some of a contract's rewards


class InForce:
    """What all the cohorts of a book share: what is left of the contract, and the rewards' memories.

    A share `mass_lapse` of those who owe a premium lapse at once.
    """

    def __init__(self, contract: Contract, policies: Policies, mass_lapse: float = 0.0) -> None:
        self.contract, self.policies, self.mass_lapse = contract, policies, mass_lapse
        self.used = tuple(range(len(contract.rewards) - (not policies.sizes[:, -1].any())))
        years, year = np.unique(policies.history.years, return_inverse=True)
        self.remainders: list[Contract] = []  # from the youngest policies' to the oldest's
        places = []
        for left in (contract.aged(12 * int(one)) for one in years):
            if not self.remainders or not _alike(left, self.remainders[-1]):
                self.remainders.append(left)
            places.append(len(self.remainders) - 1)
        self.remainder = np.array(places)[year]
        memories = [self._memories(k) for k in self.used]
        self.choices: tuple[Chosen, ...] = (self.used, *zip(self.used))
        self._pasts = {one: self._distinct([memories[k] for k in one]) for one in self.choices}

    def past(self, chosen: Chosen) -> np.ndarray:
        """(row,): which of the `expanded` chain's pasts each policy has, or UNKNOWN."""
        return self._pasts[chosen][1]

    def expanded(self, graph: Graph, chosen: Chosen) -> RewardChain:
        """The graph with these rewards' memories, those of the book's policies among them."""
        rewards = tuple(self.contract.rewards[k] for k in chosen)
        return reward_chain(graph, rewards, self._pasts[chosen][0])

    def _memories(self, k: int) -> list[Hashable]:
        """One reward's memory, for each policy whose history is known."""
        history, parts = self.policies.history, self.contract.product.parts
        states, paid = self.policies.states[history.known], history.paid[history.known]
        stays = np.maximum(history.stays[history.known], 0)
        if k < len(parts) and isinstance(cover := parts[k], LongTermCare):
            waited, claimed = progress(cover, self.contract.space, states, stays, paid)
            return list(zip(waited.tolist(), claimed.tolist(), strict=True))
        return list(map(cache(self.contract.rewards[k].after), states.tolist(), stays.tolist()))

    def _distinct(self, memories: list[list[Hashable]]) -> tuple[tuple[Past, ...], np.ndarray]:
        known, places = self.policies.history.known, dict[Past, int]()
        pasts = zip(self.policies.states[known].tolist(), zip(*memories, strict=True), strict=True)
        index = np.full(len(known), UNKNOWN)
        index[known] = [places.setdefault(past, len(places)) for past in pasts]
        return tuple(places), index


@dataclass(frozen=True)
class _Branch:
    """The kinds of policy that have the same left of their contract."""

    kinds: np.ndarray
    weights: np.ndarray  # (month + 1, reward)
    staying: np.ndarray  # (month,)

    def parts_from(self, trunk: "_Branch", chosen: Chosen) -> int:
        """The last month in which these rewards count otherwise than on the `trunk`, or 0."""
        differs = (self.weights != trunk.weights)[1:, chosen].any(axis=1)
        return int(np.flatnonzero(differs | (self.staying != trunk.staying)).max(initial=-1)) + 1


class Kinds:
    """A cohort's policies, sorted into kinds that differ only in the sizes of their rewards."""

    def __init__(self, book: InForce, cohort: Cohort, months: int) -> None:
        self._book, self._profile, policies = book, cohort.profile, book.policies
        keys = (policies.states, policies.history.stays, book.remainder, book.past(book.used))
        table = np.column_stack([key[cohort.rows] for key in keys])
        found, first, self.kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        self._state, self._stay, self._remainder, _ = found.T
        self._rows, self.counts = cohort.rows[first], policies.counts[cohort.rows]
        # (policy, reward): what one unit of each reward's total adds to the policy's value
        self.losses = (policies.sizes[cohort.rows] * book.contract.split[3])[:, book.used]
        self._branches = []
        for place in np.unique(self._remainder).tolist():
            left = book.remainders[place]
            weights = np.column_stack([reward.weights(months) for reward in left.rewards])
            kinds = np.flatnonzero(self._remainder == place)
            self._branches.append(_Branch(kinds, weights.astype(float), left.staying(months)))
        trunk = self._branches[-1]
        self._partings = {
            chosen: [branch.parts_from(trunk, chosen) for branch in self._branches]
            for chosen in book.choices
        }

    def starts(self, chain: Chain) -> np.ndarray:
        """(kind, node, draw): where each kind is now."""
        book, node_state = self._book, chain.graph.state
        starts = np.empty((len(self._state), *chain.start.shape))
        for state in np.unique(self._state).tolist():
            own, timed = self._state == state, self._stay != UNKNOWN
            share = 1.0 if state == UNKNOWN else (node_state == state) / self._profile.start[state]
            starts[own & ~timed] = np.reshape(share, (-1, 1)) * chain.start
            if (own & timed).any():
                stays, which = np.unique(self._stay[own & timed], return_inverse=True)
                starts[own & timed] = chain.mix(0, state, stays)[which]
        if book.mass_lapse:
            owing = np.array([book.remainders[place].term > 0 for place in self._remainder])
            starts[np.outer(owing, book.contract.paying[node_state])] *= 1 - book.mass_lapse
        return starts

    def means(self, chain: Chain, starts: np.ndarray) -> np.ndarray:
        """(kind, reward, draw). One reward at a time, since together their memories multiply."""
        chains = self._chains(chain)
        each = [self._moments(chains, starts, (k,), 1)[0] for k in self._book.used]
        return np.concatenate(each, axis=1)

    def cumulants(self, chain: Chain, starts: np.ndarray, order: int) -> np.ndarray:
        """(order - 1, draw): the higher ones of the cohort's total. Those of independent lives add."""
        raw = self._moments(self._chains(chain), starts, self._book.used, order)
        products, found = self.counts[:, None] * self.losses, []
        for of_one in cumulants_of(raw)[1:]:
            products = np.einsum("p...,pk->p...k", products, self.losses)
            summed = np.zeros(of_one.shape[:-1])
            np.add.at(summed, self.kind, products)
            found.append(np.tensordot(summed, of_one, summed.ndim))
        return np.array(found)

    def simulated(
        self, chain: Chain, starts: np.ndarray, repeats: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(repeat, draw): simulated totals of the cohort."""
        book, draws = self._book, chain.start.shape[1]
        expanded, totals = book.expanded(chain.graph, book.used), np.zeros((repeats, draws))
        nodes = self._nodes(expanded, book.used, len(chain.start))
        for branch in self._branches:
            own, weights = (
                book.contract.thinned(chain, branch.staying),
                branch.weights[:, book.used],
            )
            for kind in branch.kinds:
                start = np.zeros((len(expanded.readings), draws))
                np.add.at(start, nodes[kind], starts[kind])
                rows = self.kind == kind
                losses = self.losses[rows].repeat(self.counts[rows].astype(int), axis=0)
                draw = np.arange(draws).repeat(repeats * len(losses))
                lives = simulate_from(replace(own, start=start), expanded, weights, draw, rng)
                totals += np.einsum(
                    "drpk,pk->rd", lives.reshape(draws, repeats, *losses.shape), losses
                )
        return totals

    def _chains(self, chain: Chain) -> list[Chain]:
        """Each branch's chain with its lapses, as far as it is needed. The last is the trunk's."""
        lengths = [*self._partings[self._book.used][:-1], len(chain.segment)]
        pairs = zip(self._branches, lengths, strict=True)
        return [self._book.contract.thinned(chain, one.staying[:months]) for one, months in pairs]

    def _nodes(self, expanded: RewardChain, chosen: Chosen, count: int) -> np.ndarray:
        """(kind, graph's node): the expanded node. With no known past, it is the graph's own."""
        return np.vstack([expanded.resumed, np.arange(count)])[self._book.past(chosen)[self._rows]]

    def _moments(
        self, chains: list[Chain], starts: np.ndarray, chosen: Chosen, order: int
    ) -> list[np.ndarray]:
        """The raw moments of the `chosen` rewards' totals, each (kind, reward, ..., draw)."""
        trunk, (_, count, draws) = chains[-1], starts.shape
        expanded = self._book.expanded(trunk.graph, chosen)
        backward, nodes = Backward(expanded, order), self._nodes(expanded, chosen, count)
        found, occupied = np.zeros((len(starts), backward.moments, draws)), starts.any(axis=2)
        value, high = backward.at_the_end(draws), len(trunk.segment)
        shared, partings = self._branches[-1].weights.take(chosen, axis=1), self._partings[chosen]
        for place in np.argsort(partings)[::-1]:
            branch, parting = self._branches[place], partings[place]
            value, high = backward.sweep(value, trunk, shared, parting, high), parting
            weights = branch.weights.take(chosen, axis=1)
            own = backward.sweep(value, chains[place], weights, 0, parting)
            case, node = np.nonzero(occupied[branch.kinds])
            kind, firsts = branch.kinds[case], np.unique(case, return_index=True)[1]
            mixed = backward.picked(own, nodes[kind, node], weights[0]) * starts[kind, node, None]
            found[kind[firsts]] = (
                mixed if len(firsts) == len(case) else np.add.reduceat(mixed, firsts)
            )
        return backward.unpacked(found)


def _alike(one: Contract, other: Contract) -> bool:
    same_terms = one.term == other.term and one.assumptions.lapse == other.assumptions.lapse
    return same_terms and one.product == other.product
