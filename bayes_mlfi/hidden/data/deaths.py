"""A population's deaths by year and age, and any survey of the prevalence of care."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.hidden.data import shocks, window
from bayes_mlfi.hidden.data.survey import read_surveys
from bayes_mlfi.hidden.spec import HiddenCareSpec, Population
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.deaths import by_single_age
from bayes_mlfi.populations.sheets import is_hmd, of_one_sex, population_sheet
from bayes_mlfi.posterior.facts import Facts
from bayes_mlfi.tables.data_summary import DataSummary
from bayes_mlfi.tables.sheet import Sheet, Source, check_renames

_NAMES = ("year", "age", "sex", "deaths", "exposure", "cases", "people", "synthetic")


@dataclass(frozen=True)
class Deaths:
    """Checked data for the hidden-care model, within the model's ``[population]``."""

    cells: pd.DataFrame  # year, age, deaths, exposure; each has some exposure
    survey: pd.DataFrame  # year, age, any last_age, cases, people; perhaps no rows
    summary: DataSummary
    digest: str
    facts: Facts
    population: Population  # the model's, with whatever it left to the data filled in
    found: tuple[int, ...] = ()  # the shocks that the model asked for and did not declare
    remarks: tuple[str, ...] = ()  # what every result of a fit must say of them
    unit = "cell"  # what a pointwise log-likelihood is of

    @property
    def surveyed(self) -> bool:
        """Whether there is a survey."""
        return len(self.survey) > 0

    def settled(self, spec: HiddenCareSpec) -> HiddenCareSpec:
        """The model as it is fitted to these data: with its years, cohorts and shocks all stated."""
        people = spec.population if spec.population.is_stated else self.population
        years = sorted({*spec.shocks, *(self.found if spec.find_shocks else ())})
        return spec.model_copy(update={"population": people, "shocks": tuple(years)})


def read_deaths(
    spec: HiddenCareSpec, sources: Sequence[Source], prevalence: Source | None = None
) -> Deaths:
    """Read the HMD's two files or a table of deaths, and any surveys, given in any order."""
    downloads, tables, surveys = [], [], []
    if prevalence is not None:
        surveys.append(of_one_sex(_sheet(spec, prevalence), spec.population.sex))
    for sheet in (_sheet(spec, source) for source in sources):
        if "cases" in sheet or "people" in sheet:
            surveys.append(of_one_sex(sheet, spec.population.sex))
        elif is_hmd(sheet):
            downloads.append(hmd.read_hmd_file(sheet, spec.population.sex, spec.data.encoding))
        else:
            tables.append(of_one_sex(sheet, spec.population.sex))
    for sheet in tables:
        sheet.require(["year", "age", "deaths", "exposure"], "a table of deaths needs")
    if len(tables) + bool(downloads) != 1:
        raise InputError(
            "Give one population's deaths: either the HMD's two 1x1 files, or one table with the "
            "columns year, age, deaths and exposure. A survey of prevalence may go with them."
        )
    source = listing(one.source for one in downloads or tables)
    synthetic = any(
        "synthetic" in one and one.numbers("synthetic").any() for one in tables + surveys
    )
    facts = {"Source": f"{source} (synthetic)" if synthetic else source, "Layout": "deaths"}
    if downloads:
        given = hmd.join_hmd_files(downloads)
        facts["Layout"] = f"HMD, by {downloads[0].basis}"
        facts["Population"] = f"{downloads[0].country}; {spec.population.sex}"
    else:
        given = by_single_age(tables[0])
    people = window.taken_from(given, spec.population, source)
    cells, notes = _within(given, people, source)
    by_sex = bool(downloads) or "sex" in tables[0]
    notes += window.account(given, people, by_sex)
    survey = read_surveys(surveys, spec, people, notes)
    shocks.check_seen(spec, cells)
    found = tuple(shocks.standing_out(spec, cells)) if spec.find_shocks else ()
    if found:
        facts["Shocks found"] = listing(found, most=20)
    outcomes = (table.to_numpy(float).tobytes() for table in (cells, survey))
    digest = hashlib.sha256(b"|".join(outcomes)).hexdigest()
    summary = _summary(spec, people, facts, cells, survey, notes)
    known, remarks = Facts(synthetic=bool(synthetic)), (window.whom(people),) if by_sex else ()
    return Deaths(cells, survey, summary, digest, known, people, found, remarks)


