"""A backtest of ten years of death rates from rolling origins, beside three other forecasts.

    python benchmarks/hidden_care_forecast.py FOLDER [--last-years 1999 2009] [--quick]
                                              [--model hidden-care] [--checkpoint FILE]
                                              [--countries france] [--first-year 1950]

The folder has the HMD's 1x1 period files, as france_deaths_1x1.txt, france_exposures_1x1.txt and
the same for uk. Men and women of each are fitted from 1950 to each last year, by default every second
from 1999 to 2011. A forecast is scored at ages 50 to 94, as far as the fitted cohorts had reached: by
the mean absolute error of its median as a share of the observed rate, and by how often its 95%
interval holds that rate. Choose defaults on last years up to 1989, whose forecasts end by 1999.
An earlier `--first-year` gives ours more of the past, and is scored on the same cells.

Each fit is the whole `fit` command in a fresh process, which gets any other options, such as --draws.
`--quick` takes Laplace's approximation in its place. Each case is added to the `--checkpoint` as it
ends, and a case that is already there with the same model and options is not run again. The exit
status is 1 if a target is missed.
"""

import argparse
import hashlib
import io
import json
import sys
import tempfile
from itertools import product
from pathlib import Path

import hidden_care_quick
import measure
import numpy as np
import pandas as pd

import bayes_mlfi as mlfi

AGES, FIRST_YEAR, HORIZON, PATHS = range(50, 95), 1950, 10, 1000
COUNTRIES, SEXES, ENDS = ("france", "uk"), ("male", "female"), [0.025, 0.5, 0.975]
OURS = "ours"


def read_hmd(folder: Path, country: str, sex: str, first: int = FIRST_YEAR) -> pd.DataFrame:
    """One population's ``year, age, deaths, exposure``, read without the package."""
    deaths, exposure = (
        pd.read_csv(folder / f"{country}_{kind}_1x1.txt", sep=r"\s+", skiprows=2, na_values=".")
        for kind in ("deaths", "exposures")
    )
    table = pd.DataFrame({"year": deaths["Year"], "age": deaths["Age"].str.rstrip("+").astype(int)})
    table = table.assign(deaths=deaths[sex.title()], exposure=exposure[sex.title()])
    return table[(table["year"] >= first) & table["age"].between(50, 109)]


