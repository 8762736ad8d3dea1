"""Which of a source's rows a model is fitted to: its sexes, years, ages and states."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, nearest
from bayes_mlfi.multistate.data.dataset import Dataset
from bayes_mlfi.multistate.nation import sexes
from bayes_mlfi.multistate.nation.data import DEATHS, NEARLY_ALL
from bayes_mlfi.multistate.nation.options import NationOptions
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.populations import hmd
from bayes_mlfi.populations.figures import LABELS, Figures
from bayes_mlfi.tables.sheet import OLDEST


def fitted_sexes(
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
    if options.sex == "total":
        raise InputError(
            f"[population] takes the sexes together, and the formulas use {listing(levels)}. Leave "
            "one of them out."
        )
    wanted = [options.sex] if options.sex else given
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


def of_sexes(one: Figures, wanted: list[str], notes: list[str]) -> pd.DataFrame:
    """A source's rows of these sexes. A total serves only in the years that have no others."""
    rows = one.rows
    if len(wanted) == 1:
        notes += one.taken_for(wanted[0])
        return rows.assign(sex=wanted[0]) if one.sexes == ["total"] else one.of_sex(wanted[0]).rows
    by_sex = rows["sex"] != "total"
    return rows[by_sex | ~rows["year"].isin(rows["year"][by_sex])]


def fitted_years(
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
    seen += survey_years(spec, survey)
    first, last = (min(seen), max(seen)) if seen else (last, last)
    return max(int(first), origin or 0), int(last)


def survey_years(spec: Spec, survey: Dataset | None) -> list[int]:
    """The survey's first and last calendar year, if they are known."""
    if survey is None or spec.time is None or "period" not in survey.cells:
        return []
    first, end = spec.time.start([survey.cells["period"].min(), survey.periods + 1])
    return [int(first), int(np.ceil(end)) - 1]


def counted_states(spec: Spec, one: Figures) -> tuple[str, ...]:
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


def source_names(figures: list[Figures], states: list[tuple[str, ...]]) -> list[str]:
    """What each source is called. Two of the same states go by their files too."""
    names = [f"prevalence of {'|'.join(held)}" if held else DEATHS for held in states]
    names = [
        f"{name} in {Path(one.source).stem.replace(': ', ' ')}" if names.count(name) > 1 else name
        for name, one in zip(names, figures, strict=True)
    ]
    return [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names)]


def within(
    one: Figures,
    rows: pd.DataFrame,
    ages: tuple[int, int],
    years: tuple[int, int],
    notes: list[str],
) -> pd.DataFrame:
    """The rows that lie in the model's ages and years, with notes of any others that nearly do."""
    timely = rows["year"].between(*years)
    touching = timely & (rows["last_age"] >= ages[0]) & (rows["age"] < ages[1])
    is_open = (rows["last_age"] == OLDEST) & (ages[1] >= NEARLY_ALL)
    inside = touching & (rows["age"] >= ages[0]) & ((rows["last_age"] < ages[1]) | is_open)
    unusable = inside & (rows["value"] == 0) & rows["size"].isna()
    if not (kept := inside & ~unusable).any():
        raise InputError(
            f"{one.source} has {extent_in_words(rows)}, and none of that is within the model's ages "
            f"{ages[0]} up to {ages[1]} and years {years[0]} to {years[1]}. Set ages and years under "
            "[population]."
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


def extent_in_words(rows: pd.DataFrame) -> str:
    last = rows["last_age"].max()
    ages = f"{rows['age'].min()} and over" if last == OLDEST else f"{rows['age'].min()} to {last}"
    return f"{len(rows):,} rows, of ages {ages}, in {rows['year'].min()} to {rows['year'].max()}"
