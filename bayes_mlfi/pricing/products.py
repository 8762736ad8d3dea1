"""Insurance products. Benefits are monthly and in arrears, and products add.

Each kind of benefit is a subclass of `Benefit`, which says what a new one needs.
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from bayes_mlfi.errors import InputError, finite, warn, whole
from bayes_mlfi.pricing.claims import Meter, ended_by, less_claims
from bayes_mlfi.pricing.interest import Discount, yearly_rate
from bayes_mlfi.projection.rewards import Reward, first_entry
from bayes_mlfi.spec.states import StateSpace

LONGEST_WAIT = 24  # months. A longer one is more likely to be in days
_LONG_STAY = 120  # months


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


@dataclass(frozen=True, repr=False)
class Benefit(Product):
    """A single stream of payments. To write a kind of your own, subclass it.

    Premiums, reserves, cash flows, books and simulated lives then follow, with no simulation noise.
    The subclass defines the first of these methods, and may define the others:

    - ``pays(self, memory, state)`` gives the multiple of `benefit` that is due at a month-end which
      finds the person in the state of that name. Nothing is paid at the start. In an absorbing
      state it is asked once, at the end of the month of entry.
    - ``remember(self, memory, state)`` gives the memory at that month-end, from that at the one
      before, and is called first. It is also called at the start, with None. A memory is hashable,
      and the fewer values it can take, the less the work.
    - ``covers(self, months)`` takes an array of month-ends, counted from issue, and gives a
      multiplier for each, such as ``months <= 120`` for a term of ten years.

    Its ``kind`` names it in results and in a table of policies. By default that is the class's name,
    as in ``first_month``.

    Parameters
    ----------
    benefit
        The amount.
    growth
        Its yearly growth from the start of the policy, as in 0.02 for 2%; by default 0.
    increases
        ``"monthly"``, the default, spreads the growth over the months. With ``"yearly"`` the amount
        is level within each policy year, and rises after each anniversary.

    Examples
    --------
    >>> import bayes_mlfi as mlfi
    >>> class Admission(mlfi.Benefit):
    ...     "Paid at the start of every stay in D."
    ...
    ...     def remember(self, memory, state):
    ...         return (state if memory is None else memory[1]), state  # the last two states
    ...
    ...     def pays(self, memory, state):
    ...         return state == "D" and memory[0] != "D"
    >>> life = mlfi.published("sherris-wei-3", variant="static").project(age=65, female=0)
    >>> life.price(Admission(5000) + mlfi.Annuity(100)).summary()["product"].tolist()
    ['admission', 'annuity', 'total']
    """

    benefit: float | Mapping[str, float]
    _: KW_ONLY
    growth: float = 0.0
    increases: Literal["monthly", "yearly"] = "monthly"
    kind: ClassVar[str]
    _elapsed = 0  # the months since issue, in a policy that is in force

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "kind"):
            cls.kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    def __post_init__(self) -> None:
        yearly_rate("growth", self.growth)
        if self.increases not in ("monthly", "yearly"):
            raise InputError(f"increases must be 'monthly' or 'yearly', and is {self.increases!r}.")

    def __repr__(self) -> str:
        terms = {one.name: (getattr(self, one.name), one.default) for one in fields(self)}
        given = (f"{name}={value!r}" for name, (value, usual) in terms.items() if value != usual)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def parts(self) -> tuple["Benefit", ...]:
        """The benefit itself, as the only part."""
        return (self,)

    def _reward(self, space: StateSpace, discount: Discount) -> Reward:
        """The discounted payments, as a `Reward`. They must be proportional to `benefit`."""
        name, living = type(self).__name__, space.members(space.living)
        if (pays := getattr(self, "pays", None)) is None:
            raise InputError(f"{name} needs a method pays(self, memory, state). See help(Benefit).")
        remember = getattr(self, "remember", lambda memory, state: None)
        covers = getattr(self, "covers", lambda months: 1.0)
        amount, grown = finite(f"The benefit of {name}", self.benefit, 0), self._weights(discount)

        def update(memory: Any, state: int) -> Hashable:
            """The subclass's own memory and whether the person lives, or None once that is past."""
            if memory is None or not memory[1]:
                return None
            own = remember(memory[0], space.states[state])
            if not isinstance(own, Hashable):
                raise InputError(f"{name}.remember gave {own!r}. Give a number, text or a tuple.")
            return own, bool(living[state])

        def reading(memory: Any, state: int) -> float:
            due = 0.0 if memory is None else pays(memory[0], space.states[state])
            return finite(f"What {name}.pays gives", bool(due) if isinstance(due, np.bool) else due)

        def weights(months: int) -> np.ndarray:
            return amount * grown(months) * covers(np.arange(months + 1) + self._elapsed)

        return Reward(reading, weights, update, (None, True))

    def _in_words(self, space: StateSpace) -> str:
        """What it pays, in words, for the note under a table."""
        return repr(self)

    def _aged(self, months: int) -> "Benefit":
        """The benefit that is left so many `months` after issue, with its terms counted from then.

        Only its reward's weights may change: a book takes the readings and the memory from the
        benefit at issue, and applies the growth since then itself.
        """
        return self._with(_elapsed=self._elapsed + months)

    def _within(self, space: StateSpace, months: float) -> "Benefit":
        """The benefit without any limit that so many `months` cannot reach, which saves counting."""
        return self

    def _with(self, **changes: Any) -> Self:
        """A copy with other terms, which are neither checked nor queried again."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def _weights(self, discount: Discount, first: int = 1) -> Callable[[int], np.ndarray]:
        """A reward's weights: growth times discount at each month-end, and zero before `first`."""

        def weights(months: int) -> np.ndarray:
            month = np.arange(months + 1)
            years = (month - 1) // 12 if self.increases == "yearly" else month / 12
            return (month >= first) * (1.0 + self.growth) ** years * discount(month / 12)

        return weights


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
        for doubt in doubts_of(self):
            warn(doubt)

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


