"""From a user's files to a dataset: a nation's, a survey's, or both."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.data.hrs.names import is_hrs, landmarks
from bayes_mlfi.multistate.data.layouts import synonyms
from bayes_mlfi.multistate.data.layouts.recognition import LAYOUTS, likely_headers
from bayes_mlfi.multistate.nation import sexes
from bayes_mlfi.multistate.nation.data import DEATHS, SEX, Nation
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.schemes import OF_NATION
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.multistate.standard.coverage import check_cells
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.figures import (
    LABELS,
    MEASURES,
    OF_A_STUDY,
    Content,
    Figures,
    content_of,
    read_figures,
)
from bayes_mlfi.populations.sheets import by_single_ages
from bayes_mlfi.posterior.facts import SCALED, WEIGHTED, Facts
from bayes_mlfi.tables import open_table
from bayes_mlfi.tables.data_summary import DataSummary
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import OLDEST, Source

_NEARLY_ALL, _OPEN_END = (
    100,
    105,
)  # an open band needs ages up to the first, and is followed to the second
_LARGEST = 20_000_000  # bytes, of a file that is worth opening twice
_RADIX = 100_000.0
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
    contents = [_content(spec, source) for source in sources]
    if spec.population is None and set(contents) in ({None}, {"deaths"}):
        if prevalence is not None:
            raise InputError(
                "prevalence takes a table of year, age, and cases and people or a share."
            )
        return read_survey(spec, sources)
    national = [one for one, content in zip(sources, contents, strict=True) if content]
    others = [one for one, content in zip(sources, contents, strict=True) if not content]
    survey = read_survey(_for_survey(spec), others) if others else None
    if survey is not None and not national:
        note = "The model has a [population] table, and no nation's data were given, so it is not used."
        return replace(survey, summary=replace(survey.summary, notes=(*survey.summary.notes, note)))
    options = spec.population or NationOptions()
    _check_model(spec)
    figures = read_figures(national, spec.data, spec.columns, options.where)
    return _dataset(spec, options, figures, survey)


def _for_survey(spec: Spec) -> Spec:
    """The model without the renames that only a nation's files can use."""
    theirs = {*MEASURES, "sex"} - set(spec.variables)
    return spec.model_copy(
        update={"columns": {k: v for k, v in spec.columns.items() if k not in theirs}}
    )


def _content(spec: Spec, source: Source) -> Content | None:
    """What a source holds of a nation. Anything but a DataFrame or a small file is a study's."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file() or path.stat().st_size > _LARGEST:
            return None
    elif not isinstance(source, pd.DataFrame):
        return None
    survey = _for_survey(spec)
    usual = likely_headers(survey)
    # First as a study's reader would open it, since a nation's names could choose another sheet.
    with (
        suppress(InputError),
        open_table(source, spec.data, [*usual, *landmarks(spec.hrs)]) as table,
    ):
        if _is_study(survey, table.names):
            return None
    with open_table(source, spec.data, [*usual, *hmd.SEXES, *MEASURES]) as table:
        present = folded(table.names)
    renamed = {name for name, header in spec.columns.items() if folded([header]) <= present}
    return content_of(present | (renamed - OF_A_STUDY))


def _is_study(spec: Spec, headers: Sequence[str]) -> bool:
    """Whether a table has a column that only a study has, or is in another of a study's layouts."""
    present = folded(headers)
    renames = synonyms.renames(headers, spec) | spec.columns
    # A study's time may be its column 'year', which a nation's files have too.
    own = folded(renames.get(name, name) for name in OF_A_STUDY) - {"year", "age", "deaths"}
    if own & present or is_hrs(present):
        return True
    finds = (layout.find(headers, spec) for layout in LAYOUTS)
    return any(found and folded(filter(None, found.values())) <= present for found in finds)


