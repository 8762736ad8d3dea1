"""The profit on a book of new policies alike, and the premium that makes a loss rare enough."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_mlfi.errors import InputError, whole
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.tails import MOST_LIVES, chance_above_zero, repeats_for
from bayes_mlfi.projection.backward import Backward, cumulants_of
from bayes_mlfi.projection.chain import Chain, Dynamics
from bayes_mlfi.projection.lives import simulate_totals
from bayes_mlfi.projection.projector import blocks
from bayes_mlfi.projection.rewards import from_start
from bayes_mlfi.threads import in_threads

QUANTITIES = (
    *("premium", "benefits", "expenses", "premiums", "profit"),
    *("loss_ratio", "chance_of_loss"),
)


@dataclass(frozen=True)
class Profit:
    """The profit on a book, from two totals over it: the benefits, and premiums of 1 a month."""

    contract: Contract
    policies: int
    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "policies", whole("The number of policies", self.policies, 1))
        if self.policies > MOST_LIVES:
            raise InputError(f"{self.policies:.3g} policies is past the limit of {MOST_LIVES:,}.")

    def draws(self, dynamics: Dynamics, profile: int, draws: slice, premium: float) -> np.ndarray:
        """The `QUANTITIES` under each draw, (quantity, draw)."""
        chain, rows = self._chain(dynamics, profile, draws), self._rows(premium)
        if self._repeats(dynamics):
            (means,) = self._cumulants(chain, 1)
            losses = np.tensordot(rows[3], self._simulated(dynamics, profile, draws), 1)
            chance = (losses + self._initial > 0).mean(axis=0)
        else:
            means, *higher = self._cumulants(chain, 3)
            chance = self._chance(premium, means, *higher)
        benefits, expenses, premiums, loss = rows @ means + np.c_[[0, 1, 0, 1]] * self._initial
        ratio = benefits / np.where(premiums > 0, premiums, np.nan)
        charged = np.full_like(loss, premium)
        return np.array([charged, benefits, expenses, premiums, -loss, ratio, chance])

    def variances(
        self, dynamics: Dynamics, profile: int, draws: slice, premium: float
    ) -> np.ndarray:
        """The variance between lives, (quantity, draw). It is NaN for the ratio and the chance."""
        covariance = self._cumulants(self._chain(dynamics, profile, draws), 2)[1]
        rows = self._rows(premium)
        sums = np.einsum("rk,kld,rl->rd", rows, covariance, rows)
        return np.vstack([0 * sums[:1], sums, np.nan * sums[:2]])

    def premium_for(self, dynamics: Dynamics, profile: int, chance: float) -> float:
        """The least premium at which the book loses money with at most that `chance`."""
        from scipy.optimize import brentq

        benefit, income = self._rows(1.0)[3] * [1, -1]
        unreachable = InputError(
            f"No premium brings the chance of a loss down to {chance:g}, as too few premiums would "
            "be paid. Waive fewer states, or allow a higher chance."
        )
        if self._repeats(dynamics):
            each = in_threads(
                lambda d: self._simulated(dynamics, profile, d), blocks(dynamics.draws)
            )
            benefits, premiums = np.concatenate(list(each), axis=-1)
            cost = benefit * benefits + self._initial
            with np.errstate(divide="ignore", invalid="ignore"):
                break_even = np.where(cost > 0, cost / (income * premiums), 0.0)
            found = np.quantile(break_even, 1 - chance, method="inverted_cdf")
            if not np.isfinite(found):
                raise unreachable
            return float(found) * (1 + 1e-12)  # so that rounding cannot make a loss of a tie
        each_block = self._by_block(dynamics, profile)
        cumulants = [np.concatenate(one, axis=-1) for one in zip(*each_block, strict=True)]

        def excess(premium: float) -> float:
            return self._chance(premium, *cumulants).mean() - chance

        if excess(0.0) <= 0:
            return 0.0
        high = next((10.0**power for power in range(16) if excess(10.0**power) < 0), None)
        if high is None:
            raise unreachable
        return brentq(excess, 0.0, high)

    @property
    def _initial(self) -> float:
        return self.policies * self.contract.assumptions.initial_expense

    def _rows(self, premium: float) -> np.ndarray:
        """The weights that turn the two totals into benefits, expenses, premiums and loss, (4, 2)."""
        return self.contract.split[:, -2:] * [1.0, premium]

    def _repeats(self, dynamics: Dynamics) -> int:
        return repeats_for(self.policies, dynamics.draws)

    def _chain(self, dynamics: Dynamics, profile: int, draws: slice) -> Chain:
        return self.contract.in_force(dynamics.chain(profile, draws))

    def _by_block(self, dynamics: Dynamics, profile: int) -> Iterator[list[np.ndarray]]:
        return in_threads(
            lambda draws: self._cumulants(self._chain(dynamics, profile, draws), 3),
            blocks(dynamics.draws),
        )

    def _cumulants(self, chain: Chain, order: int) -> list[np.ndarray]:
        """The joint cumulants of the two totals: (2, draw), (2, 2, draw) and so on."""
        expanded, months = from_start(chain, self.contract.rewards), len(chain.segment)
        backward = Backward(expanded, order, (0,) * len(self.contract.product.parts) + (1,))
        weights, nodes = expanded.weights(months), np.arange(len(chain.start))
        value = backward.sweep(backward.at_the_end(chain.start.shape[1]), chain, weights, 0, months)
        raw = np.einsum("nd,nkd->kd", chain.start, backward.picked(value, nodes, weights[0]))
        return [self.policies * one[0] for one in cumulants_of(backward.unpacked(raw[None]))]

    def _chance(
        self, premium: float, means: np.ndarray, second: np.ndarray, third: np.ndarray
    ) -> np.ndarray:
        loss = self._rows(premium)[3]
        return chance_above_zero(
            loss @ means + self._initial,
            np.einsum("k,l,kld->d", loss, loss, second),
            np.einsum("j,k,l,jkld->d", loss, loss, loss, third),
        )

    def _simulated(self, dynamics: Dynamics, profile: int, draws: slice) -> np.ndarray:
        """The two totals of simulated books, (2, repeat, draw)."""
        chain, repeats = self._chain(dynamics, profile, draws), self._repeats(dynamics)
        rng, count = np.random.default_rng([self.seed, 3, draws.start]), chain.start.shape[1]
        draw = np.arange(count).repeat(repeats * self.policies)
        lives = simulate_totals(chain, self.contract.rewards, draw, rng)
        books = lives.reshape(count, repeats, self.policies, -1).sum(axis=2).T
        return np.array([books[:-1].sum(axis=0), books[-1]])