def read_later_survey(spec: HiddenCareSpec, source: Source) -> tuple[pd.DataFrame, list[str]]:
    """A survey to predict, which may be of any later year and cohort; and notes on it."""
    fitted, notes = spec.population, list[str]()
    people = fitted.model_copy(update={"cohorts": (fitted.cohorts[0], 2500), "last_year": 2500})
    sheet = of_one_sex(_sheet(spec, source), fitted.sex)
    return read_surveys([sheet], spec, people, notes), notes


def _sheet(spec: HiddenCareSpec, source: Source) -> Sheet:
    check_renames(spec.columns, _NAMES)
    return population_sheet(source, _NAMES, spec.data, spec.columns)


def _within(given: pd.DataFrame, people: Population, source: str) -> tuple[pd.DataFrame, list[str]]:
    """The cells that the model follows, and notes on those that are left out."""
    _check_covers(given.reset_index(), people, source)
    wanted = pd.MultiIndex.from_tuples(people.cells, names=["year", "age"])
    if len(absent := wanted.difference(given.index)):
        raise InputError(
            f"{source}: there is a gap, with no row for {hmd.cell_names(absent)}. Add the rows, "
            "with '.' for what is unknown and 0 where nobody is left, or narrow the model's "
            "[population]."
        )
    cells = given.loc[wanted]
    missing, empty = cells.isna().any(axis=1), cells["exposure"] == 0
    notes = [
        f"{bad.sum():,} of the cells {why} left out: {hmd.cell_names(cells.index[bad])}."
        for bad, why in (
            (missing, "had a missing value, and were"),
            (empty & (cells["deaths"] > 0), "had deaths but no exposure, and were"),
        )
        if bad.any()
    ]
    cells = cells[~missing & ~empty].reset_index()
    deaths, exposure = cells["deaths"].sum(), cells["exposure"].sum()
    if not 0 < deaths < exposure:
        raise InputError(
            f"{source}: the model's cohorts have {deaths:,.0f} deaths in {exposure:,.0f} "
            "person-years, which no population has. Check that deaths and exposure are counts, "
            "in the same units, and not swapped."
        )
    return cells, notes


def _check_covers(given: pd.DataFrame, people: Population, source: str) -> None:
    given = given.assign(born=given["year"] - given["age"])
    known = given.dropna()
    if known.empty:
        raise InputError(f"{source}: no row has both deaths and exposure. Check the columns.")
    youngest, oldest = known["age"].min(), known["age"].max() + 1
    first, last = known["year"].min(), known["year"].max()
    age, cure = people.ages[0], "In the model's [population],"
    if people.last_year > last:
        raise InputError(
            f"{source}: the data end in {last}, and the model runs to {people.last_year}. {cure} "
            f"set last_year = {last} or earlier, and end the cohorts by {last - age}."
        )
    if youngest > age or oldest < min(people.ages[1], age + len(people.years)):
        raise InputError(
            f"{source}: the single ages run from {youngest} up to {oldest}, and the model needs "
            f"{age} up to {people.ages[1]}. {cure} set ages within [{youngest}, {oldest}]."
        )
    born = given["born"][(given["age"] == age) & given["born"].isin(known["born"])]
    if len(born) and (people.cohorts[0] < born.min() or people.cohorts[1] > born.max()):
        raise InputError(
            f"{source}: the data run from {first} to {last} and see the cohorts {born.min()} to "
            f"{born.max()} at age {age}, but the model's are {people.cohorts[0]} to "
            f"{people.cohorts[1]}. {cure} set cohorts within [{born.min()}, {born.max()}]."
        )


def _summary(
    spec: HiddenCareSpec,
    people: Population,
    facts: dict[str, str],
    cells: pd.DataFrame,
    survey: pd.DataFrame,
    notes: list[str],
) -> DataSummary:
    deaths, exposure = cells["deaths"].sum(), cells["exposure"].sum()
    facts = facts | {"Cells": f"{len(cells):,}", "Person-years": f"{exposure:,.1f}"}
    if unused := len(people.cells) - len(cells):
        facts["Cells"] += f", and {unused:,} empty"
    spans = {"Cohorts": cells["year"] - cells["age"], "Ages": cells["age"], "Years": cells["year"]}
    facts |= {name: f"{np.min(span)} to {np.max(span)}" for name, span in spans.items()}
    if len(survey):
        cases, asked = survey["cases"].sum(), survey["people"].sum()
        where = "care homes" if spec.survey.counts == "care-homes" else "care"
        facts["Survey"] = f"{cases:,.0f} in {where} of {asked:,.0f}, in {len(survey):,} cells"
    row = {"from": "Autonomous|LTC", "to": "Dead", "events": deaths, "exposure": exposure}
    return DataSummary(facts, pd.DataFrame([row | {"rate": deaths / exposure}]), tuple(notes))
