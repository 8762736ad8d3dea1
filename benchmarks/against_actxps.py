"""Exposure and actual against expected, beside those of the package actxps on its own example.

    uv run --no-project --with actxps --with 'polars<1' python benchmarks/against_actxps.py DIR --write
    python benchmarks/against_actxps.py DIR

The first command writes actxps's simulated census of 20,000 annuities and its results. The second
studies the same census. The exit status is 1 if they differ by more than the day's convention allows:
actxps counts a policy's last day as a whole one, and we stop at its start.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

# The surrender rates by policy year that actxps's documentation expects.
EXPECTED = np.r_[np.linspace(0.005, 0.03, 10), 0.2, 0.15, [0.05] * 3]


def write(folder: Path) -> None:
    """Write the census, and actxps's study with exact exposure and with its annual method."""
    import actxps
    import polars

    census = actxps.load_census_dat()
    census.write_csv(folder / "census.csv")
    for name, target in (("exact", None), ("annual", "Surrender")):
        rows = actxps.ExposedDF(census, end_date="2019-12-31", target_status=target)
        rows.data = rows.data.with_columns(
            table=polars.Series(EXPECTED[rows.data["pol_yr"].to_numpy() - 1])
        )
        study = rows.group_by("pol_yr").exp_stats(target_status=["Surrender"], expected="table")
        study.data.sort("pol_yr").write_csv(folder / f"{name}.csv")


def compare(folder: Path) -> int:
    """Study the census, and set the results beside actxps's."""
    import pandas as pd
    from measure import Scorecard

    import bayes_mlfi as mlfi

    table = pd.DataFrame({"policy_year": np.arange(len(EXPECTED)) + 1, "rate": EXPECTED})
    model = mlfi.Model(
        states=["Active", "Surrender", "Death"],
        transitions=["Active -> Surrender", "Active -> Death"],
        standard={"Active -> Surrender": table},
        columns={"id": "pol_num", "end_date": "term_date", "end_reason": "status"},
        data={"until": 2020},
    )
    card, census = Scorecard(), pd.read_csv(folder / "census.csv", parse_dates=["term_date"])
    exact, annual = (pd.read_csv(folder / f"{name}.csv") for name in ("exact", "annual"))
    next_day = census.assign(term_date=census["term_date"] + pd.Timedelta(days=1))
    for title, data in (("As it stands", folder / "census.csv"), ("With each last day", next_day)):
        ours = mlfi.experience(model, data, by="policy_year", exposure=True)
        expected = exact["exposure"] @ exact["table"]
        card.add(f"{title}: surrenders", ours["actual"].sum())
        card.add("  less actxps's", abs(ours["actual"].sum() - exact["claims"].sum()), most=0)
        card.add("  exposure (thousand years)", ours["exposure"].sum() / 1000)
        miss = abs(ours["exposure"].sum() / exact["exposure"].sum() - 1)
        card.add("  its relative difference", miss, most=2e-4)
        ratio = ours["actual"].sum() / ours["expected"].sum()
        card.add("  actual over expected", ratio)
        card.add("  less actxps's", abs(ratio - exact["claims"].sum() / expected), most=1e-3)
        by_year = ours["exposure"] / exact["exposure"] - 1
        card.add("  exposure's largest relative difference in a policy year", by_year.abs().max())
        moved = (ours["actual"] - exact["claims"]).abs().max()
        card.add("  surrenders' largest difference in a policy year", moved)
    by_chance = annual["claims"].sum() / (annual["exposure"] @ annual["table"])
    card.add("actxps's annual method, with the table as chances: ratio", by_chance)
    model = model.replace(standard={"Active -> Surrender": table.rename(columns={"rate": "qx"})})
    card.add("  ours, with the table as qx", mlfi.experience(model, census)["ratio"].item())
    return card.missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--write", action="store_true", help="run actxps")
    arguments = parser.parse_args()
    sys.exit(write(arguments.folder) if arguments.write else compare(arguments.folder))
