"""The studies of the multi-state factor in docs/factor.md, on synthetic surveys of the HRS's size.

python benchmarks/factor.py width coverage two
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from measure import Scorecard

import bayes_mlfi as mlfi

NAME, PEOPLE = "sherris-wei-5", 35_000
MODEL = mlfi.model(NAME, likelihood="exact")
MODELS = {
    "learned scale": MODEL,
    "fixed sd of 0.1": MODEL.replace(priors={"loading": {"sd": 0.1}}),
}
PROFILE: dict[str, Any] = {"age": 65, "year": 2012, "female": 0}
SAMPLING: dict[str, Any] = {"draws": 500, "tune": 300, "progress": False}


def premiums(fit: mlfi.Fit, seed: int) -> np.ndarray:
    """Draws of a healthy man's single premium for care."""
    life = fit.project(**PROFILE, draws=2000, seed=seed)
    return life.price(mlfi.LongTermCare(3000, waiting=3), 0.03).draws.to_numpy().ravel()


def interval(model: mlfi.Model, data: pd.DataFrame, seed: int) -> np.ndarray:
    """The premium's central 95%."""
    return np.quantile(premiums(model.fit(data, seed=seed, **SAMPLING), seed), [0.025, 0.975])


def width(card: Scorecard, seeds: int = 11) -> None:
    """With no true factor: the interval's width over that of the trend variant."""
    truth, rows = mlfi.published(NAME, variant="trend"), []
    for seed in range(seeds):
        data = truth.simulate(PEOPLE, exact=True, seed=seed)
        plain = np.ptp(interval(MODEL.replace(variant="trend"), data, seed))
        rows.append({k: np.ptp(interval(model, data, seed)) / plain for k, model in MODELS.items()})
    table = pd.DataFrame(rows)
    print(table.round(2).to_string())
    learned, fixed = table.median()
    card.add("no factor: median width over trend's", learned, most=1.6)
    card.add("  with a fixed sd of 0.1", fixed)


def coverage(card: Scorecard, seeds: int = 40) -> None:
    """With the published factor: the share of true premiums, over its futures, in the interval."""
    truth = mlfi.published(NAME, variant="frailty")
    held = []
    for seed in range(seeds):
        low, high = interval(MODEL, truth.simulate(PEOPLE, exact=True, seed=seed), seed)
        true = premiums(truth, seeds + seed)
        held.append(100 * np.mean((low <= true) & (true <= high)))
    print(np.round(held, 1))
    card.add("published factor: coverage (%)", np.mean(held), least=92, most=98)
    card.add("  its standard error", np.std(held, ddof=1) / np.sqrt(seeds))


def counts_with(factors: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Counts drawn straight from the equation, and the log rates' true shifts (transition, period).

    Twelve transitions have some 500 events in each of 12 periods, and loadings with an sd of 0.08.
    """
    s, period, age, female = np.indices((12, 12, 4, 2)).reshape(4, -1)
    shifts = rng.normal(0, 0.08, (12, factors)) @ rng.normal(size=(factors, 12)).cumsum(axis=1)
    rates = np.exp(-3.5 + 0.3 * age - 0.2 * female - 0.02 * period + shifts[s, period])
    ends = np.array([name.split(" -> ") for name in MODEL.transitions])[s]
    cells = {"from": ends[:, 0], "to": ends[:, 1], "year": 1998 + 2 * period, "female": female}
    cells |= {"age": 60 + 10 * age, "events": rng.poisson(1500 * rates)}
    return pd.DataFrame(cells).assign(exposure=1500.0, synthetic=1), shifts


def two(card: Scorecard, seeds: int = 10) -> None:
    """Does a Bayes factor count the factors, and do two of them give the true shifts?"""
    line = np.vander(np.arange(12), 2)
    detrend = np.eye(12) - line @ np.linalg.pinv(line)
    for factors in (1, 2):
        gains, held, converged = [], [], []
        for seed in range(seeds):
            data, shifts = counts_with(factors, np.random.default_rng([factors, seed]))
            fits = {str(k): MODEL.replace(factors=k).fit(data, progress=False) for k in (1, 2)}
            table = mlfi.compare(fits, bayes_factor=True).set_index("model")["log_marginal"]
            gains.append(2 * (table["2"] - table["1"]))
            draws = fits["2"].idata["posterior"]
            drawn = draws["loading"] * draws["factor"] + draws["loading_2"] * draws["factor_2"]
            low, high = np.quantile(drawn.to_numpy() @ detrend, [0.025, 0.975], axis=(0, 1))
            held.append(np.mean((low <= shifts @ detrend) & (shifts @ detrend <= high)))
            converged += [fit.diagnose().converged for fit in fits.values()]
        print(f"{factors} true: twice the log Bayes factor of two over one", np.round(gains, 1))
        right = np.sum((np.array(gains) > 0) == (factors == 2))
        card.add(f"{factors} true: the right number preferred, of {seeds}", right, least=seeds - 1)
        card.add("  detrended shifts in two factors' 95% (%)", 100 * np.mean(held), least=90)
        card.add("  fits that did not converge", converged.count(False), most=0)


def main() -> int:
    """Run the studies named."""
    studies = {study.__name__: study for study in (width, coverage, two)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    warnings.simplefilter("ignore", mlfi.ModelWarning)
    card = Scorecard()
    for name in parser.parse_args().studies:
        studies[name](card)
    return int(card.missed)


if __name__ == "__main__":
    sys.exit(main())
