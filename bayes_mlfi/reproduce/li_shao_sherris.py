"""Tables 3 to 5 of Li, Shao and Sherris (2017)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_mlfi._fit import Fit
from bayes_mlfi._projection import Projection
from bayes_mlfi.projection.result import Result
from bayes_mlfi.projection.scenario import Scenario
from bayes_mlfi.reproduce.cells import (
    SEXES,
    VARIANTS,
    Cell,
    Source,
    bounds,
    figure,
    from_fits,
    printed,
    table_of,
)
from bayes_mlfi.reproduce.estimates import all_published, caveats_of, matched, parameter_cells

MODELS = (MODEL,) = ("li-shao-sherris",)
AGES = (50, 55, 60, 65, 70, 75)
RESTARTED = (
    "This follows the paper in restarting the trend's index at 1 in 2010, where the fitted model has "
    "7. An ordinary projection carries the index on."
)
HALF_YEAR = (
    "It follows the paper in adding half a year to each expectancy, also before their ratio."
)
FROM_ZERO = (
    "The paper only draws the factor's last value, near zero, so its published walk starts there."
)

_ROWS = {"3": "life_expectancy", "4": "years_in:H", "5": "share_in:H"}

type Summaries = Mapping[str, pd.DataFrame]  # by table, indexed by age and sex


def tables(fits: Sequence[Fit] = ()) -> pd.DataFrame:
    """Every cell, and each fit's parameters beside those of Table 1."""
    given, estimates = matched(fits, MODELS), all_published(MODELS)
    found = {source: _summaries(expectancies(fit)) for source, fit in estimates.items()}
    refitted = found | {source: _summaries(expectancies(fit)) for source, fit in given.items()}
    ordinary = {
        source: _summaries(expectancies(fit, as_paper=False)) for source, fit in estimates.items()
    }
    noted = map(_noted, _cells(found), _cells(ordinary))
    cells = list(from_fits(noted, _cells(refitted), given))
    for source, fit in given.items():
        cells += parameter_cells(source, fit, dict.fromkeys(fit.model.transitions, "1"))
    notes = [RESTARTED, HALF_YEAR, FROM_ZERO, *caveats_of(given)]
    if given:
        notes.append("Table 1's intercepts are for rates per two years, as printed.")
    return table_of(cells, notes)


def project(fit: Fit, *, as_paper: bool = True, **profile: Any) -> Projection:
    """The projection of people who are healthy in 2010, to age 120."""
    restarts = as_paper and fit.model.variant != "static"
    scenario = Scenario(trend_shift=1998 - 2010) if restarts else None
    return fit.project(year=2010, state="H", max_age=120, scenario=scenario, **profile)


def expectancies(fit: Fit, *, as_paper: bool = True) -> dict[str, Result]:
    """Tables 3, 4 and 5: all years, healthy years and their ratio, by age and sex."""
    years = project(fit, as_paper=as_paper, age=AGES, female=[0, 1]).expectancy()
    if as_paper:
        years = years + 0.5
    life, healthy = (years.sel(quantity=_ROWS[table]) for table in "34")
    return {"3": life, "4": healthy, "5": healthy / life}


def _summaries(results: Mapping[str, Result]) -> Summaries:
    return {n: result.summary().set_index(["start_age", "female"]) for n, result in results.items()}


def _cells(found: Mapping[Source, Summaries]) -> Iterator[Cell]:
    for table, rows in printed(MODEL).items():
        for age, values in rows.items():
            for female, printed_row in enumerate(values):
                for variant, published in zip(VARIANTS, printed_row, strict=False):
                    source, row = (MODEL, variant), f"{_ROWS[table]}, age {age}"
                    computed = found[source][table].loc[int(age), female]
                    column = f"{SEXES[female]} {variant}"
                    mean = Cell(table, row, column, "level", published, computed["mean"], (source,))
                    yield mean
                yield from bounds(
                    mean, printed_row[len(VARIANTS) :], (computed["lower"], computed["upper"])
                )


def _noted(cell: Cell, ordinary: Cell) -> Cell:
    """The cell with a note of what an `ordinary` projection gives, without the paper's conventions."""
    note = f"Follows the paper; an ordinary projection gives {figure(ordinary.computed)}."
    return replace(cell, note=note if cell.agrees else f"No cause found for the gap. {note}")
