"""A policy's reserves and cash flows, for one block of draws."""

import numpy as np

from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.parts import row_names
from bayes_mlfi.projection.backward import cumulants_of
from bayes_mlfi.projection.chain import Chain
from bayes_mlfi.projection.equations import prospects, readings
from bayes_mlfi.projection.rewards import Reward, occupied, reward_chain

PARTS = ("benefits", "expenses", "premiums")


class Reserves:
    """The reserves at each anniversary and in each living state, after `in_state` months there."""

    def __init__(self, contract: Contract, in_state: int) -> None:
        self._contract, self._stay = contract, np.array([in_state])
        self._living = np.flatnonzero(contract.space.members(contract.space.living)).tolist()
        self._pasts = tuple(
            (state, tuple(reward.after(state, in_state) for reward in contract.rewards))
            for state in self._living
        )

    def means(self, chain: Chain, premium: float) -> np.ndarray:
        """The expected `PARTS`, and then the reserve, (date, state, part, draw)."""
        contract = self._contract
        found = contract.split * contract.sizes(premium) @ self._cumulants(chain, 1)[0]
        found[0, :, 1::2] += contract.assumptions.initial_expense
        return found

    def variances(self, chain: Chain, premium: float) -> np.ndarray:
        """The variances between lives of what `means` gives, in the same shape."""
        rows = self._contract.split * self._contract.sizes(premium)
        return np.einsum("pk,mskld,pl->mspd", rows, self._cumulants(chain, 2)[1], rows)

    def _cumulants(self, chain: Chain, order: int) -> list[np.ndarray]:
        """The cumulants of the rewards to come, in money of each date: (date, state, reward, ..., draw)."""
        contract, living = self._contract, self._living
        dates = np.arange(0, len(chain.segment), 12)
        mixes = np.array([chain.mix(m, s, self._stay)[0] for m in dates.tolist() for s in living])
        expanded = reward_chain(chain.graph, contract.rewards, self._pasts, occupied(mixes))
        case, node = np.nonzero(mixes.any(axis=2))
        nodes, at = expanded.resumed[case % len(living), node], dates[case // len(living)]
        raw = prospects(contract.in_force(chain), expanded, at, nodes, order)
        firsts = np.unique(case, return_index=True)[1]
        mixed = [
            np.add.reduceat(np.einsum("nd,n...d->n...d", mixes[case, node], one), firsts)
            for one in raw
        ]
        found = cumulants_of(mixed)
        just_paid = (expanded.weights(len(chain.segment))[at] * expanded.readings[nodes])[firsts]
        found[0][:, :-1] -= just_paid[:, :-1, None]
        discount = contract.discount(at[firsts] / 12)
        return [
            (one.T / discount**power).T.reshape(len(dates), len(living), *one.shape[1:])
            for power, one in enumerate(found, 1)
        ]


def benefit_flows(chain: Chain, contract: Contract, span: int) -> np.ndarray:
    """The benefits expected in each `span` of months, (span, row, draw)."""
    flows = contract.rows @ _expected(chain, contract.rewards[:-1])[1:]
    return np.add.reduceat(flows, np.arange(0, len(flows), span))


def all_flows(chain: Chain, contract: Contract, premium: float, yearly: bool) -> np.ndarray:
    """One policy's expected `outgo`, (year or month, row, draw)."""
    flows = _expected(contract.in_force(chain), contract.rewards) * contract.sizes(premium)[:, None]
    return outgo(flows, contract, contract.assumptions.initial_expense, yearly)


def outgo_names(contract: Contract) -> list[str]:
    """The rows of `outgo`."""
    return [*row_names(contract.product), *PARTS[1:], "net_outgo"]


def outgo(flows: np.ndarray, contract: Contract, initial: float, yearly: bool) -> np.ndarray:
    """The benefits, then expenses, premiums and net outgo, from `flows` (month + 1, reward, draw).

    A year has the premiums at the starts of its months, and the benefits at their ends.
    """
    if yearly:
        flows = np.concatenate([flows[1:, :-1], flows[:-1, -1:]], axis=1)
        flows = np.add.reduceat(flows, np.arange(0, len(flows), 12))
    rest = contract.split[1:] @ flows
    rest[0, ::2] += initial
    return np.concatenate([contract.rows @ flows[:, :-1], rest], axis=1)


def within(reward: Reward, low: int, high: int) -> Reward:
    """The part of a reward that is counted after month-end `low`, up to `high`."""

    def weights(months: int) -> np.ndarray:
        month = np.arange(months + 1)
        return reward.weights(months) * ((month > low) & (month <= high))

    return Reward(reward.reading, weights, reward.update, reward.blank)


def _expected(chain: Chain, rewards: tuple[Reward, ...]) -> np.ndarray:
    """Each reward's expected amount at each month-end, (month + 1, reward, draw)."""
    months = len(chain.segment)
    paid = [one.weights(months)[:, None] * readings(chain, (one,))[:, 0] for one in rewards]
    return np.stack(paid, axis=1)