def walk(index: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Paths (path, year, 1) of a random walk that goes on from `index`, with an uncertain drift."""
    steps = np.diff(index)
    drift = rng.normal(steps.mean(), steps.std(ddof=1) / len(steps) ** 0.5, (PATHS, 1))
    return index[-1] + rng.normal(drift, steps.std(ddof=1), (PATHS, HORIZON)).cumsum(1)[..., None]


def lee_carter(past: np.ndarray, rng: np.random.Generator, latest: int = 0) -> np.ndarray:
    """The lower end, median and upper end, (3, year, age), after the `past` log rates (year, age).

    log rate = a(age) + b(age) k(year), by singular values. Each cell also gets its age's residual,
    which includes the Poisson noise. To start from the observed rates, the mean residual of the
    `latest` years is carried on.
    """
    level = past.mean(axis=0)
    left, sizes, right = np.linalg.svd(past - level, full_matrices=False)
    index, loading = left[:, 0] * sizes[0], right[0]
    missed = past - level - np.outer(index, loading)
    if latest:
        level = level + missed[-latest:].mean(axis=0)
    logs = rng.normal(level + walk(index, rng) * loading, missed.std(axis=0, ddof=2))
    return np.exp(np.quantile(logs, ENDS, axis=0))


def age_period_cohort(past: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same, by log rate = a(age) + k(year) + g(cohort), fitted to the last 20 years.

    It is fitted by least squares, with no straight line in g. Later cohorts have the mean g of the
    last three. Each age's mean residual in the last three years is carried on.
    """
    past = past[-20:]
    (years, ages), (year, age) = past.shape, np.indices(past.shape)
    cohort = year - age + ages - 1
    design = np.hstack([np.eye(one.max() + 1)[one.ravel()] for one in (age, year, cohort)])
    ridge = 1e-8 * np.eye(design.shape[1])  # chooses among the solutions, which all forecast alike
    effects = np.linalg.solve(design.T @ design + ridge, design.T @ past.ravel())
    missed = past - (design @ effects).reshape(past.shape)
    level, index, born = np.split(effects, [ages, ages + years])
    slope = np.polyfit(cohort.ravel(), born[cohort.ravel()], 1)[0]
    born, index = born - slope * np.arange(len(born)), index + slope * np.arange(years)
    level = level + slope * (ages - 1 - np.arange(ages)) + missed[-3:].mean(axis=0)
    born = np.r_[born, np.full(HORIZON, born[-3:].mean())]
    later = born[cohort[-1] + np.arange(1, HORIZON + 1)[:, None]]
    logs = rng.normal(level + later + walk(index, rng), missed.std(axis=0, ddof=2))
    return np.exp(np.quantile(logs, ENDS, axis=0))


BASELINES = {
    "Lee-Carter": lee_carter,
    "Lee-Carter from the last rates": lambda past, rng: lee_carter(past, rng, latest=1),
    "age-period-cohort": age_period_cohort,
}


def hidden_care(
    model: mlfi.Model, deaths: pd.DataFrame, until: int, options: list[str] | None
) -> tuple[np.ndarray, dict[str, float]]:
    """The forecast (3, year, age) from the first age, and what it cost. With no `options`, it is quick."""
    if options is None:
        rates, cost = measure.timed(lambda: hidden_care_quick.death_rates(model, deaths, until))
        return np.quantile(rates, ENDS, axis=2), {"CPU seconds": cost.cpu_seconds}
    with tempfile.TemporaryDirectory() as scratch:
        written, table, saved = (Path(scratch, name) for name in ("m.toml", "deaths.csv", "fit.nc"))
        written.write_text(model.to_toml(), encoding="utf-8")
        deaths.to_csv(table, index=False)
        cost = measure.mlfi("fit", written, table, "--out", saved, *options, allow=(3,))
        asked = measure.mlfi("cohorts", saved, "--show", "forecast", "--until", until, "--csv")
        costs = {"seconds": cost.seconds, "CPU seconds": cost.cpu_seconds, "GB": cost.gigabytes}
        costs |= mixing(mlfi.load(saved))
    rows = pd.read_csv(io.StringIO(asked.stdout))
    ends = rows[["lower", "median", "upper"]].to_numpy().T
    return ends.reshape(3, rows["year"].nunique(), -1), costs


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
    """A forecast's error, bias, coverage and width, and Gneiting and Raftery's interval score, in percent."""
    lower, median, upper = forecast[..., : observed.shape[1]] / observed
    outside = np.maximum(lower - 1, 0) + np.maximum(1 - upper, 0)
    return {
        "error": 100 * np.abs(median - 1).mean(),
        "bias": 100 * (median - 1).mean(),
        "coverage": 100 * (outside == 0).mean(),
        "width": 100 * (upper - lower).mean(),
        "interval score": 100 * (upper - lower + 40 * outside).mean(),
    }


def run_case(
    model: mlfi.Model, deaths: pd.DataFrame, last: int, options: list[str] | None
) -> dict[str, dict]:
    """Each forecast's scores from one origin, and the cost of ours."""
    rates = deaths.assign(rate=deaths["deaths"] / deaths["exposure"])
    rates = rates.pivot_table("rate", "year", "age")[list(AGES)]
    past = np.log(rates.loc[FIRST_YEAR:last].to_numpy())
    observed = rates.loc[last + 1 : last + HORIZON, : AGES[0] + last - FIRST_YEAR].to_numpy()
    if len(observed) < HORIZON:
        raise SystemExit(f"The data end before {last + HORIZON}. Give earlier --last-years.")
    ours, cost = hidden_care(model, deaths[deaths["year"] <= last], last + HORIZON, options)
    others = {name: one(past, np.random.default_rng(last)) for name, one in BASELINES.items()}
    scores = {name: score(ends, observed) for name, ends in ({OURS: ours} | others).items()}
    return {"scores": scores, "cost": cost}


def report(cases: dict[tuple, dict]) -> bool:
    """Print the scores, and say whether a target was missed."""
    table = pd.DataFrame(
        {
            (name, *case): one
            for case, found in cases.items()
            for name, one in found["scores"].items()
        }
    ).T.rename_axis(["forecast", "country", "sex", "last year"])
    cost = pd.DataFrame({case: found["cost"] for case, found in cases.items()}).T
    means, by_country = (table.groupby(by).mean() for by in ("forecast", ["forecast", "country"]))
    by_origin = table.loc[OURS].groupby(["last year", "country"]).mean().unstack()
    errors = table["error"].unstack("forecast")
    for one in errors.join(table.loc[OURS, "coverage"]), by_origin, by_country, means:
        print(f"\n{one.round(1).to_string()}")
    print()
    card = measure.Scorecard()
    for name in BASELINES:
        card.add(
            f"mean error over that of {name}", errors[OURS].mean() / errors[name].mean(), most=1
        )
        card.add(f"  cases that it wins, of {len(errors)}", (errors[name] < errors[OURS]).sum())
    for country, held in by_country.loc[OURS, "coverage"].items():
        card.add(f"percent inside the 95% intervals: {country}", held, least=90, most=99)
    card.add("mean CPU seconds", cost["CPU seconds"].mean())
    if "ESS" in cost:
        for name, most in ("seconds", 90), ("GB", 2), ("R-hat", 1.01):
            card.add(f"largest {name}", cost[name].max(), most=most)
        card.add("least bulk ESS", cost["ESS"].min(), least=400)
    return card.missed


def main() -> int:
    """Run each case that the checkpoint lacks, and print the scores of all."""
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--last-years", type=int, nargs="+", default=range(1999, 2013, 2))
    parser.add_argument("--first-year", type=int, default=FIRST_YEAR)
    parser.add_argument("--countries", nargs="+", default=COUNTRIES, choices=COUNTRIES)
    parser.add_argument("--model", default="hidden-care")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE")
    args, options = parser.parse_known_args()
    if args.quick and options:
        parser.error(f"--quick runs no fit, so leave out {options[0]}")
    print(measure.machine())
    done, cases, settings = {}, {}, None if args.quick else options
    if args.checkpoint and args.checkpoint.exists():
        done = dict(map(json.loads, args.checkpoint.read_text(encoding="utf-8").splitlines()))
    for last, country, sex in product(args.last_years, args.countries, SEXES):
        people = {"sex": sex, "cohorts": [args.first_year - 50, last - 50], "last_year": last}
        model = mlfi.model(args.model, population=people)
        digest = hashlib.sha256(f"{model.to_toml()}{settings}".encode()).hexdigest()[:12]
        if (key := f"{country} {sex} {last} {digest}") not in done:
            deaths = read_hmd(args.folder, country, sex, args.first_year)
            done[key] = run_case(model, deaths, last, settings)
            print(f"{key}: error {done[key]['scores'][OURS]['error']:.1f}%", flush=True)
            if args.checkpoint:
                with args.checkpoint.open("a", encoding="utf-8") as file:
                    print(json.dumps([key, done[key]]), file=file)
        cases[country, sex, last] = done[key]
    return report(cases)


if __name__ == "__main__":
    sys.exit(main())