def rewards_of(
    product: Product, space: StateSpace, discount: Discount, premium: Reward | None = None
) -> tuple[Reward, ...]:
    """A reward for each part of a product, and then any `premium`, tied as the terms say."""
    if not isinstance(product, Product):
        raise InputError(f"{product!r} is not a product. Use LongTermCare, Annuity or LumpSum.")
    covers = {k: one for k, one in enumerate(product.parts) if isinstance(one, LongTermCare)}
    meters = {k: meter_of(one, space) for k, one in covers.items()}
    ending = {k: meters[k] for k, one in covers.items() if one.ends and (one.cap or one.pool)}
    rewards = []
    for k, part in enumerate(product.parts):
        reward = part._reward(space, discount)
        _check_wait(part, space)
        if isinstance(part, LumpSum) and part.less_claims:
            _check_netting(part, list(covers.values()))
            reward = less_claims(reward, part.benefit, list(meters.values()))
        rewards.append(ended_by(reward, [one for j, one in ending.items() if j != k]))
    if premium is not None:
        rewards.append(ended_by(premium, list(ending.values()), in_advance=True))
    return tuple(rewards)


def least_wait(space: StateSpace) -> int:
    """The months of any elimination period. 92 days count as 3, since months differ in length."""
    return int(np.ceil((space.hidden_claims[1] - 2) / (365.25 / 12)))


def _check_wait(part: Benefit, space: StateSpace) -> None:
    """Refuse a benefit that would pay on claims which were too short to be in the data."""
    states, days = space.hidden_claims
    if not days or not part.benefit:
        return
    hidden = f"Claims that ended within {days:g} days are not in the data (elimination_days)"
    if isinstance(part, LumpSum) and part.on is not None and states[space.members(part.on)].any():
        raise InputError(f"{hidden}, so a lump sum on entering {part.on} cannot be priced.")
    if isinstance(part, LongTermCare) and part.waiting < least_wait(space):
        raise InputError(
            f"{hidden}, so a wait of {part.waiting} months cannot be priced. Give a waiting period of "
            f"at least {least_wait(space)} (--waiting), or fit data that hold the short claims."
        )


def _check_netting(lump_sum: LumpSum, covers: Sequence[LongTermCare]) -> None:
    if not covers:
        raise InputError(
            "less_claims takes the care paid off the lump sum, and the product pays no care. Add a "
            "LongTermCare to it."
        )
    if len({(one.growth, one.growth and one.increases) for one in (lump_sum, *covers)}) > 1:
        raise InputError(
            "With less_claims, the lump sum and the care must have the same growth and increases. "
            "Otherwise what is left would depend on the date of every payment."
        )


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


def bounded(product: Product, space: StateSpace, months: float) -> Product:
    """The product without the caps and pools that so many `months` of care cannot use up."""
    return Bundle(tuple(part._within(space, months) for part in product.parts))


def meter_of(cover: LongTermCare, space: StateSpace) -> Meter:
    """The rules of a cover's claims."""
    amounts, care = cover._amounts(space)
    return Meter(amounts * cover.utilisation, care, cover.waiting, cover.cap, cover.pool)


def counts_claims(product: Product) -> bool:
    """Whether any payment depends on how much care has been paid."""
    return any(
        (isinstance(part, LongTermCare) and bool(part.cap or part.pool))
        or (isinstance(part, LumpSum) and part.less_claims)
        for part in product.parts
    )


def claim_changes(product: Product, space: StateSpace) -> np.ndarray:
    """By how much each transition raises what each part pays: (part, transition).

    That is the most due in a month of a long stay after the move, less the same without it.
    """

    def most(reward: Reward, source: int, target: int) -> float:
        memory, due = reward.after(source, 0), []
        for _ in range(_LONG_STAY):
            memory = reward.update(memory, target)
            due.append(reward.reading(memory, target))
        return float(max(due))

    moves = np.transpose(space.ends).tolist()
    rewards = [one._reward(space, np.ones_like) for one in product.parts if one.benefit]
    changes = [[most(one, i, j) - most(one, i, i) for i, j in moves] for one in rewards]
    return np.reshape(changes, (len(rewards), len(moves)))


def in_words(product: Product, space: StateSpace) -> str:
    """What a product pays, in words. A benefit of nothing goes unmentioned."""
    phrases = []
    for part in product.parts:
        if part.benefit:
            when = "on each anniversary" if part.increases == "yearly" else "a year"
            growth = f", growing {100 * part.growth:g}% {when}" if part.growth else ""
            phrases.append(part._in_words(space) + growth)
    return ", and ".join(phrases) or "no benefit"


def usual_product(space: StateSpace) -> Product:
    """What is priced when the user names nothing: an annuity, and care where there is any."""
    annuity = Annuity(1000)
    return (
        LongTermCare(3000, max(least_wait(space), 3)) + annuity
        if "disabled" in space.groups
        else annuity
    )