def _check_model(spec: Spec) -> None:
    names = (*spec.covariates, *spec.clocks)
    if others := [name for name in names if name.casefold() not in sexes.NAMES]:
        raise InputError(
            f"The formulas use {listing(others)}, and a nation's data give only age, sex and year. "
            "Leave that out for this fit, or fit the survey alone."
        )
    if spec.duration is not None or spec.person_effect:
        key = "person_effect" if spec.person_effect else "[duration]"
        raise InputError(
            f"A nation's data are fitted with rates that depend on age, sex and year alone, so they "
            f"cannot go with {key}. Leave it out for this fit, or fit the survey alone."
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
    codes = _sexes(spec, options, figures, survey, notes)
    years = _years(spec, options, figures, survey)
    states = [() if one.is_deaths else _states(spec, one) for one in figures]
    names = _names(figures, states)
    tables = [
        _within(one, _of_sexes(one, list(codes), notes), options.ages, years, notes).assign(
            source=name, states="|".join(held)
        )
        for one, name, held in zip(figures, names, states, strict=True)
    ]
    rows = pd.concat(tables, ignore_index=True)
    nation = Nation(rows, _cells(spec, options, rows, codes, survey))
    check_cells(spec, by_transition(spec, nation))
    warnings = _apart(spec, nation, survey)
    if survey is None and options.own_level:
        notes.append("own_level is for a survey beside the nation's data, so it is not used.")
    facts = {
        f"Nation {i + 1}": f"{name}, from {one.source}{' (synthetic)' if one.synthetic else ''}: "
        f"{_extent(table)}"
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
        extent=_extent_of_both(spec, survey.cells, by_transition(spec, nation)),
    )


def by_transition(spec: Spec, nation: Nation) -> pd.DataFrame:
    """The nation's cells laid out as a survey's, to fix the scales. Nobody counted their events."""
    names = [name for name in ("age", "period", *spec.covariates) if name in nation.cells]
    cells = nation.cells.groupby(names, observed=True, as_index=False)["exposure"].sum()
    transitions = pd.DataFrame({"transition": np.arange(len(spec.transitions))})
    return transitions.merge(cells, how="cross").assign(events=np.nan)


def _extent_of_both(spec: Spec, survey: pd.DataFrame, nation: pd.DataFrame) -> pd.DataFrame:
    """The survey's cells and the nation's, with an equal say in the scales."""
    scaled = nation["exposure"] * survey["exposure"].sum() / nation["exposure"].sum()
    both = pd.concat([survey, nation.assign(exposure=scaled)], join="inner", ignore_index=True)
    return both.astype({name: survey[name].dtype for name in spec.covariates})


def _sexes(
    spec: Spec,
    options: NationOptions,
    figures: list[Figures],
    survey: Dataset | None,
    notes: list[str],
) -> dict[str, dict[str, Any]]:
    """The sexes that are fitted, each with its covariates."""
    levels: dict[str, Any] = {}
    for name in spec.covariates:
        if survey is None:
            levels[name] = None if name.casefold() in sexes.NAMES[:2] else sexes.NAMES[:2]
        else:
            column = survey.cells[name]
            levels[name] = None if column.dtype.kind in "iuf" else list(column.unique())
    given = [sex for sex in sexes.NAMES[:2] if any(sex in one.sexes for one in figures)]
    if not levels:
        sex = options.sex or (given[0] if len(given) == 1 else "total")
        if options.sex is None and len(given) == 2:
            notes.append(
                "The model has no covariate for sex, so the nation's two sexes are taken together. Add "
                "`female` to the formula, or choose one with sex under [population]."
            )
        return {sex: {}}
    wanted = [options.sex] if options.sex in sexes.NAMES[:2] else given
    if not wanted and survey is None:
        raise InputError(
            f"The formulas use {listing(levels)}, and the nation's data have no sex. Give them a column "
            "'sex', say which they are with sex under [population], or leave the term out."
        )
    codes = sexes.sex_codes(levels)
    codes = {sex: code for sex, code in codes.items() if sex in (wanted or codes)}
    if not codes:
        raise InputError(
            f"The nation's data are of {listing(wanted)}, and the survey has nobody of that sex."
        )
    return codes


def _of_sexes(one: Figures, wanted: list[str], notes: list[str]) -> pd.DataFrame:
    """A source's rows of these sexes. A total serves only in the years that have no others."""
    rows = one.rows
    if len(wanted) == 1:
        notes += one.taken_for(wanted[0])
        return rows.assign(sex=wanted[0]) if one.sexes == ["total"] else one.of_sex(wanted[0]).rows
    by_sex = rows["sex"] != "total"
    return rows[by_sex | ~rows["year"].isin(rows["year"][by_sex])]


def _years(
    spec: Spec, options: NationOptions, figures: list[Figures], survey: Dataset | None
) -> tuple[int, int]:
    """The years to fit: from the model's origin, or else those of the prevalence or the survey."""
    last = max(int(one.rows["year"].max()) for one in figures)
    origin = None if spec.time is None else int(np.ceil(spec.time.origin - 0.5))
    if options.years:
        if origin is not None and options.years[0] < origin:
            raise InputError(
                f"[population] starts in {options.years[0]}, before [time]'s origin. Move one of them."
            )
        return options.years
    if origin is not None and spec.uses_calendar:
        return origin, last
    seen = [year for one in figures if not one.is_deaths for year in one.rows["year"]]
    seen += _survey_years(spec, survey)
    first, last = (min(seen), max(seen)) if seen else (last, last)
    return max(int(first), origin or 0), int(last)


def _survey_years(spec: Spec, survey: Dataset | None) -> list[int]:
    """The survey's first and last calendar year, if they are known."""
    if survey is None or spec.time is None or "period" not in survey.cells:
        return []
    first, end = spec.time.start([survey.cells["period"].min(), survey.periods + 1])
    return [int(first), int(np.ceil(end)) - 1]


def _states(spec: Spec, one: Figures) -> tuple[str, ...]:
    """The states whose prevalence a source gives."""
    if one.state is None and "disabled" not in spec.groups and len(spec.living) != 2:
        raise InputError(
            f"{one.source} does not say which states it counts. Give the model a group `disabled`, or "
            "the file a column 'state'."
        )
    text = one.state or ("disabled" if "disabled" in spec.groups else spec.living[1])
    known = {name.casefold(): name for name in (*spec.states, *spec.groups)}
    codes = {code.casefold(): state for code, state in spec.data.codes.items()}
    parts = [part.strip() for part in codes.get(text.casefold(), text).split("|")]
    for part in (part for part in parts if part.casefold() not in known):
        raise InputError(
            f"{one.source}: 'state' is {part!r}, which is no state or group of the model. "
            f"{nearest(part, known.values())} Say which it stands for under the model's [data.codes]."
        )
    chosen = spec.members([known[part.casefold()] for part in parts])
    held = tuple(name for name in spec.living if chosen[spec.index(name)])
    if len(held) != chosen.sum() or len(held) == len(spec.living):
        raise InputError(
            f"{one.source}: a prevalence is of some living states and not all, and {text} is not."
        )
    return held


def _names(figures: list[Figures], states: list[tuple[str, ...]]) -> list[str]:
    """What each source is called. Two of the same states go by their files too."""
    names = [f"prevalence of {'|'.join(held)}" if held else DEATHS for held in states]
    names = [
        f"{name} in {Path(one.source).stem.replace(': ', ' ')}" if names.count(name) > 1 else name
        for name, one in zip(names, figures, strict=True)
    ]
    return [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _within(
    one: Figures,
    rows: pd.DataFrame,
    ages: tuple[int, int],
    years: tuple[int, int],
    notes: list[str],
) -> pd.DataFrame:
    """The rows that lie in the model's ages and years, with notes of any others that nearly do."""
    timely = rows["year"].between(*years)
    touching = timely & (rows["last_age"] >= ages[0]) & (rows["age"] < ages[1])
    is_open = (rows["last_age"] == OLDEST) & (ages[1] >= _NEARLY_ALL)
    inside = touching & (rows["age"] >= ages[0]) & ((rows["last_age"] < ages[1]) | is_open)
    unusable = inside & (rows["value"] == 0) & rows["size"].isna()
    if not (kept := inside & ~unusable).any():
        raise InputError(
            f"{one.source} has {_extent(rows)}, and none of that is within the model's ages {ages[0]} up "
            f"to {ages[1]} and years {years[0]} to {years[1]}. Set ages and years under [population]."
        )
    for left, why in (
        (
            touching & ~inside,
            f"bands that cross the ends of the model's ages, {ages[0]} up to {ages[1]},",
        ),
        (unusable, "figures of exactly 0 with no count behind them"),
        (~timely & (not one.is_deaths), f"rows outside the years {years[0]} to {years[1]}"),
    ):
        if left.any():
            where = hmd.cell_names(
                pd.MultiIndex.from_frame(rows[left][["year", "age"]].drop_duplicates())
            )
            notes.append(f"{one.source}: {why} were left out: {where}.")
    return rows[kept].sort_values(LABELS)


def _extent(rows: pd.DataFrame) -> str:
    last = rows["last_age"].max()
    ages = f"{rows['age'].min()} and over" if last == OLDEST else f"{rows['age'].min()} to {last}"
    return f"{len(rows):,} rows, of ages {ages}, in {rows['year'].min()} to {rows['year'].max()}"


def _cells(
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

    usual = 0.1 * np.exp(
        0.1 * (np.array(ages) - 85.0)
    )  # for a prevalence that comes with no deaths
    rates = table("value").ffill(axis=1).bfill(axis=1).ffill().bfill().to_numpy()
    rates = np.minimum(np.where(np.isnan(rates), usual[:, None], rates), 1.0)
    alive = pd.DataFrame(_RADIX * np.exp(rates / 2 - rates.cumsum(axis=0)), ages, years)
    each["alive"] = alive.to_numpy()[each["age"] - ages[0], each["year"] - years[0]]
    each["scale"] = each["size"] / each.groupby("row")["alive"].transform("sum")
    scale = table("scale").ffill().bfill()
    return (alive * scale).ffill(axis=1).bfill(axis=1).fillna(alive).to_numpy()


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
        if years := _survey_years(spec, survey):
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
