"""A backtest of ten years of death rates, beside two forms of Lee-Carter.

    python benchmarks/hidden_care_forecast.py FOLDER [--last-years 1999 2009] [--model hidden-care]

The folder has the HMD's 1x1 period files, as france_deaths_1x1.txt, france_exposures_1x1.txt and
the same for uk. Men and women of each are fitted from 1950 to each last year with default settings,
by the whole `fit` command in a fresh process. A forecast is scored at ages 50 to 94: by the mean
absolute error of its median as a share of the observed rate, and by how often its 95% interval holds
that rate. Other options, such as --draws, go to `fit`. The exit status is 1 if a target is missed.
"""

import argparse
import io
import sys
import tempfile
from itertools import product
from pathlib import Path

import measure
import numpy as np
import pandas as pd

import bayes_mlfi as mlfi

AGES, FIRST_YEAR, HORIZON, PATHS = range(50, 95), 1950, 10, 4000
LEE_CARTERS = {"Lee-Carter": 0, "from the last 3 years": 3, "from the last year": 1}


def crude_rates(files: list[Path], sex: str) -> pd.DataFrame:
    """One HMD table as (year, age), read without the package."""
    deaths, exposure = (
        pd.read_csv(file, sep=r"\s+", skiprows=2, na_values=".").pivot_table(
            sex.title(), "Year", "Age"
        )
        for file in files
    )
    return (deaths / exposure)[list(map(str, AGES))]


def lee_carter(past: np.ndarray, latest: int, rng: np.random.Generator) -> np.ndarray:
    """The lower end, median and upper end, (3, year, age), after the `past` rates (year, age).

    log rate = a(age) + b(age) k(year), by singular values. k is a random walk whose drift is itself
    uncertain. Each cell also gets its age's residual, which includes the Poisson noise. To start
    from the observed rates, the mean residual of the `latest` years is carried on.
    """
    level = np.log(past).mean(axis=0)
    left, sizes, right = np.linalg.svd(np.log(past) - level, full_matrices=False)
    index, loading = left[:, 0] * sizes[0], right[0]
    missed = np.log(past) - level - np.outer(index, loading)
    if latest:
        level = level + missed[-latest:].mean(axis=0)
    steps = np.diff(index)
    drift = rng.normal(steps.mean(), steps.std(ddof=1) / len(steps) ** 0.5, (PATHS, 1))
    future = index[-1] + rng.normal(drift, steps.std(ddof=1), (PATHS, HORIZON)).cumsum(axis=1)
    rates = np.exp(rng.normal(level + future[..., None] * loading, missed.std(axis=0, ddof=2)))
    return np.quantile(rates, [0.025, 0.5, 0.975], axis=0)


def hidden_care(
    model: mlfi.Model, files: list[Path], last: int, saved: Path, options: list[str]
) -> tuple[np.ndarray, dict[str, float]]:
    """The model's forecast (3, year, age), made on the command line, and what its fit cost."""
    (written := saved.with_suffix(".toml")).write_text(model.to_toml(), encoding="utf-8")
    cost = measure.mlfi("fit", written, *files, "--out", saved, *options, allow=(3,))
    asked = measure.mlfi("cohorts", saved, "--show", "forecast", "--until", last + HORIZON, "--csv")
    table = pd.read_csv(io.StringIO(asked.stdout))
    ends = table.loc[table["age"].isin(AGES), ["lower", "median", "upper"]].to_numpy()
    return ends.T.reshape(3, HORIZON, -1), {
        "seconds": cost.seconds,
        "CPU seconds": cost.cpu_seconds,
        "GB": cost.gigabytes,
    } | mixing(mlfi.load(saved))


def mixing(fit: mlfi.Fit) -> dict[str, float]:
    """The worst R-hat and ESS of the reported terms and any residual's innovations; and divergences."""
    from arviz_stats.base import array_stats

    summary = fit.summary()
    r_hat, ess = summary["r_hat"].to_numpy(), summary["ess_bulk"].to_numpy()
    if "residual" in fit.idata.children:
        values = np.moveaxis(fit.idata["residual"]["residual"].to_numpy(), 2, 0)
        r_hat, ess = np.r_[r_hat, array_stats.rhat(values)], np.r_[ess, array_stats.ess(values)]
    diverged = float(fit.idata["sample_stats"]["diverging"].sum())
    return {"R-hat": r_hat.max(), "ESS": ess.min(), "divergences": diverged}


def score(forecast: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """A forecast's error, bias, coverage and width, in percent."""
    lower, median, upper = forecast
    return {
        "error": 100 * np.abs(median / observed - 1).mean(),
        "bias": 100 * (median / observed - 1).mean(),
        "coverage": 100 * ((lower <= observed) & (observed <= upper)).mean(),
        "width": 100 * ((upper - lower) / observed).mean(),
    }


def main() -> int:
    """Fit each case, and print the scores."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--last-years", type=int, nargs="+", default=[1999, 2009])
    parser.add_argument("--model", default="hidden-care")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the fits")
    (args, options), rng = parser.parse_known_args(), np.random.default_rng(0)
    print(measure.machine())
    scores, costs = {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for country, sex, last in product(("france", "uk"), ("male", "female"), args.last_years):
            case = f"{country}-{sex}-{last}"
            files = [args.folder / f"{country}_{kind}_1x1.txt" for kind in ("deaths", "exposures")]
            people = {"sex": sex, "cohorts": [FIRST_YEAR - 50, last - 50], "last_year": last}
            model, rates = mlfi.model(args.model, population=people), crude_rates(files, sex)
            past, future = rates.loc[FIRST_YEAR:last], rates.loc[last + 1 : last + HORIZON]
            ours, costs[case] = hidden_care(model, files, last, folder / f"{case}.nc", options)
            forecasts = {args.model: ours} | {
                name: lee_carter(past.to_numpy(), years, rng) for name, years in LEE_CARTERS.items()
            }
            scores |= {(n, case): score(ends, future.to_numpy()) for n, ends in forecasts.items()}
            print(f"{case}: error {scores[args.model, case]['error']:.1f}%", flush=True)
    table, cost = pd.DataFrame(scores).T, pd.DataFrame(costs).T
    means = table.groupby(level=0, sort=False).mean()
    for one in table["error"].unstack(0), table.loc[args.model], means, cost:
        print(f"\n{one.round(3).to_string()}")
    print()
    card, ours = measure.Scorecard(), means.loc[args.model]
    for name in LEE_CARTERS:
        card.add(f"mean error over that of: {name}", ours["error"] / means["error"][name], most=1)
    card.add("percent of rates inside the 95% intervals", ours["coverage"], least=90, most=99)
    for name, most in ("seconds", 120), ("GB", 2), ("R-hat", 1.01):
        card.add(f"largest {name}", cost[name].max(), most=most)
    card.add("least bulk ESS", cost["ESS"].min(), least=400)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
