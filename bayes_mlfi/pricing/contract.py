"""A product with its premium's terms and the assumptions: all that one policy's value needs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_mlfi.errors import InputError, listing, whole
from bayes_mlfi.outputs import PathLike
from bayes_mlfi.pricing.assumptions import Assumptions, assumptions_of
from bayes_mlfi.pricing.benefit import Product
from bayes_mlfi.pricing.interest import USUAL_INTEREST, Discount, Interest, discount_of
from bayes_mlfi.pricing.parts import aged, bounded, claim_changes, rewards_of, row_names
from bayes_mlfi.pricing.products import doubts_of
from bayes_mlfi.projection.chain import Chain, DynamicsOf
from bayes_mlfi.projection.equations import totals
from bayes_mlfi.projection.exits import Closing, exit_moves
from bayes_mlfi.projection.rewards import Reward
from bayes_mlfi.projection.scenario import held
from bayes_mlfi.spec.model import ModelSpec


@dataclass(frozen=True, eq=False)
class Contract:
    """A product, the terms of its premium, the interest and the assumptions.

    Its `rewards` are the product's parts, and last a premium of one a month, in advance.
    """

    space: ModelSpec
    product: Product
    interest: Interest
    paying: np.ndarray  # (state,): whether a premium is due there
    term: float  # the months for which it is due, perhaps infinite
    assumptions: Assumptions
    lapses_as_fitted: bool = False  # by the model's exits, in place of any assumed rates
    horizon: float = np.inf  # no more months of care can be paid, so a higher cap is not counted

    @classmethod
    def of(
        cls,
        space: ModelSpec,
        product: Product,
        interest: Interest | None = None,
        waived: str | Sequence[str] | None = None,
        months: int | None = None,
        assumptions: Assumptions | PathLike | None = None,
    ) -> "Contract":
        """Check the arguments of `Projection.level_premium`, and make a contract of them."""
        basis = assumptions_of(assumptions)
        interest = next(
            one for one in (interest, basis.interest, USUAL_INTEREST) if one is not None
        )
        rewards_of(product, space, discount_of(interest))
        waived = space.groups.get("disabled", ()) if waived is None else waived
        paying = space.members(space.living) & ~space.members(waived)
        term = np.inf if months is None else whole("The premium term, in months,", months, 1)
        return cls(space, product, interest, paying, term, basis, not np.any(basis.lapse))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Without the rewards, which hold functions.
        return Contract, tuple(getattr(self, one.name) for one in fields(self))

    @cached_property
    def discount(self) -> Discount:
        """The function that gives the present value of 1, so many years ahead."""
        return discount_of(self.interest)

    @cached_property
    def binding(self) -> Product:
        """The product, without the limits that cannot be reached within the `horizon`."""
        return bounded(self.product, self.space, self.horizon)

    @cached_property
    def rewards(self) -> tuple[Reward, ...]:
        """The reward of each part of the product, and then that of the premium."""

        def weights(horizon: int) -> np.ndarray:
            month = np.arange(horizon + 1)
            return (month < min(horizon, self.term)) * self.discount(month / 12)

        premium = Reward(lambda _, state: self.paying[state], weights)
        return rewards_of(self.binding, self.space, self.discount, premium)

    @cached_property
    def rows(self) -> np.ndarray:
        """The weights that combine the parts into each of `row_names`, (row, part)."""
        parts = len(self.product.parts)
        return np.vstack([np.eye(parts), np.ones((1, parts))])[: len(row_names(self.product))]

    @property
    def lapses(self) -> bool:
        """Whether anyone lapses, at assumed rates or at the model's."""
        return bool(np.any(self.assumptions.lapse) or self.fitted_lapses)

    @cached_property
    def exits(self) -> tuple[str, ...]:
        """The model's transitions that are the policy's lapses: those to an exit that pays nothing."""
        if not self.space.exits:
            return ()
        target = self.space.ends[1]
        insured = target[(claim_changes(self.product, self.space) > 0).any(axis=0)]
        moves = exit_moves(self.space)
        return tuple(t for t in moves if target[self.space.transition_index(t)] not in insured)

    @property
    def fitted_lapses(self) -> tuple[str, ...]:
        """Those `exits` that act, since they leave a state in which a premium is due."""
        if not self.lapses_as_fitted or self.term <= 1:
            return ()
        due = self.paying[self.space.ends[0]]
        return tuple(t for t in self.exits if due[self.space.transition_index(t)])

    @property
    def cautions(self) -> list[str]:
        """Warnings about the terms."""
        cautions = doubts_of(self.product)
        if self.exits and np.any(self.assumptions.lapse):
            cautions.append(
                f"The assumed lapse rates replace the fitted {listing(self.exits)}, so that lapses "
                "are not counted twice. For the fitted ones, assume none."
            )
        return cautions

    def dynamics(self, dynamics_of: DynamicsOf) -> DynamicsOf:
        """A family's dynamics, in which the fitted lapses act only until the last premium is due."""
        if not self.exits:
            return dynamics_of
        closed = [name for name in self.exits if name not in self.fitted_lapses]
        return Closing(dynamics_of, closed, self.fitted_lapses, self.term - 1)

    @property
    def loaded(self) -> bool:
        """Whether there is any expense or margin."""
        a = self.assumptions
        return any([a.initial_expense, a.premium_expense, a.claim_expense, a.margin])

    @property
    def single(self) -> "Contract":
        """The same cover for one premium at issue, which leaves nothing to lapse."""
        assumptions = replace(self.assumptions, lapse=0.0)
        return replace(self, assumptions=assumptions, lapses_as_fitted=False)

    @cached_property
    def split(self) -> np.ndarray:
        """What each reward's total adds to benefits, expenses, premiums and the loss, (4, reward)."""
        benefits = np.r_[np.ones(len(self.product.parts)), 0.0]
        premiums, a = 1 - benefits, self.assumptions
        expenses = a.claim_expense * benefits + a.premium_expense * premiums
        return np.array([benefits, expenses, premiums, benefits + expenses - premiums])

    def sizes(self, premium: float) -> np.ndarray:
        """The multiple of each reward that a policy with this premium has, (reward,)."""
        return np.r_[np.ones(len(self.product.parts)), premium]

    @property
    def counts_from_issue(self) -> bool:
        """Whether a policy in force has other terms or assumptions than a new one."""
        a, parts = self.assumptions, self.product.parts
        return bool(
            any(np.ptp(by_year) for by_year in (a.lapse, *a.scale.values()))
            or any(getattr(part, name, 0) for part in parts for name in ("growth", "deferred"))
            or a.initial_expense
            or np.isfinite(self.term)
        )

    def aged(self, months: int) -> "Contract":
        """The contract that is left after so many `months`, a whole number of years, growth aside."""

        def rest(by_year: Any) -> list[float]:
            values = np.ravel(by_year).tolist()
            return values[min(months // 12, len(values) - 1) :]

        a = self.assumptions
        scale = {name: rest(by_year) for name, by_year in a.scale.items()}
        return replace(
            self,
            product=aged(self.product, months),
            term=max(self.term - months, 0),
            assumptions=replace(a, lapse=rest(a.lapse), scale=scale),
        )

    def staying(self, months: int) -> np.ndarray:
        """The chance of not lapsing at each month's end, where a premium is due, (month,)."""
        yearly = held(self.assumptions.lapse, months // 12 + 1).repeat(12)[:months]
        return np.where(np.arange(1, months + 1) < self.term, (1 - yearly) ** (1 / 12), 1.0)

    def in_force(self, chain: Chain) -> Chain:
        """The chain of a policy, from which those who lapse at the assumed rates drop out."""
        if not np.any(self.assumptions.lapse):
            return chain
        return self.thinned(chain, self.staying(len(chain.segment)))

    def thinned(self, chain: Chain, staying: np.ndarray) -> Chain:
        """The chain cut to the months of `staying`, the chance (month,) that a payer does not lapse."""
        segment = chain.segment[: len(staying)]
        if (staying == 1).all():
            return replace(chain, segment=segment)
        new = np.r_[True, (np.diff(segment) != 0) | (np.diff(staying) != 0)]
        due = self.paying[chain.graph.state[chain.graph.target]]
        probability = chain.probability[segment[new]]
        probability *= np.where(due, staying[new, None], 1.0)[..., None]
        return replace(chain, segment=np.cumsum(new) - 1, probability=probability)

    def present_values(self, chain: Chain) -> np.ndarray:
        """Each reward's expected present value, (reward, draw). Some premium must be payable."""
        values = totals(self.in_force(chain), self.rewards)
        if not values[-1].all():
            raise InputError("No premium would ever be paid from this state. Waive fewer states.")
        return values

    def gross(self, benefits: np.ndarray, annuity: np.ndarray | float) -> np.ndarray:
        """The gross premium, (row, ...), from the present values of the `benefits` and the `annuity`.

        The parts share the initial expense in proportion to their benefits.
        """
        a, total = self.assumptions, benefits.sum(axis=0)
        shares = np.full_like(benefits, 1 / len(benefits))
        np.divide(benefits, total, out=shares, where=total > 0)
        cost = benefits * (1 + a.claim_expense) + a.initial_expense * shares
        return self.rows @ cost / (annuity * (1 - a.premium_expense - a.margin))
