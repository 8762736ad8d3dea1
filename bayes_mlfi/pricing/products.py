"""The built-in benefits: care, an annuity and a lump sum. They are paid monthly, in arrears."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayes_mlfi.errors import InputError, finite, whole
from bayes_mlfi.pricing.benefit import Benefit, Product
from bayes_mlfi.pricing.claims import Meter
from bayes_mlfi.pricing.interest import Discount
from bayes_mlfi.projection.rewards import Reward, first_entry
from bayes_mlfi.spec.states import StateSpace

LONGEST_WAIT = 24  # months. A longer one is more likely to be in days


@dataclass(frozen=True, repr=False)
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
    pool
        The most money that is paid in a lifetime; by default there is no limit. What is left of it
        grows as the benefit does.
    utilisation
        The share of the benefit that a month of care draws; by default 1. A month pays that, or
        what is left of the `pool`.
    ends
        Whether the whole policy ends when the cap or the pool is used up, with its premiums and its
        other benefits. By default it goes on.
    growth, increases
        As in `Benefit`; by default the amount is level.

    Examples
    --------
    >>> cover = LongTermCare({"D": 2000, "MD": 3000}, waiting=3, cap=60, growth=0.02)
    >>> LongTermCare(4500, 3, pool=162_000, utilisation=0.8, ends=True).pool
    162000
    """

    waiting: int = 0
    _: KW_ONLY
    cap: int | None = None
    pool: float | None = None
    utilisation: float = 1.0
    ends: bool = False
    kind: ClassVar[str] = "ltc"

    def __post_init__(self) -> None:
        super().__post_init__()
        for amount in (
            self.benefit.values() if isinstance(self.benefit, Mapping) else [self.benefit]
        ):
            finite("The care benefit", amount, 0)
        whole("The waiting period, in months,", self.waiting)
        if self.cap is not None:
            whole("The cap, in months,", self.cap, 1)
        if self.pool is not None and not finite("The pool", self.pool, 0):
            raise InputError("The pool is 0, so nothing would be paid. For no limit, leave it out.")
        if not 0 < finite("utilisation", self.utilisation) <= 1:
            raise InputError(
                f"utilisation must be above 0 and at most 1, as 0.8 is, and is {self.utilisation:g}."
            )
        _yes_or_no("ends", self.ends)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        meter = meter_of(self, space)
        return Reward(
            lambda claim, _: claim.paid, self._weights(discount), meter.update, None, meter.resume
        )

    def _in_words(self, space: StateSpace) -> str:
        amounts, care = self._amounts(space)
        paid = (
            f"{amount:,.10g} a month in {' or '.join(np.array(space.states)[care & (amounts == amount)])}"
            for amount in dict.fromkeys(amounts[care])
        )
        grows = " that grows with it" if self.growth else ""
        terms = {
            f" after a {self.waiting}-month wait": self.waiting,
            f" for at most {self.cap} months": self.cap,
            f" at {100 * self.utilisation:g}% utilisation": self.utilisation != 1,
            f" from a pool of {self.pool or 0:,.10g}{grows}": self.pool,
            " (the policy ends when that is used up)": self.ends,
        }
        return f"care of {' and '.join(paid)}" + "".join(text for text in terms if terms[text])

    def _within(self, space: StateSpace, months: float) -> "LongTermCare":
        most = min(months, self.cap or np.inf) * float(meter_of(self, space).amounts.max())
        return self._with(
            cap=None if self.cap is None or self.cap > months else self.cap,
            pool=None if self.pool is None or self.pool > most else self.pool,
        )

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


