"""The years in which a population's deaths stand out."""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.hidden.spec import HiddenCareSpec
from bayes_mlfi.posterior.outlying_years import outlying_years

# Earlier years barely move a forecast, and their influenza would make today's shocks look ordinary.
_YEARS = 40
# A shock that is missed bends every forecast, and a false one only wastes a year of data.
_ODDS = 0.25
_WALK = 0.002  # a year. A nation's mortality changes its pace, and takes no large lasting steps


def standing_out(
    spec: HiddenCareSpec, cells: pd.DataFrame, odds: float = _ODDS
) -> dict[int, float]:
    """The years, besides the model's `shocks`, whose odds of a shock exceed `odds`; and their log sizes.

    They are sought in a chained index of mortality. Each link is a year's deaths over those that the
    rates of the year before would give, at the ages that both have.
    """
    cells = cells[cells["year"] > cells["year"].max() - _YEARS]
    deaths, exposure = (cells.pivot_table(name, "year", "age") for name in ("deaths", "exposure"))
    expected = exposure * (deaths / exposure).shift()
    links = (deaths.where(expected.notna()).sum(axis=1) + 0.5) / (expected.sum(axis=1) + 0.5)
    index, variances = np.log(links).cumsum(), 1 / (deaths.sum(axis=1) + 0.5)
    series = index.index.to_numpy(), index.to_numpy(), variances.to_numpy()
    with threadpool_limits(1):  # the matrices are small
        return outlying_years(
            *series, spec.shocks, sd=spec.shock_sd, fade=spec.shock_fade, odds=odds, walk=_WALK
        )


def check_seen(spec: HiddenCareSpec, cells: pd.DataFrame) -> None:
    """Refuse a shock in a year that the model does not fit."""
    if absent := sorted(set(spec.shocks) - set(cells["year"])):
        raise InputError(
            f"shocks names {listing(absent)}, and the model fits deaths from {cells['year'].min()} "
            f"to {cells['year'].max()}. Remove it, or widen [population]. For a shock to come, use "
            "a scenario (--shock)."
        )
