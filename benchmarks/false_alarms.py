"""How often the verdict warns on clean synthetic studies, of many designs and sizes.

    python benchmarks/false_alarms.py [--studies 200] [--first 0] [--sample] [--verbose]

Each study draws its own design, and is fitted with its true model. The draws are from `laplace`, or with
`--sample` from short chains, so the checks of convergence are not counted. Nor are the warnings that data
are few, which are true.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from typing import Any

import laplace
import numpy as np
import pandas as pd
import plain_histories as plain
from measure import Scorecard, machine

import bayes_mlfi as mlfi
from bayes_mlfi.multistate import fitting

LAYOUTS = ("spells", "counts", "panel", "spells", "counts")
NOT_COUNTED = (
    *("R-hat", "ESS", "bulk ESS", "tail ESS", "divergences", "shortcut"),
    *("events", "identification", "factor's prior", "against the prior", "survey design"),
)
TREND, LOADINGS = np.array([-0.02, -0.04, 0.01, -0.02]), np.array([0.05, -0.08, 0.1, 0.03])


def study(seed: int) -> tuple[str, dict[str, Any], pd.DataFrame]:
    """A design in words, the keys of its true model, and its data."""
    rng, layout = np.random.default_rng([seed, 25]), LAYOUTS[seed % len(LAYOUTS)]
    variants = ["static", "trend", "frailty"][: 3 if layout == "counts" else 2]
    variant, years = str(rng.choice(variants)), int(rng.choice([8, 10, 12, 16, 20]))
    periods = np.arange(years // plain.STEP + 1)
    shifts = np.outer(TREND, periods) * (variant != "static")
    if variant == "frailty":
        shifts += np.outer(LOADINGS, rng.standard_normal(len(periods)).cumsum())
    keys = plain.MODEL | {"variant": variant}
    if variant != "static" or rng.random() < 0.5:
        keys["time"] = {"origin": plain.ORIGIN, "step": plain.STEP}
    if layout == "counts":
        size, rows = _counts(rng, shifts[:, :-1])
        return f"counts, {variant}, {size:,.0f} years a cell", keys, rows
    people = round(np.exp(rng.uniform(np.log(300), np.log(3000 if layout == "panel" else 30_000))))
    words, truth = [f"{layout}, {variant}, {people:,} people, {years} years"], {}
    if layout == "spells" and people < 5000 and rng.random() < 0.25:
        words.append("continuous covariates")
        truth["continuous"], keys["formula"] = True, "age + female + bmi + score"
    elif layout == "spells" and rng.random() < 0.25:
        words.append("bands")
        truth["bands"], keys["duration"] = True, {"states": ["D"], "bands": plain.ENDS.tolist()}
    rows = plain.spells(people, seed, years=years, shifts=shifts, **truth)
    words.append(leaving := str(rng.choice(["none", "at random", "by age", "by state"])))
    rows = _with_dropout(rows, leaving, rng)
    if layout == "panel":
        keys["likelihood"], rows = "panel", _panel(rows, rng)
    elif "bands" in truth:
        rows = rows.rename(columns={"so_far": "duration"})
    elif rng.random() < 0.3:
        words.append("in months")
        times = (rows[["start", "stop"]] * 12).round() / 12
        rows = rows.assign(age=rows["age"] + times["start"] - rows["start"], **times)
    if rng.random() < 0.25:
        words.append("weights")
        rows["weight"] = rng.lognormal(0, 0.6, people)[rows["id"]]
    died = rows["state" if layout == "panel" else "to"] == "Dead"
    unused = {
        "region": rng.choice(list("ABCDEF"), people)[rows["id"]],
        "height": rng.normal(170, 9, people)[rows["id"]],
        "died": died.groupby(rows["id"]).transform("max").astype(int),
    }
    return ", ".join(words), keys, rows.assign(**unused)


def _counts(rng: np.random.Generator, shifts: np.ndarray) -> tuple[float, pd.DataFrame]:
    """Cells drawn straight from the rates' equation, with fewer people at high ages."""
    youngest, ages = int(rng.choice([40, 50, 65])), int(rng.choice([20, 30, 40]))
    t, female, age, period, office = np.indices((4, 2, ages, shifts.shape[1], 2)).reshape(5, -1)
    size, age = np.exp(rng.uniform(np.log(10), np.log(100_000))), age + youngest
    people = size * np.exp(-(((age - youngest) / 25) ** 2)) * np.where(t < 2, 1, 0.15)
    # A cell has its own exposure, which its state's two exits share.
    people *= rng.uniform(0.8, 1.2, (2, 1, len(t) // 4)).repeat(2, axis=1).ravel()
    logs = plain.AT_70[t] + plain.AGE[t] * (age - 70) + plain.FEMALE[t] * female + shifts[t, period]
    states = np.array(plain.MODEL["states"])
    cells = {
        "from": states[plain.SOURCE[t]],
        "to": states[plain.TARGET[t]],
        "age": age,
        "year": plain.ORIGIN + plain.STEP * period,
        "female": female,
        "office": np.array(["north", "south"])[office],
        "events": rng.poisson(people * np.exp(logs)),
        "exposure": people,
    }
    return size, pd.DataFrame(cells).assign(synthetic=1)


def _with_dropout(rows: pd.DataFrame, how: str, rng: np.random.Generator) -> pd.DataFrame:
    """The spells, censored at a rate that depends on nothing unseen."""
    rate = {
        "none": 1e-9,
        "at random": 0.06,
        "by age": 0.04 * np.exp(0.06 * (rows["age"] - 70)),
        "by state": np.where(rows["from"] == "D", 0.12, 0.03),
    }[how]
    leaves = rows["start"] + rng.exponential(size=len(rows)) / rate
    leaves = leaves.where(leaves < rows["stop"]).groupby(rows["id"]).transform("min").fillna(np.inf)
    rows = rows.assign(to=rows["to"].mask(leaves < rows["stop"], "cens"))
    return rows.assign(stop=np.minimum(rows["stop"], leaves))[rows["start"] < leaves]


def _panel(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Visits about every two years, with a last row for whoever leaves or outlives the study."""
    ends = rows.groupby("id").tail(1)
    seen = plain.visits(rows, int(rng.integers(2**32))).query("state != 'Dead'")
    ends = ends.assign(
        time=ends["stop"],
        age=ends["age"] + ends["stop"] - ends["start"],
        state=ends["to"].mask(ends["to"] == "cens", ends["from"]),
    )
    return pd.concat([seen, ends[seen.columns]]).sort_values(["id", "time"], ignore_index=True)


def main() -> None:
    """Print each warning, and the share of studies with any."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    parser.add_argument("--sample", action="store_true", help="use the sampler for every study")
    parser.add_argument("--verbose", action="store_true", help="name each study, and show notes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    spent, check_answer = [], fitting.check_answer

    def timed_check(*given: Any) -> Any:
        start = time.process_time()
        tested = check_answer(*given)
        spent.append(time.process_time() - start)
        return tested

    fitting.check_answer = timed_check
    warned, noted, checks = 0, 0, Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.studies):
        words, keys, rows = study(seed)
        fit = (
            mlfi.Model(**keys).fit(rows, **laplace.SHORT)
            if arguments.sample
            else laplace.fit(rows, **keys)
        )
        found = [one for one in fit.diagnose().findings if one.check not in NOT_COUNTED]
        alarms, notes = (
            [one for one in found if one.label == kind] for kind in ("warning", "note")
        )
        warned, noted = warned + bool(alarms), noted + bool(notes)
        checks.update(f"{one.label.capitalize()}s on {one.check}" for one in alarms + notes)
        if alarms or arguments.verbose:
            print(f"{seed}: {words}; tested in {spent[-1]:.2f} s", flush=True)
        for one in alarms + notes * arguments.verbose:
            print(f"    {one.label} on {one.check}: {one.message}", flush=True)
    card = Scorecard()
    card.add("Share of clean studies with a warning", warned / arguments.studies, most=0.05)
    card.add("Share with a note", noted / arguments.studies)
    for check, count in checks.most_common():
        card.add(check, count)
    card.add("The tests of the answer, median CPU seconds", np.median(spent))
    card.add("The tests of the answer, most CPU seconds after the first", max(spent[1:]), most=2)
    sys.exit(card.missed)


if __name__ == "__main__":
    main()