@dataclass(frozen=True, repr=False)
class Annuity(Benefit):
    """A monthly benefit while alive.

    Parameters
    ----------
    benefit
        The monthly amount.
    deferred
        Months that pass unpaid, by default 0. The first payment is at the end of the month after
        them.
    growth, increases
        As in `Benefit`; by default the amount is level.

    Examples
    --------
    >>> pension = Annuity(1000, deferred=120)
    """

    benefit: float
    _: KW_ONLY
    deferred: int = 0
    kind: ClassVar[str] = "annuity"

    def __post_init__(self) -> None:
        super().__post_init__()
        finite("The annuity's benefit", self.benefit, 0)
        whole("The deferral, in months,", self.deferred)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        amounts = self.benefit * space.members(space.living)
        return Reward(lambda _, state: amounts[state], self._weights(discount, self.deferred + 1))

    def _in_words(self, space: StateSpace) -> str:
        deferral = f" deferred {self.deferred} months" if self.deferred else ""
        return f"an annuity of {self.benefit:,.10g} a month{deferral}"

    def _aged(self, months: int) -> "Annuity":
        return replace(self, deferred=max(self.deferred - months, 0))


@dataclass(frozen=True, repr=False)
class LumpSum(Benefit):
    """One payment, at the end of the month of death or of first entry to a state.

    Parameters
    ----------
    benefit
        The amount.
    on
        A state or group; by default any death, which the model's ``exits`` are not. Someone who
        starts there is never paid.
    less_claims
        Whether the care that the product has paid by then is taken off, down to nothing; by default
        not. The two must have the same growth, and what is left of the lump sum grows.
    growth, increases
        As in `Benefit`; by default the amount is level.

    Examples
    --------
    >>> cover = LumpSum(10_000) + LumpSum(50_000, on="disabled")
    >>> hybrid = LongTermCare(4000, pool=100_000) + LumpSum(100_000, less_claims=True)
    """

    benefit: float
    on: str | None = None
    _: KW_ONLY
    less_claims: bool = False
    kind: ClassVar[str] = "lump_sum"

    def __post_init__(self) -> None:
        super().__post_init__()
        finite("The lump sum", self.benefit, 0)
        if not isinstance(self.on, str | int | None):
            raise InputError(f"`on` must name one state or group, and is {self.on!r}.")
        _yes_or_no("less_claims", self.less_claims)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        weights = self._weights(discount)
        states = space.members(space.deaths if self.on is None else self.on)
        if not states.any():
            raise InputError(
                "The model has no absorbing state that is a death, so name the lump sum's state."
            )
        return first_entry(states, lambda months: self.benefit * weights(months))

    def _in_words(self, space: StateSpace) -> str:
        on = " or ".join(space.deaths) if self.on is None else self.on
        less = " less the care paid" if self.less_claims else ""
        return f"a lump sum of {self.benefit:,.10g}{less} on entering {on}"


def _yes_or_no(name: str, value: Any) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, and is {value!r}.")


def least_wait(space: StateSpace) -> int:
    """The months of any elimination period. 92 days count as 3, since months differ in length."""
    return int(np.ceil((space.hidden_claims[1] - 2) / (365.25 / 12)))


def doubts_of(product: Product) -> list[str]:
    """Warnings about terms that are allowed, and probably mistaken."""
    covers = [part for part in product.parts if isinstance(part, LongTermCare)]
    small_pools = [
        f"The pool is money, and {part.pool:g} is less than a month's benefit. For months, give cap."
        for part in covers
        if part.pool and isinstance(part.benefit, int | float) and part.pool < part.benefit
    ]
    return small_pools + [
        f"The waiting period is in months, so {part.waiting:g} is {part.waiting / 12:.3g} years. "
        f"For {part.waiting:g} days, give {round(part.waiting / 30.4)}."
        for part in covers
        if part.waiting > LONGEST_WAIT
    ]


def meter_of(cover: LongTermCare, space: StateSpace) -> Meter:
    """The rules of a cover's claims."""
    amounts, care = cover._amounts(space)
    return Meter(amounts * cover.utilisation, care, cover.waiting, cover.cap, cover.pool)


def usual_product(space: StateSpace) -> Product:
    """What is priced when the user names nothing: an annuity, and care where there is any."""
    annuity = Annuity(1000)
    return (
        LongTermCare(3000, max(least_wait(space), 3)) + annuity
        if "disabled" in space.groups
        else annuity
    )
