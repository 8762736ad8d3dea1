"""A product's parts taken together: their rewards, the terms that tie them, and their names."""

from collections.abc import Sequence

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.pricing.benefit import Benefit, Bundle, Product
from bayes_mlfi.pricing.claims import Meter, ended_by, less_claims
from bayes_mlfi.pricing.interest import Discount
from bayes_mlfi.pricing.products import LONGEST_WAIT, LongTermCare, LumpSum, least_wait, meter_of
from bayes_mlfi.projection.rewards import Reward
from bayes_mlfi.spec.states import StateSpace

_LONG_STAY = 120  # months


def rewards_of(
    product: Product, space: StateSpace, discount: Discount, premium: Reward | None = None
) -> tuple[Reward, ...]:
    """A reward for each part of a product, and then any `premium`, tied as the terms say."""
    if not isinstance(product, Product):
        raise InputError(f"{product!r} is not a product. Use LongTermCare, Annuity or LumpSum.")
    covers = {k: one for k, one in enumerate(product.parts) if isinstance(one, LongTermCare)}
    meters = meters_of(product, space)
    ending = {k: meters[k] for k, one in covers.items() if one.ends and (one.cap or one.pool)}
    rewards = []
    for k, part in enumerate(product.parts):
        reward = part._reward(space, discount)
        _check_wait(part, reward, space)
        if isinstance(part, LumpSum) and part.less_claims:
            _check_netting(part, list(covers.values()))
            reward = less_claims(reward, part.benefit, list(meters.values()))
        rewards.append(ended_by(reward, [one for j, one in ending.items() if j != k]))
    if premium is not None:
        rewards.append(ended_by(premium, list(ending.values()), in_advance=True))
    return tuple(rewards)


def _check_wait(part: Benefit, reward: Reward, space: StateSpace) -> None:
    """Refuse a benefit that would pay on claims which were too short to be in the data."""
    (on_claim, days), wait = space.hidden_claims, least_wait(space)
    if not days or not part.benefit:
        return
    if isinstance(part, LongTermCare) and part.waiting > LONGEST_WAIT and part.waiting >= days - 2:
        raise InputError(
            f"The waiting period is in months, and {part.waiting} looks like days, since "
            f"elimination_days is {days:g}. Give {round(part.waiting / 30.4)} (--waiting)."
        )
    active = int(np.argmax(space.members(space.living) & ~on_claim))
    usual = _due(reward, active, active, wait)
    claims = np.flatnonzero(on_claim).tolist()
    if any((_due(reward, active, state, wait) > usual).any() for state in claims):
        cure = (
            f"Give a waiting period of at least {wait} (--waiting)"
            if isinstance(part, LongTermCare)
            else f"Pay nothing on a claim's first {wait} month-ends"
        )
        raise InputError(
            f"Claims that ended within {days:g} days are not in the data (elimination_days), and "
            f"{part!r} would pay on them. {cure}, or fit data that hold the short claims."
        )


def _due(reward: Reward, source: int, target: int, months: int) -> np.ndarray:
    """What is due at each of so many month-ends in the state `target`, after a move from `source`."""
    memory, due = reward.after(source, 0), []
    for _ in range(months):
        memory = reward.update(memory, target)
        due.append(float(reward.reading(memory, target)))
    return np.array(due)


def meters_of(product: Product, space: StateSpace) -> dict[int, Meter]:
    """The rules of each care cover's claims, by its place among the parts."""
    parts = enumerate(product.parts)
    return {k: meter_of(one, space) for k, one in parts if isinstance(one, LongTermCare)}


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


def claim_changes(product: Product, space: StateSpace) -> np.ndarray:
    """By how much each transition raises what each part pays: (part, transition).

    That is the most due in a month of a long stay after the move, less the same without it.
    """

    def most(reward: Reward, source: int, target: int) -> float:
        return float(_due(reward, source, target, _LONG_STAY).max())

    moves = np.transpose(space.ends).tolist()
    rewards = [one._reward(space, np.ones_like) for one in product.parts if one.benefit]
    changes = [[most(one, i, j) - most(one, i, i) for i, j in moves] for one in rewards]
    return np.reshape(changes, (len(rewards), len(moves)))


def counts_claims(product: Product) -> bool:
    """Whether any payment depends on how much care has been paid."""
    return any(
        (isinstance(part, LongTermCare) and bool(part.cap or part.pool))
        or (isinstance(part, LumpSum) and part.less_claims)
        for part in product.parts
    )


def aged(product: Product, months: int) -> Product:
    """What is left of a product so many `months` after issue, growth aside."""
    return Bundle(tuple(part._aged(months) for part in product.parts))


def bounded(product: Product, space: StateSpace, months: float) -> Product:
    """The product without the caps and pools that so many `months` of care cannot use up."""
    return Bundle(tuple(part._within(space, months) for part in product.parts))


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
