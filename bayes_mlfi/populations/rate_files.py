"""Reading a rate table's file: its chances, rates or continuance as yearly rates, by checked axes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, listing, warn
from bayes_mlfi.populations.xtbml import CERTAIN, is_xtbml, rate_of_chance, read_xtbml
from bayes_mlfi.tables.sheet import OLDEST, Sheet, Source, same_code
from bayes_mlfi.tables.side_tables import Conventions, codes_for_none, read_side_table

CLOCKS = ("age", "year", "policy_year", "duration")
AGE_AT_START = {"policy_year": "issue_age", "duration": "onset_age"}  # of each select clock
VALUES = ("rate", "qx", "continuance")
_NAMES = (*CLOCKS, *AGE_AT_START.values(), "month", "from", "to", *VALUES)
_SYNONYMS = {"age": ["attained_age"], "onset_age": ["incurred_age"]}
_PER_1000 = "If they are per 100 or per 1,000, divide them by that."
_ULTIMATE = r"(?i)ult(?:imate|\.)?"


def read_rates(source: Source, number: int | None, by_month: bool, model: Conventions) -> Sheet:
    """A sheet of yearly ``rate``, its axes as numbers, and any other columns as they were.

    Unless it is `by_month`, a ``month`` beside an ``age`` is a covariate, such as the season.
    """
    if is_xtbml(source):
        rows = read_xtbml(source, number)
        return Sheet.of(rows.set_axis(rows.index + 1), list(rows), {})
    if number is not None:
        raise InputError("`table` chooses among the tables of an XTbML file, and this is not one.")
    sheet = _without_nobodys(_read(source, model), model)
    if not by_month and "month" in sheet and "age" in sheet and "continuance" not in sheet:
        others = _as_rates(replace(sheet, frame=sheet.frame.drop(columns="month")))
        return others.assign(month=sheet.frame["month"])
    return _as_rates(sheet)


def _read(source: Source, model: Conventions) -> Sheet:
    """Every column, under its name in lower case."""
    names = {name: name.casefold() for name in model.covariates if name.casefold() not in _NAMES}

    def renamed[T](table: Mapping[str, T]) -> dict[str, T]:
        return {names[name]: value for name, value in table.items() if name in names}

    ends = {"from": "text", "to": "text"}  # or a state named TRUE or 01 would be read as 1
    data = model.data.model_copy(update={"types": renamed(model.data.types) | ends, "missing": {}})
    lower = Conventions((*names.values(), *ends), renamed(model.columns), data)
    return read_side_table(source, lower, _NAMES, synonyms=_SYNONYMS, ignored=None, others=True)


def _without_nobodys(sheet: Sheet, model: Conventions) -> Sheet:
    """The sheet less its rows with a code for no value, which nobody in the data can have."""
    for name, codes in codes_for_none(replace(model, covariates=(*model.covariates, *sheet.found))):
        if name.casefold() in sheet and name.casefold() not in _NAMES:
            sheet = sheet.take(~same_code(sheet.frame[name.casefold()], codes))
    if not len(sheet):
        raise InputError(f"Every row of {sheet.source} has a code in the model's [data.missing].")
    return sheet


def _as_rates(sheet: Sheet) -> Sheet:
    values = [name for name in VALUES if name in sheet]
    if len(values) != 1 or not any(name in sheet for name in (*CLOCKS, "month")):
        raise InputError(
            f"{sheet.source} should have either 'rate' (events per person-year), 'qx' (the chance "
            "within a year) or 'continuance', by any of 'age', 'year', 'policy_year' and "
            f"'duration' or 'month'. Its columns are {listing(sheet.headers, most=15)}."
        )
    sheet = _with_axes(sheet)
    amounts = sheet.amounts(values[0])
    if values == ["continuance"]:
        sheet = _from_continuance(sheet, amounts)
    else:
        months = sheet.frame.get("month", pd.Series(np.nan, sheet.frame.index)).to_numpy()
        if values == ["qx"]:
            sheet.refuse(
                amounts > 1, f"'qx' is a probability, so it cannot be above 1. {_PER_1000}"
            )
            amounts = rate_of_chance(amounts, np.where(np.isnan(months), 1.0, 1 / 12))
        elif not ("duration" in sheet or "month" in sheet) and _are_huge(amounts):
            warn(
                f"{sheet.source}: 'rate' is in events per person-year, and a quarter or more of its "
                f"values are over 10. {_PER_1000}"
            )
        if "month" in sheet:
            sheet = sheet.assign(duration=_starts_of_months(sheet, months))
        sheet = sheet.assign(rate=np.minimum(amounts, CERTAIN))
    frame = sheet.frame.drop(columns=["month", "qx", "continuance"], errors="ignore")
    return replace(sheet, frame=frame)


def _are_huge(rates: np.ndarray) -> bool:
    """Whether they look like rates per 1,000. Larger ones stand for certainty."""
    return bool(((rates > 10) & (rates <= 1000)).mean() >= 0.25)


def _with_axes(sheet: Sheet) -> Sheet:
    """The sheet with its axes as numbers. An ultimate row is blank in its select clock."""
    if "month" in sheet and "duration" in sheet:
        raise InputError(f"{sheet.source} has both 'month' and 'duration'. Keep one.")
    for name in ("policy_year", "duration", "month"):
        if name in sheet and sheet.frame[name].dtype.kind == "O":
            text = sheet.frame[name].astype("str")
            text = text.mask(text.str.fullmatch(_ULTIMATE)).str.removesuffix("+")
            sheet = sheet.assign(**{name: text})
    for name in (*CLOCKS, *AGE_AT_START.values(), "month"):
        if name not in sheet:
            continue
        values = sheet.amounts(name, needed=False)
        if name.endswith("age"):
            sheet.refuse(values > OLDEST, f"{name!r} is over {OLDEST}. Give ages in years.")
        if name != "duration":
            sheet.refuse(values % 1 > 0, f"{name!r} should be a whole number.")
        sheet = sheet.assign(**{name: values})
    if "issue_age" in sheet and "duration" in sheet and "policy_year" not in sheet:
        # A select table's duration is the policy year, counted from 0 or from 1.
        years = sheet.frame["duration"]
        frame = sheet.frame.drop(columns="duration").assign(policy_year=years + (years.min() == 0))
        sheet = replace(sheet, frame=frame)
    for clock, start in (*AGE_AT_START.items(), ("month", "onset_age")):
        if clock in sheet and start in sheet:
            frame = sheet.frame.reindex(columns=[clock, start, "age"])
            sheet.refuse(
                frame[clock].isna() & frame[start].notna() & frame["age"].isna(),
                f"an ultimate rate goes by attained age. Give it an 'age', and no {start!r}.",
            )
    return sheet


def _starts_of_months(sheet: Sheet, months: np.ndarray) -> np.ndarray:
    """The years into a stay at which each of its months begins."""
    sheet.refuse(months == 0, "'month' counts from 1, the first month of a stay. Add 1 to each.")
    given = np.unique(months[~np.isnan(months)])
    if len(given) and len(skipped := np.setdiff1d(np.arange(given[0], given[-1]), given)):
        raise InputError(
            f"{sheet.source} lacks the months {listing(skipped.astype(int))}. Add them, or for "
            "longer steps give each one's start in years, as 'duration'."
        )
    return (months - 1) / 12


def _from_continuance(sheet: Sheet, remaining: np.ndarray) -> Sheet:
    """The rate from each duration to the next, from the number who are still in the state."""
    clock = "month" if "month" in sheet else "duration"
    sheet.require([clock], "a continuance table needs")
    if "age" in sheet and "onset_age" not in sheet:  # the number that it follows began at that age
        sheet = replace(sheet, frame=sheet.frame.rename(columns={"age": "onset_age"}))
    for name in (name for name in (*CLOCKS, *AGE_AT_START.values()) if name in sheet):
        sheet.present(name)  # or the row would make a curve of its own, and be lost
    years = sheet.numbers(clock) / (12 if clock == "month" else 1)
    others = [name for name in sheet.frame if name not in (clock, "continuance")]
    curve = sheet.frame.groupby(others or (lambda _: 0), dropna=False).ngroup().to_numpy()
    order = np.lexsort((years, curve))
    goes_on = np.diff(curve[order]) == 0
    this, following = order[:-1][goes_on], order[1:][goes_on]
    if not len(this):
        raise InputError(
            f"{sheet.source} needs two or more values of {clock!r} for each curve, and its columns "
            f"{listing(others)} differ on every row. Remove any that do not divide the table."
        )
    steps = years[following] - years[this]
    sheet.refuse(sheet.flags(following[steps == 0]), f"an earlier row has the same {clock!r}.")
    sheet.refuse(
        sheet.flags(following[remaining[following] > remaining[this]]),
        "'continuance' rises, and it counts those who are still in the state. Correct it.",
    )
    left = np.divide(
        remaining[following], remaining[this], where=remaining[this] > 0, out=0 * steps
    )
    rates = np.zeros(len(sheet))
    rates[this] = rate_of_chance(1 - left, steps)
    return sheet.assign(duration=years, rate=rates).take(sheet.flags(this))
