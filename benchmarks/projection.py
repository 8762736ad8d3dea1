"""How fast lives are projected, priced, simulated and pooled, on the published five-state model.

    python benchmarks/projection.py [price] [lives] [portfolio]

Each part runs in a fresh process. Its time leaves out imports and the loading of compiled kernels,
and its memory is the whole process's peak. The exit status is 1 if a target is missed or an answer
is wrong.
"""

import argparse
import multiprocessing
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import bayes_mlfi as mlfi
from bayes_mlfi.compiled import cores

PRODUCT = mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000)
MAN = {"age": 65, "year": 2012, "state": "H", "female": 0}
DRAWS, LIVES, POLICIES = 4000, 10_000_000, 100_000

type Line = tuple[str, str, bool]  # what was measured, its target, and whether that was met


def timed[R](work: Callable[[], R]) -> tuple[R, float, str]:
    """The result, the seconds that it took, and those in words beside the CPU's."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return result, wall, f"{wall:.3g} s ({cpu:.3g} s of CPU)"


def peak_gb() -> float:
    """This process's peak memory."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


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


def price() -> list[Line]:
    """One profile, against a loop over its draws that is handed their rates."""
    fit = mlfi.published("sherris-wei-5")

    def ours() -> np.ndarray:
        premiums = fit.project(**MAN, draws=DRAWS).price(PRODUCT)
        return premiums.sel(product="life_care_annuity").draws.to_numpy()

    ours()
    premiums, seconds, took = sorted((timed(ours) for _ in range(5)), key=lambda run: run[1])[2]
    rates = fit.project(**MAN, draws=DRAWS).rates().draws.to_numpy()[::12].transpose(2, 0, 1)
    model = fit.model
    with threadpool_limits(1):  # threads only slow such small matrices down
        plain, slow, slow_took = timed(lambda: [plain_price(own, model) for own in rates])
    gap = np.abs(premiums / plain - 1).max()
    return [
        (f"{DRAWS:,} draws projected and priced: {took}, median of 5", "0.3 s", seconds <= 0.3),
        (
            f"the scipy loop: {slow_took}, {slow / seconds:.0f} times as long",
            "50",
            slow >= 50 * seconds,
        ),
        (f"largest relative gap between the two: {gap:.0e}", "1e-9", gap < 1e-9),
    ]


def lives() -> list[Line]:
    """The paper's 10,000 lives on each of 1,000 paths of the factor."""
    life = mlfi.published("sherris-wei-5").project(**MAN, draws=1000)
    life.simulate(10, PRODUCT)
    table, seconds, took = timed(lambda: life.simulate(LIVES, PRODUCT))
    values, exact = table["present_value"], float(life.price(PRODUCT).mean()[-1])
    errors = abs(values.mean() - exact) / values.sem()
    return [
        (f"{LIVES:,} lives: {took}, {peak_gb():.2f} GB", "20 s", seconds <= 20),
        (f"their mean is {errors:.1f} standard errors from the exact one", "4", errors < 4),
    ]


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


def portfolio() -> list[Line]:
    """A table of policies, with the default of 1,000 draws."""
    fit, policies = mlfi.published("sherris-wei-5"), synthetic_policies(POLICIES)
    fit.portfolio(policies[:300], PRODUCT, year=2014, draws=2).summary()
    fit.portfolio(policies, PRODUCT, year=2014, draws=16)
    before = peak_gb()
    _, seconds, took = timed(lambda: fit.portfolio(policies, PRODUCT, year=2014).summary())
    peak, full = peak_gb(), POLICIES * 1000 * 8 / 1e9
    return [
        (f"{POLICIES:,} policies: {took}", "60 s", seconds <= 60),
        (f"peak memory: {peak:.2f} GB", "2 GB", peak <= 2),
        (
            f"its growth from 16 to 1,000 draws: {peak - before:.2f} GB",
            f"a tenth of policies x draws, {full / 10:g} GB",
            peak - before <= full / 10,
        ),
    ]


def quietly(part: Callable[[], Any]) -> Any:
    """Run a part without the warning about those left alive at 100."""
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    return part()


def main() -> int:
    """Run the parts that were asked for."""
    parts = {part.__name__: part for part in (price, lives, portfolio)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=list(parts))
    print(f"{platform.platform()}, {cores()} cores")
    met = True
    for name in parser.parse_args().parts or parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            for measured, target, ok in process.submit(quietly, parts[name]).result():
                print(f"{'met   ' if ok else 'MISSED'} {measured} (target: {target})", flush=True)
                met &= ok
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
