"""A nation's cells: every sex, age and year that its rows cover, with the exposure that weighs them."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.nation.data import DEATHS, SEX, Nation
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.populations.sheets import by_single_ages
from bayes_mlfi.tables.sheet import OLDEST

_OPEN_END = 105  # the age to which an open band is followed
_RADIX = 100_000.0


def cells_of(
    spec: Spec,
    options: NationOptions,
    rows: pd.DataFrame,
    codes: dict[str, dict[str, Any]],
    survey: Dataset | None,
) -> pd.DataFrame:
    last = rows["last_age"].max()
    ages = range(rows["age"].min(), max(options.ages[1], _OPEN_END) if last == OLDEST else last + 1)
    years = range(rows["year"].min(), rows["year"].max() + 1)
    cells = pd.MultiIndex.from_product([codes, ages, years], names=[SEX, "age", "year"]).to_frame(
        False
    )
    deaths = rows[rows["source"] == DEATHS]
    cells["exposure"] = np.ravel([_exposure(deaths, sex, ages, years) for sex in codes])
    if spec.time is not None and (survey is None or "period" in survey.cells):
        cells["period"] = spec.time.period(cells["year"] + 0.5)
    for name in spec.covariates:
        values = cells[SEX].map({sex: code[name] for sex, code in codes.items()})
        cells[name] = values.astype(float if values.dtype.kind in "iuf" else "category")
    return cells


def by_transition(spec: Spec, nation: Nation) -> pd.DataFrame:
    """The nation's cells laid out as a survey's, to fix the scales. Nobody counted their events."""
    names = [name for name in ("age", "period", *spec.covariates) if name in nation.cells]
    cells = nation.cells.groupby(names, observed=True, as_index=False)["exposure"].sum()
    transitions = pd.DataFrame({"transition": np.arange(len(spec.transitions))})
    return transitions.merge(cells, how="cross").assign(events=np.nan)


def extent_of_both(spec: Spec, survey: pd.DataFrame, nation: pd.DataFrame) -> pd.DataFrame:
    """The survey's cells and the nation's, with an equal say in the scales."""
    scaled = nation["exposure"] * survey["exposure"].sum() / nation["exposure"].sum()
    both = pd.concat([survey, nation.assign(exposure=scaled)], join="inner", ignore_index=True)
    return both.astype({name: survey[name].dtype for name in spec.covariates})


def _exposure(deaths: pd.DataFrame, sex: str, ages: range, years: range) -> np.ndarray:
    """Person-years (age, year), to weigh the ages in a band. A year with none takes the nearest's.

    Within a band of the deaths, and at ages that they lack, people thin out by the death rates.
    """
    own = (
        deaths[deaths["sex"] == sex]
        if (deaths["sex"] == sex).any()
        else deaths[deaths["sex"] == "total"]
    )
    each = by_single_ages(own.assign(row=np.arange(len(own))), ages[-1])

    def table(name: str) -> pd.DataFrame:
        known = each.pivot(index="age", columns="year", values=name)
        return known.reindex(index=ages, columns=years).astype(float)

    usual = 0.1 * np.exp(0.1 * (np.array(ages) - 85.0))  # where there are no deaths
    rates = table("value").ffill(axis=1).bfill(axis=1).ffill().bfill().to_numpy()
    rates = np.minimum(np.where(np.isnan(rates), usual[:, None], rates), 1.0)
    alive = pd.DataFrame(_RADIX * np.exp(rates / 2 - rates.cumsum(axis=0)), ages, years)
    each["alive"] = alive.to_numpy()[each["age"] - ages[0], each["year"] - years[0]]
    each["scale"] = each["size"] / each.groupby("row")["alive"].transform("sum")
    scale = table("scale").ffill().bfill()
    return (alive * scale).ffill(axis=1).bfill(axis=1).fillna(alive).to_numpy()
