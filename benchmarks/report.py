"""The time and size of the report, as a whole command.

    python benchmarks/report.py [FIT ...]

Without saved fits it makes the one with the most to draw: the five-state frailty model, by the
panel likelihood, on a synthetic survey of 35,000 people. Each report is written with empty compile
caches, and then warm. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measure import Scorecard, mlfi


def survey_fit(folder: Path) -> Path:
    """Simulate and fit, untimed."""
    data, fit = folder / "survey.csv", folder / "five-state-panel.nc"
    mlfi("simulate", "sherris-wei-5", "--people", 35_000, "--seed", 1, "--out", data)
    mlfi("fit", "sherris-wei-5", data, "--likelihood", "panel", "--out", fit)
    return fit


def main() -> int:
    """Measure each fit's report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*")
    fits, card = parser.parse_args().fits, Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        page = Path(scratch, "report.html")
        for fit in fits or [survey_fit(Path(scratch))]:
            name, command = Path(fit).name, ("report", fit, "--out", page)
            card.add(f"{name}: seconds, with nothing compiled", mlfi(*command, cold=True).seconds)
            mlfi(*command)  # fills the usual caches, if need be
            warm = mlfi(*command)
            card.add(f"{name}: seconds", warm.seconds, most=30)
            card.add(f"{name}: peak memory, GB", warm.gigabytes)
            card.add(f"{name}: size, MB", page.stat().st_size / 1e6, most=5)
    return card.missed


if __name__ == "__main__":
    sys.exit(main())
