"""Fits to a nation's data: their cost, their coverage, France, and a backtest.

python benchmarks/nation.py speed|coverage|france|backtest [--data FOLDER] [--variant NAME] [--people N]

`speed` and `coverage` use synthetic nations from plain_nation.py. The others need the French files that
docs/validation.md lists, in the folder `--data`.
"""

import argparse
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plain_nation as plain
from measure import Cost, Scorecard, afresh, machine, timed
from scipy.stats import binom

import bayes_mlfi as mlfi
from bayes_mlfi._model import spec_of

DEATHS = ["H -> Dead", "D -> Dead"]
VARIANTS = ("static", "trend", "frailty")
MEASURES = ("all", "gali_incl_moderate", "gali_severe")  # of the APA, and of limits on activity
UNSEEN = ("D -> H", "D -> Dead")
warnings.simplefilter("ignore", mlfi.ModelWarning)


def national(variant: str, origin: int = 2005, **population: Any) -> mlfi.Model:
    """The model of docs/nation.md."""
    return mlfi.model(
        "sherris-wei-3",
        variant=variant,
        time={"origin": origin, "step": 1},
        formula="s(age, by=female) + female",
        formulas=dict.fromkeys(UNSEEN, "1"),
        standard=dict.fromkeys(UNSEEN, "sherris-wei-3"),
        priors={"transitions": {name: {"trend": {"sd": 0.01}} for name in UNSEEN}},
        population=population,
    )


def surveyed(variant: str) -> mlfi.Model:
    """The model for a panel that misses deaths."""
    time, own = {"origin": plain.FIRST, "step": 1}, {"own_level": [DEATHS]}
    return mlfi.model(
        "sherris-wei-3", variant=variant, likelihood="panel", time=time, population=own
    )


def mixing(fit: mlfi.Fit) -> tuple[float, float, int]:
    """The largest R-hat, the least ESS and the divergences."""
    table, diverged = fit.summary(), fit.idata["sample_stats"]["diverging"]
    return table["r_hat"].max(), table["ess_bulk"].min(), int(diverged.sum())


def add_mixing(card: Scorecard, name: str, r_hat: float, ess: float, divergences: int) -> None:
    """Put those on the card."""
    card.add(f"{name}: R-hat", r_hat, most=1.01)
    card.add(f"{name}: ESS", ess, least=400)
    card.add(f"{name}: divergences", divergences)


def settings(args: argparse.Namespace) -> dict[str, Any]:
    """The sampler's."""
    return {"draws": args.draws, "tune": args.tune, "chains": args.chains, "progress": False}


def one_fit(variant: str, people: int, args: argparse.Namespace) -> tuple[Cost, tuple]:
    """The cost of a fit, and its mixing."""
    rng, truth = np.random.default_rng(0), plain.Truth()
    data = [*plain.nation(truth, rng), *([plain.panel(truth, rng, people, 0.3)] if people else [])]
    model = surveyed(variant) if people else national(variant, plain.FIRST)
    fit, cost = timed(lambda: model.fit(*data, **settings(args)))
    if people:
        right = plain.results(truth)
        for name, draws in results(fit).items():
            print(f"{name}: {draws.mean():.2f} (sd {draws.std():.2f}), and truly {right[name]:.2f}")
        print(fit.summary().query("term == 'own_level'").to_string(index=False), flush=True)
    return cost, mixing(fit)


def speed(card: Scorecard, args: argparse.Namespace) -> None:
    """Twenty years of both sexes, alone or beside a panel that misses deaths, in a new process."""
    cost, mixed = afresh(one_fit, args.variant, args.people, args)
    name = f"{args.variant}, {f'with a panel of {args.people:,}' if args.people else 'alone'}"
    card.add(f"{name}: seconds", cost.seconds, most=240 if args.people else 120)
    card.add(f"{name}: CPU seconds", cost.cpu_seconds)
    card.add(f"{name}: GB", cost.gigabytes, most=2)
    add_mixing(card, name, *mixed)


def results(fit: mlfi.Fit) -> dict[str, np.ndarray]:
    """Draws of what `plain.results` gives."""
    woman = {name: "female" if name == "sex" else 1 for name in spec_of(fit.model).covariates}
    life = fit.project(65, 2015, "H", basis="period", max_age=110, draws=400, **woman)
    years = life.expectancy()
    found = {name: years.sel(quantity=name) for name in ("life_expectancy", "years_in:D")}
    found["premium"] = life.level_premium(mlfi.LongTermCare(1000))
    return {name: one.draws.to_numpy().ravel() for name, one in found.items()}


