"""Ages as surveys and tables give them: on some rows only, in whole years, or in bands."""

import re

import numpy as np
import pandas as pd

from bayes_mlfi.multistate.data.doubts import Cure, Doubt
from bayes_mlfi.multistate.data.findings import Findings
from bayes_mlfi.multistate.spec import Spec
from bayes_mlfi.tables.sheet import OLDEST, Sheet, label, same_code

_AGE = r"(\d+(?:\.\d+)?)"
_CLOSED = re.compile(rf"([\[(]?){_AGE} ?(?:[-\u2013\u2014,_]|to) ?<?{_AGE}([\])]?)")
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|\u2265) ?{_AGE}"
)
_UNDER = re.compile(rf"(?:<|under|less than) ?{_AGE}")
# The codes of Eurostat, of SDMX (the OECD and the United Nations) and of the WHO.
_CODE = re.compile(
    r"(?:Y|AGE|YEARS)_?(?P<sign>LT|LE|GE|GT)?(?P<first>\d+)(?:(?:-|T|_)Y?(?P<last>\d+)|(?P<plus>PLUS))?"
)
_TOTAL, _UNKNOWN = ("total", "_t", "all", "all ages"), ("unk", "_u", "unknown", "y_unk")
GOMPERTZ = (0.1, 0.1)  # a usual death rate at 85, and its log's yearly rise
_DRIFT = 0.02  # years, by which an exact age and its time can differ through rounding
_MANY_PEOPLE = 50  # people, who cannot all have been seen on their birthday
# years, over which a death rate's mean is a tenth more than its value at the middle
_WIDE_BAND = 15
BAND_ENDS = ["band starts", "band ends"]  # columns that cells have only while they are read
_BANDED = "labelled bands"
_BANDS_ADVICE = (
    'If each is the first age of a band, give the bands as labels such as "60-64", or set '
    "age_band = {0} in the model's [data] table; an open last band needs its label, as in "
    '"85+". If not, set age_band = 1.'
)


