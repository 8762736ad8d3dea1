"""From a user's files to a dataset: a nation's, a survey's, or both."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.nation import sexes
from bayes_mlfi.multistate.nation.cells import by_transition, cells_of, extent_of_both
from bayes_mlfi.multistate.nation.data import Nation
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.nation.recognition import for_survey, national_content
from bayes_mlfi.multistate.nation.rows import (
    counted_states,
    extent_in_words,
    fitted_sexes,
    fitted_years,
    of_sexes,
    source_names,
    survey_years,
    within,
)
from bayes_mlfi.multistate.schemes import OF_NATION
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.coverage import check_cells
from bayes_mlfi.populations.figures import Figures, read_figures
from bayes_mlfi.posterior.facts import SCALED, WEIGHTED, Facts
from bayes_mlfi.tables.data_summary import DataSummary
from bayes_mlfi.tables.sheet import Source

_NO_DESIGN = (
    "Beside a nation's data, the intervals are not rescaled to the survey's weights, clusters and "
    "strata, so they may be too narrow for what only the survey measures."
)


def read_with_nation(
    spec: Spec,
    sources: Sequence[Source],
    prevalence: Source | None,
    read_survey: Callable[[Spec, Sequence[Source]], Dataset],
) -> Dataset:
    """Sort the files into a nation's and a survey's, and read each."""
    sources = [*sources, *([] if prevalence is None else [prevalence])]
    contents = [national_content(spec, source) for source in sources]
    if spec.population is None and set(contents) in ({None}, {"deaths"}):
        if prevalence is not None:
            raise InputError(
                "prevalence takes a table of year, age, and cases and people or a share."
            )
        return read_survey(spec, sources)
    national = [one for one, content in zip(sources, contents, strict=True) if content]
    others = [one for one, content in zip(sources, contents, strict=True) if not content]
    survey = read_survey(for_survey(spec), others) if others else None
    if survey is not None and not national:
        note = "The model has a [population] table, and no nation's data were given, so it is not used."
        return replace(survey, summary=replace(survey.summary, notes=(*survey.summary.notes, note)))
    options = spec.population or NationOptions()
    _check_model(spec)
    figures = read_figures(national, spec.data, spec.columns, options.where)
    return _dataset(spec, options, figures, survey)


def _check_model(spec: Spec) -> None:
    names = (*spec.covariates, *spec.clocks)
    if others := [name for name in names if name.casefold() not in sexes.NAMES]:
        raise InputError(
            f"The formulas use {listing(others)}, and a nation's data give only age, sex and year. "
            "Leave that out for this fit, or fit a survey alone."
        )
    if spec.duration is not None or spec.person_effect:
        key = "person_effect" if spec.person_effect else "[duration]"
        raise InputError(
            f"A nation's data are fitted with rates that depend on age, sex and year alone, so they "
            f"cannot go with {key}. Leave it out for this fit, or fit a survey alone."
        )


def _dataset(
    spec: Spec, options: NationOptions, figures: list[Figures], survey: Dataset | None
) -> Dataset:
    if survey is None and not figures[0].is_deaths:
        raise InputError(
            "Prevalence alone says nothing of mortality. Give the nation's deaths or life table too."
        )
    if figures[0].is_deaths and not spec.deaths:
        raise InputError("The data have deaths, and the model has no absorbing state for them.")
    notes = [note for one in figures for note in one.notes]
    codes = fitted_sexes(spec, options, figures, survey, notes)
    years = fitted_years(spec, options, figures, survey)
    states = [() if one.is_deaths else counted_states(spec, one) for one in figures]
    names = source_names(figures, states)
    tables = [
        within(one, of_sexes(one, list(codes), notes), options.ages, years, notes).assign(
            source=name, states="|".join(held)
        )
        for one, name, held in zip(figures, names, states, strict=True)
    ]
    rows = pd.concat(tables, ignore_index=True)
    nation = Nation(rows, cells_of(spec, options, rows, codes, survey))
    check_cells(spec, by_transition(spec, nation))
    warnings = _apart(spec, nation, survey)
    if survey is None and options.own_level:
        notes.append("own_level is for a survey beside the nation's data, so it is not used.")
    facts = {
        f"Nation {i + 1}": f"{name}, from {one.source}{' (synthetic)' if one.synthetic else ''}: "
        f"{extent_in_words(table)}; {listing(table['sex'].unique())}"
        for i, (one, name, table) in enumerate(zip(figures, names, tables, strict=True))
    }
    outcomes = rows[["year", "age", "last_age", "value", "size"]].sort_values(
        ["value", "year", "age"]
    )
    digest = hashlib.sha256(
        outcomes.to_numpy(float).tobytes() + (survey.digest if survey else "").encode()
    )
    synthetic = any(one.synthetic for one in figures)
    if survey is None:
        heading = {"Layout": "a nation's totals"} | facts
        if any(states):
            notes.append(
                "In a prevalence's row, the events are its cases and the rate is their share."
            )
        summary = DataSummary(heading, _totals(spec, nation), (*warnings, *notes), tuple(warnings))
        cells = by_transition(spec, nation)
        known = Facts(synthetic=synthetic)
        return Dataset(OF_NATION.name, cells, summary, digest.hexdigest(), known, nation=nation)
    before = survey.summary
    if survey.wants_adjustment:
        warnings.append(_NO_DESIGN)
    earlier = [WEIGHTED if note == SCALED else note for note in before.notes]
    summary = replace(
        before,
        facts=before.facts | facts,
        notes=(*warnings, *earlier, *notes),
        warnings=(*warnings, *before.warnings),
    )
    return replace(
        survey,
        summary=summary,
        digest=digest.hexdigest(),
        facts=replace(survey.facts, synthetic=synthetic or survey.facts.synthetic),
        wants_adjustment=False,
        nation=nation,
        extent=extent_of_both(spec, survey.cells, by_transition(spec, nation)),
    )


def _apart(spec: Spec, nation: Nation, survey: Dataset | None) -> list[str]:
    """A warning for each source that shares no ages, or no years, with the nation's first."""
    spans = {
        str(name): {
            "ages": (rows["age"].min(), rows["last_age"].max()),
            "years": (rows["year"].min(), rows["year"].max()),
        }
        for name, rows in nation.rows.groupby("source", sort=False)
    }
    if survey is not None:
        spans["survey"] = {}
        if "age" in survey.cells:
            spans["survey"]["ages"] = survey.cells["age"].min(), survey.cells["age"].max()
        if years := survey_years(spec, survey):
            spans["survey"]["years"] = years[0], years[1]
    (first, reference), *others = spans.items()
    return [
        f"The {name} and the {first} share no {what}: one has {low:g} to {high:g}, and the other "
        f"{reference[what][0]} to {reference[what][1]}. Only the formulas join them, so the result is an "
        "extrapolation."
        for name, span in others
        for what, (low, high) in span.items()
        if low > reference[what][1] or high < reference[what][0]
    ]


def _totals(spec: Spec, nation: Nation) -> pd.DataFrame:
    """Each source's deaths or cases, among its person-years or people."""
    rows, found = nation.rows, []
    for name, states in nation.states.items():
        chosen = (rows["source"] == name).to_numpy()
        value, size = rows["value"][chosen], rows["size"][chosen]
        rate = np.average(value, weights=size.fillna(pd.Series(nation.exposure.sum(axis=1))))
        ends = {"from": "|".join(spec.living), "to": "|".join(states or spec.deaths)}
        exposure = size.sum(skipna=False)
        found.append(ends | {"events": rate * exposure, "exposure": exposure, "rate": rate})
    return pd.DataFrame(found)