def coverage(card: Scorecard, args: argparse.Namespace) -> None:
    """How often intervals hold the truth. Each nation's unseen rates are drawn from their priors.

    With no panel, it is the women of ten years that are fitted.
    """
    usual, rows, mixed = plain.Truth(), [], []
    stated = {"D -> H": (0.2433, -0.0320, 0.0088), "D -> Dead": (-6.5344, 0.0605, -0.3649)}
    level, age, female = np.array(list(stated.values())).T
    for seed in range(args.nations):
        rng = np.random.default_rng(seed)
        truth = plain.Truth(
            np.r_[
                usual.level[:2] + rng.normal(0, 0.2, 2), level + 74.5 * age + rng.normal(0, 0.25, 2)
            ],
            np.r_[usual.age[:2], age],
            np.r_[usual.female[:2], female],
            np.r_[usual.trend[:2], 0, 0] + rng.normal(0, 0.01, 4),
        )
        data = list(plain.nation(truth, rng))
        if args.people:
            model, data = surveyed("trend"), [*data, plain.panel(truth, rng, args.people, 0.3)]
        else:
            sds = {name: {"intercept": {"sd": 0.25}} for name in UNSEEN}
            model = national("trend", plain.LAST - 9, sex="female")
            model = model.replace(formula="age", priors={"transitions": sds})
        fit, right = model.fit(*data, seed=seed, **settings(args)), plain.results(truth)
        mixed.append(mixing(fit))
        for name, draws in results(fit).items():
            errors = draws / right[name] - 1
            rows.append((name, (errors < 0).mean(), errors.mean(), errors.std()))
    print(pd.DataFrame(mixed, columns=["R-hat", "ESS", "divergences"]).describe().round(3))
    table = pd.DataFrame(rows, columns=["name", "rank", "error", "sd"])
    for name, some in table.groupby("name", sort=False):
        for share in (0.5, 0.95):
            least = binom.ppf(0.005, args.nations, share) / args.nations
            held = ((some["rank"] - 0.5).abs() <= share / 2).mean()
            card.add(f"{name}: held by the {share:.0%} interval", held, least=least)
        card.add(f"{name}: mean error, %", 100 * some["error"].mean())
        card.add(f"{name}: root mean squared error, %", 100 * np.sqrt((some["error"] ** 2).mean()))
        card.add(f"{name}: mean posterior sd, %", 100 * some["sd"].mean())


def france(card: Scorecard, args: argparse.Namespace) -> None:
    """The fit's period expectancies at 65 against Sullivan's, on average over the years."""
    table = args.data / "france_insee_qx.csv"
    for measure in args.measures:
        file = "gali" if measure.startswith("gali") else "apa"
        files, where = (table, args.data / f"france_{file}_prevalence.csv"), {"measure": measure}
        model = national(args.variant, years=[2005, 2024], where=where)
        fit, cost = timed(partial(model.fit, *files, **settings(args)))
        card.add(f"{file}, {measure}: CPU seconds", cost.cpu_seconds)
        add_mixing(card, f"{file}, {measure}", *mixing(fit))
        for sex, seen in mlfi.sullivan(*files, where=where).summary().groupby("sex"):
            who = {"female": int(sex == "female"), "basis": "period", "max_age": 110, "draws": 100}
            fitted = (
                fit.project(65, list(seen["year"] + 0.5), "observed", **who)
                .health_table()
                .summary()
            )
            gap = fitted["total"].mean() - seen["total"].mean()
            ratio = fitted["unhealthy"].mean() / seen["unhealthy"].mean()
            both = {"Sullivan": seen, "model": fitted}
            print(
                sex,
                {k: v[["total", "unhealthy"]].mean().round(3).tolist() for k, v in both.items()},
            )
            card.add(f"{file}, {measure}, {sex}: life expectancy, years off", abs(gap), most=0.2)
            card.add(
                f"{file}, {measure}, {sex}: years in care, % off", 100 * abs(ratio - 1), most=10
            )


def backtest(card: Scorecard, args: argparse.Namespace) -> None:
    """People of 65 and over in care homes, predicted from earlier surveys and the later population."""
    homes = pd.read_csv(args.data / "france_care_homes.csv").query("age >= 65")
    rows = []
    for last in (2011, 2015, 2019):
        model = national(args.variant, years=[2005, last], ages=[65, 100])
        model = model.replace(
            priors={"transitions": {"D -> H": {"intercept": {"mean": -2, "sd": 0.5}}}}
        )
        fit = model.fit(
            args.data / "france_insee_qx.csv", homes[homes["year"] <= last], **settings(args)
        )
        add_mixing(card, f"from {last}", *mixing(fit))
        later = homes[homes["year"] >= last]
        base = later[later["year"] == last].set_index(["sex", "age"]).eval("cases / people")
        later = later.assign(
            constant=later["people"] * base[zip(later["sex"], later["age"], strict=True)].to_numpy()
        )
        for sex, some in later.groupby("sex"):
            # A survey is of 31 December. Entrants between two surveys are first counted at the later.
            people = some[["year", "sex", "age", "people"]].assign(year=some["year"] + 1)
            counts = (
                fit.headcount(people, 2024, max_age=100, draws=200)
                .sel(state="D")
                .summary()
                .set_index("year")
            )
            sums = some[some["year"] > last].groupby("year")[["cases", "constant"]].sum()
            rows += [
                {"from": last, "to": y, "sex": sex, **one, **counts.loc[y + 1]}
                for y, one in sums.iterrows()
            ]
    table = pd.DataFrame(rows)
    print(table.round(0).to_string(index=False))
    for name in ("mean", "constant"):
        card.add(
            f"mean absolute error of the {name}, %",
            100 * (table[name] / table["cases"] - 1).abs().mean(),
        )
    card.add(
        "share held by the 95% interval",
        table["cases"].between(table["lower"], table["upper"]).mean(),
    )


if __name__ == "__main__":
    studies = {one.__name__: one for one in (speed, coverage, france, backtest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", type=Path, default=os.environ.get("BAYES_MLFI_TEST_DATA"))
    parser.add_argument("--variant", choices=VARIANTS, default="trend")
    parser.add_argument("--measures", nargs="+", choices=MEASURES, default=MEASURES)
    for flag, default in (
        ("nations", 100),
        ("people", 0),
        ("draws", 1000),
        ("tune", 1000),
        ("chains", 4),
    ):
        parser.add_argument(f"--{flag}", type=int, default=default)
    arguments, scorecard = parser.parse_args(), Scorecard()
    print(machine())
    studies[arguments.study](scorecard, arguments)
    sys.exit(scorecard.missed)
