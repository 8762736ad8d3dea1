"""The frailty fit of HRS-sized five-state data, beside the plain per-cell PyMC model.

    python benchmarks/fitting.py

The data are synthetic exact histories. Both models get the same sampler: nutpie, 4 chains of 1,000
draws after 1,000 of warm-up. The plain one is run with nutpie's defaults, and again with the
adaptation and target acceptance that `fit` uses. The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from measure import Scorecard, mlfi, run, timed

PLAIN = {"plain": {}, "plain, with our settings": {"adaptation": "low_rank", "target_accept": 0.9}}


def sample(kind: str, data: str) -> dict[str, float]:
    """The seconds spent sampling, and the worst R-hat and ESS. It is run in a new process."""
    import nutpie
    import xarray as xr

    import bayes_mlfi
    from bayes_mlfi.multistate.symmetries import aligned
    from bayes_mlfi.posterior.summary import summarise
    from bayes_mlfi.sampling import nuts

    model, seconds = bayes_mlfi.model("sherris-wei-5", likelihood="exact"), []

    def clocked(function: Any, *arguments: Any, **options: Any) -> Any:
        result, cost = timed(lambda: function(*arguments, **options))
        seconds.append(cost.seconds)
        return result

    if kind == "fast":
        untimed = nuts.sample
        nuts.sample = lambda *arguments, **options: clocked(untimed, *arguments, **options)
        idata = model.fit(data).idata
        draws = idata["posterior"].to_dataset()
    else:
        compiled = nutpie.compile_pymc_model(model.to_pymc(data))
        idata = clocked(
            nutpie.sample, compiled, draws=1000, tune=1000, chains=4, seed=0, **PLAIN[kind]
        )
        draws = xr.Dataset(
            {
                name: idata["posterior"][name]
                for name in ("intercept", "effect", "trend", "loading", "loading_scale", "factor")
            }
        )
        terms = aligned({name: draws[name].data for name in ("loading", "factor")})
        draws["loading"].data, draws["factor"].data = terms["loading"], terms["factor"]
    table = summarise(draws)
    return {
        "seconds": seconds[0],
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
    }


def main() -> int:
    """Measure everything in one run."""
    card = Scorecard()
    with tempfile.TemporaryDirectory() as folder:
        data, fit = Path(folder, "synthetic.csv"), Path(folder, "fit.nc")
        mlfi("simulate", "sherris-wei-5", "--people", 35_000, "--exact", "--out", data)
        command = ("fit", "sherris-wei-5", data, "--likelihood", "exact", "--out", fit)
        price = ("price", fit, "--age", 65, "--year", 2012, "--set", "female=0")
        cold, _, warm = mlfi(*command, cold=True), mlfi(*command), mlfi(*command)
        card.add("fit, cold caches (s)", cold.seconds, most=40)
        card.add("fit, warm caches (s)", warm.seconds, most=10)
        card.add("fit, peak memory (GB)", max(cold.gigabytes, warm.gigabytes), most=1.5)
        card.add("--help (s)", mlfi("--help").seconds, most=0.5)
        mlfi(*price)
        card.add("price (s)", mlfi(*price).seconds, most=4)

        ours = json.loads(run(sys.executable, __file__, "fast", data).stdout)
        card.add("largest R-hat", ours["r_hat"], most=1.01)
        card.add("least bulk ESS", ours["ess"], least=1000)
        card.add("divergences", ours["divergences"], most=0)
        card.add("sampling (s)", ours["seconds"])
        for kind in PLAIN:
            cost = run(sys.executable, __file__, kind, data)
            baseline = json.loads(cost.stdout)
            for name, value in (baseline | {"whole process (s)": cost.seconds}).items():
                card.add(f"{kind}: {name}", value)
            gain = ours["ess"] / baseline["ess"]
            card.add(
                "  our ESS per sampling second, times this",
                gain * baseline["seconds"] / ours["seconds"],
                least=100,
            )
            card.add(
                "  our ESS per process second, times this",
                gain * cost.seconds / warm.seconds,
                least=20,
            )
    return int(card.missed)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(sample(*sys.argv[1:])))
    else:
        argparse.ArgumentParser(description=__doc__).parse_args()
        sys.exit(main())
