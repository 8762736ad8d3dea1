"""The prevalence of a state in a population, by year and age or band of ages."""

import numpy as np
import pandas as pd

from bayes_mlfi.populations.sheets import labels_of, refuse_overlaps
from bayes_mlfi.tables.sheet import Sheet


def cases_and_people(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The ``cases``, and the ``people`` among whom they were found."""
    sheet.require(["year", "age", "cases", "people"], "a survey of prevalence needs")
    cases, people = sheet.amounts("cases"), sheet.amounts("people")
    sheet.refuse(cases > people, "there are more cases than people. Correct the counts.")
    return cases, people


def shares(sheet: Sheet) -> pd.DataFrame:
    """A table's labels, with the prevalence as ``value`` and any number of people as ``size``.

    A standard error gives the size of the simple random sample that would have it.
    """
    labels = labels_of(sheet)
    refuse_overlaps(sheet, labels)
    if "cases" in sheet:
        cases, people = cases_and_people(sheet)
        asked = people > 0
        return labels[asked].assign(value=cases[asked] / people[asked], size=people[asked])
    name, whole = ("prevalence", 1) if "prevalence" in sheet else ("percent", 100)
    share, size = sheet.amounts(name, needed=False) / whole, np.full(len(sheet), np.nan)
    cure = (
        "If these are percentages, name the column 'percent', or divide them and any 'se' by 100."
    )
    sheet.refuse(share > 1, f"{name!r} is above {whole}. {cure if whole == 1 else 'Correct it.'}")
    if "se" in sheet:
        variance = (sheet.amounts("se", needed=~np.isnan(share)) / whole) ** 2
        spread = share * (1 - share)
        sheet.refuse(
            (spread > 0) & ((variance == 0) | (variance > spread)),
            f"'se' is zero, or more than one person's answer would have. Give it in the units of {name!r}.",
        )
        np.divide(spread, variance, out=size, where=spread > 0)
        if (spread > 0).any():  # a share of 0 has no standard error, and so takes the usual size
            size[spread == 0] = np.median(size[spread > 0])
    elif "people" in sheet:
        size = sheet.amounts("people", needed=~np.isnan(share))
    return labels.assign(value=share, size=size)[size != 0]