def filled(age: np.ndarray, person: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The ages, with each blank worked out from the person's nearest earlier age, or else their next."""
    birth = pd.Series(time - age).groupby(person).ffill().groupby(person).bfill().to_numpy()
    return np.where(np.isnan(age), time - birth, age)


def exact_ages(
    given: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    spec: Spec,
    findings: Findings,
) -> np.ndarray | None:
    """Exact ages in place of those `given` in whole years or bands, or None if they stand as they are.

    The rows are in order of person and time, and `given` is NaN where it says nothing. Each whole
    age confines the birth to one year, and the birth is put in the middle of what they all allow.
    """
    rounding, width = spec.data.whole_ages, spec.data.age_band or 1
    undeclared = rounding is None and width == 1
    if (
        rounding == "exact"
        or np.isnan(given).all()
        or (undeclared and (given > np.floor(given)).any())
    ):
        return None
    known = np.flatnonzero(~np.isnan(given))
    starts = np.flatnonzero(np.r_[True, np.diff(person[known]) > 0])
    owner = np.cumsum(np.r_[0, np.diff(person[known]) > 0])
    born = time[known] - given[known] + 0.5 * (rounding == "nearest-birthday")  # at the latest
    step = band_step(given[known]) if len(starts) >= _MANY_PEOPLE else None
    if step and spec.data.age_band is None:
        findings.alarm(
            Doubt(
                f"Rows whose ages go in steps of {step} years: {{}}. {_BANDS_ADVICE.format(step)}",
                Cure.of_keys("data", age_band=step),
            ),
            len(known),
        )
    if undeclared:
        drift = np.delete(np.abs(born - born[starts][owner]), starts)
        if not _are_rounded(drift, given[known], len(starts), findings):
            return None
    latest, earliest = np.minimum.reduceat(born, starts), np.maximum.reduceat(born, starts) - width
    # Where one of a person's ages is plainly wrong, it must not move the others.
    agree = (earliest - latest < 1)[owner]
    birth = np.where(agree, ((latest + earliest) / 2)[owner], born - width / 2)
    age = np.full(len(given), np.nan)
    age[known] = np.maximum(time[known] - birth, 0)
    return filled(age, person, time)


def _are_rounded(drift: np.ndarray, ages: np.ndarray, people: int, findings: Findings) -> bool:
    """Whether the times show that whole ages cannot be exact. Where they cannot tell, it warns."""
    if (drift > _DRIFT).sum() >= max(10, len(drift) / 10):
        findings.suspect(
            "Rows whose age is in whole years, though the times show that it cannot be exact: {}. It "
            "was taken as age last birthday, with each birthday where the person's rows imply. Confirm "
            'that with whole_ages = "last-birthday" in the model\'s [data] table, or give '
            '"nearest-birthday" or "exact".',
            len(ages),
        )
        return True
    if people >= _MANY_PEOPLE and len(np.unique(ages[:: max(len(ages) // 10_000, 1)])) >= 10:
        findings.suspect(
            "Rows whose age is in whole years, and was taken as exact: {}. If it is age last birthday, "
            'people are half a year older than that. Set whole_ages = "last-birthday" in the model\'s '
            '[data] table, or "exact" if it is.',
            len(ages),
        )
    return False


def band_step(ages: np.ndarray) -> int | None:
    """The usual step between these ages, if they look like the first ages of bands."""
    ages = np.sort(pd.unique(ages))
    if len(ages) < 3 or (ages % 1).any():
        return None
    steps = np.diff(ages)
    step = int(np.median(steps))
    middles = (ages % 5 == 2).mean() > 0.5  # 62 is the right age for 60-64
    return step if step % 5 == 0 and (steps % 5 == 0).mean() >= 0.6 and not middles else None


def bare_bands(cells: pd.DataFrame, spec: Spec, findings: Findings) -> None:
    """Warn of counts whose ages look like unlabelled bands, and were taken as single years."""
    if spec.data.age_band is not None or "age" not in spec.variables or _BANDED in findings.tallies:
        return
    _doubt_steps(cells["age"].to_numpy(), findings)


def _doubt_steps(ages: np.ndarray, findings: Findings) -> None:
    if step := band_step(ages):
        findings.alarm(
            Doubt(
                f"Rows whose ages go in steps of {step} years, and were taken as single years of age: {{}}. "
                f"That overstates a rate that rises with age. {_BANDS_ADVICE.format(step)}",
                Cure.of_keys("data", age_band=step),
            ),
            len(ages),
        )


def is_category(spec: Spec) -> bool:
    """Whether a formula gives each age, or band of ages, a level of its own."""
    return any(re.search(r"\bC\(\s*age\s*[,)]", spec.formula_of(t)) for t in spec.transitions)


def age_bands(cells: pd.DataFrame) -> list[list[float]]:
    """Each band's first age, its end and the age that its cells have, unless all are single years."""
    if BAND_ENDS[0] not in cells:
        return []
    bands = cells[[*BAND_ENDS, "age"]].drop_duplicates().sort_values(BAND_ENDS).to_numpy()
    usable = (bands[1:, 0] >= bands[:-1, 1]).all() and (bands[:, 1] - bands[:, 0] > 1).any()
    return np.minimum(bands, OLDEST + 1).tolist() if usable else []


def ages_of_counts(
    sheet: Sheet, spec: Spec, target: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's age last birthday, which for a band is its middle's; and the band's exact ends.

    `target` is each row's ``to``.
    """
    width = spec.data.age_band or 1
    codes, found = pd.factorize(sheet.present("age"))
    bands = [_band(label(cell)) for cell in found] if found.dtype.kind == "O" else []
    if any(bands) and "Y_OPEN" in found:  # Eurostat's code for all past the table's last age
        last = max(band[1] for band in bands if band and band[1] < np.inf)
        bands[found.get_loc("Y_OPEN")] = last, np.inf
    if not any(bands):
        ages = sheet.ages()
        if "age" in spec.variables:
            findings.note(
                "Rows whose age is not whole: {}. They are fitted as given, but a projection takes each "
                "year's rates at age last birthday. If these are exact ages, take half a year off them.",
                (ages % 1 > 0).sum(),
            )
        middle = ages + (width - 1) / 2 - 0.5 * (spec.data.whole_ages == "nearest-birthday")
        return middle, ages, ages + width

    start, end = np.array([band or (np.nan, np.nan) for band in bands])[codes].T
    plain, closed = np.isnan(start), np.isfinite(end)
    meet = np.isin(end[closed & (end - start > 1)] - 1, start).any()  # as 60-65 and 65-70 do
    numbers = sheet.assign(age=sheet.frame["age"].astype(object).where(plain)).ages(plain)
    ages = np.where(plain, numbers + (width - 1) / 2, (start + end - meet - 1) / 2)
    too_old = (start > OLDEST) | (closed & (ages > OLDEST))
    sheet.refuse(too_old | (ages < 0), "'age' is not a band of ages in years. Correct it.")
    findings.tally(_BANDED, pd.Series([1]))
    findings.note(
        "Rows with a band of ages, taken at its middle: {}.", (closed & (end - start > 1)).sum()
    )
    if "age" in spec.variables:
        findings.suspect(
            f"Rows whose band of ages is over {_WIDE_BAND} years wide: {{}}. The rate of such a band can be "
            "far from that at its middle, which bends the effect of age. Split it, or leave it out.",
            (closed & (end - start - meet > _WIDE_BAND)).sum(),
        )
        if spec.data.age_band is None:  # as in 75, 80, 85+
            _doubt_steps(numbers[plain], findings)
    opened = np.isinf(end)
    law = _gompertz(sheet, ages, ~opened & spec.members(spec.absorbing)[target])
    for first in np.unique(start[opened]):
        rows, age = opened & (start == first), _age_of_open_band(first, *law)
        ages[rows] = age
        findings.note(
            f"Rows of the open band {first:g}+, taken at age {age:.1f}, where its rate is reached: {{}}.",
            rows.sum(),
        )
    start, end = np.where(plain, numbers, start), np.where(plain, numbers + width, end - meet)
    _doubt_overlaps(sheet, start, end, findings)
    return ages, start, end


def _tables(sheet: Sheet) -> pd.Series:
    """A number for each row of counts, which those share that differ only in age."""
    others = sheet.frame.drop(
        columns=["age", "events", "exposure", "id", "weight"], errors="ignore"
    )
    others = others.reset_index(drop=True)
    return others.groupby(list(others), dropna=False, observed=True).ngroup()


def _doubt_overlaps(sheet: Sheet, start: np.ndarray, end: np.ndarray, findings: Findings) -> None:
    """Warn of bands that lie within others of the same table, as the subtotals of official ones do."""
    bands = pd.DataFrame({"table": _tables(sheet), "start": start, "end": end}).drop_duplicates()
    bands = bands.sort_values(["table", "start", "end"])
    reached = bands.groupby("table")["end"].cummax().groupby(bands["table"]).shift()
    findings.doubt(
        "Bands of age that overlap another, whose people are counted again: {}. Remove the subtotals.",
        sheet,
        bands.index[bands["start"] < reached].to_numpy(),
    )


def _band(text: str) -> tuple[float, float] | None:
    """The exact ages at which a band starts and ends."""
    text = _in_words(text)
    text = re.sub(r"^aged? ?| ?(?:years?|yrs?|y)\b", "", text.casefold()).strip()
    if closed := _CLOSED.fullmatch(text):
        first, last = float(closed[2]), float(closed[3])
        ends_before = closed[4] == ")" or "<" in text
        start = first + (closed[1] == "(")
        return (start, last + (not ends_before)) if first <= last else None
    if under := _UNDER.fullmatch(text):
        return 0, float(under[1])
    if opened := _OPEN.fullmatch(text):
        return float(opened[1] or opened[2]), np.inf
    return None


def _in_words(text: str) -> str:
    """A statistical office's code, such as Y_LT1, Y15T19 or AGE85PLUS, as an ordinary label."""
    code = _CODE.fullmatch(text.upper())
    if code is None:
        return text
    first = int(code["first"])
    if code["last"] or not (code["sign"] or code["plus"]):
        return f"{first}-{code['last'] or first}"
    return {"LT": f"<{first}", "LE": f"<{first + 1}", "GT": f"{first + 1}+"}.get(
        code["sign"], f"{first}+"
    )


def without_totals(sheet: Sheet, spec: Spec, findings: Findings) -> Sheet:
    """Counts without the rows that total others' ages, or lack an age that the model needs."""
    if "age" not in sheet or sheet.frame["age"].dtype.kind != "O":
        return sheet
    total, unknown = (same_code(sheet.frame["age"], codes) for codes in (_TOTAL, _UNKNOWN))
    if (total | unknown).all() or not (total | unknown).any():
        return sheet
    table = _tables(sheet).to_numpy()
    total &= np.isin(table, table[~total & ~unknown])
    unknown &= "age" in spec.variables
    findings.note("Rows that total all ages, which are set aside: {}.", total.sum())
    findings.suspect(
        "Events at an unknown age, which are set aside: {}. That understates the rates, so share "
        "them among the known ages if they are many.",
        round(np.nansum(sheet.numbers("events", needed=False)[unknown])),
    )
    return sheet.take(~total & ~unknown)


def _gompertz(sheet: Sheet, ages: np.ndarray, deaths: np.ndarray) -> tuple[float, float]:
    """Gompertz's law: the death rate at 85, and its log's yearly rise.

    It is fitted to the rows marked as `deaths`, unless they are too few or give an unusual law.
    """
    totals = pd.DataFrame({name: sheet.amounts(name) for name in ("events", "exposure")})
    chosen = deaths & (ages >= 50)
    totals = totals[chosen].groupby(ages[chosen]).sum().query("events > 0 and exposure > 0")
    if len(totals) >= 3:
        logs = np.log(totals["events"] / totals["exposure"])
        slope, level = np.polyfit(totals.index + 0.5 - 85, logs, 1, w=np.sqrt(totals["events"]))
        if 0.05 < slope < 0.15 and 0.03 < np.exp(level) < 0.3:
            return float(np.exp(level)), float(slope)
    return GOMPERTZ


def _age_of_open_band(first: float, rate: float, slope: float) -> float:
    """The age last birthday whose death rate is that of all who are older than `first`.

    In a stationary population, that rate is one over their life expectancy.
    """
    from scipy.special import exp1

    level = rate / slope * np.exp(slope * (min(first, 115) - 85))
    return first - np.log(level * np.exp(level) * exp1(level)) / slope - 0.5
