"""Insurance products. Benefits are monthly and in arrears, and products add.

Each kind of benefit is a subclass of `Benefit`, which says what a new one needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayes_mlfi.errors import InputError, finite, whole
from bayes_mlfi.pricing.interest import Discount, yearly_rate
from bayes_mlfi.projection.rewards import Reward, first_entry
from bayes_mlfi.spec.states import StateSpace


class Product:
    """One benefit, or a sum of them."""

    @property
    def parts(self) -> tuple["Benefit", ...]:
        """The benefits that make up the product."""
        raise NotImplementedError

    def __add__(self, other: "Product") -> "Product":
        if not isinstance(other, Product):
            return NotImplemented
        return Bundle(self.parts + other.parts)

    def __radd__(self, other: object) -> "Product":
        return self if other == 0 else NotImplemented  # so that sum() works


@dataclass(frozen=True, repr=False)
class Bundle(Product):
    """A sum of benefits."""

    benefits: tuple["Benefit", ...]

    @property
    def parts(self) -> tuple["Benefit", ...]:
        """The benefits that make up the product."""
        return self.benefits

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.benefits))


class Benefit(Product, ABC):
    """A single stream of payments.

    A subclass is a frozen dataclass with the three attributes below, and with `_reward` and `_aged`.
    Its payments must be proportional to `benefit`, since a book scales them by each policy's amount.
    `Annuity` is the simplest to copy.
    """

    kind: ClassVar[str]  # its name in results, and of the column that gives a policy its own amount
    benefit: float | Mapping[str, float]
    growth: float  # yearly, from issue

    @property
    def parts(self) -> tuple["Benefit", ...]:
        """The benefit itself, as the only part."""
        return (self,)

    @abstractmethod
    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        """The discounted payments, as a `Reward`.

        Its reading is the amount due at a month-end in each state. Its weights are `_weights`, which
        carry the growth and the discount, set to zero in any months that are not covered.
        """

    def _in_words(self, space: StateSpace) -> str:
        """What it pays, in words, for the note under a table."""
        return repr(self)

    @abstractmethod
    def _aged(self, months: int) -> "Benefit":
        """The benefit that is left so many `months` after issue, with its terms counted from then.

        Only its reward's weights may change: a book takes the readings and the memory from the
        benefit at issue, and applies the growth since then itself. The result must be valid however
        many months have passed, even if nothing is left to pay.
        """

    def _weights(self, discount: Discount, first: int = 1) -> Callable[[int], np.ndarray]:
        """A reward's weights: growth times discount at each month-end, and zero before `first`."""

        def weights(months: int) -> np.ndarray:
            month = np.arange(months + 1)
            return (month >= first) * (1 + self.growth) ** (month / 12) * discount(month / 12)

        return weights


