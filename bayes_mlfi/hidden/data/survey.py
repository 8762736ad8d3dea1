"""A survey of the prevalence of care: reading it, and which cells each of its rows covers."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_mlfi.errors import naming
from bayes_mlfi.hidden.spec import HiddenCareSpec, Population
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.prevalence import cases_and_people
from bayes_mlfi.populations.sheets import age_bands, overlapping
from bayes_mlfi.tables.sheet import OLDEST, Sheet

_NEARLY_ALL = 99  # so few are older that an open band can stop here


def read_surveys(
    sheets: list[Sheet], spec: HiddenCareSpec, people: Population, notes: list[str]
) -> pd.DataFrame:
    """The surveys as one table of ``year, age, cases, people``, with ``last_age`` if there are bands.

    Rows must lie within the population `people`. Those that are left out get a line in `notes`.
    """
    onset, youngest = spec.knots.onset[0], spec.survey.youngest
    tables = [pd.DataFrame({"year": 0, "age": 0, "last_age": 0, "cases": 0.0, "people": 0.0}, [])]
    for sheet in sheets:
        (cases, asked), year = cases_and_people(sheet), hmd.whole_years(sheet)
        age, last = _ages(sheet, people, year)
        young = last < youngest
        followed = (people.cohorts[0] <= year - last) & (year - age <= people.cohorts[1])
        followed &= (people.ages[0] <= age) & (last < people.ages[1]) & (year <= people.last_year)
        sheet.refuse(
            ~followed & ~young,
            f"the model follows the cohorts {people.cohorts[0]} to {people.cohorts[1]}, from age "
            f"{people.ages[0]} up to {people.ages[1]}, until {people.last_year}, and these people "
            "are outside that. Widen its [population], or remove the rows.",
        )
        early = (last < onset) & ~young
        sheet.refuse(
            early & (cases > 0),
            f"there are cases before age {onset}, when the model has nobody in care. Start "
            "knots.onset earlier, or remove the rows.",
        )
        for unused, why in (
            (young, f"under survey.youngest, {youngest}"),
            (early, f"nobody is in care before {onset}"),
        ):
            if unused.any():
                rows = naming("row", "rows", sheet.frame.index[unused])
                notes.append(f"{sheet.source}, {rows}: {why}, so not used.")
        table = pd.DataFrame({"year": year, "age": age, "last_age": last})
        sheet.refuse(
            overlapping(table),
            "its ages overlap another row's in the same year, so people would count twice. Remove "
            "any rows of totals.",
        )
        table = table.assign(cases=np.asarray(cases), people=np.asarray(asked))
        tables.append(table[~young & ~early & (table["people"] > 0)])
    survey = pd.concat(tables).groupby(["year", "age", "last_age"], as_index=False).sum()
    return survey if (survey["last_age"] > survey["age"]).any() else survey.drop(columns="last_age")


def _ages(sheet: Sheet, people: Population, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and last age. An open band ends with the oldest whom the model follows."""
    first, last = age_bands(sheet)
    is_open = last == OLDEST
    oldest = np.minimum(year - people.cohorts[0], people.ages[1] - 1)
    sheet.refuse(
        is_open & (oldest < _NEARLY_ALL),
        f"an open age group needs the model to follow people up to {_NEARLY_ALL} in that year. "
        "Widen its [population], or remove the rows.",
    )
    return first, np.where(is_open, np.maximum(oldest, first), last)


def band_cells(survey: pd.DataFrame, cells: pd.DataFrame) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The ``year, age`` that the rows cover, and each one's share of its row, (row, covered).

    The shares follow the exposure in `cells`: that year's, or else the nearest earlier or later.
    """
    first = survey["age"].to_numpy(int)
    widths = survey.get("last_age", survey["age"]).to_numpy(int) - first + 1
    row = np.repeat(np.arange(len(survey)), widths)
    age = first[row] + np.arange(len(row)) - (widths.cumsum() - widths)[row]
    year, weight = survey["year"].to_numpy(int)[row], np.ones(len(row))
    if (widths > 1).any():
        known = cells.pivot_table("exposure", "year", "age")
        known = known.reindex(np.union1d(known.index, year), columns=np.union1d(known.columns, age))
        exposure = known.ffill().bfill().fillna(1e-9)  # an age that nobody was seen to reach
        weight = exposure.to_numpy()[known.index.get_indexer(year), known.columns.get_indexer(age)]
        weight = weight / np.bincount(row, weight)[row]
    shares = sparse.csr_array((weight, (row, np.arange(len(row)))), (len(survey), len(row)))
    return pd.DataFrame({"year": year, "age": age}), shares
