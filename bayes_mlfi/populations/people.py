"""A population's head counts on 1 January, by year, sex and age or band of ages."""

from dataclasses import replace

import pandas as pd

from bayes_mlfi.errors import InputError
from bayes_mlfi.populations.figures import Figures
from bayes_mlfi.populations.sheets import labels_of, refuse_overlaps
from bayes_mlfi.spec.model import ModelSpec
from bayes_mlfi.tables.sheet import OLDEST, Source
from bayes_mlfi.tables.side_tables import read_side_table

_OLD = 85  # from here on, each age has fewer people than the one before


def read_people(source: Source, spec: ModelSpec) -> Figures:
    """The head counts, as the ``size`` of each row."""
    names = ("year", "age", "people", "sex", "female", "male", "synthetic")
    synonyms = {"people": ["population", "count"], "sex": ["gender"]}
    sheet = read_side_table(source, spec, names, synonyms=synonyms)
    sheet.require(["year", "age", "people"], "a population needs")
    labels = labels_of(sheet)
    refuse_overlaps(sheet, labels)
    rows = labels.assign(value=1.0, size=sheet.amounts("people")).reset_index(drop=True)
    if not rows["size"].any():
        raise InputError(f"{sheet.source} has nobody in it. Check its column 'people'.")
    synthetic = "synthetic" in sheet and bool(sheet.numbers("synthetic").any())
    return _with_open_top(Figures(sheet.source, rows, False, synthetic=synthetic))


def _with_open_top(people: Figures) -> Figures:
    """Official tables often put everyone older at their last age, and do not label it so."""
    rows = people.rows
    top = rows["last_age"].max()
    single: pd.Series = rows[rows["age"] == rows["last_age"]].groupby("age")["size"].sum()
    if top < _OLD or not single.get(top, 0) > single.get(top - 1, float("inf")):
        return people
    note = (
        f"{people.source} has more people aged {top} than {top - 1}, so that is taken to mean {top} "
        "and over."
    )
    opened = rows.assign(last_age=rows["last_age"].mask(rows["age"] == top, OLDEST))
    return replace(people, rows=opened, notes=(note,))
