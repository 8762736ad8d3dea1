"""Valuing a book cohort by cohort, so that memory never holds policies times draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import batched

import numpy as np

from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.in_force import InForce, Kinds
from bayes_mlfi.pricing.policies import Policies
from bayes_mlfi.pricing.products import LongTermCare
from bayes_mlfi.pricing.tails import repeats_for
from bayes_mlfi.progress import each
from bayes_mlfi.projection.chain import Dynamics, DynamicsOf, Graph, Setting, draws_for
from bayes_mlfi.projection.equations import readings
from bayes_mlfi.projection.projector import BLOCK, blocks
from bayes_mlfi.projection.rewards import time_in
from bayes_mlfi.threads import in_threads

_SOME_DRAWS = 16  # enough for the skewness and the survivors, which vary little between draws
_SAMPLED = 1000  # draws over all the cohorts, for a variance that is too costly under every draw
_MOST_WORK = 3e10  # nodes x moments x months x draws, for a variance from every draw
_FEW_EDGES = 32  # so small a chain takes larger blocks of draws, which saves calls
_BATCH = 512  # cohorts held at once
_ROWS = 2000  # policies whose draws are held at once


@dataclass
class Valuation:
    """What one pass over a book finds. A value is benefits and expenses less premiums."""

    parts: np.ndarray  # (row, 4): the mean benefits, expenses, premiums and value of its policies
    groups: np.ndarray  # (group, draw): the value
    # The rest are filled in only if the risk is asked for.
    spread: np.ndarray  # (row, 3): the value's sd, and the bounds of its central 95%
    variances: np.ndarray  # (draw,): of the total
    simulated: np.ndarray  # (repeat, draw): totals, for a small book
    averages: np.ndarray  # the total's variance and third cumulant, and the lives left at the end
    cautions: list[str] = field(default_factory=list)
    every_draw: bool = True  # whether each draw has its own variance

    @property
    def means(self) -> np.ndarray:
        """The book's expected value given each draw, (draw,)."""
        return self.groups.sum(axis=0)

    @property
    def skewness(self) -> float:
        """The skewness of the book's total, given a draw."""
        second, third, _ = self.averages
        return third / second**1.5 if second > 0 else 0.0


