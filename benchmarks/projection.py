"""How fast lives are projected, priced, simulated and pooled, on the published five-state model.

    python benchmarks/projection.py [price] [lives] [portfolio]

Each part runs in a fresh process. Its time leaves out imports and the loading of compiled kernels,
and its memory is the whole process's peak. The exit status is 1 if a target is missed or an answer
is wrong.
"""

import argparse
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from measure import Scorecard, afresh, machine, peak_gigabytes, timed
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import bayes_mlfi as mlfi

PRODUCT = mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000)
MAN = {"age": 65, "year": 2012, "state": "H", "female": 0}
DRAWS, LIVES, POLICIES = 4000, 10_000_000, 100_000


def plain_price(rates: np.ndarray, model: mlfi.Model) -> float:
    """One draw's premium, from its rates (year, transition): an `expm` a year, and a step a month."""
    source, target = np.transpose(
        [[model.states.index(s) for s in name.split(" -> ")] for name in model.transitions]
    )
    disabled = np.isin(model.states, model.groups["disabled"])
    chances = np.zeros((12 * len(rates) + 1, 5))  # (month, state)
    chances[0, 0] = 1.0
    steps = np.empty((len(rates), 5, 5))
    for year, yearly in enumerate(rates):
        generator = np.zeros((5, 5))
        generator[source, target] = yearly
        steps[year] = step = expm((generator - np.diag(generator.sum(axis=1))) / 12)
        for month in range(12 * year, 12 * year + 12):
            chances[month + 1] = chances[month] @ step
    steps, waited = steps.repeat(12, axis=0), chances * disabled
    for shift in range(3):  # those who stay disabled for three more month-ends
        waited = np.einsum("mi,mij->mj", waited[:-1], steps[shift:]) * disabled
    discount = 1.03 ** (-np.arange(len(chances)) / 12)
    return 3000 * discount[3:] @ waited.sum(axis=1) + 1000 * discount[1:] @ (1 - chances[1:, -1])


def price(card: Scorecard) -> None:
    """Time one profile, against a loop over its draws that is handed their rates."""
    fit = mlfi.published("sherris-wei-5")

    def ours() -> np.ndarray:
        premiums = fit.project(**MAN, draws=DRAWS).price(PRODUCT)
        return premiums.sel(product="life_care_annuity").draws.to_numpy()

    ours()
    premiums, cost = sorted((timed(ours) for _ in range(5)), key=lambda run: run[1].seconds)[2]
    rates = fit.project(**MAN, draws=DRAWS).rates().draws.to_numpy()[::12].transpose(2, 0, 1)
    model = fit.model
    with threadpool_limits(1):  # threads only slow such small matrices down
        plain, slow = timed(lambda: [plain_price(draw, model) for draw in rates])
    card.add(f"{DRAWS:,} draws projected and priced: seconds, median of 5", cost.seconds, most=0.3)
    card.add("  CPU seconds", cost.cpu_seconds)
    card.add("  the scipy loop's time over ours", slow.seconds / cost.seconds, least=50)
    card.add(
        "  largest relative gap between the two", np.abs(premiums / plain - 1).max(), most=1e-9
    )


def lives(card: Scorecard) -> None:
    """Time the paper's 10,000 lives on each of 1,000 paths of the factor."""
    life = mlfi.published("sherris-wei-5").project(**MAN, draws=1000)
    life.simulate(10, PRODUCT)
    table, cost = timed(lambda: life.simulate(LIVES, PRODUCT))
    values, exact = table["present_value"], float(life.price(PRODUCT).mean()[-1])
    errors = abs(values.mean() - exact) / values.sem()
    card.add(f"{LIVES:,} lives: seconds", cost.seconds, most=20)
    card.add("  CPU seconds", cost.cpu_seconds)
    card.add("  peak GB", cost.gigabytes)
    card.add("  standard errors from their mean to the exact one", errors, most=4)


def synthetic_policies(count: int) -> pd.DataFrame:
    """A book with ages from 50 to 90 to the day, both sexes, every state and its own benefits."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "age": 50 + rng.integers(0, 14610, count) / 365.25,
            "female": rng.integers(0, 2, count),
            "state": rng.choice(["H", "M", "D", "MD"], count, p=[0.55, 0.33, 0.04, 0.08]),
            "ltc": rng.lognormal(np.log(3000), 0.4, count).round(),
            "annuity": rng.lognormal(np.log(1000), 0.6, count).round(),
        }
    )


def portfolio(card: Scorecard) -> None:
    """Time a table of policies, with the default of 1,000 draws."""
    fit, policies = mlfi.published("sherris-wei-5"), synthetic_policies(POLICIES)
    fit.portfolio(policies[:300], PRODUCT, year=2014, draws=2).summary()
    fit.portfolio(policies, PRODUCT, year=2014, draws=16)
    before, full = peak_gigabytes(), POLICIES * 1000 * 8 / 1e9  # a float for each policy and draw
    _, cost = timed(lambda: fit.portfolio(policies, PRODUCT, year=2014).summary())
    card.add(f"{POLICIES:,} policies: seconds", cost.seconds, most=60)
    card.add("  CPU seconds", cost.cpu_seconds)
    card.add("  peak GB", cost.gigabytes, most=2)
    card.add("  its growth from 16 to 1,000 draws", cost.gigabytes - before, most=full / 10)


def misses(part: Callable[[Scorecard], None]) -> bool:
    """Run a part, and say whether it missed a target."""
    warnings.simplefilter("ignore", mlfi.ModelWarning)  # about those left alive at 100
    part(card := Scorecard())
    return card.missed


def main() -> int:
    """Run the parts that were asked for."""
    parts = {part.__name__: part for part in (price, lives, portfolio)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=list(parts))
    print(machine(), flush=True)
    missed = [afresh(misses, parts[name]) for name in parser.parse_args().parts or parts]
    return any(missed)


if __name__ == "__main__":
    sys.exit(main())
