"""How a `hidden-care` forecast answers a bad year, and a true change of trend.

    python benchmarks/hidden_care_shocks.py FOLDER [--quick] [--parts latest raised turned]

The folder is as in hidden_care_forecast.py, and so are `--quick` and the other options. Each figure
is of men's median death rates, as a geometric mean over the ages 50 to 94.

- `latest` fits every year of each country, and gives the cost and the rates in 2035 against those
  from the years up to 2019.
- `raised` adds 15% to the last year's deaths, and gives the change in the rates ten years on.
- `turned` makes French deaths rise by a further 2% a year from 2005, and gives the share of that
  which the rates ten years on have taken up, after so many years of it.
"""

import argparse
import sys
from functools import cache
from pathlib import Path

import measure
import numpy as np
from hidden_care_forecast import AGES, hidden_care, read_hmd

import bayes_mlfi as mlfi

LATEST, TURN, PACE = {"france": 2023, "uk": 2022}, 2004, 0.02


def main() -> int:
    """Run the parts, and print their figures."""
    parts = ["latest", "raised", "turned"]
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args, options = parser.parse_known_args()
    print(measure.machine())
    card, model = measure.Scorecard(), mlfi.model("hidden-care")

    @cache
    def forecast(country: str, last: int, rise: float, pace: float) -> tuple[np.ndarray, dict]:
        """The mean log rate (year,) for 16 years after `last`, and the cost."""
        deaths = read_hmd(args.folder, country, "male").query("year <= @last")
        years = deaths["year"]
        times = np.where(years == last, 1 + rise, 1) * np.exp(pace * (years - TURN).clip(0))
        deaths = deaths.assign(deaths=deaths["deaths"] * times)
        ends, cost = hidden_care(model, deaths, last + 16, None if args.quick else options)
        return np.log(ends[1, :, : len(AGES)]).mean(axis=1), cost

    def level(country: str, last: int, year: int, rise: float = 0, pace: float = 0) -> float:
        return forecast(country, last, rise, pace)[0][year - last - 1]

    for country, latest in LATEST.items() if "latest" in args.parts else ():
        for last in 2020, latest:
            ratio = np.exp(level(country, last, 2035) - level(country, 2019, 2035))
            card.add(f"{country} to {last}: rates in 2035 over those from 2019", ratio)
        if not args.quick:
            cost = forecast(country, latest, 0, 0)[1]
            card.add("  seconds", cost["seconds"], most=90)
            card.add("  largest R-hat", cost["R-hat"], most=1.01)
            card.add("  least bulk ESS", cost["ESS"], least=400)
    for country, latest in LATEST.items() if "raised" in args.parts else ():
        for last in 2019, latest:
            moved = level(country, last, last + 10, rise=0.15) - level(country, last, last + 10)
            card.add(f"{country}, {last} raised: percent moved", 100 * abs(np.expm1(moved)), most=4)
    for years in (1, 2, 3, 5, 10) if "turned" in args.parts else ():
        last = TURN + years
        moved = level("france", last, last + 10, pace=PACE) - level("france", last, last + 10)
        card.add(f"percent of a turn followed after {years}", 100 * moved / (PACE * (years + 10)))
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
