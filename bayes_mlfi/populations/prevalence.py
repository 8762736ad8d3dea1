"""The prevalence of a state in a population, by year and age or band of ages."""

import numpy as np

from bayes_mlfi.tables.sheet import Sheet


def cases_and_people(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The ``cases``, and the ``people`` among whom they were found."""
    sheet.require(["year", "age", "cases", "people"], "a survey of prevalence needs")
    cases, people = sheet.amounts("cases"), sheet.amounts("people")
    sheet.refuse(cases > people, "there are more cases than people. Correct the counts.")
    return cases, people
