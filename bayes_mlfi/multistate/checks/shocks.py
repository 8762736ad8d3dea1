"""Does one year stand out from the others, and would a forecast carry it on?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_mlfi.errors import listing
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.predictor import shocks
from bayes_mlfi.multistate.predictor.log_rates import effects_of, levels_of
from bayes_mlfi.multistate.predictor.parameters import Predictor
from bayes_mlfi.multistate.predictor.priors import SHOCK
from bayes_mlfi.posterior.draws import Draws, thinned
from bayes_mlfi.posterior.outlying_years import LEAST_YEARS, in_words, outlying_years
from bayes_mlfi.posterior.verdict import Finding
from bayes_mlfi.spec.shocks import year_of

CHECK = "shocks"
_ODDS = 10  # for a shock, from which a year is named
_SMALLEST = 0.05  # log size. A nation's data can be sure of one that is too small to matter
_LEAST_EXPECTED = 10  # events in a year


def check_shocks(
    dataset: Dataset, totals: pd.DataFrame, predictor: Predictor, draws: Draws
) -> list[Finding]:
    """A finding on the years that stand out from a transition's rate, or from all deaths together."""
    spec = predictor.spec
    if spec.time is None or "period" not in totals:
        return []
    declared, found, judged = list(shocks.columns_of(spec).values()), {}, False
    for name, table in _series(dataset, totals, predictor, draws):
        judged |= len(table) >= LEAST_YEARS
        logs = np.log((table["events"] + 0.5) / table["timeless"]).to_numpy()
        variances = dataset.inflation / table["expected"].to_numpy()
        sizes = outlying_years(
            table.index.to_numpy(), logs, variances, declared, sd=SHOCK.sd, odds=_ODDS
        )
        if sizes := {year: size for year, size in sizes.items() if abs(size) >= _SMALLEST}:
            found[name] = sizes
    if not judged:
        return []
    if not found:
        others = f", besides {listing(declared)}" if declared else ""
        return [Finding(CHECK, "ok", f"No year stands out from the others{others}.")]
    years = sorted({*spec.shocks, *(year for sizes in found.values() for year in sizes)})
    where = "; ".join(f"{listing(in_words(sizes))} for {name}" for name, sizes in found.items())
    message = (
        f"Against the years around it, the rate stands out in {where}. The fit takes that for part "
        f"of the lasting level or trend. If it passed, as a pandemic does, fit with shocks = {years}. "
        "Otherwise check how that year was recorded."
    )
    return [Finding(CHECK, "warning", message)]


def _series(
    dataset: Dataset, totals: pd.DataFrame, predictor: Predictor, draws: Draws
) -> Iterator[tuple[str, pd.DataFrame]]:
    """By year: the ``events``, those ``expected``, and those expected of a ``timeless`` model.

    The last is free of the trend, the factors and the shocks, any of which may have absorbed a year.
    """
    spec, design, draws = predictor.spec, predictor.design, thinned(draws)
    assert spec.time is not None
    table = totals.groupby(["transition", "period"], as_index=False)[["events", "expected"]].sum()
    transition, period = table["transition"].to_numpy(), table["period"].to_numpy()
    periods = np.arange(period.max()) + 1
    levels = levels_of(draws, periods).mean(axis=0)
    levels -= levels.mean(axis=1, keepdims=True)
    if spec.shocks:
        sizes = effects_of(draws, design)[..., design.is_shock].mean(axis=0)
        levels += sizes @ shocks.indicators(spec, periods).T
    table["timeless"] = table["expected"] * np.exp(-levels[transition, period - 1].clip(-30, 30))
    table["year"] = year_of(spec.time, period)

    target = spec.ends[1][transition]
    dated = spec.timed[target] | dataset.scheme.dates_changes
    groups = {name: transition == s for s, name in enumerate(spec.transitions)}
    for state in spec.absorbing:
        if len(np.unique(transition[into := target == spec.index(state)])) > 1:
            groups[f"all moves to {state}"] = into
    for name, rows in groups.items():
        by_year = table[rows].groupby("year")[["events", "expected", "timeless"]].sum()
        if not dated[rows].all() and spec.time.step < (dataset.gap or 0) * 0.9:
            continue  # changes put halfway between visits bunch in some periods
        if not dated[rows].all():
            by_year = by_year[1:-1]  # and few fall near the ends of a study
        yield name, by_year[by_year["expected"] >= _LEAST_EXPECTED]