@dataclass(frozen=True)
class LongTermCare(Benefit):
    """A monthly benefit while in care.

    Parameters
    ----------
    benefit
        The monthly amount paid in the model's ``disabled`` states, or a mapping from states or
        groups to their amounts, which then define care.
    waiting
        Month-ends in care that must come just before a paid one; by default 0. Recovery resets the
        count, and a move between two states of care does not.
    cap
        The most months that are paid in a lifetime; by default there is no limit.
    growth
        The benefit's yearly growth from the start of the policy, as in 0.02 for 2%; by default 0.

    Examples
    --------
    >>> cover = LongTermCare({"D": 2000, "MD": 3000}, waiting=3, cap=60, growth=0.02)
    """

    benefit: float | Mapping[str, float]
    waiting: int = 0
    _: KW_ONLY
    cap: int | None = None
    growth: float = 0.0
    kind: ClassVar[str] = "ltc"

    def __post_init__(self) -> None:
        for amount in (
            self.benefit.values() if isinstance(self.benefit, Mapping) else [self.benefit]
        ):
            finite("The care benefit", amount, 0)
        whole("The waiting period, in months,", self.waiting)
        if self.cap is not None:
            whole("The cap, in months,", self.cap, 1)
        yearly_rate("growth", self.growth)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        amounts, care = self._amounts(space)

        def update(memory: tuple[int, int] | None, state: int) -> tuple[int, int]:
            """The month-ends in care without a break, and the months claimed, this one included."""
            if memory is None:  # nothing is paid at the start, but the wait begins
                return int(care[state]), 0
            run = min(memory[0] + 1, self.waiting + 1) if care[state] else 0
            if self.cap is None:
                return run, 0
            claimed = memory[1] + (run > self.waiting and amounts[state] > 0)
            return (run, claimed) if claimed <= self.cap else (0, self.cap + 1)

        def reading(memory: tuple[int, int], state: int) -> float:
            return amounts[state] if memory[0] > self.waiting else 0.0

        return Reward(reading, self._weights(discount), update, None)

    def _in_words(self, space: StateSpace) -> str:
        amounts, care = self._amounts(space)
        paid = (
            f"{amount:,.10g} a month in {' or '.join(np.array(space.states)[care & (amounts == amount)])}"
            for amount in dict.fromkeys(amounts[care])
        )
        wait = f" after a {self.waiting}-month wait" if self.waiting else ""
        cap = f" for at most {self.cap} months" if self.cap else ""
        return f"care of {' and '.join(paid)}{wait}{cap}"

    def _aged(self, months: int) -> "LongTermCare":
        return self  # its wait and cap follow a policy's history, not its age

    def _amounts(self, space: StateSpace) -> tuple[np.ndarray, np.ndarray]:
        """The benefit in each state, and whether the state is one of care, each (state,)."""
        if not isinstance(self.benefit, Mapping) and "disabled" not in space.groups:
            raise InputError(
                "Care is paid in the group `disabled`, which the model lacks. Add it under [groups], "
                f"or name the states, as in LongTermCare({{{space.living[-1]!r}: 3000}}) or "
                f"--ltc {space.living[-1]}=3000."
            )
        given = self.benefit if isinstance(self.benefit, Mapping) else {"disabled": self.benefit}
        members = np.array([space.members(name) for name in given]).reshape(-1, len(space.states))
        if members.sum(axis=0).max() != 1 or members[:, space.members(space.absorbing)].any():
            raise InputError("The care benefits must name living states, and each only once.")
        return np.array(list(given.values()), dtype=float) @ members, members.any(axis=0)


@dataclass(frozen=True)
class Annuity(Benefit):
    """A monthly benefit while alive.

    Parameters
    ----------
    benefit
        The monthly amount.
    deferred
        Months that pass unpaid, by default 0. The first payment is at the end of the month after
        them.
    growth
        The benefit's yearly growth from the start of the policy, as in 0.02 for 2%; by default 0.

    Examples
    --------
    >>> pension = Annuity(1000, deferred=120)
    """

    benefit: float
    _: KW_ONLY
    deferred: int = 0
    growth: float = 0.0
    kind: ClassVar[str] = "annuity"

    def __post_init__(self) -> None:
        finite("The annuity's benefit", self.benefit, 0)
        whole("The deferral, in months,", self.deferred)
        yearly_rate("growth", self.growth)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        amounts = self.benefit * space.members(space.living)
        return Reward(lambda _, state: amounts[state], self._weights(discount, self.deferred + 1))

    def _in_words(self, space: StateSpace) -> str:
        deferral = f" deferred {self.deferred} months" if self.deferred else ""
        return f"an annuity of {self.benefit:,.10g} a month{deferral}"

    def _aged(self, months: int) -> "Annuity":
        return replace(self, deferred=max(self.deferred - months, 0))


