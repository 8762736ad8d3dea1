"""Valuing a book cohort by cohort, so that memory never holds policies times draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import batched, count
from typing import NamedTuple

import numpy as np

from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.assumptions import under
from bayes_mlfi.pricing.cohorts import Cohort
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.in_force import InForce, Kinds
from bayes_mlfi.pricing.parts import counts_claims, meters_of
from bayes_mlfi.pricing.policies import Policies, Section
from bayes_mlfi.pricing.reserves import outgo
from bayes_mlfi.pricing.tails import FEW_LIVES, repeats_for
from bayes_mlfi.progress import Stage, each, stage
from bayes_mlfi.projection.chain import Dynamics, DynamicsOf, Setting, draws_for
from bayes_mlfi.projection.equations import readings
from bayes_mlfi.projection.projector import BLOCK, blocks
from bayes_mlfi.projection.rewards import Reward, time_in
from bayes_mlfi.threads import in_threads

_SOME_DRAWS = 16  # enough for the skewness and the survivors, which vary little between draws
_SAMPLED = 1000  # draws over all the cohorts, for a variance that is too costly under every draw
_MOST_WORK = 3e10  # nodes x moments x months x draws, for an exact variance under every draw
_MOST_IF_SIMULATED = 2e9  # the same, where the simulated totals give the variance at no cost
_FEW_EDGES = 32  # so small a chain takes larger blocks of draws, which saves calls
_BATCH = 512  # profiles whose dynamics are held at once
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
    every_draw: bool = True  # whether each draw has its exact variance
    gap: float = 0.0  # the largest error in a test of the interpolation, as a share of a value

    @property
    def means(self) -> np.ndarray:
        """The book's expected value given each draw, (draw,)."""
        return self.groups.sum(axis=0)

    @property
    def skewness(self) -> float:
        """The skewness of the book's total, given a draw."""
        second, third, _ = self.averages
        return third / second**1.5 if second > 0 else 0.0


class _Job(NamedTuple):
    """One cohort, with all that it takes to value it."""

    number: int
    cohort: Cohort
    section: InForce
    dynamics: Dynamics
    places: range  # of the cohort's profiles, in the dynamics
    size: int  # of a block of draws


