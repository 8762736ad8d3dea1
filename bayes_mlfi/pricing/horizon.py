"""How much of a product's value lies past `max_age`, from a short look further ahead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.posterior.draws import Posterior
from bayes_mlfi.pricing.contract import Contract
from bayes_mlfi.pricing.parts import part_names
from bayes_mlfi.projection.chain import DynamicsOf, Profile, Setting, draws_for
from bayes_mlfi.projection.equations import readings
from bayes_mlfi.projection.rewards import time_in

_END = 120  # an age that next to nobody outlives
_MATERIAL = 0.05  # of a benefit's value
_REACHED = 0.01  # a reserve that fewer live to hold is not worth a warning
_DRAWS, _PROFILES = 16, 8


def cut_off(
    posterior: Posterior,
    dynamics_of: DynamicsOf,
    setting: Setting,
    profiles: Sequence[Profile],
    contract: Contract,
    reserves: bool = False,
) -> list[str]:
    """A warning if `max_age` cuts much off a benefit: at the start, or for `reserves` later on."""
    if setting.max_age >= _END or setting.horizon is not None:
        return []
    by_age = sorted(profiles, key=lambda one: one.age)
    picked = np.unique(np.linspace(0, len(by_age) - 1, _PROFILES).round().astype(int))
    some = [replace(by_age[i], longest_stay=0) for i in picked]
    longer = replace(setting, max_age=_END, draws=min(draws_for(posterior, setting), _DRAWS))
    try:
        dynamics = dynamics_of(posterior, longer, some)
    except InputError:  # there are no rates that far, so `left_alive` is all that can be said
        return []
    contract = replace(contract, horizon=contract.horizon + 12 * (_END - setting.max_age))
    alive, found = (time_in(contract.space.members(contract.space.living)),), []
    for number, profile in enumerate(some):
        chain, months = dynamics.chain(number, slice(None)), setting.months(profile)
        dates = np.arange(0, months if reserves else 1, 12)
        dates = dates[readings(chain, alive)[dates, 0].mean(axis=1) >= _REACHED]
        for name, reward in zip(part_names(contract.product), contract.rewards, strict=False):
            flows = reward.weights(len(chain.segment)) * readings(chain, (reward,))[:, 0].mean(1)
            ahead = flows[::-1].cumsum()[::-1]
            if months + 1 < len(ahead) and ahead[months + 1] > 0:
                shares = ahead[months + 1] / ahead[dates + 1]
                found += [
                    (share, profile.age + date / 12, name)
                    for share, date in zip(shares, dates, strict=True)
                    if share >= _MATERIAL
                ]
    if not found:
        return []
    share, age, name = max(found)
    cure = f"Raise max_age (--max-age) to {_END} to count it."
    if reserves:
        return [
            f"Stopping at max_age, {setting.max_age:g}, cuts {_MATERIAL:.0%} or more off the "
            f"benefits in the reserves from age {min(age for _, age, _ in found):g} on, and about "
            f"{share:.0%} off `{name}` at {age:g}. {cure}"
        ]
    return [
        f"Stopping at max_age, {setting.max_age:g}, cuts about {share:.0%} off the value of "
        f"`{name}` from age {age:.4g}. {cure}"
    ]
