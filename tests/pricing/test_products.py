"""Every product against a list of all the histories that a few months allow."""

import numpy as np
import pytest

import bayes_mlfi as mlfi
from bayes_mlfi import Annuity, LongTermCare, LumpSum
from bayes_mlfi.pricing.interest import discount_of
from bayes_mlfi.pricing.parts import rewards_of
from bayes_mlfi.projection.equations import cumulants

MONTHS = 6


def care(run, amounts, waiting, cap=None):
    paid = np.zeros(len(run))
    for month in range(max(waiting, 1), len(run)):
        waited = all(state in amounts for state in run[month - waiting : month + 1])
        if waited and (cap is None or np.count_nonzero(paid) < cap):
            paid[month] = amounts[run[month]]
    return paid


def annuity(run, deferred=0):
    return np.array([month > deferred and state != "Dead" for month, state in enumerate(run)])


def entry(run, states):
    inside = np.isin(run, states)
    return inside & (inside.cumsum() == 1) & (np.arange(len(run)) > 0)


BOTH = {"A": 7, "B": 7}
CASES = {
    "care at once": (LongTermCare(7), lambda run: care(run, BOTH, 0)),
    "care after a wait": (LongTermCare(7, waiting=2), lambda run: care(run, BOTH, 2)),
    "capped care": (LongTermCare(7, cap=2), lambda run: care(run, BOTH, 0, 2)),
    "care by state": (
        LongTermCare({"A": 2, "B": 5}, 1, cap=3),
        lambda run: care(run, {"A": 2, "B": 5}, 1, 3),
    ),
    "an unpaid state that runs the clock": (
        LongTermCare({"A": 0, "B": 5}, 2, cap=1),
        lambda run: care(run, {"A": 0, "B": 5}, 2, 1),
    ),
    "care in one state": (LongTermCare({"B": 5}, 1), lambda run: care(run, {"B": 5}, 1)),
    "growing annuity": (
        Annuity(3, growth=0.2),
        lambda run: 3 * annuity(run) * 1.2 ** (np.arange(7) / 12),
    ),
    "deferred annuity": (Annuity(3, deferred=2), lambda run: 3 * annuity(run, 2)),
    "death benefit": (LumpSum(9), lambda run: 9 * entry(run, ["Dead"])),
    "first entry": (LumpSum(9, on="disabled"), lambda run: 9 * entry(run, ["A", "B"])),
    "a sum": (
        sum([LongTermCare(7, 1, cap=2), Annuity(3), LumpSum(9, "B")]),
        lambda run: care(run, BOTH, 1, 2) + 3 * annuity(run) + 9 * entry(run, ["B"]),
    ),
}


@pytest.mark.parametrize("start", ["H", "A"])
@pytest.mark.parametrize("case", CASES)
def test_a_product_pays_what_its_terms_say_on_every_history(brisk, every_history, case, start):
    product, pays = CASES[case]
    runs, chances = every_history(start, MONTHS)
    flows = np.array([pays(run) for run in runs])
    values = flows @ 1.3 ** (-np.arange(MONTHS + 1) / 12)
    life, mean = brisk.project(age=100 - MONTHS / 12, state=start), chances @ values

    price = life.price(product, interest=0.3)
    assert price.mean()[-1].item() == pytest.approx(mean)
    assert price.variance()["individual"].iloc[-1] == pytest.approx(chances @ (values - mean) ** 2)

    monthly, parts = life.cash_flows(product), price.draws.sizes["product"]
    np.testing.assert_allclose(monthly.mean()[:, -1], (chances @ flows)[1:], atol=1e-12)
    variances = chances @ (flows - chances @ flows) ** 2
    found = monthly.variance()["individual"][parts - 1 :: parts]
    np.testing.assert_allclose(found, variances[1:], atol=1e-12)

    chain = life._dynamics.chain(0, slice(None))
    rewards = rewards_of(product, brisk._posterior.spec, discount_of(0.3))
    third = cumulants(chain, rewards, chain.start[None], 3)[2].sum()
    assert third == pytest.approx(chances @ (values - mean) ** 3)


@pytest.mark.parametrize(
    ("terms", "states", "months"),
    [
        ({}, ["H"], 6),
        ({"waived": "B", "months": 4}, ["H", "A"], 4),
        ({"waived": []}, ["H", "A", "B"], 6),
    ],
)
def test_a_level_premium_is_paid_in_advance_unless_waived(
    brisk, every_history, terms, states, months
):
    runs, chances = every_history("H", MONTHS)
    discount = 1.3 ** (-np.arange(MONTHS + 1) / 12)
    benefits = chances @ [care(run, BOTH, 1) @ discount for run in runs]
    income = chances @ np.isin(runs, states)[:, :months] @ discount[:months]
    premium = brisk.project(age=99.5).level_premium(LongTermCare(7, 1), 0.3, **terms)
    assert premium.mean().item() == pytest.approx(benefits / income)


@pytest.mark.parametrize(("state", "in_state"), [("H", 0), ("A", 0), ("A", 1), ("B", 3), ("B", 9)])
def test_a_reserve_is_the_loss_to_come_given_the_state_and_its_duration(
    brisk, every_history, state, in_state
):
    runs, chances = every_history(state, MONTHS)
    discount, growth = 1.3 ** (-np.arange(MONTHS + 1) / 12), 1.1 ** (1 + np.arange(MONTHS + 1) / 12)
    losses = np.array(
        [
            (care((state,) * in_state + run, BOTH, 2, 4)[in_state:] * growth)[1:] @ discount[1:]
            - 2 * np.isin(run[:-1], "H") @ discount[:-1]
            for run in runs
        ]
    )
    product = LongTermCare(7, 2, cap=4, growth=0.1)
    reserves = brisk.project(age=98.5).reserves(product, 0.3, premium=2, in_state=in_state)
    reserve, mean = reserves.sel(month=12, state=state), chances @ losses
    assert reserve.mean().item() == pytest.approx(mean, abs=1e-9)
    assert reserve.variance()["individual"].item() == pytest.approx(
        chances @ (losses - mean) ** 2, abs=1e-9
    )


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: LongTermCare(-1), "cannot be negative"),
        (lambda: LongTermCare({"A": -1}), "cannot be negative"),
        (lambda: LongTermCare(1, waiting=1.5), "whole number"),
        (lambda: LongTermCare(1, cap=0), "at least 1"),
        (lambda: LongTermCare({"Dead": 1}), "living states"),
        (lambda: LongTermCare({"A": 1, "disabled": 2}), "each only once"),
        (lambda: LongTermCare({"C": 1}), "Unknown state or group"),
        (lambda: Annuity(-1), "cannot be negative"),
        (lambda: Annuity(1, growth=3), "For 3% write 0.03"),
        (lambda: LumpSum(float("nan")), "finite number"),
        (lambda: LumpSum(1, ["A", "B"]), "one state or group"),
        (lambda: 3000, "not a product"),
    ],
)
def test_a_bad_product_is_refused_with_its_cause(brisk, build, cause):
    with pytest.raises(mlfi.InputError, match=cause):
        brisk.project(age=99).price(build())


def test_a_benefit_whose_states_the_model_lacks_is_refused(constant):
    life = constant({"Well -> Ill": 1, "Ill -> Well": 1}).project(age=99)
    with pytest.raises(mlfi.InputError, match="group `disabled`, which the model lacks"):
        life.price(LongTermCare(1))
    with pytest.raises(mlfi.InputError, match="no absorbing state"):
        life.price(LumpSum(1))
