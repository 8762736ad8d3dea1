"""A population's deaths and exposure, by year and age."""

import pandas as pd

from bayes_mlfi.populations import hmd
from bayes_mlfi.tables.sheet import Sheet


def by_single_age(sheet: Sheet) -> pd.DataFrame:
    """One sex's ``deaths`` and ``exposure`` by year and age, without any open group."""
    age, closed = hmd.single_ages(sheet)
    columns = {name: sheet.amounts(name, needed=False) for name in ("deaths", "exposure")}
    return pd.DataFrame(columns, hmd.cell_index(sheet, hmd.whole_years(sheet), age))[closed]
