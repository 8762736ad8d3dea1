"""What all products share: a `Benefit` is one stream of payments, and benefits add."""

import re
from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Literal, Self

import numpy as np

from bayes_mlfi.errors import InputError, finite
from bayes_mlfi.pricing.interest import Discount, yearly_rate
from bayes_mlfi.projection.rewards import Reward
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
