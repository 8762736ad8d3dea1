"""When people were born, interviewed and died, in calendar years, from dates given in months."""

from dataclasses import dataclass

import numpy as np

from bayes_mlfi.errors import InputError
from bayes_mlfi.multistate.data.hrs.answers import Answers
from bayes_mlfi.multistate.data.hrs.names import MONTH_STEMS, YEAR_STEMS, Status

YEARS = range(1850, 2200)
MONTHS = range(1, 13)
HALF_MONTH = 1 / 24
MID_YEAR = 0.5  # where a wave, or a year with no month, is put


def month_start(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    """The start of the month, or the middle of the year where the month is missing."""
    return year + np.where(np.isnan(month), MID_YEAR, (month - 1) / 12)


def interview_month(answers: Answers, wave: int, held: bool) -> tuple[np.ndarray, np.ndarray]:
    """The year and month of each person's interview, from its date where those are missing."""
    years = [f"r{wave}{stem}" for stem in YEAR_STEMS]
    if held and not any(name in answers for name in [*years, f"r{wave}iwend"]):
        raise InputError(
            f"{answers.source} does not date the interviews of wave {wave}. Add R{wave}IWENDY and "
            f"R{wave}IWENDM, or R{wave}IWEND, to the extract."
        )
    year = answers.first(years, YEARS)
    month = answers.first((f"r{wave}{stem}" for stem in MONTH_STEMS), MONTHS)
    if not np.isnan(year + month).any():
        return year, month
    days = answers.numbers(f"r{wave}iwend")
    dated = np.isnan(year + month) & (np.abs(days) < 100_000)
    dates = np.datetime64("1960-01-01") + np.where(dated, days, 0).astype("timedelta64[D]")
    since_1970 = dates.astype("datetime64[M]").astype(int)
    return (
        np.where(dated, 1970 + since_1970 // 12, year),
        np.where(dated, since_1970 % 12 + 1, month),
    )


@dataclass(frozen=True)
class DeathDates:
    """Each person's death. Every array has shape (people,)."""

    time: np.ndarray
    wave: np.ndarray  # position of the wave that reports it
    counted: np.ndarray
    uncounted: dict[str, np.ndarray]  # by reason
    filled: dict[str, np.ndarray]


def latest_death(answers: Answers) -> np.ndarray:
    """The last moment at which a dated death allows an interview."""
    year, month = answers.numbers("radyear", YEARS), answers.numbers("radmonth", MONTHS)
    return year + (np.where(np.isnan(month), 12, month) - 0.5) / 12


def deaths(answers: Answers, status: np.ndarray, time: np.ndarray, years: np.ndarray) -> DeathDates:
    """Date the deaths that the chosen waves would have seen.

    `status` and `time` have shape (people, waves), with `time` missing where there is no
    interview. `years` has shape (waves,).
    """
    year, month = answers.numbers("radyear", YEARS), answers.numbers("radmonth", MONTHS)
    position = np.arange(len(years))
    last = np.fmax.reduce(time, axis=1)
    since = position > np.where(np.isnan(time), -1, position).max(axis=1, keepdims=True)
    reports = since & np.isin(status, (Status.DIED, Status.DIED_EARLIER))
    reported, dated = reports.any(axis=1), ~np.isnan(year)
    wave = np.where(reported, reports.argmax(axis=1), len(years) - 1)

    earliest = np.fmax(year, last)
    in_year = np.maximum((earliest + year + 1) / 2, last + HALF_MONTH)
    halfway = np.maximum((last + years[wave] + MID_YEAR) / 2, last + HALF_MONTH)
    when = np.select([~dated, np.isnan(month)], [halfway, in_year], year + (month - 0.5) / 12)

    # Counting a death after follow-up ends, but not the survivors' time, would inflate mortality.
    left = since & (status == Status.WITHDRAWN) & (position <= wave[:, None])
    withdrew = left.any(axis=1) & ~(dated & (when < years[left.argmax(axis=1)]))
    outlived = np.isin(status[:, -1], (Status.RESPONDED, Status.ALIVE)) | (when >= years[-1] + 1)
    died = (reported | dated) & ~np.isnan(last)
    late = ~reported & outlived
    counted = died & ~withdrew & ~late
    return DeathDates(
        when,
        wave,
        counted,
        {
            "the person had withdrawn": died & withdrew,
            "after the last wave": died & late & ~withdrew,
        },
        {
            "no date of death: put halfway to the wave that reports it": counted & ~dated,
            "no month of death: put halfway through what was left of the year": (
                counted & dated & np.isnan(month)
            ),
        },
    )
