"""A first run: a synthetic survey with a known truth, fitted by the papers' rule and by ours."""

import signal
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from typing import Any, cast

import pandas as pd

import bayes_mlfi as mlfi
from bayes_mlfi._fit import posterior_of
from bayes_mlfi.errors import whole
from bayes_mlfi.multistate.posterior import MultiStatePosterior
from bayes_mlfi.multistate.simulation.survey import one_truth
from bayes_mlfi.tables import write_table

MODEL, WAVES = "sherris-wei-5", 9
PROFILE: dict[str, Any] = {"age": 65, "year": 2012, "state": "H", "female": 0, "max_age": 110}
_DRAWS = 2000  # in the table and the report alike, so that the page has one figure for each thing
TITLE = "A healthy man of 65 in 2012, from a synthetic survey"
READING = (
    "The survey was simulated from Sherris and Wei's estimates, which are the truth here. The "
    "midpoint rule, which the papers use, misses stays that begin and end between two interviews. "
    "The panel likelihood allows for them. Care pays 3,000 a month after three months, the annuity "
    "pays 1,000 a month, and interest is 3%."
)


def demonstrate(
    folder: Path, people: int, seed: int, say: Callable[[str], None]
) -> tuple[mlfi.Fit, pd.DataFrame]:
    """Write the survey, its panel fit and a report. Gives that fit, and the comparison."""
    source = mlfi.published(MODEL)
    say(f"Simulating a synthetic survey of {whole('people', people, 100):,} people, {WAVES} waves.")
    survey = source.simulate(people, seed=seed, waves=WAVES)
    fits = {
        "truth": mlfi.Fit(one_truth(cast(MultiStatePosterior, posterior_of(source)), WAVES, seed))
    }
    sampling: dict[str, Any] = {"seed": seed, "draws": 750, "tune": 500}
    say("Fitting the frailty model by the midpoint rule and by the panel likelihood.")
    say("A first run also compiles them.")
    # Compiling uses one core, so the two fits overlap. Ctrl-C is left to this process.
    with get_context("spawn").Pool(1, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        midpoint = pool.apply_async(_midpoint_fit, (survey, sampling))
        panel = mlfi.model(MODEL, likelihood="panel").fit(survey, **sampling)
        write_table(survey, folder / "synthetic-survey.csv")
        panel.save(folder / "fit.nc")
        fits |= {"midpoint": midpoint.get(), "panel": panel}

    say("Projecting, pricing and writing the report.")
    table = side_by_side(fits, seed)
    fits["panel"].report(
        folder / "report.html",
        title="Demonstration on a synthetic survey",
        extra=[(TITLE, READING, table)],
        profile=PROFILE | {"female": [0, 1], "draws": _DRAWS, "seed": seed},
    )
    return fits["panel"], table


def _midpoint_fit(survey: pd.DataFrame, sampling: dict[str, Any]) -> mlfi.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlfi.ModelWarning)  # the table is about its bias
        fit = mlfi.model(MODEL, likelihood="midpoint").fit(survey, **sampling, progress=False)
        # While the other fit runs, fill the cache with the kernels that the report will need.
        fit.project(**PROFILE, draws=2).expectancy().variance(paths=2)
    return fit


def side_by_side(fits: dict[str, mlfi.Fit], seed: int = 0) -> pd.DataFrame:
    """A table of rates, years and premiums: the ``truth``, then each fit's mean and 95% interval."""
    table = pd.DataFrame()
    for name, fit in fits.items():
        life = fit.project(**PROFILE, draws=_DRAWS, seed=seed)
        rates = life.rates().sel(month=0, transition=["H -> D", "M -> MD", "D -> H", "MD -> M"])
        years = life.expectancy().sel(quantity=["life_expectancy", "years_in:disabled"])
        premiums = life.price(mlfi.LongTermCare(3000, waiting=3) + mlfi.Annuity(1000), 0.03)
        rows = pd.concat(
            part.summary()
            .rename(columns={part.draws.dims[0]: "quantity"})
            .set_index("quantity")
            .add_prefix(kind, axis=0)
            for kind, part in (("rate ", rates), ("", years), ("premium ", premiums))
        )
        table[name] = rows["mean"]
        if name != "truth":
            table[f"{name}_lower"], table[f"{name}_upper"] = rows["lower"], rows["upper"]
    return table.reset_index()
