"""A population's deaths and exposure, or its life table, by year and age."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.sheets import labels_of, refuse_overlaps
from bayes_mlfi.tables.sheet import OLDEST, Sheet


def by_single_age(sheet: Sheet) -> pd.DataFrame:
    """One sex's ``deaths`` and ``exposure`` by year and age, without any open group."""
    age, closed = hmd.single_ages(sheet)
    columns = {name: sheet.amounts(name, needed=False) for name in ("deaths", "exposure")}
    return pd.DataFrame(columns, hmd.cell_index(sheet, hmd.whole_years(sheet), age))[closed]


def death_rates(sheet: Sheet) -> pd.DataFrame:
    """A table's labels, with the yearly death rate as ``value`` and the exposure as ``size``.

    A life table has no size. Its ``qx`` gives the constant rate that has that chance of death.
    """
    labels = labels_of(sheet)
    refuse_overlaps(sheet, labels)
    if "deaths" in sheet and "exposure" in sheet:
        counts = {name: sheet.amounts(name, needed=False) for name in ("deaths", "exposure")}
        return _with_rates(labels.assign(**counts), sheet.source)
    if "mx" in sheet:
        rates = sheet.amounts("mx", needed=False)
        sheet.refuse(rates > 10, "'mx' is over 10. Give deaths per person-year, not per 1,000.")
        return labels.assign(value=rates, size=np.nan)
    sheet.require(["qx"], "a life table needs, unless it has mx, or deaths and exposure")
    chances = sheet.amounts("qx", needed=False)
    sheet.refuse(
        chances > 1, "'qx' is a probability, so it cannot be above 1. Divide it by 100 or 1,000."
    )
    closing = (chances == 1) | (labels["last_age"] == OLDEST)  # which says nothing of a rate
    labels, chances = labels[~closing], chances[~closing]
    years = labels["last_age"] - labels["age"] + 1
    return labels.assign(value=-np.log1p(-chances) / years, size=np.nan)


def hmd_death_rates(sheets: Sequence[Sheet], encoding: str | None) -> pd.DataFrame:
    """The same from the Human Mortality Database's two files, for each sex that they have."""
    tables = [
        hmd.join_hmd_files([hmd.read_hmd_file(sheet, sex, encoding) for sheet in sheets])
        .reset_index()
        .assign(sex=sex, last_age=lambda table: table["age"])
        for sex in hmd.SEXES
        if sex in sheets[0]
    ]
    return _with_rates(pd.concat(tables, ignore_index=True), sheets[0].source)


def _with_rates(table: pd.DataFrame, source: str) -> pd.DataFrame:
    table = table[(table["exposure"] != 0)]
    deaths, exposure = table["deaths"], table["exposure"]
    if not 0 < deaths.sum() < exposure.sum():
        raise InputError(
            f"{source} has {deaths.sum():,.0f} deaths in {exposure.sum():,.0f} person-years, which "
            "no population has. Check that they are counts, in the same units, and not swapped."
        )
    return table[["year", "sex", "age", "last_age"]].assign(value=deaths / exposure, size=exposure)
