"""The running account of a care claim, and the terms that tie other payments to it.

A pool, and a death benefit less claims, are counted in the amounts at issue. What is left of them
grows as the benefit does, so the account never needs the date of a payment.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_mlfi.projection.rewards import Reward

_UNITS = 10**9  # to one of money. Whole numbers make payments in any order leave the same account
_CRUMB = 1e-7  # of a payment. Less than this is left only by rounding


class Claim(NamedTuple):
    """A cover's account at a month-end, after that month's payment."""

    run: int  # month-ends in care without a break, up to the first that is paid
    months: float  # left of the cap, perhaps infinite
    pool: float  # left of the pool, in `_UNITS`, perhaps infinite
    paid: float = 0.0

    @property
    def used_up(self) -> bool:
        """Whether nothing more can be paid."""
        return self.months <= 0 or self.pool <= 0


@dataclass(frozen=True, eq=False)
class Meter:
    """The rules by which a cover's `Claim` moves on."""

    amounts: np.ndarray  # (state,): a month's payment
    care: np.ndarray  # (state,)
    waiting: int
    cap: int | None
    pool: float | None

    def update(self, claim: Claim | None, state: int) -> Claim:
        """The account at the next month-end, which finds the person in `state`."""
        if claim is None:  # nothing is paid at the start, but the wait begins
            pool = np.inf if self.pool is None else round(self.pool * _UNITS)
            return Claim(int(self.care[state]), self.cap or np.inf, pool)
        if claim.used_up:
            return Claim(0, 0, 0)
        run = min(claim.run + 1, self.waiting + 1) if self.care[state] else 0
        if run <= self.waiting or not (due := self.amounts[state]):
            return Claim(run, claim.months, claim.pool)
        return Claim(run, claim.months - 1, _less(claim.pool, due), min(due, claim.pool / _UNITS))

    def resume(self, state: int, stay: int, paid: int) -> Claim:
        """The account after `stay` months in a state. `months_paid` explains `paid`."""
        new, run = self.update(None, state), int(self.care[state]) * min(stay + 1, self.waiting + 1)
        months = max(new.months - self._months(state, stay, paid), 0)
        last = self.amounts[state] if run > self.waiting else 0.0  # never counted, but saves nodes
        return Claim(run, months, _less(new.pool, self.spent(state, stay, paid)), last)

    def spent(self, state: int, stay: int, paid: int) -> float:
        """The care paid so far, at this state's amount, or else at the cover's only one."""
        months = min(self._months(state, stay, paid), self.cap or np.inf)
        return min(months * self._past_payments[state], self.pool or np.inf)

    @property
    def most_months(self) -> np.ndarray:
        """The months, (state,), after which the cap or the pool is used up, as `spent` counts them."""
        with np.errstate(divide="ignore"):
            in_pool = np.ceil((self.pool or np.inf) / self._past_payments - _CRUMB)
        return np.minimum(in_pool, self.cap or np.inf)

    @cached_property
    def _past_payments(self) -> np.ndarray:
        return np.where(self.amounts, self.amounts, self.amounts.max())

    def _months(self, state: int, stay: int, paid: int) -> int:
        return int(months_paid(self.amounts[state] > 0, self.waiting, stay, paid))


def months_paid(paying: Any, waiting: Any, stay: Any, paid: Any = -1) -> np.ndarray:
    """The months `paid`, or where that is negative, those that a `stay` in a `paying` state implies."""
    return np.where(paid < 0, np.maximum(stay + 1 - np.maximum(waiting, 1), 0) * paying, paid)


def ended_by(reward: Reward, meters: Sequence[Meter], in_advance: bool = False) -> Reward:
    """A reward that stops once any of these covers is used up.

    What is due in arrears at that month-end is still paid, and what is due `in_advance` is not.
    """
    if not meters:
        return reward

    def is_over(memory: Any) -> bool:
        return memory is None or any(claim and claim.used_up for claim in memory[1])

    def update(memory: Any, state: int) -> Hashable:
        if is_over(memory):
            return None
        return reward.update(memory[0], state), _updated(meters, memory[1], state)

    def reading(memory: Any, state: int) -> float:
        if memory is None or (in_advance and is_over(memory)):
            return 0.0
        return reward.reading(memory[0], state)

    def resume(*past: int) -> Hashable:
        return reward.resumed(*past), tuple(meter.resume(*past) for meter in meters)

    return Reward(reading, reward.weights, update, (reward.blank, (None,) * len(meters)), resume)


def less_claims(reward: Reward, amount: float, meters: Sequence[Meter]) -> Reward:
    """A reward of some `amount`, less all that these covers have paid, and never below nothing."""
    whole = round(amount * _UNITS)

    def update(memory: Any, state: int) -> Hashable:
        if memory is None:
            return None
        claims = _updated(meters, memory[1], state)
        left = _less(memory[2], sum(claim.paid for claim in claims))
        return (reward.update(memory[0], state), claims, left) if left else None

    def reading(memory: Any, state: int) -> float:
        return 0.0 if memory is None else reward.reading(memory[0], state) * memory[2] / whole

    def resume(*past: int) -> Hashable:
        left = _less(whole, sum(meter.spent(*past) for meter in meters))
        claims = tuple(meter.resume(*past) for meter in meters)
        return (reward.resumed(*past), claims, left) if left else None

    blank = (reward.blank, (None,) * len(meters), whole)
    return Reward(reading, reward.weights, update, blank, resume)


def _updated(meters: Sequence[Meter], claims: Sequence[Any], state: int) -> tuple[Claim, ...]:
    return tuple(meter.update(claim, state) for meter, claim in zip(meters, claims, strict=True))


def _less(units: float, amount: float) -> float:
    """What is left of so many `units` after an `amount` of money."""
    left = units - round(amount * _UNITS)
    return left if left > _CRUMB * amount * _UNITS else 0
