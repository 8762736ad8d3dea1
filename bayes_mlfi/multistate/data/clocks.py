"""Checking that a history's times are in years, and that its ages keep step with them."""

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.ages import exact_ages, filled
from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.data.layouts.layout import was_reshaped
from bayes_mlfi.multistate.data.times import EARLIEST_YEAR, LATEST_YEAR
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import OLDEST, PER_YEAR, Sheet

_SLACK = 1.5  # years by which ages in whole years, at dates in months, can seem to drift
_LONG_STUDY = 60  # years


def checked_ages(
    sheet: Sheet,
    spec: Spec,
    order: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    findings: Findings,
) -> np.ndarray | None:
    """Check the unit of time, and give each row's age if the data have ages that can be used.

    The arrays have one entry a row, in order of person and time. `order` is each row's position
    in the sheet, `stop` its last moment, and `used` whether a rate will depend on its age.
    """
    is_first = np.r_[True, person[1:] != person[:-1]]
    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    needed = is_first & used if spec.data.age == "at-entry" else used
    age = _given_ages(sheet, spec, order, needed, is_first)
    if age is None:
        _check_follow_up(sheet, spec, order, stop, stop - time[first], False, findings)
        return None
    given = age
    if (blank := needed & np.isnan(age)).any():
        age = filled(age, person, time)
        lone = is_first & np.r_[is_first[1:], True] & (stop == time)  # no rate uses a single visit
        sheet.present("age", sheet.flags(order[blank & np.isnan(age) & ~lone]))
        if not was_reshaped(sheet):
            findings.note(
                "Rows with no age, which follows from the person's others: {}.",
                (blank & ~lone).sum(),
            )
    elapsed, gained, stated = time - time[first], age - age[first], used & ~blank
    confirmed = _unit_suits_ages(sheet, spec, elapsed, gained, ~blank)
    _check_follow_up(sheet, spec, order, stop, stop - time[first], confirmed, findings)
    if spec.data.age == "at-entry":
        age, gained = age[first] + elapsed, elapsed
    sheet.refuse(
        sheet.flags(order[age + (stop - time) > OLDEST]),
        f"the person would be over {OLDEST} by then. Correct the time, or if it is in months or "
        "days, give that with --unit or as `unit` in the model's [data] table.",
    )

    width = spec.data.age_band or 1
    out_of_step = stated & (np.abs(gained - elapsed) > _SLACK + width - 1)
    stuck = stated & (gained == 0) & (elapsed > width)
    if stuck.any() and not (stated & (gained != 0)).any():
        if "age" not in spec.variables:
            return None
        sheet.refuse(
            sheet.flags(order[stuck]),
            "'age' does not advance with time. Give the age at each row, or if it is the age at "
            'entry, say so with age = "at-entry" in the model\'s [data] table.',
        )
    findings.doubt(
        "Rows at which age has not advanced in step with time: {}. Each was used as given, so "
        "check its age and its time. Empty an age that is wrong or top-coded, and it follows from the "
        "other rows.",
        sheet,
        order[out_of_step],
    )
    if "age" not in spec.variables:
        return age
    exact = exact_ages(np.where(needed, given, np.nan), person, time, spec, findings)
    return age if exact is None else exact


def _given_ages(
    sheet: Sheet, spec: Spec, order: np.ndarray, needed: np.ndarray, is_first: np.ndarray
) -> np.ndarray | None:
    """Each row's age as given, in `order`, or None if the model needs none and the data lack some.

    Where no formula needs age, a complete column of it still makes the checks of fit finer.
    """
    if "age" in spec.variables:
        sheet.require(["age"], "the model's formula uses")
    else:
        numeric = "age" in sheet and sheet.frame["age"].dtype.kind in "iuf"
        if not numeric:
            return None
        ages = sheet.frame["age"].iloc[order[needed]]
        follows = ages.isna() & ~is_first[needed] & was_reshaped(sheet)
        if not (ages.between(0, OLDEST) | follows).all():
            return None
    return sheet.ages(needed=False)[order]


def _unit_suits_ages(
    sheet: Sheet, spec: Spec, elapsed: np.ndarray, gained: np.ndarray, not_filled: np.ndarray
) -> bool:
    """Whether the ages bear out the unit of time. If they point to another, that is an error."""
    informative = not_filled & (gained > 0) & (elapsed > 0)
    # Ages in whole years say little until several years have passed on one clock or the other.
    informative &= (elapsed > 2 * _SLACK) | (gained > 2 * _SLACK)
    if not informative.any():
        return False
    pace = float(np.median(elapsed[informative] / gained[informative], overwrite_input=True))
    if 1 / 5 < pace < 5:
        return True
    per_year = pace * PER_YEAR[spec.data.unit or "years"]
    unit = min(PER_YEAR, key=lambda unit: abs(np.log(per_year / PER_YEAR[unit])))
    if 1 / 2 < per_year / PER_YEAR[unit] < 2:
        raise InputError(
            f"{sheet.source}: time moves by about {per_year:.3g} for each year of age, so it seems "
            f"to be in {unit}. {_unit_advice(unit)}"
        )
    return False


def _check_follow_up(
    sheet: Sheet,
    spec: Spec,
    order: np.ndarray,
    time: np.ndarray,
    followed: np.ndarray,
    confirmed: bool,
    findings: Findings,
) -> None:
    """Refuse, or warn of, times and lengths of follow-up too great to be in years.

    `confirmed` says whether the ages bear out the unit.
    """
    longest = float(followed.max())
    # Days since 1960 or 1900, as Stata, SAS and Excel store dates.
    if spec.uses_calendar and time.max() > LATEST_YEAR:
        sheet.refuse(
            sheet.flags(order[time > LATEST_YEAR]),
            f"the time is as late as {time.max():,.0f}, which is not a calendar year. Give years "
            "or dates. If these count days or months from a date, give that in the model's [data] "
            'table, as in epoch = "1960-01-01" for Stata and SAS: a `unit` alone does not say from when.',
        )
    if longest > OLDEST and spec.data.unit != "years":
        likely = "days" if longest > 12 * _LONG_STUDY else "months"
        sheet.refuse(
            sheet.flags(order[followed > OLDEST]),
            f"the person is followed for as long as {longest:,.0f} years, so time may be in "
            f"{likely}. Correct it if it is a slip. {_unit_advice(likely)}",
        )
    if confirmed or spec.data.unit or EARLIEST_YEAR < time.min() <= time.max() < LATEST_YEAR:
        return
    if (time > OLDEST).any():
        findings.alarm(
            Doubt(
                f"Rows whose time is over {OLDEST}, which is neither an age nor a calendar year: {{}}. "
                f"Time may be in months or days, and was taken as years. {_unit_advice('months')}",
                Cure.of_keys("data", unit="months"),
            ),
            (time > OLDEST).sum(),
        )
    else:
        findings.alarm(
            Doubt(
                f"Rows more than {_LONG_STUDY} years after the person's first: {{}}. Time may be in "
                f"months. {_unit_advice('months')}",
                Cure.of_keys("data", unit="months"),
            ),
            (followed > _LONG_STUDY).sum(),
        )


def _unit_advice(unit: str) -> str:
    return f'Give the unit with --unit {unit}, or as unit = "{unit}" in the model\'s [data] table.'
