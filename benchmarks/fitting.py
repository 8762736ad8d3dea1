"""The frailty fit of HRS-sized five-state data, by `fit` and by plain ``pm.sample``.

    python benchmarks/fitting.py

The data are synthetic exact histories. Each sampler makes 4 chains of 1,000 draws after 1,000 of
warm-up, and ``pm.sample`` has its default settings. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

from measure import Scorecard, afresh, mlfi, timed


def figures(fit: Any) -> tuple[float, float, int]:
    """The largest R-hat, the least ESS and the number of divergences."""
    table, stats = fit.summary(), fit.idata["sample_stats"]
    return table["r_hat"].max(), table["ess_bulk"].min(), int(stats["diverging"].sum())


def by_fit(data: Path) -> tuple[float, tuple[float, float, int]]:
    """The seconds for another formula in the same process, and the first fit's figures."""
    import bayes_mlfi

    warnings.simplefilter("ignore", bayes_mlfi.ModelWarning)
    model = bayes_mlfi.model("sherris-wei-5", likelihood="exact")
    first, other = model.fit(data, progress=False), model.replace(formula="age * female")
    return timed(lambda: other.fit(data, progress=False))[1].seconds, figures(first)


def by_pymc(data: Path) -> tuple[float, tuple[float, float, int]]:
    """The seconds that ``pm.sample`` takes on `to_pymc`, and its figures."""
    import pymc as pm

    import bayes_mlfi

    warnings.simplefilter("ignore", bayes_mlfi.ModelWarning)
    model = bayes_mlfi.model("sherris-wei-5", likelihood="exact")
    with model.to_pymc(data):
        idata, cost = timed(lambda: pm.sample(chains=4, random_seed=0, progressbar=False))
    return cost.seconds, figures(model.from_idata(idata, data))


def main() -> int:
    """Measure everything in one run."""
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        data, fit = Path(folder, "synthetic.csv"), Path(folder, "fit.nc")
        mlfi("simulate", "sherris-wei-5", "--people", 35_000, "--exact", "--out", data)
        command = ("fit", "sherris-wei-5", data, "--likelihood", "exact", "--out", fit)
        price = ("price", fit, "--age", 65, "--year", 2012, "--set", "female=0")
        cold, _, warm = mlfi(*command, cold=True), mlfi(*command), mlfi(*command)
        card.add("fit, cold caches (s)", cold.seconds, most=60)
        card.add("fit, warm caches (s)", warm.seconds, most=12)
        card.add("fit, peak memory (GB)", max(cold.gigabytes, warm.gigabytes), most=2)
        card.add("--help (s)", mlfi("--help").seconds, most=0.5)
        mlfi(*price)
        card.add("price (s)", mlfi(*price).seconds, most=4)

        for name, job, most in (("another formula", by_fit, 3), ("pm.sample", by_pymc, None)):
            seconds, (r_hat, ess, divergences) = afresh(job, data)
            card.add(f"{name} (s)", seconds, most=most)
            card.add("  largest R-hat", r_hat, most=1.01)
            card.add("  least bulk ESS", ess, least=400)
            card.add("  divergences", divergences, most=0)
    return int(card.missed)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    sys.exit(main())