@dataclass(frozen=True)
class Book:
    """Policies, with all that it takes to value them."""

    posterior: Posterior
    dynamics_of: DynamicsOf
    policies: Policies
    contract: Contract
    setting: Setting
    mass_lapse: float = 0.0

    def valued(self, title: str, group: np.ndarray | None = None, risk: bool = False) -> Valuation:
        """Value the book in one pass, which shows its progress under a `title`.

        `group` numbers each row's group, from 0. With `risk`, the spread between lives is found too.
        """
        policies, draws = self.policies, draws_for(self.posterior, self.setting)
        group = np.zeros(len(policies.counts), dtype=int) if group is None else group
        repeats = repeats_for(policies.lives, draws) if risk else 0
        found = Valuation(
            parts=np.zeros((len(group), 4)),
            groups=np.zeros((group.max() + 1, draws)),
            spread=np.zeros((len(group), 3)),
            variances=np.zeros(draws),
            simulated=np.full((repeats, draws), policies.counts @ self._initial),
            averages=np.zeros(3),
        )
        results = self._by_cohort(found, group, risk)
        for groups, sums, risks in each(title, results, len(policies.cohorts)):
            found.groups[groups] += sums
            if risks:
                found.variances += risks[0]
                found.simulated += risks[1]
                found.averages += risks[2]
        return found

    @property
    def _initial(self) -> np.ndarray:
        """Each row's initial expense, which only a policy at its issue has yet to pay."""
        return self.contract.assumptions.initial_expense * np.where(
            self.policies.history.in_force, 0, 1
        )

    def _by_cohort(
        self, found: Valuation, group: np.ndarray, risk: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]]:
        """Fill in each cohort's rows of `found`, and yield what it adds to the groups and the risk."""
        cohorts, initial = self.policies.cohorts, self._initial
        book = InForce(self.contract, self.policies, self.mass_lapse)
        alive = (time_in(self.contract.space.members(self.contract.space.living)),)

        def value(task: tuple[Dynamics, int, int, int]) -> tuple[np.ndarray, np.ndarray, tuple]:
            dynamics, size, place, number = task
            cohort, repeats = cohorts[number], len(found.simulated)
            kinds = Kinds(book, cohort, self.setting.months(cohort.profile))
            rng = np.random.default_rng([self.setting.seed, 2, number])
            means = np.empty((kinds.kind.max() + 1, len(book.used), dynamics.draws))
            variances, simulated = np.zeros(dynamics.draws), np.zeros_like(found.simulated)
            for block in blocks(dynamics.draws, size):
                chain = dynamics.chain(place, block)
                means[..., block] = kinds.means(chain, starts := kinds.starts(chain))
                if risk and found.every_draw:
                    variances[block] = kinds.cumulants(chain, starts, 2)[0]
                if repeats:
                    simulated[:, block] = kinds.simulated(chain, starts, repeats, rng)
            sums = self._share_out(found, cohort.rows, kinds, means, initial, group, risk)
            if not risk:
                return *sums, ()
            step = max(dynamics.draws // _SOME_DRAWS, 1)
            if not found.every_draw:  # the more cohorts there are, the fewer draws each needs
                step = -(-dynamics.draws // max(min(_SAMPLED // len(cohorts), _SOME_DRAWS), 1))
            some = dynamics.chain(
                place, slice(0 if found.every_draw else number % step, None, step)
            )
            higher = kinds.cumulants(some, starts := kinds.starts(some), 3).mean(axis=1)
            everyone = np.tensordot(np.bincount(kinds.kind, kinds.counts), starts, 1)
            left = readings(replace(some, start=everyone), alive)[-1].mean()
            return *sums, (variances if found.every_draw else higher[0], simulated, [*higher, left])

        for batch in batched(range(len(cohorts)), _BATCH):
            profiles = [cohorts[number].profile for number in batch]
            dynamics = self.dynamics_of(self.posterior, self.setting, profiles)
            found.cautions = found.cautions or list(dynamics.warnings)
            graph = dynamics.chain(0, slice(1)).graph
            if risk and batch[0] == 0:
                found.every_draw = self._affordable(book, graph, dynamics.draws)
            size = BLOCK if found.simulated.size or len(graph.source) > _FEW_EDGES else 4 * BLOCK
            yield from in_threads(value, [(dynamics, size, *pair) for pair in enumerate(batch)])

    def _affordable(self, book: InForce, graph: Graph, draws: int) -> bool:
        """Whether to work out the variance between lives under every draw. Caps make it slow."""
        parts, rewards = self.contract.product.parts, len(book.used)
        if len(book.remainders) == 1 and not any(
            isinstance(part, LongTermCare) and part.cap for part in parts
        ):
            return True
        nodes = len(book.expanded(graph, book.used).readings)
        months = sum(self.setting.months(cohort.profile) for cohort in self.policies.cohorts)
        return nodes * rewards * (rewards + 3) / 2 * months * draws <= _MOST_WORK

    def _share_out(
        self,
        found: Valuation,
        rows: np.ndarray,
        kinds: Kinds,
        means: np.ndarray,
        initial: np.ndarray,
        group: np.ndarray,
        spread: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the cohort's rows of `found`, from the `means` of their kinds of policy.

        Gives the groups that the cohort is in, and what it adds to each, (group, draw).
        """
        counts, used = kinds.counts[:, None], means.shape[1]
        units = self.policies.sizes[rows, :used] * means.mean(axis=-1)[kinds.kind]
        parts = units @ self.contract.split[:, :used].T + np.outer(initial[rows], [0, 1, 0, 1])
        found.parts[rows] = counts * parts
        groups, place = np.unique(group[rows], return_inverse=True)
        sums = np.zeros((len(groups), means.shape[-1]))
        for some in np.array_split(np.argsort(place, kind="stable"), -(-len(rows) // _ROWS)):
            values = np.einsum("pk,pkd->pd", kinds.losses[some], means[kinds.kind[some]])
            values = counts[some] * (values + initial[rows[some], None])
            present, firsts = np.unique(place[some], return_index=True)
            sums[present] += np.add.reduceat(values, firsts)
            if spread:
                found.spread[rows[some]] = spread_of(values)
        return groups, sums


def spread_of(values: np.ndarray) -> np.ndarray:
    """The sd and the 95% bounds, (row, 3), of `values` (row, draw), as `Result.summary` has them."""
    sd = (values - values[:, :1]).std(axis=1, ddof=min(values.shape[1] - 1, 1))
    return np.column_stack([sd, *np.quantile(values, [0.025, 0.975], axis=1)])
