"""Applying the ``[data]`` table to a sheet: its codes for no value, its dates and its blanks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_mlfi.errors import InputError, nearest
from bayes_mlfi.multistate.data import times
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.layouts.layout import IN_WAVE, was_reshaped
from bayes_mlfi.multistate.data.layouts.synonyms import has_own
from bayes_mlfi.multistate.data.row_kinds import mask_of
from bayes_mlfi.multistate.predictor.design_matrix import as_groups
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.header import folded
from bayes_mlfi.tables.sheet import Sheet, same_code

_TIMES = {"visits": ["time"], "spells": ["start", "stop"]}
_NO_TIME = (
    "Fill it in, if only roughly. Removing the row would bias the rates, since it takes away a "
    "death or the time at risk before it."
)
_NO_STATE = (
    "If the person was alive then, in a state that is not known, say so with --blank-state alive, "
    'or as blank_state = "alive" in the model\'s [data] table. Leaving such rows out overstates '
    'mortality, so use "skip" only if the person may have been dead.'
)
_NO_COVARIATE = (
    "Fill it in, or hold each person's last value with carry_forward = true in the model's [data] "
    "table."
)
_NONE_TO_CARRY = (
    "The person has no earlier one to hold. Fill it in, or remove all of that person's rows up to "
    "their first value."
)


def prepared(sheet: Sheet, spec: Spec, layout: str, findings: Findings) -> Sheet:
    """The sheet with dates as dates, ages from births, and none of the rows that say nothing."""
    for doubt in sheet.doubts:
        findings.suspect(doubt, 1)
    sheet = _with_cures(sheet, spec, layout)
    if "age" in sheet and sheet.frame["age"].dtype.kind in "iuf":
        sheet = _with_ages_uncentred(sheet, spec)
    for name in (name for name in spec.groupings if name in sheet):
        column = sheet.frame[name]
        if column.dtype.kind in "biuf":
            sheet = sheet.assign(**{name: as_groups(column)})
        elif isinstance(column.dtype, pd.StringDtype):  # so that 12a among numbers is no stray word
            sheet = sheet.assign(**{name: column.astype("category")})
    clocks = [name for name in _TIMES.get(layout, ()) if name in sheet]
    if "id" not in sheet or not clocks or clocks[0] != _TIMES[layout][0]:
        return sheet
    if "stop" in clocks:
        sheet = times.with_open_ends_blank(sheet, "stop", "start")
    if not was_reshaped(sheet):
        sheet = times.with_dates(sheet, spec, clocks, findings)
    if has_own(sheet, "birth", spec) and "age" not in sheet:
        sheet = sheet.assign(age=times.ages_from_births(sheet, clocks[0], spec, findings))
    carried = np.full(len(sheet), spec.data.carry_forward)
    if layout == "visits" and "state" in sheet and sheet.frame["state"].hasnans:
        sheet = _without_empty_visits(sheet, spec, findings)
        carried = sheet.frame["state"].isna().to_numpy() | spec.data.carry_forward
    return (
        _carried_forward(sheet, spec, _TIMES[layout][0], carried, findings)
        if carried.any()
        else sheet
    )


def with_codes_blank(
    sheets: list[Sheet], spec: Spec, renames: Mapping[str, str], findings: Findings
) -> list[Sheet]:
    """The sheets with a blank wherever ``[data.missing]`` lists a cell's code.

    It names a column by our name or by its header, which `renames` gives.
    """
    headers, sheets = {**spec.columns, **renames}, sheets.copy()
    for given, codes in spec.data.missing.items():
        names = [(at, name) for at, sheet in enumerate(sheets) for name in map(str, sheet.frame)]
        stems = [name.partition(IN_WAVE)[0] for _, name in names]
        found = [one for one, stem in zip(names, stems, strict=True) if stem == given] or [
            (at, name)
            for (at, name), stem in zip(names, stems, strict=True)
            if given.casefold() in folded([headers.get(name), headers.get(stem)])
        ]
        if not found:
            raise InputError(
                f"The model's [data.missing] names {given!r}, which is not a column that it reads "
                f"from {sheets[0].source}. {nearest(given, dict.fromkeys(stems))}"
            )
        for at, name in found:
            column = sheets[at].frame[name]
            coded = same_code(column, codes)
            findings.note(f"Values of {name!r} that are codes for no value: {{}}.", coded.sum())
            sheets[at] = sheets[at].assign(**{name: column.mask(coded)})
    return sheets


def _with_ages_uncentred(sheet: Sheet, spec: Spec) -> Sheet:
    ages = sheet.frame["age"]
    if spec.data.age_centre is not None:
        return sheet.assign(age=ages + spec.data.age_centre)
    if "age" in spec.variables and ages[ages < 0].nunique() > 5:  # more than codes for no answer
        sheet.refuse(
            ages < 0,
            "'age' is negative. If the ages are centred, give the age that 0 stands for as "
            "`age_centre` in the model's [data] table.",
        )
    return sheet


def _with_cures(sheet: Sheet, spec: Spec, layout: str) -> Sheet:
    """The sheet with the advice that its errors give about a blank in each column.

    The advice is never to remove the row, as that biases the rates.
    """
    cures = {}
    for name in ("weight", *spec.covariates):
        cures[name] = _NONE_TO_CARRY if spec.data.carry_forward else _NO_COVARIATE
        if layout == "counts":
            cures[name] = "Fill it in."
        if name in sheet and name != "weight" and sheet.frame[name].dtype.kind == "O":
            cures[name] += f' If NA is one of its values, give {name} = "text" under [data.types].'
    cures |= dict.fromkeys(_TIMES.get(layout, ()), _NO_TIME)
    cures["id"] = "Give it on each of the person's rows."
    cures["age"] = (
        "Give the person's age on at least one row." if layout in _TIMES else "Fill it in."
    )
    return replace(sheet, cures=cures | {"state": _NO_STATE})


def _without_empty_visits(sheet: Sheet, spec: Spec, findings: Findings) -> Sheet:
    """Keep a row with no state only where it shows that the person was alive."""

    def without(rows: np.ndarray, why: str) -> Sheet:
        findings.note(f"Rows with no state {why}, which are set aside: {{}}.", rows.sum())
        if rows.all():
            raise InputError(f"{sheet.source}: no row has a state. Check the 'state' column.")
        return sheet.take(~rows)

    sheet = without(sheet.frame[["state", "time"]].isna().all(axis=1).to_numpy(), "and no time")
    person, time = sheet.people()[0], sheet.years("time", spec.data.unit)
    states = sheet.state_sets("state", spec, needed=False)
    blank = states == 0
    dead = ~blank & (states & mask_of(spec.members(spec.living)) == 0)

    def first_time(rows: np.ndarray) -> np.ndarray:
        return pd.Series(np.where(rows, time, np.inf)).groupby(person).transform("min").to_numpy()

    outside = blank & ((time <= first_time(~blank)) | (time >= first_time(dead)))
    sheet = without(outside, "before the person's first known one or after their death")
    blank = blank[~outside]
    if spec.data.blank_state == "skip":
        return without(blank, "at a visit")
    if spec.data.blank_state is None:
        sheet.present("state")
    findings.note("Rows with no state, taken as alive in an unknown one: {}.", blank.sum())
    return sheet


def _carried_forward(
    sheet: Sheet, spec: Spec, clock: str, rows: np.ndarray, findings: Findings
) -> Sheet:
    """Fill these rows' blank covariates and weights from the same person's row before."""
    person = sheet.people()[0]
    order = np.lexsort((sheet.years(clock, spec.data.unit), person))
    for name in ("weight", *spec.covariates):
        if name not in sheet:
            continue
        column = sheet.frame[name].reset_index(drop=True)
        column = column.mask(column.isin(list(sheet.no_answers(name))))
        held = column.take(order).groupby(person[order]).ffill().sort_index()
        filled = rows & column.isna() & held.notna()
        findings.note(f"Rows with no {name!r}, which take the person's last: {{}}.", filled.sum())
        sheet = sheet.assign(**{name: held.where(filled, sheet.frame[name].array)})
    return sheet