@dataclass(frozen=True)
class Book:
    """Policies, with all that it takes to value them.

    The `setting` is without the assumptions' rates, since those count from each policy's issue.
    """

    posterior: Posterior
    dynamics_of: DynamicsOf
    policies: Policies
    contract: Contract
    setting: Setting
    mass_lapse: float = 0.0

    def __reduce__(self) -> tuple[type, tuple]:
        # Without what is cached, since a reward holds functions.
        return Book, tuple(getattr(self, one.name) for one in fields(self))

    def setting_after(self, years: int) -> Setting:
        """The setting with the assumptions' rates, for policies issued so many `years` ago."""
        assumptions, space = self.contract.aged(12 * years).assumptions, self.contract.space
        before = self.setting.before and under(self.setting.before, assumptions, space)
        scenario = under(self.setting.scenario, assumptions, space)
        return replace(self.setting, scenario=scenario, before=before, years_in_force=years)

    def contract_of(self, section: Section) -> Contract:
        """The contract that a section's policies had at issue."""
        history, rows = self.policies.history, section.rows
        claimed = max(history.paid[rows].max(), history.stays[rows].max() + 1)
        return replace(
            self.contract,
            product=section.product,
            lapses_as_fitted=self.contract.lapses_as_fitted and not section.paid_up,
            horizon=claimed + max(self.setting.months(one.profile) for one in section.cohorts),
        )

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
        if risk:
            found.every_draw = self._affordable(_MOST_IF_SIMULATED if repeats else _MOST_WORK)
        with stage(title, self._cohorts) as progress:
            jobs = self._jobs(found.cautions)
            for groups, sums, gap, risks in in_threads(
                lambda job: self._value(job, found, group, risk, progress), jobs
            ):
                found.groups[groups] += sums
                found.gap = max(found.gap, gap)
                if risks:
                    found.variances += risks[0]
                    found.simulated += risks[1]
                    found.averages += risks[2]
        if repeats and not found.every_draw:
            found.variances = np.square(found.simulated - found.means).mean(axis=0)
        return found

    def cash_flows(self) -> np.ndarray:
        """The book's undiscounted `outgo` in each year from the valuation: (year, row, draw)."""
        flat, policies = replace(self, contract=replace(self.contract, interest=0.0)), self.policies

        def flows(job: _Job) -> np.ndarray:
            cohort, months = job.cohort, self.setting.months(job.cohort.profile)
            kinds, sizes = Kinds(job.section, cohort, months), policies.sizes[cohort.rows]
            found = np.zeros((months + 1, sizes.shape[1], job.dynamics.draws))
            for place, counts in zip(job.places, kinds.counts * cohort.weights.T, strict=True):
                for block in blocks(job.dynamics.draws, job.size):
                    chain = job.dynamics.chain(place, block)
                    starts = kinds.starts(chain)
                    found[..., block] += kinds.flows(chain, starts, counts[:, None] * sizes)
            return found

        months = max(self.setting.months(cohort.profile) for cohort in policies.cohorts)
        total = np.zeros(
            (months + 1, policies.sizes.shape[1], draws_for(self.posterior, self.setting))
        )
        results = in_threads(flows, flat._jobs([]))
        for found in each("Projecting the book's cash flows", results, len(policies.cohorts)):
            total[: len(found)] += found
        return outgo(total, flat.contract, policies.counts @ self._initial, yearly=True)

    @cached_property
    def _initial(self) -> np.ndarray:
        """Each row's initial expense, which only a policy at its issue has yet to pay."""
        return np.where(
            self.policies.history.in_force, 0, self.contract.assumptions.initial_expense
        )

    def _in_force(self, section: Section) -> InForce:
        return InForce(self.contract_of(section), self.policies, section.rows, self.mass_lapse)

    def _jobs(self, cautions: list[str], most: int = _BATCH) -> Iterator[_Job]:
        """Each cohort's job, made a batch at a time. The first warnings met go into `cautions`."""
        numbers, simulated = count(), self.policies.lives <= FEW_LIVES
        for section in self.policies.sections:
            in_force, setting = self._in_force(section), self.setting_after(section.years)
            dynamics_of = in_force.contract.aged(12 * section.years).dynamics(self.dynamics_of)
            widest = max(len(cohort.profiles) for cohort in section.cohorts)
            for batch in batched(section.cohorts, max(most // widest, 1)):
                profiles = [profile for cohort in batch for profile in cohort.profiles]
                dynamics, first = dynamics_of(self.posterior, setting, profiles), 0
                cautions[:] = cautions or dynamics.warnings
                small = len(dynamics.chain(0, slice(1)).graph.source) <= _FEW_EDGES
                size = 4 * BLOCK if small and not simulated else BLOCK
                for cohort in batch:
                    places = range(first, first := first + len(cohort.profiles))
                    yield _Job(next(numbers), cohort, in_force, dynamics, places, size)

    def _value(
        self, job: _Job, found: Valuation, group: np.ndarray, risk: bool, progress: Stage
    ) -> tuple[np.ndarray, np.ndarray, float, tuple]:
        """Fill in a cohort's rows of `found`, and give what it adds to the groups and the risk."""
        cohort, dynamics, repeats = job.cohort, job.dynamics, len(found.simulated)
        kinds = Kinds(job.section, cohort, self.setting.months(cohort.profile))
        rng = np.random.default_rng([self.setting.seed, 2, job.number])
        shape = (len(job.places), kinds.kind.max() + 1, len(job.section.used), dynamics.draws)
        means, counts = np.empty(shape), kinds.counts * cohort.weights.T
        variances, simulated = np.zeros(dynamics.draws), np.zeros_like(found.simulated)
        for pivot, place in enumerate(job.places):
            for block in blocks(dynamics.draws, job.size):
                chain = dynamics.chain(place, block)
                means[pivot, ..., block] = kinds.means(chain, starts := kinds.starts(chain))
                if risk and found.every_draw:
                    variances[block] += kinds.cumulants(chain, starts, 2, counts[pivot])[0]
                if repeats:
                    simulated[:, block] = kinds.simulated(chain, starts, repeats, rng)
                progress.advance(chain.start.shape[1] / dynamics.draws / len(job.places))
        sums = self._share_out(found, cohort, kinds, means, group, risk)
        if not risk:
            return *sums, _gap(cohort, means), ()
        averages = self._averages(job, kinds, counts, found)
        risks = (variances if found.every_draw else averages[0], simulated, averages)
        return *sums, _gap(cohort, means), risks

    def _averages(
        self, job: _Job, kinds: Kinds, counts: np.ndarray, valuation: Valuation
    ) -> np.ndarray:
        """A cohort's part of `Valuation.averages`, from a few draws. `counts` is (profile, policy)."""
        draws, found = job.dynamics.draws, np.zeros(3)
        step, first = max(draws // _SOME_DRAWS, 1), 0
        if not valuation.every_draw:  # the more cohorts there are, the fewer draws each needs
            step = -(-draws // max(min(_SAMPLED // self._cohorts, _SOME_DRAWS), 1))
            first = job.number % step
        for place, some in zip(job.places, counts, strict=True):
            chain = job.dynamics.chain(place, slice(first, None, step))
            starts = kinds.starts(chain)
            if not valuation.simulated.size:
                found[:2] += kinds.cumulants(chain, starts, 3, some).mean(axis=1)
            everyone = np.tensordot(np.bincount(kinds.kind, some), starts, 1)
            found[2] += readings(replace(chain, start=everyone), self._alive)[-1].mean()
        return found

    @cached_property
    def _cohorts(self) -> int:
        return len(self.policies.cohorts)

    @cached_property
    def _alive(self) -> tuple[Reward]:
        return (time_in(self.contract.space.members(self.contract.space.living)),)

    def _affordable(self, most: float) -> bool:
        """Whether the variance between lives under every draw is within so much work."""
        job, sections = next(self._jobs([], 1)), self.policies.sections
        interpolated = any(cohort.pivots for cohort in self.policies.cohorts)
        plain = len(sections) == len(job.section.remainders) == 1
        if plain and not interpolated and not counts_claims(job.section.contract.binding):
            return True
        # The section with the longest cover stands for all, since each takes time to lay out.
        longest = max(sections, key=self._months_counted)
        held = job.section if longest is sections[0] else self._in_force(longest)
        nodes = len(held.expanded(job.dynamics.chain(0, slice(1)), held.used).readings)
        moments, cohorts = len(held.used) * (len(held.used) + 3) / 2, self.policies.cohorts
        months = sum(self.setting.months(one.profile) * len(one.profiles) for one in cohorts)
        return nodes * moments * months * job.dynamics.draws <= most

    def _months_counted(self, section: Section) -> float:
        """The most months of care that a section's caps and pools have to count."""
        meters = meters_of(self.contract_of(section).binding, self.contract.space).values()
        return max((np.nan_to_num(one.most_months, posinf=0).max() for one in meters), default=0)

    def _share_out(
        self,
        found: Valuation,
        cohort: Cohort,
        kinds: Kinds,
        means: np.ndarray,
        group: np.ndarray,
        spread: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the cohort's rows of `found`, from the `means` (profile, kind, reward, draw).

        Gives the groups that the cohort is in, and what it adds to each, (group, draw).
        """
        rows, weights, initial = cohort.rows, cohort.weights, self._initial[cohort.rows]
        counts, used = kinds.counts[:, None], means.shape[2]
        units = np.einsum("pj,jpk->pk", weights, means.mean(axis=-1)[:, kinds.kind])
        units *= self.policies.sizes[rows, :used]
        parts = units @ self.contract.split[:, :used].T + np.outer(initial, [0, 1, 0, 1])
        found.parts[rows] = counts * parts
        groups, place = np.unique(group[rows], return_inverse=True)
        sums = np.zeros((len(groups), means.shape[-1]))
        for some in np.array_split(np.argsort(place, kind="stable"), -(-len(rows) // _ROWS)):
            values = np.tile(initial[some, None], means.shape[-1]).astype(float)
            for weight, one in zip(weights[some].T, means, strict=True):
                losses = weight[:, None] * kinds.losses[some]
                values += np.einsum("pk,pkd->pd", losses, one[kinds.kind[some]])
            values *= counts[some]
            present, firsts = np.unique(place[some], return_index=True)
            sums[present] += np.add.reduceat(values, firsts)
            if spread:
                found.spread[rows[some]] = spread_of(values)
        return groups, sums


def _gap(cohort: Cohort, means: np.ndarray) -> float:
    """How far the other pivots miss the last one's mean values, as a share of each reward's largest."""
    if cohort.pivots is None:
        return 0.0
    values = means.mean(axis=-1)
    largest = np.maximum(np.abs(values).max(axis=(0, 1)), 1e-300)
    return float((np.abs(np.tensordot(cohort.pivots.check, values, 1)) / largest).max())


def spread_of(values: np.ndarray) -> np.ndarray:
    """The sd and the 95% bounds, (row, 3), of `values` (row, draw), as `Result.summary` has them."""
    sd = (values - values[:, :1]).std(axis=1, ddof=min(values.shape[1] - 1, 1))
    return np.column_stack([sd, *np.quantile(values, [0.025, 0.975], axis=1)])