@dataclass(frozen=True)
class LumpSum(Benefit):
    """One payment, at the end of the month of death or of first entry to a state.

    Parameters
    ----------
    benefit
        The amount.
    on
        A state or group; by default any absorbing state. Someone who starts there is never paid.
    growth
        The benefit's yearly growth from the start of the policy, as in 0.02 for 2%; by default 0.

    Examples
    --------
    >>> cover = LumpSum(10_000) + LumpSum(50_000, on="disabled")
    """

    benefit: float
    on: str | None = None
    _: KW_ONLY
    growth: float = 0.0
    kind: ClassVar[str] = "lump_sum"

    def __post_init__(self) -> None:
        finite("The lump sum", self.benefit, 0)
        if not isinstance(self.on, str | int | None):
            raise InputError(f"`on` must name one state or group, and is {self.on!r}.")
        yearly_rate("growth", self.growth)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        weights = self._weights(discount)
        states = space.members(space.absorbing if self.on is None else self.on)
        if not states.any():
            raise InputError("The model has no absorbing state, so name the lump sum's state.")
        return first_entry(states, lambda months: self.benefit * weights(months))

    def _in_words(self, space: StateSpace) -> str:
        on = " or ".join(space.absorbing) if self.on is None else self.on
        return f"a lump sum of {self.benefit:,.10g} on entering {on}"

    def _aged(self, months: int) -> "LumpSum":
        return self


def rewards_of(product: Product, space: StateSpace, discount: Discount) -> tuple[Reward, ...]:
    """A reward for each part of a product."""
    if not isinstance(product, Product):
        raise InputError(f"{product!r} is not a product. Use LongTermCare, Annuity or LumpSum.")
    return tuple(part._reward(space, discount) for part in product.parts)


def part_names(product: Product) -> list[str]:
    """Each part's name in results: its kind, with any lump sum's state. Repeats are numbered."""
    kinds = [
        f"{part.kind}:{part.on}" if isinstance(part, LumpSum) and part.on is not None else part.kind
        for part in product.parts
    ]
    return [
        kind + (f"_{n}" if (n := kinds[: i + 1].count(kind)) > 1 else "")
        for i, kind in enumerate(kinds)
    ]


def row_names(product: Product) -> list[str]:
    """The rows of a table of prices: each part, and then their sum if there are several."""
    names = part_names(product)
    if len(names) == 1:
        return names
    return [*names, "life_care_annuity" if sorted(names) == ["annuity", "ltc"] else "total"]


def aged(product: Product, months: int) -> Product:
    """What is left of a product so many `months` after issue, growth aside."""
    return Bundle(tuple(part._aged(months) for part in product.parts))


def care_states(cover: LongTermCare, space: StateSpace) -> np.ndarray:
    """Whether each state counts as care under this `cover`, (state,)."""
    return cover._amounts(space)[1]


def claim_memory(
    cover: LongTermCare, space: StateSpace, states: np.ndarray, stays: np.ndarray, paid: Any = -1
) -> tuple[np.ndarray, np.ndarray]:
    """The months of its wait served and of its cap used, after `stays` of months in `states`.

    The months used are those `paid`, or where that is negative, those that the stay implies.
    """
    amounts, care = cover._amounts(space)
    implied = (stays + 1 - max(cover.waiting, 1)) * (amounts[states] > 0)
    claimed = np.clip(np.where(paid < 0, implied, paid), 0, cover.cap or 0)
    return care[states] * np.minimum(stays + 1, cover.waiting + 1), claimed


def in_words(product: Product, space: StateSpace) -> str:
    """What a product pays, in words. A benefit of nothing goes unmentioned."""
    phrases = []
    for part in product.parts:
        if part.benefit:
            growth = f", growing {100 * part.growth:g}% a year" if part.growth else ""
            phrases.append(part._in_words(space) + growth)
    return ", and ".join(phrases) or "no benefit"


def usual_product(space: StateSpace) -> Product:
    """What is priced when the user names nothing: an annuity, and care where there is any."""
    annuity = Annuity(1000)
    return LongTermCare(3000, waiting=3) + annuity if "disabled" in space.groups else annuity
